"""Workers that someone else starts, on other hosts or in containers, known by their heartbeats."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from coordinator.runtime.engines.capacity import SPARE_FILES
from coordinator.runtime.engines.workers import POLL_SLICE_S, Slot, WorkerEngine
from protocol.codec import MalformedError, Message, VersionError, decode_batch
from protocol.control import Begin, Command, Final, Halt, Report, Samples, Traced
from protocol.membership import (
    HEARTBEAT_S,
    MIN_PATIENCE_S,
    Alive,
    Exit,
    Heartbeat,
    HostSpec,
    Left,
    Refused,
    Route,
    Start,
)
from protocol.transport.addresses import Address
from protocol.transport.secure import Gate, Warn, once_each, peer_of
from protocol.transport.sockets import SetupError, allow_open_files
from scenarios.errors import InputError, some_of

MAX_MESSAGE_BYTES = 4 * 2**20
# A bus goes to a new process only once the old one has been silent for this long.
SUCCESSION_S = 2.5 * HEARTBEAT_S
FAREWELL_S = 4.0
# Who is missing is said once, and again only when others have come and then no more do.
FIRST_NOTICE_S, NEXT_NOTICE_S = 4.0, 10.0


class Caller(NamedTuple):
    identity: bytes
    key: str
    host: str


class ListenOptions(NamedTuple):
    """Where and how the coordinator waits for its agents."""

    bind: Address
    secret_key: str
    wait_s: float  # start-up fails once no agent has joined for this long
    say: Warn


@dataclass(eq=False)
class RemoteSlot(Slot):
    life: int = 0
    name: str = ""
    heard_at_s: float = -math.inf
    closed_until_s: float = -math.inf
    lost: bool = False
    # The latest of each kind, in each direction.
    orders: dict[tuple[type, int], Command | Route] = field(default_factory=dict)
    reports: dict[tuple[type, int], Report] = field(default_factory=dict)
    commanded: bool = False
    # Another process that asks for this slot.
    claimant: int = 0
    claimant_since_s: float = 0.0

    @property
    def patience_s(self) -> float:
        return max(self.spec.peer_timeout_s, MIN_PATIENCE_S)

    @property
    def solving(self) -> bool:
        halted = any(kind is Halt for kind, _ in self.orders)
        ended = all((Final, bus_id) in self.reports for bus_id in self.spec.bus_ids)
        return bool(self.identity) and not halted and not ended


def buses_of(slots: Sequence[RemoteSlot]) -> str:
    names = [repr(agent.bus.name) for slot in slots for agent in slot.spec.agents]
    return f"{'bus' if len(names) == 1 else 'buses'} {some_of(names)}"


class RemoteEngine(WorkerEngine[RemoteSlot]):
    """A subclass says which worker may hold which buses."""

    def __init__(self, specs: Sequence[HostSpec], options: ListenOptions) -> None:
        needed = len(specs) + SPARE_FILES
        if (allowed := allow_open_files(needed)) < needed:
            raise InputError(
                f"{len(specs):,} agents take {needed:,} open files of the coordinator, and the "
                f"limit is {allowed:,}; raise it, as with `ulimit -n {needed}`"
            )
        super().__init__([RemoteSlot(spec) for spec in specs], MAX_MESSAGE_BYTES)
        self._options, self._warn = options, once_each(options.say)
        self._by_key: dict[str, RemoteSlot] = {}
        self._joined_at_s = 0.0
        self._notice = ""
        self._has_standbys = self._ending = False
        bind, secret_key = options.bind, options.secret_key
        try:
            self._gate = Gate(self._router, bind, secret_key, self._admits, self._warn)
        except SetupError as error:
            self._context.destroy()
            raise InputError(f"the coordinator {error}") from None

    def crash(self, bus_id: int, down_s: float) -> None:
        super().crash(bus_id, down_s)
        self._slot_of[bus_id].closed_until_s = self._clock.now_s() + down_s

    def restart(self, bus_id: int) -> bool:
        slot, now_s = self._slot_of[bus_id], self._clock.now_s()
        if slot.lost or slot.closed_until_s <= now_s:
            return False
        slot.closed_until_s = now_s
        return True

    def close(self) -> None:
        if self._context.closed:
            return
        try:
            # Agents in the middle of a solve can finish it, whatever has gone wrong here.
            if self._origin_s is None or not any(slot.solving for slot in self._slots):
                self._dismiss()
        finally:
            self._gate.close()
            self._context.destroy()

    @abstractmethod
    def _admits(self, key: str) -> bool:
        """Whether a public key may connect at all."""

    @abstractmethod
    def _place(self, caller: Caller, beat: Heartbeat, now_s: float) -> RemoteSlot | Refused | None:
        """The slot for a process that holds none. With None it stands by, and asks again."""

    @abstractmethod
    def _describe(self, missing: Sequence[RemoteSlot]) -> str:
        """Names the buses that have no agent."""

    @abstractmethod
    def _explain(self, missing: Sequence[RemoteSlot]) -> str:
        """Why the first of these buses never got an agent, and what to do."""

    def _hear(self, identity: bytes) -> None:
        parts = self._router.recv_multipart(copy=False)
        caller = Caller(identity, *peer_of(parts[0]))
        try:
            messages = decode_batch(parts[0].bytes)
        except VersionError as error:
            self._warn(f"Refused the agent at {caller.host}: {error}.")
            self._tell(identity, [])  # its first byte shows the agent this version
            return
        except MalformedError:
            return
        for message in messages:
            slot = self._by_key.get(caller.key)
            if isinstance(message, Heartbeat):
                self._on_heartbeat(caller, message)
            elif slot is None or slot.identity != identity:
                return
            elif isinstance(message, Left):
                slot.identity, slot.life = None, 0
            elif isinstance(message, Report) and message.bus_id in slot.spec.bus_ids:
                self._on_report(slot, message, repeated=isinstance(messages[0], Heartbeat))

    def _on_heartbeat(self, caller: Caller, beat: Heartbeat) -> None:
        now_s, slot = self._clock.now_s(), self._by_key.get(caller.key)
        if slot and slot.identity and slot.life == beat.life:
            slot.identity, slot.heard_at_s = caller.identity, now_s
            missed_start = self._origin_s is not None and not beat.started
            briefing, start = (
                (self._briefing(slot), [Start(self.now_s)]) if missed_start else ([], [])
            )
            orders = [*briefing, *slot.link_orders.values(), *start, *slot.orders.values()]
            self._answer(caller.identity, orders)
            return
        place = None if self._ending else self._place(caller, beat, now_s)
        if isinstance(place, Refused):
            self._tell(caller.identity, [place])
            return
        self._answer(caller.identity, [])
        if place is None or place.lost or now_s < place.closed_until_s:
            self._has_standbys = True
        else:
            self._assign(place, caller, beat, now_s)

    def _answer(self, identity: bytes | None, messages: list[Message]) -> None:
        self._tell(identity, [*messages, Exit() if self._ending else Alive()])

    def _assign(self, slot: RemoteSlot, caller: Caller, beat: Heartbeat, now_s: float) -> None:
        self._by_key.pop(slot.key, None)
        self._by_key[caller.key] = slot
        slot.identity, slot.key, slot.life = caller.identity, caller.key, beat.life
        slot.name, slot.pid, slot.heard_at_s = beat.name, beat.pid, now_s
        slot.orders, slot.reports, slot.commanded = {}, {}, False
        self._joined_at_s = now_s
        was_started = self._origin_s is not None
        self._welcome(slot)
        if was_started:
            verb = "has" if len(slot.spec.agents) == 1 else "have"
            self._options.say(f"B{buses_of([slot])[1:]} {verb} an agent again.")
        elif self._origin_s is not None:
            self._options.say(f"All {len(self._slots):,} agents have joined.")

    def _on_report(self, slot: RemoteSlot, report: Report, repeated: bool) -> None:
        # An agent can be ahead of a restarted coordinator, whose session is not yet listening.
        kind = (type(report), report.bus_id)
        if slot.commanded and not (repeated and slot.reports.get(kind) == report):
            self._events.append(report)
            if not isinstance(report, Samples | Traced):
                slot.reports[kind] = report

    def _order(self, slot: RemoteSlot, orders: Sequence[Command | Route]) -> None:
        if self._origin_s is not None:
            for order in orders:
                if isinstance(order, Begin):  # repeating that would halt the new step
                    slot.orders.pop((Halt, order.bus_id), None)
                slot.orders[type(order), order.bus_id] = order
                slot.commanded |= not isinstance(order, Route)
            super()._order(slot, orders)

    def _tend(self, now_s: float) -> None:
        self._gate.tend()
        if self._ending:
            return
        for slot in self._slots:
            silent_s = now_s - slot.heard_at_s
            if self._origin_s is None:
                slot.identity = slot.identity if silent_s < MIN_PATIENCE_S else None
            elif silent_s >= slot.patience_s and slot.spec.is_online:
                slot.identity = None  # another process may yet take its place
            elif silent_s >= slot.patience_s and not slot.lost:
                slot.identity, slot.lost = None, True
                self._lose(slot, self._silence_of(slot, now_s))
        if self._origin_s is None:
            self._wait_for([slot for slot in self._slots if not slot.identity], now_s)

    def _silence_of(self, slot: RemoteSlot, now_s: float) -> str:
        cause = f"the coordinator heard nothing of it for {slot.patience_s:g} s"
        if any(now_s - each.heard_at_s < slot.patience_s / 2 for each in self._slots):
            return cause
        return f"{cause}, nor of any other agent, so it may itself have been cut off"

    def _wait_for(self, missing: Sequence[RemoteSlot], now_s: float) -> None:
        stalled_s = now_s - self._joined_at_s
        if stalled_s >= self._options.wait_s:
            self._lose(missing[0], self._explain(missing))
        if stalled_s >= NEXT_NOTICE_S if self._notice else now_s >= FIRST_NOTICE_S:
            counts = f"{len(missing):,} of {len(self._slots):,}"
            notice = f"Waiting for {counts} agents: {self._describe(missing)}."
            if notice != self._notice:
                self._notice = notice
                self._options.say(notice)

    def _dismiss(self) -> None:
        """Send everyone home, and stay a moment for those who are yet to call."""
        self._ending = True
        for slot in self._slots:
            self._answer(slot.identity, list(slot.orders.values()))
        expects_callers = self._origin_s is None or self._has_standbys
        self._linger(
            FAREWELL_S, lambda: expects_callers or any(slot.identity for slot in self._slots)
        )

    def _linger(self, seconds: float, needed: Callable[[], bool] = lambda: True) -> None:
        deadline_s = time.monotonic() + seconds
        while time.monotonic() < deadline_s and needed():
            self.poll(self.now_s + POLL_SLICE_S)
