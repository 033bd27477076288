"""The loop that runs a host in a process: real time, real sockets."""

import math
import os
import time
from collections.abc import Iterable

import zmq

from agents.runtime.control import ControlChannel
from agents.runtime.host import Host
from protocol import frames
from protocol.codec import Message
from protocol.control import Begin, Halt, Release, Samples, Sense, Traced
from protocol.membership import CrashOrder, Exit, HostSpec, LinkOrders, Route, Start
from protocol.transport.sockets import POLLIN, Mailboxes, Polled, poll

# How often a worker that is busy with its neighbours looks at anything else.
CHORE_INTERVAL_S = 0.5
# Reports come this often at first, and more seldom as a run grows long.
SAMPLE_INTERVAL_S, LONGEST_SAMPLE_INTERVAL_S = 1.0, 4.0
FRAMES_PER_WAKE = 256
TIMER_STEP_S = 0.001  # ZeroMQ waits in whole milliseconds
# What a shell reports of a killed process. A container's first process cannot kill itself.
CRASH_EXIT_CODE = 137


class Worker:
    def __init__(
        self, mailboxes: Mailboxes, control: ControlChannel, is_held: bool = False
    ) -> None:
        """One that `is_held` starts on the coordinator's word alone."""
        self._mailboxes, self._control = mailboxes, control
        self.host: Host | None = None
        self._origin_s: float | None = None
        self._is_held, self._leaving = is_held, False
        self.has_crashed = False

    def run(self, known: Iterable[Message] = ()) -> None:
        """`known` is what the worker need not be told: its spec and routes, if it has a file."""
        try:
            self._obey(known)
            self._wait_for_start()
            if self.host and self._origin_s is not None:
                self._serve(self.host, self._origin_s)
        finally:
            self._close(self.has_crashed)

    def _close(self, crashing: bool) -> None:
        self._control.close(crashing)
        self._mailboxes.close()
        self._mailboxes.context.destroy()

    def _crash(self) -> None:
        """Its counts go out first, since they measure the run and are no part of the agent."""
        if self.host:
            self.host.flush_samples()
            self._control.report(self.host.reports)
        if self._control.gets_restarted:
            self._close(crashing=True)
            os._exit(CRASH_EXIT_CODE)
        self.has_crashed = self._leaving = True

    def _wait_for_start(self) -> None:
        self._do_chores()
        while self._origin_s is None and not self._leaving:
            self._control.socket.poll(int(1000 * CHORE_INTERVAL_S))
            self._do_chores()
            if self.host and self._origin_s is None and not self._is_held:
                self._follow_neighbours(self.host)

    def _follow_neighbours(self, host: Host) -> None:
        """A neighbour's frame shows that the run is on, even if the coordinator has since died."""
        for frame in filter(None, self._mailboxes.waiting_frames(FRAMES_PER_WAKE)):
            header, _ = frames.unpack(frame)
            self._obey([Start(header.sent_at_s), *(Begin(i, step=0) for i in host.agents)])
            host.receive(frame)

    def _serve(self, host: Host, origin_s: float) -> None:
        mailboxes = self._mailboxes
        receive, send, clock = mailboxes.receive, mailboxes.send, time.monotonic
        mailboxes.limit_wait(int(1000 * CHORE_INTERVAL_S))
        lone_agent = next(iter(host.agents.values())) if len(host.agents) == 1 else None
        # While such an agent waits for a neighbour, it expects no urgent order.
        lone_net = lone_agent.net if lone_agent and not host.spec.due_to_crash else None
        chores_at_s = samples_at_s = 0.0
        while not self._leaving:
            host.run()
            if host.outgoing:
                for bus_id, frame in host.outgoing:
                    send(bus_id, frame)
                host.outgoing.clear()
            if host.reports and type(host.reports[-1]) is not Samples:
                self._report(host)
            if host.may_change or not (lone_net and lone_net.awaited):
                self._wait_for_anything(host, origin_s)
            elif host.spec.faulty:
                if _sleep(host, origin_s, [(mailboxes.inbox, POLLIN)]):
                    host.receive(receive(0))
            else:
                try:
                    frame = receive(0)
                except zmq.Again:
                    host.now_s = clock() - origin_s
                else:
                    host.now_s = clock() - origin_s
                    host.receive(frame)
            if host.now_s >= chores_at_s:
                chores_at_s = host.now_s + CHORE_INTERVAL_S
                self._do_chores()
                if host.now_s >= samples_at_s:
                    interval_s = SAMPLE_INTERVAL_S + host.now_s / 4
                    samples_at_s = host.now_s + min(interval_s, LONGEST_SAMPLE_INTERVAL_S)
                    host.flush_samples()
                    self._report(host)

    def _wait_for_anything(self, host: Host, origin_s: float) -> None:
        inbox, control = self._mailboxes.inbox, self._control.socket
        readable = dict(_sleep(host, origin_s, [(inbox, POLLIN), (control, POLLIN)]))
        if inbox in readable:
            for frame in self._mailboxes.waiting_frames(FRAMES_PER_WAKE):
                host.receive(frame)
        if control in readable:
            self._obey(self._control.orders(host))

    def _do_chores(self) -> None:
        self._obey(self._control.orders(None if self._origin_s is None else self.host))
        self._mailboxes.tend()

    def _obey(self, orders: Iterable[Message]) -> None:
        for order in orders:
            match order:
                case Sense() | Begin() | Release() | Halt() if self.host:
                    self.host.obey(order)
                case HostSpec() if self.host is None:
                    self._mailboxes.make_room(len(order.outside_ids))
                    # After a reboot or a move this may be too low, and the links then raise it.
                    self.host = Host(order, incarnation=1 + time.monotonic_ns())
                case LinkOrders() if self.host:
                    self.host.follow(order)
                case Route():
                    self._mailboxes.route(order)
                case Start(elapsed_s) if self.host and self._origin_s is None:
                    self._origin_s = time.monotonic() - elapsed_s
                    self.host.now_s = elapsed_s
                case CrashOrder():
                    self._crash()
                case Exit():
                    self._leaving = True

    def _report(self, host: Host) -> None:
        if host.reports and not self.has_crashed:
            if host.is_tracing and type(host.reports[-1]) is not Traced:
                host.flush_samples()  # so that no count is ahead of the trace
            self._obey(self._control.report(host.reports))
            host.reports.clear()


def _sleep(host: Host, origin_s: float, wanted: Polled) -> Polled:
    """Wait for one of these sockets or the host's next event, and set the host's clock."""
    due_s = host.put_off_idle_timers()
    wait_s = due_s - (time.monotonic() - origin_s)
    wait_s = 0.0 if wait_s < 0.0 else CHORE_INTERVAL_S if wait_s > CHORE_INTERVAL_S else wait_s
    readable = poll(wanted, math.ceil(1000 * wait_s))
    host.now_s = now_s = time.monotonic() - origin_s
    if now_s >= due_s:
        host.slack.note(now_s - due_s - TIMER_STEP_S, now_s)
    return readable
