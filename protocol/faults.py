"""Seeded faults. An injector sits on one direction of a link and sees every frame, acks too.

A frame waits in the sender's queue, is sent at the link's rate, and then meets loss and delay:

    arrival = max(now, when the frame before it has left) + 8·bytes / bandwidth + delay
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from random import Random
from typing import NamedTuple

QUEUE_FRAMES = 16
# What an injector can do to a frame besides delaying it.
LOSS, OVERLOAD, CORRUPTED, DUPLICATED = "loss", "overload", "corrupted", "duplicated"


class Impairment(NamedTuple):
    """How a link misbehaves during a window of the run. Several add up independently."""

    start_s: float = 0.0
    end_s: float = math.inf
    delay_s: float = 0.0
    jitter_s: float = 0.0  # the delay is uniform in delay ± jitter, and never below zero
    drop: float = 0.0
    burst_frames: float = 1.0  # mean length of a run of losses; 1 makes them independent
    duplicate: float = 0.0
    corrupt: float = 0.0
    start_round: int = 0
    end_round: int | None = None
    for_s: float | None = None
    bandwidth_bps: float = math.inf  # of several, the lowest counts, with its queue
    queue_frames: int = QUEUE_FRAMES  # with the one that is being sent
    is_partition: bool = False


class LinkChange(NamedTuple):
    """From this time on, these values replace those of all that began earlier. None keeps one."""

    at_s: float
    delay_s: float | None = None
    jitter_s: float | None = None
    drop: float | None = None
    cut: bool | None = None


class LinkFaults(NamedTuple):
    from_id: int
    to_id: int
    impairments: tuple[Impairment, ...]
    changes: tuple[LinkChange, ...] = ()


class Slowdown(NamedTuple):
    """Each round of one agent takes longer during a window."""

    bus_id: int
    start_s: float
    end_s: float
    round_s: float
    start_round: int = 0
    end_round: int | None = None
    for_s: float | None = None


class Lie(NamedTuple):
    """One agent overstates the reactive power in every belief that it sends during a window."""

    bus_id: int
    bias_kvar: float
    start_s: float = 0.0
    end_s: float = math.inf
    start_round: int = 0
    end_round: int | None = None
    for_s: float | None = None


class Window:
    """When a fault applies: within its times and its rounds, and for `for_s` once it has begun."""

    def __init__(self, fault: Impairment | Slowdown | Lie) -> None:
        self.fired = False
        self._fault = fault
        self._end_s = fault.end_s
        self._end_round = math.inf if fault.end_round is None else fault.end_round

    def is_open(self, now_s: float, ended_rounds: int) -> bool:
        fault = self._fault
        if not fault.start_s <= now_s < self._end_s:
            return False
        if not fault.start_round <= ended_rounds < self._end_round:
            return False
        if not self.fired and fault.for_s is not None:
            self._end_s = min(self._end_s, now_s + fault.for_s)
        self.fired = True
        return True

    def began_by(self, time_s: float) -> bool:
        return self._fault.start_s <= time_s and (self.fired or not self._fault.start_round)


class Injector:
    def __init__(self, impairments: Sequence[Impairment], seed: str) -> None:
        self.windows = [Window(each) for each in impairments]
        self._impairments = list(impairments)
        self._changes: list[LinkChange] = []  # still to come, the next one last
        self._is_cut = False
        self._random = Random(seed)
        self._in_burst = [False] * len(impairments)
        self._leaving_s: deque[float] = deque()  # when each frame in the queue will have left
        self.bandwidth_bps = math.inf  # as the latest frame met it
        self.busy_until_s = 0.0

    def expect(self, changes: Iterable[LinkChange]) -> None:
        """Of two changes at one time, the one that is given later holds."""
        self._changes = sorted([*self._changes[::-1], *changes], key=lambda each: each.at_s)[::-1]

    def carry(
        self, frame: bytes, now_s: float, ended_rounds: int = 0
    ) -> tuple[list[tuple[float, bytes]], tuple[str, ...]]:
        """What arrives of a frame and when, and the words for what has befallen it."""
        while self._changes and self._changes[-1].at_s <= now_s:
            self._apply(self._changes.pop())
        active, is_lost, bandwidth_bps, queue_frames = [], self._is_cut, math.inf, 0
        for index, impairment in enumerate(self._impairments):
            if self.windows[index].is_open(now_s, ended_rounds):
                is_lost = is_lost or (impairment.drop > 0.0 and self._loses(index, impairment))
                if impairment.bandwidth_bps < bandwidth_bps:
                    bandwidth_bps, queue_frames = impairment.bandwidth_bps, impairment.queue_frames
                active.append(impairment)
        self.bandwidth_bps = bandwidth_bps
        if queue_frames:
            if not self._enqueue(8.0 * len(frame) / bandwidth_bps, now_s, queue_frames):
                return [], (OVERLOAD,)
            now_s = self.busy_until_s
        if is_lost:
            return [], (LOSS,)
        random, corrupt, duplicate = self._random.random, False, False
        for impairment in active:
            corrupt |= random() < impairment.corrupt
            duplicate |= random() < impairment.duplicate
        if not (corrupt or duplicate):
            return [(now_s + self._delay_s(active), frame)], ()
        arrivals = [(now_s + self._delay_s(active), self._garbled(frame) if corrupt else frame)]
        if duplicate:
            arrivals.append((now_s + self._delay_s(active), frame))
        return arrivals, (CORRUPTED,) * corrupt + (DUPLICATED,) * duplicate

    def _apply(self, change: LinkChange) -> None:
        values = {
            name: value
            for name in ("delay_s", "jitter_s", "drop")
            if (value := getattr(change, name)) is not None
        }
        if not self._impairments or self._impairments[-1].start_s != -math.inf:
            # One more impairment, which holds what the changes have set.
            self._impairments.append(own := Impairment(start_s=-math.inf))
            self.windows.append(Window(own))
            self._in_burst.append(False)
        for index, each in enumerate(self._impairments):
            if self.windows[index].began_by(change.at_s):
                healed = {"drop": 0.0} if change.cut is False else {}
                cleared = healed if each.is_partition else dict.fromkeys(values, 0.0)
                self._impairments[index] = each._replace(**cleared)  # type: ignore[arg-type]
        self._impairments[-1] = self._impairments[-1]._replace(**values)
        self._is_cut = self._is_cut if change.cut is None else change.cut

    def _enqueue(self, sending_s: float, now_s: float, queue_frames: int) -> bool:
        """Whether the queue has room for a frame that takes this long to send."""
        leaving_s = self._leaving_s
        while leaving_s and leaving_s[0] <= now_s:
            leaving_s.popleft()
        if len(leaving_s) >= queue_frames:
            return False
        self.busy_until_s = max(now_s, self.busy_until_s) + sending_s
        leaving_s.append(self.busy_until_s)
        return True

    def _loses(self, index: int, impairment: Impairment) -> bool:
        drop, burst_frames = impairment.drop, impairment.burst_frames
        if burst_frames <= 1.0 or drop >= 1.0:
            return self._random.random() < drop
        # Gilbert's two-state channel, with its chances set so that the mean loss is `drop`.
        leave = min(1.0 / burst_frames, (1.0 - drop) / drop)
        chance = 1.0 - leave if self._in_burst[index] else leave * drop / (1.0 - drop)
        self._in_burst[index] = self._random.random() < chance
        return self._in_burst[index]

    def _delay_s(self, active: list[Impairment]) -> float:
        total_s = 0.0
        for impairment in active:
            jitter_s = impairment.jitter_s * (2.0 * self._random.random() - 1.0)
            if (delay_s := impairment.delay_s + jitter_s) > 0.0:
                total_s += delay_s
        return total_s

    def _garbled(self, frame: bytes) -> bytes:
        garbled = bytearray(frame)
        garbled[self._random.randrange(len(frame))] ^= self._random.randrange(1, 256)
        return bytes(garbled)
