"""The central solve of a balanced feeder, by CVXPY. Both setpoints and objective must match."""

from dataclasses import replace

from coordinator.results.checks import Check, Infeasibility, Optimum, Relaxed
from coordinator.verify.central import LOSS_TOLERANCE, Central, Target, describe_excess, fault
from coordinator.verify.convex import least_with_steppers
from coordinator.verify.infeasibility import explain_infeasibility
from coordinator.verify.problem import REACTIVE_ONLY, Powers, ScaledProblem, Scope
from coordinator.verify.solve import FEASIBLE_SQ, descend, solve_problem
from protocol.setpoints import Setpoints
from scenarios.feeder import Bus, Feeder
from scenarios.flow import Flow


class BalancedCentral(Central):
    bounds_setpoints = True

    def __init__(
        self, feeder: Feeder, model: str, limits: bool = True, scope: Scope = REACTIVE_ONLY
    ) -> None:
        if scope.counts_loads:
            feeder = feeder.with_buses(map(_with_shunts_as_loss, feeder.buses))
        self.feeder, self.scope, self.limits, self._model = feeder, scope, limits, model
        self._problem = problem = ScaledProblem(feeder, model, limits, scope)
        self.limits_name, self.judged = problem.limits_name, problem.bus_ids.tolist()

    def optimum(self, soft: bool, start: Setpoints | None = None) -> Optimum:
        return solve_problem(self._problem, soft, start)

    def explain(self) -> Infeasibility:
        return explain_infeasibility(self.feeder, self._model, self.scope)

    def relaxed(self) -> Relaxed | None:
        return least_with_steppers(self._problem)

    def flow(self, setpoints: Setpoints) -> Flow:
        return self._problem.flow(Powers.of(*setpoints))

    def violation_sq(self, flow: Flow) -> float:
        return float(self._problem.violations_sq(flow).sum())

    def target(
        self, given: Setpoints, best: Target, optimum: Optimum, within_kvar: float
    ) -> Target:
        """Of all optima at least as good as the central one, the nearest to the given setpoints.

        With curtailment or ratings there can be many local optima of nearly equal objective. Any
        of them then serves for the setpoints, while the objective must still match the best.
        """
        problem, powers = self._problem, Powers.of(*given)
        distance_kvar = powers.distances_kva(Powers.of(*best.setpoints)).sum()
        # The exact problem is not convex, so it can have a second optimum far from the first.
        elsewhere = problem.exact and distance_kvar > within_kvar * problem.inverter_count
        several = elsewhere if problem.extended else elsewhere or not problem.unique
        if not (several and len(problem.control_lines)):
            return best
        anchor = problem.controls(powers)
        other = descend(problem, anchor, near=optimum.feasible, anchor=anchor)
        if (
            other is None
            or not (other.feasible or other.violation_sq <= optimum.violation_sq + FEASIBLE_SQ)
            or powers.distances_kva(other.setpoints).sum() >= distance_kvar
            or (other.objective_kw > best.best_kw + 1e-8 * problem.cost_kw and not problem.extended)
        ):
            return best
        local_kw = other.objective_kw if other.minimum else None
        return Target(other.setpoints.listed(), min(other.objective_kw, best.best_kw), local_kw)

    def accept(
        self, check: Check, given: Setpoints, flow: Flow, target: Target, feasible: bool
    ) -> Check:
        problem, (_, best_kw, local_kw) = self._problem, target
        objective_kw = problem.objective_kw(Powers.of(*given), flow)
        # A share of nothing cannot be met. An optimum below what the inverters cause when each is
        # off by a thousandth counts as none, and that amount is allowed.
        slip_kvar = LOSS_TOLERANCE * problem.rating_kva
        flow_kvar = problem.subtree_sums(slip_kvar)
        swing_sq = problem.path_sums(2.0 * abs(problem.x) * flow_kvar)
        penalty_kw = problem.cost_kw * problem.v_weight @ swing_sq**2 / 4
        slip_kw, scale_kw = float(problem.r @ flow_kvar**2 + penalty_kw), best_kw
        if best_kw <= slip_kw:
            scale_kw = (slip_kw + float(problem.price @ slip_kvar)) / LOSS_TOLERANCE
        error = abs(objective_kw - best_kw) / max(scale_kw, 1e-12)
        check = replace(check, loss_error=error)
        if error <= LOSS_TOLERANCE:
            return check
        # Setpoints without a fault so far are those of the target.
        is_local = local_kw is not None and abs(objective_kw - local_kw) <= LOSS_TOLERANCE * best_kw
        is_local = is_local and not check.reasons and best_kw > slip_kw
        priced = problem.price.any() or problem.v_weight.any() or problem.scope.curtail
        what = "objective" if priced else "loss"
        return fault(check, describe_excess(what, objective_kw, best_kw, is_local))


def _with_shunts_as_loss(bus: Bus) -> Bus:
    no_load_kw = bus.p_no_load_kw + bus.p_shunt_kw + bus.p_z_load_kw
    return replace(bus, p_shunt_kw=0.0, p_z_load_kw=0.0, p_no_load_kw=no_load_kw)
