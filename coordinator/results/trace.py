"""The agents' sampled reports, put together round by round."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import nan

import numpy as np

from protocol.control import Samples
from protocol.three_phase import Shares

# About 160 MB. Later rounds still show in the progress line, but are not kept.
MAX_KEPT_SETPOINTS = 20_000_000


@dataclass
class SampledRound:
    round: int
    q_kvar: "array[float]"
    primal_residual: float = 0.0  # the largest of any bus
    dual_residual: float = 0.0
    time_s: float = 0.0  # when the last bus ended it
    messages: int = 0  # sent so far by the buses that reported it
    hops: int = 0
    curtailed_kw: "array[float] | None" = None  # None if no bus gave up any
    shares: dict[int, Shares] = field(default_factory=dict)  # by bus, on three phases


class Trace:
    def __init__(self, bus_count: int) -> None:
        self.latest_q_kvar = [0.0] * bus_count
        self.latest_curtailed_kw = [0.0] * bus_count
        self.latest_shares: dict[int, Shares] = {}
        self.latest_round = [0] * bus_count
        self.latest_primal_residual = [0.0] * bus_count
        self.latest_dual_residual = [0.0] * bus_count
        self._blank = array("d", [nan]) * bus_count
        self._rounds: dict[tuple[int, int], SampledRound] = {}

    def add(self, report: Samples) -> None:
        bus_id, rounds = report.bus_id, self._rounds
        for (
            number,
            q_kvar,
            primal_residual,
            dual_residual,
            time_s,
            messages,
            hops,
            curtailed_kw,
            shares,
        ) in report.samples:
            kept = rounds.get((report.attempt, number))
            if kept is None:
                if len(rounds) * len(self._blank) >= MAX_KEPT_SETPOINTS:
                    break
                kept = rounds[report.attempt, number] = SampledRound(number, self._blank[:])
            kept.q_kvar[bus_id] = q_kvar
            if curtailed_kw:
                kept.curtailed_kw = kept.curtailed_kw or array("d", [0.0]) * len(self._blank)
                kept.curtailed_kw[bus_id] = curtailed_kw
            if shares:
                kept.shares[bus_id] = shares
            kept.messages += messages
            if hops > kept.hops:
                kept.hops = hops
            if time_s > kept.time_s:
                kept.time_s = time_s
            if primal_residual > kept.primal_residual:
                kept.primal_residual = primal_residual
            if dual_residual > kept.dual_residual:
                kept.dual_residual = dual_residual
        if report.samples:
            last = report.samples[-1]
            self.latest_round[bus_id], self.latest_q_kvar[bus_id] = last.round, last.q_kvar
            self.latest_curtailed_kw[bus_id] = last.curtailed_kw
            self.latest_shares[bus_id] = last.shares
            self.latest_primal_residual[bus_id] = last.primal_residual
            self.latest_dual_residual[bus_id] = last.dual_residual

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
