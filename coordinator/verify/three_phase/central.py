"""The central answer on a three-phase feeder, and the check of the agents' setpoints against it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from coordinator.results.checks import Check, Infeasibility, Optimum, StrandedBus
from coordinator.results.result import LIMIT_TOLERANCE_PU, OVERLOADED_PERCENT
from coordinator.verify.check import (
    HEADROOM_TOLERANCE,
    LOSS_TOLERANCE,
    describe_local_optimum,
)
from coordinator.verify.limits import held_limits_pu
from coordinator.verify.problem import Scope
from coordinator.verify.three_phase.nonlinear import Choices, IpoptAnswer, NonlinearProgram
from protocol.local import CURRENT_WEIGHT
from protocol.sums import total
from protocol.three_phase import PvSystem
from scenarios.errors import InputError, VoltageCollapseError, counted, some_of
from scenarios.formats.opendss.edits import confirm
from scenarios.three_phase.confirmation import Confirmation
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.three_phase.powerflow import ThreePhaseFlow, three_phase_flow
from scenarios.tree import Vector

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
NAMED = 3

Mask = NDArray[np.bool_]


class ThreePhaseCentral:
    """The problem is solved once, when first asked for."""

    def __init__(self, feeder: ThreePhaseFeeder, scope: Scope) -> None:
        self.feeder, self._scope = feeder, scope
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
            for each, pv in zip(feeder.controls, feeder.inverters, strict=True)
        ]
        self._choices = Choices(*np.array(rows).reshape(-1, len(Choices._fields)).T)
        self._least_kw = max(NO_LOSS_SHARE * float(self._choices.rating_kva.sum()), 1e-9)
        self._limits_pu = held_limits_pu(feeder, scope.curtail)[:, feeder.grid.gauge_bus_ids]

    def optimum(self, soft: bool) -> Optimum:
        answer, flow, feasible = self._best
        found = Optimum(feasible, flow is not None, None, None, SOLVER, answer.status, METHOD)
        if flow is None or not (feasible or soft):
            return found
        each_kw = self._choices.p_high_kw - flow.p_set_kw
        q_kvar, curtailed_kw = self.feeder.by_bus(flow.q_set_kvar.tolist(), each_kw.tolist())
        return replace(
            found,
            q_kvar=q_kvar,
            curtailed_kw=curtailed_kw,
            objective_kw=self._objective_kw(flow),
            note=NOTE if self.feeder.inverters else "",
            proved=not self.feeder.inverters,
            violation_sq=0.0 if feasible else self._violation_sq(flow),
        )

    def check(
        self, q_kvar: Sequence[float], optimum: Optimum, tol: float, confirms: bool = True
    ) -> Check:
        """The optimum can be flat or one of several, so the objective decides, not the kvar."""
        choices, given = self._choices, np.array(self.feeder.by_control(q_kvar))
        q, p = given[0], choices.p_high_kw - given[1]
        mean_rating_kva = float(choices.rating_kva.sum()) / max(len(q), 1)
        check = Check(
            False, None, None, None, tol * mean_rating_kva, None, None, SOLVER, optimum.status,
            method=METHOD, note=optimum.note,
        )  # fmt: skip
        reasons = list(self._beyond_ranges(p, q))
        if not optimum.accurate:
            reasons.append(f"the central solve is not accurate (status {optimum.status})")
        elif not optimum.feasible:
            reasons.append("no setpoints meet the limits")
        try:
            flow = three_phase_flow(self.feeder, q, p)
        except VoltageCollapseError:
            return replace(check, reasons=(*reasons, "the voltage collapses at these setpoints"))

        check = replace(check, limit_violation_pu=float(flow.excess_pu.max()))
        reasons += self._broken_limits(flow, flow.excess_pu > LIMIT_TOLERANCE_PU, 1)
        if optimum.q_kvar is not None and optimum.objective_kw is not None:
            errors = np.hypot(*(given - self.feeder.by_control(optimum.q_kvar)))
            objective_kw, best_kw = self._objective_kw(flow), optimum.objective_kw
            excess = (objective_kw - best_kw) / max(best_kw, self._least_kw / LOSS_TOLERANCE)
            check = replace(
                check,
                mean_error_kvar=float(errors.sum()) / self.feeder.line_count,
                inverter_error_kvar=float(errors.sum()) / max(len(q), 1),
                max_error_kvar=float(errors.max(initial=0.0)),
                loss_error=abs(excess),
            )
            if not optimum.feasible:
                excess_sq = max(self._violation_sq(flow) - optimum.violation_sq, 0.0)
                check = replace(check, excess_violation_sq=excess_sq)
            elif excess > LOSS_TOLERANCE and not reasons and self._is_local_optimum(flow, check):
                reasons.append(describe_local_optimum(objective_kw, best_kw))
            elif excess > LOSS_TOLERANCE:
                reasons.append(
                    f"the objective is {objective_kw:.6g} kW, more than "
                    f"{100.0 * LOSS_TOLERANCE:g} % above the optimum's {best_kw:.6g} kW"
                )
        if confirms and self.feeder.origin and optimum.q_kvar is not None:
            try:
                check = replace(check, opendss=(found := confirm(flow)))
                reasons += self._disputed(flow, found, optimum.feasible)
            except InputError as error:
                reasons.append(f"OpenDSS cannot confirm them: {error}")
        return replace(check, passed=not reasons, reasons=tuple(reasons))

    def explain(self) -> Infeasibility:
        """The nodes that the setpoints of least violation leave outside their limits."""
        flow = self._best[1]
        assert flow is not None
        nodes, limits_pu = flow.held_nodes, flow.held_pu.clip(*self.feeder.limits_pu).tolist()
        outside = self._outside(flow)
        stranded = tuple(
            StrandedBus(node.label, "lower" if v_pu < limit else "upper", limit, v_pu, v_pu)
            for index in np.argsort(-flow.excess_pu, kind="stable").tolist()
            for node, limit, v_pu in [(nodes[index], limits_pu[index], float(flow.held_pu[index]))]
            if outside[index]
        )
        even = ", even with curtailment" * self._scope.curtail
        lines = [f"No setpoints were found that meet the limits{even}. At the best compromise:"]
        lines += [f"{x[0].upper()}{x[1:]}." for x in self._broken_limits(flow, outside, NAMED)]
        if others := [each.bus for each in stranded[NAMED:]]:
            lines.append(f"Also outside: {counted(len(others), 'node')}, {some_of(others)}.")
        helps, advice = (None, []) if self._scope.curtail else self._advice()
        return Infeasibility(stranded, False, "\n  ".join([*lines, *advice]), helps)

    def _advice(self) -> tuple[bool | None, list[str]]:
        available_kw = float(self._choices.p_high_kw.sum())
        if available_kw:
            found = ThreePhaseCentral(self.feeder, self._scope._replace(curtail=True)).optimum(
                False
            )
            if not found.accurate:
                return None, []
            if found.feasible and found.curtailed_kw:
                kw = total(found.curtailed_kw)
                share = f"{round(kw, 3):.4g} kW ({kw / available_kw:.1%}) of the PV"
                return True, [f"--curtail would help: the limits then hold, for {share}."]
        return False, ["--curtail would not help."]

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
        feasible = not any(self._broken_limits(flow, self._outside(flow), 1))
        return answer, flow if answer.solved else None, feasible

    def _search(self, start: ThreePhaseFlow, choices: Choices) -> tuple[IpoptAnswer, bool]:
        """IPOPT's answer, and whether it holds every limit.

        An inverter that ends below the real power that its kvar needs goes without kvar.
        """
        program = NonlinearProgram(start, choices, self._limits_pu, self._scope.hold_ratings)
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
        ratings, objective_kw = self._scope.hold_ratings, self._objective_kw(flow)
        program = NonlinearProgram(flow, self._choices, self._limits_pu, ratings, near=True)
        answer = program.solve(1.0 / objective_kw, None)
        moved_kva = np.hypot(answer.p_kw - flow.p_set_kw, answer.q_kvar - flow.q_set_kvar)
        return answer.solved and float(moved_kva.mean()) <= check.tolerance_kvar

    def _objective_kw(self, flow: ThreePhaseFlow) -> float:
        cost_kw = self._choices.cost_kw(flow.p_set_kw, flow.q_set_kvar)
        return flow.loss_kw + self.feeder.copies * cost_kw

    def _violation_sq(self, flow: ThreePhaseFlow) -> float:
        v_sq = flow.held_pu**2
        loading_sq = abs(self.feeder.grid.ratings @ flow.state) ** 2 * self._scope.hold_ratings
        overloads = CURRENT_WEIGHT * (loading_sq - 1.0).clip(0.0).sum()
        return float(abs(v_sq - v_sq.clip(*self._limits_pu**2)).sum() + overloads)

    def _beyond_ranges(self, p_kw: Vector, q_kvar: Vector) -> Iterator[str]:
        choices = self._choices
        share = np.array(list(map(PvSystem.kvar_share, self.feeder.inverters, p_kw.tolist())))
        excess = np.array([
            abs(p_kw - p_kw.clip(choices.p_low_kw, choices.p_high_kw)),
            abs(q_kvar - q_kvar.clip(share * choices.q_low_kvar, share * choices.q_high_kvar)),
            np.hypot(p_kw, q_kvar) - choices.rating_kva,
        ]).max(axis=0)  # fmt: skip
        for index in np.flatnonzero(~(excess <= HEADROOM_TOLERANCE * choices.rating_kva))[:1]:
            name = self.feeder.inverters[index].device.name
            yield f"inverter {name!r} cannot give {p_kw[index]:.6g} kW and {q_kvar[index]:.6g} kvar"

    def _outside(self, flow: ThreePhaseFlow) -> Mask:
        """Which voltages are outside the limits that are held."""
        outside: Mask = abs(flow.held_pu - flow.held_pu.clip(*self._limits_pu)) > BROKEN_PU
        return outside

    def _broken_limits(self, flow: ThreePhaseFlow, outside: Mask, most: int) -> Iterator[str]:
        """The worst few of the voltages that are `outside`, and the worst few currents."""
        limits_pu = flow.held_pu.clip(*self.feeder.limits_pu)
        for index in np.argsort(-flow.excess_pu * outside, kind="stable")[:most]:
            if outside[index]:
                node, limit = flow.held_nodes[index], f"its limit of {limits_pu[index]:.6g} pu"
                yield f"node {node.label} is at {node.held_pu:.5f} pu, beyond {limit}"
        if self._scope.hold_ratings:
            for each in sorted(flow.loadings, key=lambda each: -each.percent)[:most]:
                if each.percent > OVERLOADED_PERCENT:
                    yield f"{each.name} carries {each.percent:.2f} % of {each.rating}"

    def _disputed(self, flow: ThreePhaseFlow, found: Confirmation, feasible: bool) -> Iterator[str]:
        if abs(found.loss_kw - flow.loss_kw) > LOSS_TOLERANCE * flow.loss_kw + self._least_kw:
            yield f"OpenDSS finds a loss of {found.loss_kw:.6g} kW, not {flow.loss_kw:.6g} kW"
        if found.max_difference_pu > LIMIT_TOLERANCE_PU:
            yield f"OpenDSS finds a voltage that differs by {found.max_difference_pu:.2g} pu"
        elif feasible and found.breach_pu > LIMIT_TOLERANCE_PU >= flow.excess_pu.max():
            yield f"OpenDSS finds a voltage {found.breach_pu:.2g} pu beyond its limit"
