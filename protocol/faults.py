"""Seeded faults. An injector sits on one direction of a link and sees every frame, acks too."""

import math
from collections.abc import Sequence
from random import Random
from typing import NamedTuple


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


class LinkFaults(NamedTuple):
    from_id: int
    to_id: int
    impairments: tuple[Impairment, ...]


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
    """One agent overstates the reactive power in every belief that it sends."""

    bus_id: int
    bias_kvar: float


class Window:
    """When a fault applies: within its times and its rounds, and for `for_s` once it has begun."""

    def __init__(self, fault: Impairment | Slowdown) -> None:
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


class Injector:
    def __init__(self, impairments: Sequence[Impairment], seed: str) -> None:
        self._impairments = impairments
        self.windows = [Window(each) for each in impairments]
        self._random = Random(seed)
        self._in_burst = [False] * len(impairments)
        self.dropped = self.duplicated = self.corrupted = 0

    def carry(self, frame: bytes, now_s: float, ended_rounds: int = 0) -> list[tuple[float, bytes]]:
        """What arrives of a frame, and when."""
        random = self._random.random
        active = []
        for index, impairment in enumerate(self._impairments):
            if self.windows[index].is_open(now_s, ended_rounds):
                if impairment.drop and self._loses(index, impairment):
                    self.dropped += 1
                    return []
                active.append(impairment)
        corrupt = duplicate = False
        for impairment in active:
            corrupt |= random() < impairment.corrupt
            duplicate |= random() < impairment.duplicate
        self.corrupted += corrupt
        self.duplicated += duplicate
        arrivals = [(now_s + self._delay_s(active), self._garbled(frame) if corrupt else frame)]
        if duplicate:
            arrivals.append((now_s + self._delay_s(active), frame))
        return arrivals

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
            total_s += max(0.0, impairment.delay_s + jitter_s)
        return total_s

    def _garbled(self, frame: bytes) -> bytes:
        garbled = bytearray(frame)
        garbled[self._random.randrange(len(frame))] ^= self._random.randrange(1, 256)
        return bytes(garbled)
