"""A worker that the coordinator did not start: from a node file, or a replica in a container."""

import math
import os
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from agents.algorithms import AlgorithmError
from agents.runtime.base_agent import BaseAgent
from agents.runtime.control import LAST_WORDS_MS, ControlChannel
from agents.runtime.host import Host
from agents.runtime.worker import Worker
from protocol.codec import MalformedError, Message
from protocol.control import NEIGHBOUR, Arrived, Begin, Release, Report, Samples, Status, Traced
from protocol.membership import HEARTBEAT_S, MIN_PATIENCE_S, Alive, Exit, Heartbeat, Left, Refused
from protocol.transport import sockets
from protocol.transport.addresses import ALL_IPV4, Address, parse_address
from protocol.transport.clock import ListeningClock
from protocol.transport.keys import new_secret_key
from protocol.transport.node_file import Contact, NodeFile
from protocol.transport.secure import Dialler, SecureMailboxes, Warn, once_each

NOTE_WAITING_AFTER_S = 10.0
# The coordinator starts just before its replicas, and writes its invitation first of all.
INVITATION_WAIT_S = 10.0
# Once an invitation is withdrawn, only a last order can still be on its way.
WITHDRAWN_WAIT_S = 1.5
# Long enough for the neighbours, too, to find out that this agent's keys are wrong.
REJECTED_WAIT_S = 5.0
# So that what a paused coordinator leaves unread does not fill the connection.
LONE_HEARTBEAT_S = 5.0
# A finished agent on its own stays for this share of the peer timeout, in case an ack was lost.
LINGER_SHARE = 0.25


class AgentOptions(NamedTuple):
    """What the command line asks of every agent."""

    wait_s: float
    bind: str | None = None  # HOST or HOST:PORT
    algorithm: str | None = None  # the one that may run without being installed


class Ending(NamedTuple):
    """How one bus's agent ended, or a worker that never had a bus."""

    bus: str | None = None
    status: str | None = None  # None if the run never started
    q_kvar: float | None = None
    rounds: int = 0
    alone: bool = False  # it ended without the coordinator
    trouble: str | None = None  # why it left before the end
    misconfigured: bool = False
    inverters: tuple[tuple[str, float, float], ...] = ()  # on three phases: name, kW and kvar
    curtailed_kw: float = 0.0


class Directions(Protocol):
    """Where a worker finds the coordinator."""

    def contact(self) -> Contact | None: ...

    def valid(self) -> bool:
        """False while it is known that no coordinator stands behind the contact."""

    def expected(self) -> bool:
        """False if no coordinator is even on its way."""


class _FixedDirections(NamedTuple):
    coordinator: Contact

    def contact(self) -> Contact:
        return self.coordinator

    def valid(self) -> bool:
        return True

    def expected(self) -> bool:
        return True


class _Call(NamedTuple):
    directions: Directions
    wait_s: float
    stop_asked: Callable[[], bool]
    warn: Warn
    replica_name: str = ""
    has_crashed: bool = False


def run_node(
    node: NodeFile, options: AgentOptions, stop_asked: Callable[[], bool], warn: Warn
) -> Ending:
    """Nobody here would restart this process, so a crash only makes it forget all and call anew."""
    bind = parse_address(options.bind or node.bind, parse_address(node.bind).port)
    call = _Call(_FixedDirections(node.coordinator), options.wait_s, stop_asked, once_each(warn))
    while not (endings := _work(bind, node.secret_key, call, [node.spec, *node.neighbours])):
        call = call._replace(has_crashed=True)
    return endings[0]


def run_replica(
    invitation: Directions,
    name: str,
    options: AgentOptions,
    stop_asked: Callable[[], bool],
    warn: Warn,
) -> list[Ending]:
    """Claim any buses. The key is made here and never leaves this process."""
    bind = parse_address(options.bind or ALL_IPV4, default_port=0)
    call = _Call(invitation, options.wait_s, stop_asked, once_each(warn), name)
    return _work(bind, new_secret_key(), call)


def _work(
    bind: Address, secret_key: str, call: _Call, known: Iterable[Message] = ()
) -> list[Ending]:
    """Returns nothing after a crash that the coordinator has ordered."""
    context = sockets.new_context()
    try:
        mailboxes = SecureMailboxes(context, bind, secret_key, call.warn)
        channel = _RemoteChannel(mailboxes, secret_key, call)
        worker = Worker(mailboxes, channel, is_held=call.has_crashed)
        worker.run(known)
    except sockets.SetupError as error:
        context.destroy()
        return [Ending(trouble=str(error), misconfigured=True)]
    except AlgorithmError as error:
        return [Ending(trouble=f"algorithm {error}", misconfigured=True)]
    if worker.has_crashed:
        return []
    agents = worker.host.agents.values() if worker.host else ()
    return [_ending_of(agent, channel.ending) for agent in agents] or [channel.ending]


def _ending_of(agent: BaseAgent, ending: Ending) -> Ending:
    bus = agent.bus
    if mistake := agent.mistake:
        text = mistake.text.replace(NEIGHBOUR, "a neighbour")
        trouble = f"the algorithm failed at bus {bus.name!r} in round {mistake.round:,}: {text}"
        return ending._replace(bus=bus.name, trouble=trouble)
    if final := agent.final:
        ending = Ending(status=final.status, rounds=final.rounds, alone=ending.alone)
    elif agent.solving or agent.net.round:
        ending = ending._replace(status=Status.INTERRUPTED.value, rounds=agent.net.round)
    else:
        return ending._replace(bus=bus.name)
    shares = final.setpoints if final else agent.setpoints
    named = zip(bus.inverter_data, shares, strict=False)
    return ending._replace(
        bus=bus.name,
        q_kvar=math.fsum(q_kvar for _, q_kvar in shares),
        curtailed_kw=math.fsum(kw for kw, _ in shares),
        inverters=tuple((each.name, each.p_pv_kw - kw, q_kvar) for each, (kw, q_kvar) in named),
    )


class _RemoteChannel(ControlChannel):
    """Once the coordinator is silent, this gives the few orders that a solve needs of it."""

    def __init__(self, mailboxes: SecureMailboxes, secret_key: str, call: _Call) -> None:
        super().__init__(mailboxes.context)
        self.ending = Ending()
        self._call, self.gets_restarted = call, bool(call.replica_name)
        self._dialler = Dialler(self.socket, secret_key, "The coordinator", call.warn)
        life = random.SystemRandom().randrange(1, 2**62)
        self._beat = Heartbeat(life, os.getpid(), mailboxes.address, False, name=call.replica_name)
        self._latest: dict[tuple[type, int], Report] = {}
        self._contact: Contact | None = None
        self._clock = ListeningClock()
        self._heard_at_s = self._invited_at_s = self._beat_at_s = 0.0
        self._was_invited = False
        self._idle_since_s = self._rejected_since_s = math.inf

    def orders(self, running: Host | None) -> Iterator[Message]:
        now_s = self._clock.now_s()
        try:
            for message in self._received():
                self._heard_at_s = now_s
                self.ending = self.ending._replace(alone=False)
                if isinstance(message, Refused):
                    yield self._leave(message.reason)
                elif isinstance(message, Exit) and not running and not self._call.replica_name:
                    when = "this agent was restarted" if self._call.has_crashed else "the run began"
                    yield self._leave(f"the coordinator ended before {when}")
                elif not isinstance(message, Alive):
                    yield message
        except MalformedError as error:
            yield self._leave(f"the coordinator cannot be understood: {error}", misconfigured=True)
        self._dialler.tend()
        yield from self._while_running(running, now_s) if running else self._while_waiting(now_s)
        if now_s >= self._beat_at_s and self._contact:
            self._beat_at_s = now_s + (LONE_HEARTBEAT_S if self.ending.alone else HEARTBEAT_S)
            beat = self._beat._replace(started=bool(running), token=self._contact.token)
            self._send([beat, *self._latest.values()])
        if self._call.stop_asked():
            yield Exit()

    def report(self, reports: Sequence[Report]) -> Iterable[Message]:
        self._send(reports)
        for report in reports:
            if not isinstance(report, Samples | Traced):
                self._latest[type(report), report.bus_id] = report
        return self._releases() if self.ending.alone else ()

    def close(self, crashing: bool) -> None:
        if self._dialler.connected:
            self.socket.linger = LAST_WORDS_MS
            self._send([] if crashing else [Left()])
        self._dialler.close()

    def _while_waiting(self, now_s: float) -> Iterator[Message]:
        call, silent_s = self._call, now_s - self._heard_at_s
        # Hundreds of containers wait here while the rest start, so an answered one does no more.
        if self._heard_at_s and silent_s < MIN_PATIENCE_S / 4:
            return
        if contact := call.directions.contact():
            self._contact = contact
            self._dialler.aim(parse_address(contact.address), contact.key)
        # A replica may yet be given a newer invitation.
        rejected = not call.replica_name and self._dialler.is_rejected()
        self._rejected_since_s = min(self._rejected_since_s, now_s) if rejected else math.inf
        where = f" at {self._contact.address}" if self._contact else ""
        if self._is_uninvited(now_s):
            yield self._leave("the coordinator has ended or never began; its log says why")
        elif now_s - self._rejected_since_s >= REJECTED_WAIT_S:
            trouble = (
                f"this file and the coordinator{where} come from different runs of `varmesh "
                "split`; copy the files of the latest one to every host"
            )
            yield self._leave(trouble, misconfigured=True)
        elif silent_s >= call.wait_s:
            yield self._leave(f"no answer from the coordinator{where} in {call.wait_s:g} s")
        elif silent_s >= NOTE_WAITING_AFTER_S and not call.replica_name:
            call.warn(f"Waiting for the coordinator{where}.")

    def _is_uninvited(self, now_s: float) -> bool:
        directions = self._call.directions
        if directions.valid():
            self._was_invited, self._invited_at_s = True, now_s
            return False
        unseen_s = now_s - max(self._invited_at_s, self._heard_at_s)
        if self._was_invited:
            return unseen_s >= WITHDRAWN_WAIT_S
        if self._dialler.connected:  # by a copy of the invitation, which bears no lock
            self._invited_at_s = now_s
            return False
        return unseen_s >= INVITATION_WAIT_S or not directions.expected()

    def _while_running(self, host: Host, now_s: float) -> Iterator[Message]:
        call, timeout_s, silent_s = self._call, host.spec.peer_timeout_s, now_s - self._heard_at_s
        idle = host.next_event_s == math.inf and all(a.final for a in host.agents.values())
        self._idle_since_s = min(self._idle_since_s, now_s) if idle else math.inf
        if silent_s >= WITHDRAWN_WAIT_S and self._was_invited and not call.directions.valid():
            # No later coordinator can take up a run of replicas.
            yield self._leave("the coordinator has ended; its log says why")
        if silent_s < max(timeout_s, MIN_PATIENCE_S):
            return
        if host.spec.is_online:
            yield self._leave("the coordinator, which plays the grid, has fallen silent")
            return
        self.ending = self.ending._replace(alone=True)
        if not call.replica_name:
            call.warn("The coordinator is silent; finishing without it.")
        yield from (Begin(i, step=0) for i, agent in host.agents.items() if agent.net.step < 0)
        # A needless order would wake a finished agent, which would then never be idle.
        if any(agent.net.held_at_barrier for agent in host.agents.values()):
            yield from self._releases()
        # A coordinator whose connection stands is only paused, and will want the results.
        paused = self._dialler.connected and silent_s < call.wait_s
        if now_s - self._idle_since_s >= LINGER_SHARE * timeout_s and not paused:
            yield Exit()

    def _releases(self) -> list[Release]:
        """The global barrier only holds agents back: neighbours keep each other in step anyway."""
        return [Release(*each) for each in self._latest.values() if isinstance(each, Arrived)]

    def _leave(self, trouble: str, misconfigured: bool = False) -> Exit:
        self.ending = self.ending._replace(trouble=trouble, misconfigured=misconfigured)
        return Exit()
