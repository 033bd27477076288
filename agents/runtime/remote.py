"""A worker that the coordinator did not start, and that can finish without it."""

import math
import os
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from agents.runtime.host import Host
from agents.runtime.tether import Tether
from agents.runtime.worker import Worker
from protocol.codec import MalformedError, Message
from protocol.control import Arrived, Begin, Final, Release, Report, Samples, Status
from protocol.membership import HEARTBEAT_S, MIN_PATIENCE_S, Alive, Exit, Heartbeat, Left, Refused
from protocol.transport import sockets
from protocol.transport.addresses import Address, parse_address
from protocol.transport.node_file import Contact
from protocol.transport.secure import Dialler, ListenError, SecureMailboxes, Warn, once_each

NOTE_WAITING_AFTER_S = 10.0
# The coordinator starts before its replicas, and withdraws its invitation when it ends.
INVITATION_WAIT_S = 15.0
GOODBYE_MS = 500
ENDED_EARLY = "the coordinator ended before the run began"
# A finished agent on its own stays for this share of the peer timeout, in case an ack was lost.
LINGER_SHARE = 0.25


class Outcome(NamedTuple):
    bus: str | None = None
    status: str | None = None  # None if the run never started
    q_kvar: float | None = None
    rounds: int = 0
    alone: bool = False  # it ended without the coordinator
    trouble: str | None = None  # why it left before the end
    misconfigured: bool = False


class Calling(NamedTuple):
    """How a worker finds the coordinator, and when it stops trying."""

    contact: Callable[[], Contact | None]  # asked again until the coordinator answers
    wait_s: float
    stop_asked: Callable[[], bool]
    warn: Warn
    name: str = ""


def work_remotely(
    bind: Address, secret_key: str, calling: Calling, known: Iterable[Message] = ()
) -> Outcome:
    calling = calling._replace(warn=once_each(calling.warn))
    context = sockets.new_context()
    try:
        mailboxes = SecureMailboxes(context, bind, secret_key, calling.warn)
    except ListenError as error:
        context.destroy()
        return Outcome(trouble=str(error), misconfigured=True)
    tether = RemoteTether(mailboxes, secret_key, calling)
    worker = Worker(mailboxes, tether)
    worker.run(known)
    outcome = tether.outcome
    for agent in worker.host.agents.values() if worker.host else ():
        bus = agent.algorithm.bus
        if final := agent.final:
            return Outcome(bus.name, final.status, final.q_kvar, final.rounds, outcome.alone)
        outcome = outcome._replace(bus=bus.name)
        if agent.solving:
            q_kvar, status = bus.clip(agent.algorithm.q_kvar), Status.INTERRUPTED.value
            outcome = outcome._replace(status=status, q_kvar=q_kvar, rounds=agent.net.round)
    return outcome


class RemoteTether(Tether):
    """Once the coordinator is silent, this gives the few orders that a solve needs of it."""

    def __init__(self, mailboxes: SecureMailboxes, secret_key: str, calling: Calling) -> None:
        super().__init__(mailboxes.context)
        self.outcome = Outcome()
        self._calling = calling
        self._dialler = Dialler(self.socket, secret_key, "The coordinator", calling.warn)
        life = 1 + secrets.randbits(62)
        self._beat = Heartbeat(life, os.getpid(), mailboxes.address, False, name=calling.name)
        self._latest: dict[tuple[type, int], Arrived | Final] = {}
        self._contact: Contact | None = None
        self._heard_at_s = self._invited_at_s = time.monotonic()
        self._beat_at_s = 0.0
        self._idle_since_s = math.inf

    def orders(self, running: Host | None) -> Iterator[Message]:
        now_s = time.monotonic()
        try:
            for message in self._received():
                self._heard_at_s = now_s
                self.outcome = self.outcome._replace(alone=False)
                if isinstance(message, Refused):
                    yield self._leave(message.reason)
                elif isinstance(message, Exit) and not running:
                    # A spare replica has missed nothing.
                    yield message if self._calling.name else self._leave(ENDED_EARLY)
                elif not isinstance(message, Alive):
                    yield message
        except MalformedError as error:
            yield self._leave(f"the coordinator cannot be understood: {error}", misconfigured=True)
        yield from self._while_running(running, now_s) if running else self._while_waiting(now_s)
        self._dialler.tend()
        if now_s >= self._beat_at_s and self._contact:
            self._beat_at_s = now_s + HEARTBEAT_S
            beat = self._beat._replace(started=bool(running), token=self._contact.token)
            self._send([beat, *self._latest.values()])
        if self._calling.stop_asked():
            yield Exit()

    def report(self, reports: Sequence[Report]) -> Iterable[Message]:
        self._send(reports)
        for report in reports:
            if not isinstance(report, Samples):
                self._latest[type(report), report.bus_id] = report
        return self._releases() if self.outcome.alone else ()

    def close(self) -> None:
        if time.monotonic() - self._heard_at_s < MIN_PATIENCE_S:
            self.socket.linger = GOODBYE_MS
            self._send([Left()])
        self._dialler.close()

    def _while_waiting(self, now_s: float) -> Iterator[Message]:
        calling, silent_s = self._calling, now_s - self._heard_at_s
        if silent_s and (contact := calling.contact()):
            self._contact, self._invited_at_s = contact, now_s
            self._dialler.aim(parse_address(contact.address), contact.key)
        where = f" at {self._contact.address}" if self._contact else ""
        if now_s - max(self._invited_at_s, self._heard_at_s) >= INVITATION_WAIT_S:
            yield self._leave("the coordinator has ended or never began; its log says why")
        elif silent_s >= calling.wait_s:
            yield self._leave(f"no answer from the coordinator{where} in {calling.wait_s:g} s")
        elif silent_s >= NOTE_WAITING_AFTER_S and not calling.name:
            calling.warn(f"Waiting for the coordinator{where}.")

    def _while_running(self, host: Host, now_s: float) -> Iterator[Message]:
        timeout_s = host.spec.peer_timeout_s
        idle = host.next_event_s == math.inf and all(a.final for a in host.agents.values())
        self._idle_since_s = min(self._idle_since_s, now_s) if idle else math.inf
        if now_s - self._heard_at_s < max(timeout_s, MIN_PATIENCE_S):
            return
        self.outcome = self.outcome._replace(alone=True)
        if not self._calling.name:
            self._calling.warn("The coordinator is silent; finishing without it.")
        yield from (Begin(i, step=0) for i, agent in host.agents.items() if agent.net.step < 0)
        # A needless order would wake a finished agent, which would then never be idle.
        if any(agent.net.held_at_barrier for agent in host.agents.values()):
            yield from self._releases()
        if now_s - self._idle_since_s >= LINGER_SHARE * timeout_s:
            yield Exit()

    def _releases(self) -> list[Release]:
        """The global barrier only holds agents back: neighbours keep each other in step anyway."""
        return [Release(*each) for each in self._latest.values() if isinstance(each, Arrived)]

    def _leave(self, trouble: str, misconfigured: bool = False) -> Exit:
        self.outcome = self.outcome._replace(trouble=trouble, misconfigured=misconfigured)
        return Exit()
