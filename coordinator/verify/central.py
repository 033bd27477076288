"""What `verified` means: a central solve, and the one check of given setpoints against it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coordinator.results.checks import Check, Infeasibility, Optimum, Relaxed
from coordinator.results.result import LIMIT_TOLERANCE_PU
from coordinator.verify.problem import Scope
from protocol.local import BusData
from protocol.setpoints import Setpoints
from scenarios.errors import VoltageCollapseError
from scenarios.feeder import Feeder
from scenarios.flow import Flow

LOSS_TOLERANCE = 1e-3
# Of an inverter's rating: room for rounding in its headroom.
HEADROOM_TOLERANCE = 1e-6


class Target(NamedTuple):
    """The optimum that given setpoints are measured from, and the best objective known."""

    setpoints: Setpoints
    best_kw: float
    local_kw: float | None = None  # its own objective, if it is another local minimum


class Central(ABC):
    """One problem, as one kind of feeder's solver sees it."""

    feeder: Feeder
    scope: Scope
    limits: bool = True  # whether the voltage limits are part of it
    limits_name: str = "the limits"
    bounds_setpoints: bool  # as in `Check`
    judged: Sequence[int]  # the controls whose errors count, in the order in which they are added

    @abstractmethod
    def optimum(self, soft: bool, start: Setpoints | None = None) -> Optimum:
        """The best setpoints or, with `soft`, those that break unmeetable limits least."""

    @abstractmethod
    def explain(self) -> Infeasibility:
        """Which limits cannot be met."""

    @abstractmethod
    def relaxed(self) -> Relaxed | None:
        """The optimum with continuous steppers; None if none was found that meets the limits."""

    @abstractmethod
    def flow(self, setpoints: Setpoints) -> Flow:
        """The operating point in this problem's model. Raises VoltageCollapseError."""

    @abstractmethod
    def violation_sq(self, flow: Flow) -> float:
        """How far the limits are broken in all, as `Optimum.violation_sq` counts it."""

    @abstractmethod
    def accept(
        self, check: Check, given: Setpoints, flow: Flow, target: Target, feasible: bool
    ) -> Check:
        """The last test, by this solver's own rule: whether the setpoints are as good."""

    def target(
        self, given: Setpoints, best: Target, optimum: Optimum, within_kvar: float
    ) -> Target:
        """The optimum to measure the setpoints from: `best`, unless there are several."""
        return best

    def confirmed(self, check: Check, given: Setpoints, feasible: bool) -> Check:
        """The check with the word of the feeder's own simulator, if it has one."""
        return check

    def range_of(self, index: int, curtailed_kw: float) -> BusData:
        """What a control can do once it has given up this much."""
        return self.feeder.settable[index].data.curtailed_by(curtailed_kw)

    def check(self, given: Setpoints, optimum: Optimum, tol: float) -> Check:
        """Judge setpoints by what `optimum` returned."""
        rating_kva = np.array([self.feeder.settable[i].data.rating_kva for i in self.judged])
        inverters = max(int(np.count_nonzero(rating_kva)), 1)
        check = Check(
            False, None, None, None, tol * (float(rating_kva.sum()) / inverters), None, None,
            optimum.solver, optimum.status, method=optimum.method, note=optimum.note,
            bounds_setpoints=self.bounds_setpoints,
        )  # fmt: skip
        if not optimum.accurate:
            check = fault(check, f"the central solve is not accurate (status {optimum.status})")
        elif not optimum.feasible:
            check = fault(check, f"no setpoints meet {self.limits_name}")
        shares = np.reshape(given.shares, (len(self.feeder.settable), 2))
        for index in np.flatnonzero(~np.isfinite(shares).all(axis=1)).tolist():
            return fault(check, f"the setpoint of {self._label(index)} is not a finite number")
        # A diverged run's setpoints can be so large that their squares overflow.
        shares = shares.clip(-1e100, 1e100)
        given, target = Setpoints.of([shares.tolist()]), None
        check = fault(check, *self._beyond_ranges(given))

        if optimum.setpoints and optimum.objective_kw is not None:
            best = Target(optimum.setpoints, optimum.objective_kw)
            target = self.target(given, best, optimum, check.tolerance_kvar)
            gaps = (shares - np.reshape(target.setpoints.shares, (-1, 2)))[list(self.judged)]
            errors_kvar = np.hypot(gaps[:, 1], gaps[:, 0])
            error_kvar = float(errors_kvar[rating_kva > 0.0].sum()) / inverters
            check = replace(
                check,
                mean_error_kvar=float(errors_kvar.sum()) / max(self.feeder.line_count, 1),
                inverter_error_kvar=error_kvar,
                max_error_kvar=float(errors_kvar.max(initial=0.0)),
            )
            if self.bounds_setpoints and error_kvar > check.tolerance_kvar:
                check = fault(
                    check,
                    f"the inverters are {error_kvar:.3g} kvar from the optimum on average, where "
                    f"{check.tolerance_kvar:.3g} is allowed; "
                    f"{self._label(self.judged[errors_kvar.argmax()])} is furthest off",
                )
        try:
            flow = self.flow(given)
        except VoltageCollapseError:
            return fault(check, "the voltage collapses at these setpoints")
        check = replace(check, limit_violation_pu=float(flow.excess_pu.max()) * self.limits)
        check = fault(check, *self._broken_limits(flow))
        if target and not optimum.feasible:
            excess_sq = max(self.violation_sq(flow) - optimum.violation_sq, 0.0)
            check = replace(check, excess_violation_sq=excess_sq)
        if target:
            check = self.accept(check, given, flow, target, optimum.feasible)
        return replace(check, passed=target is not None and not check.reasons)

    def _broken_limits(self, flow: Flow) -> Iterator[str]:
        """The worst voltage and the worst current, if they are beyond their limits."""
        worst = int(flow.excess_pu.argmax())
        if self.limits and flow.excess_pu[worst] > LIMIT_TOLERANCE_PU:
            limit = f"its limit of {flow.allowed_pu[worst]:.6g} pu"
            yield f"{flow.held_label(worst)} is at {flow.held_pu[worst]:.5f} pu, beyond {limit}"
        if self.limits and self.scope.hold_ratings and (over := flow.overloads):
            yield f"{over[0].name} carries {over[0].percent:.2f} % of {over[0].rating}"

    def _beyond_ranges(self, given: Setpoints) -> list[str]:
        """The control that gives up most beyond what it may, and the same for its kvar."""
        too_many_kw, too_many_kvar = [], []
        for index, (kw, q_kvar) in enumerate(given.shares):
            most_kw = self.feeder.settable[index].data.p_pv_kw * self.scope.curtail
            if (excess := max(-kw, kw - most_kw) - HEADROOM_TOLERANCE * most_kw) > 0.0:
                text = f"gives up {kw:.6g} kW, where it may give up 0 to {most_kw:.6g} kW"
                too_many_kw.append((excess, f"{self._label(index)} {text}"))
            own = self.range_of(index, kw)
            if (
                excess := abs(q_kvar - own.clip(q_kvar)) - HEADROOM_TOLERANCE * own.rating_kva
            ) > 1e-9:
                low, high = own.q_range_kvar
                text = f"outside its range of {low:.6g} to {high:.6g} kvar"
                if high == -low == own.headroom_kvar:
                    text = f"beyond its headroom of {high:.6g} kvar"
                too_many_kvar.append(
                    (excess, f"{self._label(index)} is set to {q_kvar:.6g} kvar, {text}")
                )
        return [max(found)[1] for found in (too_many_kw, too_many_kvar) if found]

    def _label(self, index: int) -> str:
        return f"{self.feeder.control_noun} {self.feeder.settable[index].name!r}"


def fault(check: Check, *reasons: str) -> Check:
    return replace(check, reasons=(*check.reasons, *reasons), passed=check.passed and not reasons)


def describe_excess(what: str, objective_kw: float, best_kw: float, is_local_optimum: bool) -> str:
    """Why an objective is not accepted."""
    if is_local_optimum:
        return (
            f"the setpoints are another local optimum, whose objective of {objective_kw:.6g} kW is "
            f"{100.0 * (objective_kw / best_kw - 1.0):.2f} % above the best one's {best_kw:.6g} kW"
        )
    return (
        f"the {what} is {objective_kw:.6g} kW, more than {100.0 * LOSS_TOLERANCE:g} % from the "
        f"optimum's {best_kw:.6g} kW"
    )
