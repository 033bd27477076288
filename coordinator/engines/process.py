"""Agents in their own processes. The coordinator introduces them, and then only listens."""

import math
import secrets
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import zmq

from coordinator.engines.base import Engine, Event, Gone, Joined
from coordinator.engines.capacity import make_room
from coordinator.engines.launchers import local_launcher
from protocol import sockets
from protocol.codec import MalformedError, Message, decode_batch, encode_batch
from protocol.control import Command, Report
from protocol.membership import Crash, HostSpec, Join, Route, Start

POLL_SLICE_S = 0.1
BATCHES_PER_POLL = 512
# Start-up fails once no worker has joined for this long.
JOIN_TIMEOUT_S = 60.0


@dataclass
class _Slot:
    """One worker's place in the run, which outlasts its processes."""

    spec: HostSpec
    restarts_left: int
    identity: bytes | None = None  # None while the worker is away
    address: str = ""
    pid: int | None = None
    planned_down_s: float | None = None
    # Monotonic times, set while the worker is away.
    restart_at_s: float = math.inf
    give_up_at_s: float = math.inf

    @property
    def bus_ids(self) -> tuple[int, ...]:
        return tuple(agent.bus_id for agent in self.spec.agents)


class ProcessEngine(Engine):
    virtual = False

    def __init__(self, specs: Sequence[HostSpec], restarts: int) -> None:
        make_room(len(specs))
        self._slots = [_Slot(spec, restarts) for spec in specs]
        self._slot_of = {bus_id: slot for slot in self._slots for bus_id in slot.bus_ids}
        self._events: list[Event] = []
        self._origin_s: float | None = None
        self._tend_at_s = 0.0
        self._join_deadline_s = time.monotonic() + JOIN_TIMEOUT_S
        # Keeps other programs on this machine from claiming a bus's data.
        self._token = secrets.token_hex(16)
        self._context = sockets.new_context()
        self._router = sockets.open_socket(
            self._context, zmq.ROUTER, sockets.MAX_CONTROL_MESSAGE_BYTES
        )
        self._router.router_mandatory = True
        address = sockets.bind(self._router, sockets.LOOPBACK_ANY_PORT)
        self._launcher = local_launcher(address, self._token, specs[0].agents[0].rules.algorithm)
        for index in range(len(specs)):
            self._launcher.start(index)

    @property
    def now_s(self) -> float:
        return 0.0 if self._origin_s is None else time.monotonic() - self._origin_s

    def send(self, commands: Iterable[Command]) -> None:
        batches: defaultdict[bytes | None, list[Message]] = defaultdict(list)
        for command in commands:
            batches[self._slot_of[command.bus_id].identity].append(command)
        for identity, batch in batches.items():
            self._tell(identity, batch)

    def poll(self, until_s: float) -> list[Event]:
        wait_s = max(0.0, min(until_s - self.now_s, POLL_SLICE_S))
        if self._router.poll(math.ceil(1000 * wait_s)):
            for identity in sockets.drain(self._router, BATCHES_PER_POLL):
                self._hear(identity, self._read_rest())
        if time.monotonic() >= self._tend_at_s:
            self._tend_at_s = time.monotonic() + POLL_SLICE_S
            self._tend_processes()
        events, self._events = self._events, []
        return events

    def crash(self, bus_id: int, down_s: float) -> None:
        slot = self._slot_of[bus_id]
        if slot.identity:
            slot.planned_down_s = down_s
            self._tell(slot.identity, [Crash()])

    def pid(self, bus_id: int) -> int | None:
        return self._slot_of[bus_id].pid

    def close(self) -> None:
        try:
            self._launcher.close()
        finally:
            self._context.destroy()

    def _read_rest(self) -> bytes:
        return b"".join(self._router.recv_multipart())

    def _hear(self, identity: bytes, data: bytes) -> None:
        try:
            messages = decode_batch(data)
        except MalformedError:
            return
        for message in messages:
            if isinstance(message, Join):
                self._admit(identity, message)
            elif isinstance(message, Report):
                slot = self._slot_of.get(message.bus_id)
                if slot and slot.identity == identity:
                    self._events.append(message)

    def _admit(self, identity: bytes, join: Join) -> None:
        invited = secrets.compare_digest(join.token.encode(), self._token.encode())
        if not invited or not 0 <= join.slot < len(self._slots):
            return
        slot = self._slots[join.slot]
        slot.identity, slot.address, slot.pid = identity, join.address, join.pid
        slot.give_up_at_s = math.inf
        self._join_deadline_s = time.monotonic() + JOIN_TIMEOUT_S
        if self._origin_s is not None:
            self.restarts += 1
            for own_id, neighbour_id in self._borders(slot):
                self._tell(self._slot_of[neighbour_id].identity, [Route(own_id, slot.address)])
            self._start([slot])
        elif all(each.identity for each in self._slots):
            self._origin_s = time.monotonic()
            self._start(self._slots)

    def _start(self, slots: list[_Slot]) -> None:
        for slot in slots:
            routes = [Route(i, self._slot_of[i].address) for _, i in self._borders(slot)]
            self._tell(slot.identity, [slot.spec, *routes, Start(self.now_s)])
        self._events.append(Joined(tuple(i for slot in slots for i in slot.bus_ids)))

    def _borders(self, slot: _Slot) -> list[tuple[int, int]]:
        """The lines from a worker's buses to those of other workers."""
        return [
            (agent.bus_id, neighbour_id)
            for agent in slot.spec.agents
            for neighbour_id in agent.neighbour_ids
            if self._slot_of[neighbour_id] is not slot
        ]

    def _tend_processes(self) -> None:
        now_s = time.monotonic()
        for index in self._launcher.ended_slots():
            self._on_death(self._slots[index], now_s)
        for index, slot in enumerate(self._slots):
            if now_s >= slot.give_up_at_s:
                timeout_s = slot.spec.peer_timeout_s
                self._give_up(slot, f"it crashed and was not back in {timeout_s:g} s")
            elif now_s >= slot.restart_at_s:
                slot.restart_at_s = math.inf
                self._launcher.start(index)
            elif self._origin_s is None and not slot.identity and now_s >= self._join_deadline_s:
                self._give_up(slot, f"its process did not start in {JOIN_TIMEOUT_S:g} s")

    def _on_death(self, slot: _Slot, now_s: float) -> None:
        slot.identity = None
        down_s, slot.planned_down_s = slot.planned_down_s, None
        if down_s is None:
            if not slot.restarts_left:
                self._give_up(slot, "its process died, and --restarts allows no more")
                return
            slot.restarts_left -= 1
        slot.restart_at_s = now_s + (down_s or 0.0)
        slot.give_up_at_s = now_s + slot.spec.peer_timeout_s

    def _give_up(self, slot: _Slot, cause: str) -> None:
        slot.restart_at_s = slot.give_up_at_s = math.inf
        self._events.append(Gone(slot.bus_ids, cause))

    def _tell(self, identity: bytes | None, messages: Iterable[Message]) -> None:
        if identity:
            # A worker that has just died is told again once it is back.
            with suppress(zmq.ZMQError):
                self._router.send_multipart([identity, encode_batch(messages)], zmq.DONTWAIT)
