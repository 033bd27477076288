"""Agents in other processes. The coordinator introduces them, and then only listens.

Subclasses say who starts those processes, how one is admitted, and how its end is noticed.
"""

import math
import time
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import zmq

from coordinator.runtime.engines.base import Engine, Event, Gone, Joined
from protocol.codec import Message, encode_batch
from protocol.control import Command
from protocol.membership import CrashOrder, HostSpec, LinkOrders, Route, Start
from protocol.transport import sockets
from protocol.transport.clock import ListeningClock

POLL_SLICE_S = 0.1
BATCHES_PER_POLL = 512


@dataclass(eq=False)
class Slot:
    """One worker's place in the run, which outlasts its processes."""

    spec: HostSpec
    identity: bytes | None = None  # None while the worker is away
    address: str = ""
    key: str = ""
    pid: int | None = None
    planned_down_s: float | None = None
    link_orders: dict[int, LinkOrders] = field(default_factory=dict)  # by bus


S = TypeVar("S", bound=Slot)


class WorkerEngine(Engine, Generic[S]):
    virtual = False

    def __init__(self, slots: Sequence[S], max_message_bytes: int) -> None:
        self._slots = slots
        self._slot_of = {bus_id: slot for slot in slots for bus_id in slot.spec.bus_ids}
        self._events: list[Event] = []
        self._origin_s: float | None = None
        self._clock = ListeningClock()  # for every wait on a worker
        self._tend_at_s = 0.0
        self._context = sockets.new_context()
        self._router = sockets.open_socket(self._context, zmq.ROUTER, max_message_bytes)
        self._router.router_mandatory = True

    @property
    def now_s(self) -> float:
        return 0.0 if self._origin_s is None else time.monotonic() - self._origin_s

    def send(self, commands: Iterable[Command]) -> None:
        batches: defaultdict[S, list[Command]] = defaultdict(list)
        for command in commands:
            batches[self._slot_of[command.bus_id]].append(command)
        for slot, batch in batches.items():
            self._order(slot, batch)

    def poll(self, until_s: float) -> list[Event]:
        wait_s = max(0.0, min(until_s - self.now_s, POLL_SLICE_S))
        if self._router.poll(math.ceil(1000 * wait_s)):
            for identity in sockets.drain(self._router, BATCHES_PER_POLL):
                self._hear(identity)
        if (now_s := self._clock.now_s()) >= self._tend_at_s:
            self._tend_at_s = now_s + POLL_SLICE_S
            self._tend(now_s)
        events, self._events = self._events, []
        return events

    def crash(self, bus_id: int, down_s: float) -> None:
        slot = self._slot_of[bus_id]
        if slot.identity:
            slot.planned_down_s = down_s
            self._tell(slot.identity, [CrashOrder()])

    def order_links(self, orders: Iterable[LinkOrders]) -> None:
        batches: defaultdict[S, list[LinkOrders]] = defaultdict(list)
        for each in orders:
            slot = self._slot_of[each.bus_id]
            slot.link_orders[each.bus_id] = each
            batches[slot].append(each)
        for slot, batch in batches.items() if self._origin_s is not None else ():
            self._tell(slot.identity, batch)

    def pid(self, bus_id: int) -> int | None:
        return self._slot_of[bus_id].pid if bus_id in self._slot_of else None

    @abstractmethod
    def _hear(self, identity: bytes) -> None:
        """Read the rest of a message from the router, and act on it."""

    @abstractmethod
    def _tend(self, now_s: float) -> None:
        """Look for workers that have ended or are overdue, at this time on the listening clock."""

    def _welcome(self, slot: S) -> None:
        """A new process has filled a slot. The run starts with the last, or goes on."""
        if self._origin_s is not None:
            self.restarts += 1
            self._announce(slot)
            self._start([slot])
        elif all(each.identity for each in self._slots):
            self._origin_s = time.monotonic()
            self._start(self._slots)

    def _start(self, slots: Sequence[S]) -> None:
        for slot in slots:
            self._tell(
                slot.identity,
                [*self._briefing(slot), *slot.link_orders.values(), Start(self.now_s)],
            )
        self._events.append(Joined(tuple(i for slot in slots for i in slot.spec.bus_ids)))

    def _briefing(self, slot: S) -> list[Message]:
        return [slot.spec, *(self._route(neighbour_id) for _, neighbour_id in self._borders(slot))]

    def _announce(self, slot: S) -> None:
        for own_id, neighbour_id in self._borders(slot):
            self._order(self._slot_of[neighbour_id], [self._route(own_id)])

    def _route(self, bus_id: int) -> Route:
        slot = self._slot_of[bus_id]
        return Route(bus_id, slot.address, slot.key)

    def _borders(self, slot: S) -> list[tuple[int, int]]:
        """The lines from a worker's buses to those of other workers."""
        return [
            (agent.bus_id, neighbour_id)
            for agent in slot.spec.agents
            for neighbour_id in agent.neighbour_ids
            if self._slot_of[neighbour_id] is not slot
        ]

    def _lose(self, slot: S, cause: str) -> None:
        self._events.append(Gone(slot.spec.bus_ids, cause))

    def _order(self, slot: S, orders: Sequence[Command | Route]) -> None:
        self._tell(slot.identity, orders)

    def _tell(self, identity: bytes | None, messages: Iterable[Message]) -> None:
        if identity:
            # A worker that has just died is told again once it is back.
            with suppress(zmq.ZMQError):
                self._router.send_multipart([identity, encode_batch(messages)], zmq.DONTWAIT)
