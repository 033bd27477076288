"""The agents' sampled reports, put together round by round."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from math import nan

import numpy as np

from protocol.control import Sample, Samples
from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder

# About 160 MB. Later rounds still show in the progress line, but are not kept.
MAX_KEPT_SETPOINTS = 20_000_000


@dataclass
class SampledRound:
    round: int
    q_kvar: "array[float]"  # by control
    primal_residual: float = 0.0  # the largest of any bus
    dual_residual: float = 0.0
    time_s: float = 0.0  # when the last bus ended it
    messages: int = 0  # sent so far by the buses that reported it
    hops: int = 0
    curtailed_kw: "array[float] | None" = None  # None if no control gave up any

    @property
    def setpoints(self) -> Setpoints:
        return Setpoints(tuple(self.q_kvar), tuple(self.curtailed_kw or ()))


class RoundLog:
    def __init__(self, feeder: Feeder) -> None:
        counts = [len(bus.control_data) for bus in feeder.local_data]
        self.latest = [Sample(0, ((0.0, 0.0),) * count, 0.0, 0.0) for count in counts]
        self._starts = [0, *accumulate(counts)]
        self._blank = array("d", [nan]) * self._starts[-1]
        self._rounds: dict[tuple[int, int], SampledRound] = {}

    @property
    def latest_round(self) -> int:
        return max(sample.round for sample in self.latest)

    def add(self, report: Samples) -> None:
        rounds, (start, end) = self._rounds, self._starts[report.bus_id : report.bus_id + 2]
        for sample in report.samples:
            number, shares, primal_residual, dual_residual, time_s, messages, hops = sample
            if len(shares) != end - start:
                continue
            self.latest[report.bus_id] = sample
            kept = rounds.get((report.attempt, number))
            if kept is None:
                if len(rounds) * len(self._blank) >= MAX_KEPT_SETPOINTS:
                    continue
                kept = rounds[report.attempt, number] = SampledRound(number, self._blank[:])
            for index, (curtailed_kw, q_kvar) in enumerate(shares, start):
                kept.q_kvar[index] = q_kvar
                if curtailed_kw:
                    kept.curtailed_kw = kept.curtailed_kw or array("d", [0.0]) * len(self._blank)
                    kept.curtailed_kw[index] = curtailed_kw
            kept.messages += messages
            if hops > kept.hops:
                kept.hops = hops
            if time_s > kept.time_s:
                kept.time_s = time_s
            if primal_residual > kept.primal_residual:
                kept.primal_residual = primal_residual
            if dual_residual > kept.dual_residual:
                kept.dual_residual = dual_residual

    def rounds(self) -> Iterator[SampledRound]:
        """In order, numbered on through restarts. A bus that did not report keeps its setpoint."""
        held_kvar = array("d", [0.0]) * len(self._blank)
        current_attempt = earlier_rounds = total_rounds = 0
        for (attempt, number), kept in sorted(self._rounds.items()):
            if attempt != current_attempt:
                current_attempt, earlier_rounds = attempt, total_rounds
            total_rounds = earlier_rounds + number
            new_kvar = np.frombuffer(kept.q_kvar)
            held_kvar = array("d", np.where(np.isnan(new_kvar), held_kvar, new_kvar).tobytes())
            yield replace(kept, round=total_rounds, q_kvar=held_kvar)
