"""The coordinator's side of on-line control: it hands out readings, and collects setpoints."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from coordinator.config.problem import Problem
from coordinator.results.track import Absence
from coordinator.runtime.engines.base import Engine, Event, Gone, Joined
from coordinator.runtime.instruments import NO_INSTRUMENTS, Instruments
from coordinator.runtime.session import Session
from protocol.control import Applied, Sense
from protocol.measurement import Measurement

# On a real clock, an agent counts as lost once it has not answered for this long.
SILENT_PERIODS, SILENT_S = 3, 2.0


class LiveSession(Session):
    """No agent's absence ends it."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        interrupted: Callable[[], bool],
        on_poll: Callable[[Session], None],
        instruments: Instruments = NO_INSTRUMENTS,
    ) -> None:
        super().__init__(problem, engine, interrupted, on_poll, instruments)
        feeder, self.period_s = problem.feeder, problem.rules.period_s
        self._crashes = sorted(
            each._replace(at_s=each.at_round * self.period_s) if each.at_round else each
            for each in self._crashes
        )
        self._step = 0
        bus_ids = np.array([each.bus_id for each in feeder.settable], dtype=np.intp)
        self._bus_ids, self._firsts = (
            bus_ids,
            np.searchsorted(bus_ids, range(len(feeder) + 1)).tolist(),
        )
        # Each control's curtailed kW and kvar, as its agent last asked.
        self.asked = [(0.0, 0.0)] * len(bus_ids)
        self.period = -1
        self.late_answers = 0
        self._answered = dict.fromkeys(feeder.mesh.ids, -1)  # each bus's latest period
        self._is_in_charge = [False] * len(feeder)
        self._patience = 0 if engine.virtual else max(SILENT_PERIODS, SILENT_S / self.period_s)
        self._absences: list[Absence] = []
        self._absent: dict[int, int] = {}  # by bus, its place among those

    @property
    def absences(self) -> tuple[Absence, ...]:
        return tuple(self._absences)

    @property
    def absent_ids(self) -> set[int]:
        return set(self._absent)

    def uncontrolled(self) -> np.ndarray:
        """For each control, whether its agent is down, cut off or not yet set up."""
        return ~np.array(self._is_in_charge)[self._bus_ids]

    def sense(self, period: int, readings: Sequence[Measurement | None], asks_counts: bool) -> None:
        """Begin a period."""
        if min(self._answered.values()) < self.period - self._patience:
            for bus_id, answered in self._answered.items():
                if answered < self.period - self._patience:
                    self._note_absence(bus_id)
        self.period = self._most_rounds = period
        self.engine.send(Sense(i, period, readings[i], asks_counts) for i in self._answered)

    def run_until(self, time_s: float) -> None:
        """Listen until this time. Raises FaultyAlgorithmError."""
        began_s = time.monotonic()
        self._poll(time_s)
        while self.engine.now_s < time_s and not (self._interrupted() or self._mistakes.any()):
            self._poll(time_s)
        self.solve_s += time.monotonic() - began_s
        if self._mistakes.any():
            self._hear_other_mistakes()
            raise self._mistakes.error(self.engine)

    def end(self) -> None:
        """Halt the agents, and take their last counts."""
        self._gone |= self._absent.keys()
        self._lost = None
        self._halt()
        self.note_disputes()
        super().end()

    def _handle(self, event: Event) -> None:
        if type(event) is not Applied:
            if isinstance(event, Joined | Gone) and self.period >= 0:
                for bus_id in event.bus_ids:
                    self._note_absence(bus_id)
            super()._handle(event)
            return
        bus_id, period, shares, is_cut_off = event
        if period <= self._answered[bus_id]:
            return
        self._answered[bus_id] = period
        self.late_answers += period < self.period
        if self._absent and (place := self._absent.pop(bus_id, None)) is not None:
            self._absences[place] = replace(self._absences[place], back_s=period * self.period_s)
        first, end = self._firsts[bus_id], self._firsts[bus_id + 1]
        is_whole = shares is not None and len(shares) == end - first
        self._is_in_charge[bus_id] = is_whole and not is_cut_off
        if shares and is_whole and all(math.isfinite(kw + q_kvar) for kw, q_kvar in shares):
            self.asked[first:end] = shares

    def _note_absence(self, bus_id: int) -> None:
        if bus_id not in self._absent:
            self._absent[bus_id], self._is_in_charge[bus_id] = len(self._absences), False
            lost_s = (self._answered[bus_id] + 1) * self.period_s
            self._absences.append(Absence(self.feeder.buses[bus_id].name, lost_s))
