"""The loop that runs a host in a process: real time, real sockets."""

import math
import os
import signal
import time
from collections.abc import Callable, Iterable

import zmq

from agents.host import Host
from protocol import sockets
from protocol.codec import Message, decode_batch, encode_batch
from protocol.control import Begin, Halt, Release, Samples
from protocol.membership import Crash, Exit, HostSpec, Join, Route, Start

# How often a worker that is busy with its neighbours looks at anything else.
CHORE_INTERVAL_S = 0.5
SAMPLE_INTERVAL_S = 1.0
FRAMES_PER_WAKE = 256


class Worker:
    def __init__(self, coordinator_address: str, orphaned: Callable[[], bool]) -> None:
        self._context = sockets.new_context()
        self._mailboxes = sockets.Mailboxes(self._context, sockets.LOOPBACK_ANY_PORT)
        self._control = sockets.open_socket(
            self._context, zmq.DEALER, sockets.MAX_CONTROL_MESSAGE_BYTES
        )
        self._control.connect(coordinator_address)
        self._orphaned = orphaned
        self._host: Host | None = None
        self._origin_s: float | None = None
        self._leaving = False

    def run(self, token: str, slot: int) -> None:
        try:
            self._tell([Join(token, slot, os.getpid(), self._mailboxes.address)])
            while self._origin_s is None and not self._leaving:
                self._control.poll(int(1000 * CHORE_INTERVAL_S))
                self._hear_coordinator()
            if self._host and self._origin_s is not None:
                self._serve(self._host, self._origin_s)
        finally:
            self._context.destroy()

    def _serve(self, host: Host, origin_s: float) -> None:
        inbox, send, clock = self._mailboxes.inbox, self._mailboxes.send, time.monotonic
        inbox.rcvtimeo = int(1000 * CHORE_INTERVAL_S)
        poller = zmq.Poller()
        poller.register(inbox, zmq.POLLIN)
        poller.register(self._control, zmq.POLLIN)
        lone_agent = next(iter(host.agents.values())) if len(host.agents) == 1 else None
        # Such an agent has no urgent timer, so it can sleep on its inbox alone.
        blocking_net = lone_agent.net if lone_agent and not host.spec.faulty else None
        chores_at_s = samples_at_s = 0.0
        while not self._leaving:
            host.run()
            if host.outgoing:
                for bus_id, frame in host.outgoing:
                    send(bus_id, frame)
                host.outgoing.clear()
            if host.reports and type(host.reports[-1]) is not Samples:
                self._report(host)
            if blocking_net and blocking_net.awaited:
                try:
                    frame = inbox.recv()
                except zmq.Again:
                    host.now_s = clock() - origin_s
                else:
                    host.now_s = clock() - origin_s
                    host.receive(frame)
            else:
                self._wait_for_anything(poller, host, origin_s)
            if host.now_s >= chores_at_s:
                chores_at_s = host.now_s + CHORE_INTERVAL_S
                self._hear_coordinator()
                if host.now_s >= samples_at_s:
                    samples_at_s = host.now_s + SAMPLE_INTERVAL_S
                    host.flush_samples()
                    self._report(host)

    def _wait_for_anything(self, poller: zmq.Poller, host: Host, origin_s: float) -> None:
        inbox = self._mailboxes.inbox
        wait_s = min(host.next_event_s - (time.monotonic() - origin_s), CHORE_INTERVAL_S)
        readable = dict(poller.poll(max(0, math.ceil(1000 * wait_s))))
        host.now_s = time.monotonic() - origin_s
        if inbox in readable:
            for frame in sockets.drain(inbox, FRAMES_PER_WAKE):
                host.receive(frame)
        if self._control in readable:
            self._hear_coordinator()

    def _hear_coordinator(self) -> None:
        self._leaving |= self._orphaned()
        for batch in sockets.drain(self._control, FRAMES_PER_WAKE):
            for message in decode_batch(batch):
                self._obey(message)

    def _obey(self, message: Message) -> None:
        match message:
            case Begin() | Release() | Halt() if self._host:
                self._host.obey(message)
            case HostSpec():
                self._host = Host(message, incarnation=time.time_ns())
            case Route(bus_id, address):
                self._mailboxes.route(bus_id, address)
            case Start(elapsed_s):
                self._origin_s = time.monotonic() - elapsed_s
                if self._host:
                    self._host.now_s = elapsed_s
            case Crash():
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
            case Exit():
                self._leaving = True

    def _report(self, host: Host) -> None:
        if host.reports:
            self._tell(host.reports)
            host.reports.clear()

    def _tell(self, messages: Iterable[Message]) -> None:
        try:
            self._control.send(encode_batch(messages), zmq.DONTWAIT)
        except zmq.Again:
            self._leaving |= self._orphaned()
