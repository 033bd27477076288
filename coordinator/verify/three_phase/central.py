"""The central solve of a three-phase feeder, by IPOPT. The objective decides, and OpenDSS."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import NDArray

from coordinator.results.checks import Check, Infeasibility, Optimum, Relaxed
from coordinator.results.result import LIMIT_TOLERANCE_PU
from coordinator.verify.central import LOSS_TOLERANCE, Central, Target, describe_excess, fault
from coordinator.verify.infeasibility import left_broken
from coordinator.verify.limits import held_limits_pu
from coordinator.verify.problem import Scope
from coordinator.verify.three_phase.nonlinear import Choices, IpoptAnswer, NonlinearProgram
from protocol.local import CURRENT_WEIGHT, BusData
from protocol.setpoints import Setpoints
from scenarios.errors import InputError, VoltageCollapseError
from scenarios.flow import Flow
from scenarios.formats.opendss.edits import confirm
from scenarios.records import Confirmation
from scenarios.steppers import at_levels
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.three_phase.powerflow import ThreePhaseFlow, three_phase_flow

SOLVER, METHOD = "IPOPT", "the exact three-phase equations"
NOTE = "The three-phase problem is not convex, so this optimum is a local one."
# A breach of 1/this, in squared per-unit voltage, costs as much as the loss without control.
BREACH_WEIGHT = 1e6
# IPOPT rounds the corners of the loads' laws, which moves a voltage by less than this.
BROKEN_PU = 1e-6
# A loss below this share of the inverters' ratings counts as none.
NO_LOSS_SHARE = 1e-6
# An inverter that is this share of its rating below the real power that its kvar needs, is at it.
AT_THRESHOLD = 1e-4


class ThreePhaseCentral(Central):
    """Solves by IPOPT. The optimum can be flat or one of several, so the kvar are not judged."""

    bounds_setpoints = False
    feeder: ThreePhaseFeeder

    def __init__(self, feeder: ThreePhaseFeeder, scope: Scope) -> None:
        self.feeder, self.scope, self.judged = feeder, scope, range(len(feeder.inverters))
        rows = [
            (
                0.0 if scope.curtail else each.p_pv_kw,
                each.p_pv_kw,
                *each.curtailed_by(each.p_pv_kw * scope.curtail).q_range_kvar,
                each.rating_kva,
                scope.curtail_price if each.curtail_price is None else each.curtail_price,
                each.q_price_kw_per_kvar,
                min(max(pv.no_kvar_kw, pv.full_kvar_kw), each.p_pv_kw) if scope.curtail else 0.0,
            )
            for (_, _, each, _), pv in zip(feeder.settable, feeder.inverters, strict=True)
        ]
        self._choices = Choices(*np.array(rows).reshape(-1, len(Choices._fields)).T)
        self._least_kw = max(NO_LOSS_SHARE * float(self._choices.rating_kva.sum()), 1e-9)
        self._limits_pu = held_limits_pu(feeder, scope.curtail)[:, feeder.grid.monitored_bus_ids]

    def optimum(self, soft: bool, start: Setpoints | None = None) -> Optimum:
        answer, flow, feasible = self._best
        found = Optimum(feasible, flow is not None, None, None, SOLVER, answer.status, METHOD)
        if flow is None or not (feasible or soft):
            return found
        return replace(
            found,
            setpoints=flow.setpoints if self.scope.curtail else Setpoints(flow.setpoints.q_kvar),
            objective_kw=self._objective_kw(flow),
            note=NOTE if self.feeder.inverters else "",
            proved=not self.feeder.inverters,
            violation_sq=0.0 if feasible else self.violation_sq(flow),
        )

    def flow(self, setpoints: Setpoints) -> ThreePhaseFlow:
        p_kw = self._choices.p_high_kw - np.array(setpoints.curtailed_kw or 0.0)
        return three_phase_flow(self.feeder, setpoints.q_kvar, p_kw)

    def relaxed(self) -> Relaxed | None:
        choices, feeder = self._choices, self.feeder
        idle_kvar = np.zeros(len(choices.rating_kva)).clip(choices.q_low_kvar, choices.q_high_kvar)
        with suppress(VoltageCollapseError):
            start = three_phase_flow(feeder, idle_kvar)
            program = NonlinearProgram(
                start, choices, self._limits_pu, self.scope, frees_steppers=True
            )
            if (answer := program.solve(1.0 / max(start.loss_kw, self._least_kw), None)).solved:
                pairs = zip(feeder.steppers, answer.levels, strict=True)
                turned = at_levels(feeder, [x._replace(level=level) for (_, x), level in pairs])
                flow = three_phase_flow(turned, answer.q_kvar, answer.p_kw)
                return Relaxed(self._objective_kw(flow), answer.levels)
        return None

    def range_of(self, index: int, curtailed_kw: float) -> BusData:
        own, choices = super().range_of(index, curtailed_kw), self._choices
        share = self.feeder.inverters[index].kvar_share(own.p_pv_kw)
        low, high = share * choices.q_low_kvar[index], share * choices.q_high_kvar[index]
        return own._replace(q_min_kvar=float(low), q_max_kvar=float(high))

    def accept(
        self, check: Check, given: Setpoints, flow: Flow, target: Target, feasible: bool
    ) -> Check:
        flow = cast(ThreePhaseFlow, flow)
        objective_kw, best_kw = self._objective_kw(flow), target.best_kw
        excess = (objective_kw - best_kw) / max(
            self._scale_kw(flow, best_kw), self._least_kw / LOSS_TOLERANCE
        )
        check = replace(check, loss_error=abs(excess))
        if feasible and excess > LOSS_TOLERANCE:
            is_local = not check.reasons and self._is_local_optimum(flow, check)
            check = fault(check, describe_excess("objective", objective_kw, best_kw, is_local))
        return check

    def confirmed(self, check: Check, given: Setpoints, feasible: bool) -> Check:
        if not (self.feeder.origin and check.loss_error is not None):
            return check
        try:
            found = confirm(flow := self.flow(given))
        except InputError as error:
            return fault(check, f"OpenDSS cannot confirm them: {error}")
        return fault(replace(check, opendss=found), *self._disputed(flow, found, feasible))

    def explain(self) -> Infeasibility:
        """The nodes that the setpoints of least violation leave outside their limits."""
        flow = self._best[1]
        assert flow is not None
        names = [each.label for each in flow.held_nodes]
        opening = "No setpoints were found that meet the limits"
        return left_broken(opening, flow, self._outside(flow), names, self.scope)

    @cached_property
    def _best(self) -> tuple[IpoptAnswer, ThreePhaseFlow | None, bool]:
        """IPOPT's answer, the flow there if it can be trusted, and if that meets the limits."""
        choices = self._choices
        idle_kvar = np.zeros(len(choices.rating_kva)).clip(choices.q_low_kvar, choices.q_high_kvar)
        answer = IpoptAnswer(True, "nothing to choose", choices.p_high_kw, idle_kvar)
        try:
            flow = three_phase_flow(self.feeder, idle_kvar)
            if self.feeder.inverters:
                answer, holds = self._search(flow, choices)
                flow = three_phase_flow(self.feeder, answer.q_kvar, answer.p_kw)
                if holds:
                    return answer, flow, True
        except VoltageCollapseError:
            return answer._replace(status="voltage collapse"), None, False
        feasible = not (self._outside(flow).any() or (self.scope.hold_ratings and flow.overloads))
        return answer, flow if answer.solved else None, feasible

    def _search(self, start: ThreePhaseFlow, choices: Choices) -> tuple[IpoptAnswer, bool]:
        """IPOPT's answer, and whether it holds every limit.

        An inverter that ends below the real power that its kvar needs goes without kvar.
        """
        program = NonlinearProgram(start, choices, self._limits_pu, self.scope)
        cost_weight = 1.0 / max(start.loss_kw, self._least_kw)
        answer = program.solve(cost_weight, None)
        if not (holds := answer.solved):
            answer = program.solve(cost_weight, BREACH_WEIGHT)
        slack_kva = AT_THRESHOLD * choices.rating_kva
        needed_kw = np.array([each.no_kvar_kw for each in self.feeder.inverters])
        idle = (answer.p_kw < needed_kw - slack_kva) & (abs(answer.q_kvar) > slack_kva)
        if not idle.any():
            return answer, holds
        ranges = ("q_low_kvar", "q_high_kvar", "knee_kw")
        return self._search(
            start, choices._replace(**{k: getattr(choices, k) * ~idle for k in ranges})
        )

    def _is_local_optimum(self, flow: ThreePhaseFlow, check: Check) -> bool:
        """Whether IPOPT, started at these setpoints, ends there."""
        program = NonlinearProgram(flow, self._choices, self._limits_pu, self.scope, near=True)
        answer = program.solve(1.0 / self._scale_kw(flow, self._objective_kw(flow)), None)
        moved_kva = np.hypot(answer.p_kw - flow.p_set_kw, answer.q_kvar - flow.q_set_kvar)
        return answer.solved and float(moved_kva.mean()) <= check.tolerance_kvar

    def _objective_kw(self, flow: ThreePhaseFlow) -> float:
        cost_kw = self._choices.cost_kw(flow.p_set_kw, flow.q_set_kvar)
        if self.scope.counts_loads:
            return flow.bought_kw + self.feeder.copies * (cost_kw + float(flow.p_set_kw.sum()))
        return flow.loss_kw + self.feeder.copies * cost_kw

    def _scale_kw(self, flow: ThreePhaseFlow, objective_kw: float) -> float:
        """What an error is a share of. The loads would drown any error in the setpoints."""
        if not self.scope.counts_loads:
            return objective_kw
        return flow.loss_kw + self._choices.cost_kw(flow.p_set_kw, flow.q_set_kvar)

    def violation_sq(self, flow: Flow) -> float:
        v_sq, state = flow.held_pu**2, cast(ThreePhaseFlow, flow).state
        loading_sq = abs(self.feeder.grid.ratings @ state) ** 2 * self.scope.hold_ratings
        overloads = CURRENT_WEIGHT * (loading_sq - 1.0).clip(0.0).sum()
        return float(abs(v_sq - v_sq.clip(*self._limits_pu**2)).sum() + overloads)

    def _outside(self, flow: ThreePhaseFlow) -> NDArray[np.bool_]:
        """Which voltages are outside the limits that are held."""
        return np.asarray(abs(flow.held_pu - flow.held_pu.clip(*self._limits_pu)) > BROKEN_PU)

    def _disputed(self, flow: ThreePhaseFlow, found: Confirmation, feasible: bool) -> Iterator[str]:
        if abs(found.loss_kw - flow.loss_kw) > LOSS_TOLERANCE * flow.loss_kw + self._least_kw:
            yield f"OpenDSS finds a loss of {found.loss_kw:.6g} kW, not {flow.loss_kw:.6g} kW"
        if found.max_difference_pu > LIMIT_TOLERANCE_PU:
            yield f"OpenDSS finds a voltage that differs by {found.max_difference_pu:.2g} pu"
        elif feasible and found.breach_pu > LIMIT_TOLERANCE_PU >= flow.excess_pu.max():
            yield f"OpenDSS finds a voltage {found.breach_pu:.2g} pu beyond its limit"
