"""What `verified` means: the test of given setpoints against the central optimum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coordinator.results.checks import Check, Optimum
from coordinator.results.result import LIMIT_TOLERANCE_PU, OVERLOADED_PERCENT
from coordinator.verify.problem import REACTIVE_ONLY, ScaledProblem, Scope, Setpoints
from coordinator.verify.solve import FEASIBLE_SQ, Candidate, descend
from protocol.local import BusData
from scenarios.errors import VoltageCollapseError
from scenarios.feeder import Feeder
from scenarios.powerflow import Flow

LOSS_TOLERANCE = 1e-3
# Of an inverter's rating: room for rounding in its headroom.
HEADROOM_TOLERANCE = 1e-6


def check_setpoints(
    feeder: Feeder,
    q_kvar: Sequence[float],
    optimum: Optimum,
    model: str = "lindistflow",
    tol: float = 1e-3,
    *,
    limits: bool = True,
    scope: Scope = REACTIVE_ONLY,
    curtailed_kw: Sequence[float] | None = None,
) -> Check:
    """Judge setpoints by `optimum`, which was solved for the same feeder, model and options."""
    problem = ScaledProblem(feeder, model, limits, scope)
    given = Setpoints.of(q_kvar, curtailed_kw)
    for values in given:
        if values.shape != (len(feeder),):
            raise ValueError(f"{values.size} setpoints were given for {len(feeder)} buses")
    check = Check(
        passed=False,
        mean_error_kvar=None,
        inverter_error_kvar=None,
        max_error_kvar=None,
        tolerance_kvar=tol * problem.mean_rating_kva,
        loss_error=None,
        limit_violation_pu=None,
        solver=optimum.solver,
        status=optimum.status,
        method=optimum.method,
        note=optimum.note,
    )
    if not optimum.accurate:
        check = _fault(check, f"the central solve is not accurate (status {optimum.status})")
    elif not optimum.feasible:
        check = _fault(check, f"no setpoints meet {problem.limits_name}")
    finite = np.isfinite(given).all(axis=0)
    if not finite.all():
        name = feeder.buses[int(finite.argmin())].name
        return _fault(check, f"the setpoint of bus {name!r} is not a finite number")

    # A diverged run's setpoints can be so large that their squares overflow.
    given = Setpoints(*np.clip(given, -1e100, 1e100))
    check = _judge_headroom(_judge_curtailment(check, problem, given), feeder, given)
    nearest = None
    if optimum.q_kvar is not None:
        optimum, nearest = _nearest_optimum(problem, given, optimum, check.tolerance_kvar)
        check = _judge_setpoints(check, problem, given, optimum)
    try:
        flow = problem.flow(given)
    except VoltageCollapseError:
        return _fault(check, "the voltage collapses at these setpoints")
    check = _judge_currents(_judge_voltages(check, problem, flow), problem, flow)
    if optimum.objective_kw is not None:
        objective_kw, best_kw = problem.objective_kw(given, flow), optimum.objective_kw
        check = _judge_loss(check, problem, objective_kw, best_kw, nearest)
    if optimum.q_kvar is not None and not optimum.feasible:
        excess_sq = float(problem.violations_sq(flow).sum()) - optimum.violation_sq
        check = replace(check, excess_violation_sq=max(excess_sq, 0.0))
    return replace(check, passed=optimum.q_kvar is not None and not check.reasons)


def _fault(check: Check, reason: str) -> Check:
    return replace(check, reasons=(*check.reasons, reason))


def _judge_curtailment(check: Check, problem: ScaledProblem, given: Setpoints) -> Check:
    most_kw = problem.in_bus_order(problem.available_kw * problem.scope.curtail)
    excess_kw = abs(given.curtailed_kw - np.clip(given.curtailed_kw, 0.0, most_kw))
    worst = int((excess_kw - HEADROOM_TOLERANCE * most_kw).argmax())
    if excess_kw[worst] <= HEADROOM_TOLERANCE * most_kw[worst]:
        return check
    return _fault(
        check,
        f"bus {problem.feeder.buses[worst].name!r} gives up {given.curtailed_kw[worst]:.6g} kW, "
        f"where it may give up 0 to {most_kw[worst]:.6g} kW",
    )


def _judge_headroom(check: Check, feeder: Feeder, given: Setpoints) -> Check:
    q_kvar = given.q_kvar
    data = list(map(BusData.curtailed_by, feeder.local_data, given.curtailed_kw.tolist()))
    excess_kvar = [
        abs(q - bus.clip(q)) - HEADROOM_TOLERANCE * bus.rating_kva
        for bus, q in zip(data, q_kvar.tolist(), strict=True)
    ]
    worst = int(np.argmax(excess_kvar))
    if excess_kvar[worst] <= 1e-9:
        return check
    bus = data[worst]
    low, high = bus.q_range_kvar
    allowed = f"outside its range of {low:.6g} to {high:.6g} kvar"
    if high == -low == bus.headroom_kvar:
        allowed = f"beyond its headroom of {high:.6g} kvar"
    return _fault(check, f"bus {bus.name!r} is set to {q_kvar[worst]:.6g} kvar, {allowed}")


def _judge_setpoints(
    check: Check, problem: ScaledProblem, given: Setpoints, optimum: Optimum
) -> Check:
    errors_kvar = given.distances_kva(_setpoints_of(optimum))[problem.bus_ids]
    error_kvar = float(errors_kvar[problem.rating_kva > 0.0].sum()) / max(problem.inverter_count, 1)
    check = replace(
        check,
        mean_error_kvar=float(errors_kvar.sum()) / max(problem.count, 1),
        inverter_error_kvar=error_kvar,
        max_error_kvar=float(errors_kvar.max(initial=0.0)),
    )
    if error_kvar <= check.tolerance_kvar:
        return check
    worst = problem.feeder.buses[problem.bus_ids[errors_kvar.argmax()]]
    return _fault(
        check,
        f"the inverters are {error_kvar:.3g} kvar from the optimum on average, where "
        f"{check.tolerance_kvar:.3g} is allowed; bus {worst.name!r} is furthest off",
    )


def _setpoints_of(optimum: Optimum) -> Setpoints:
    return Setpoints.of(optimum.q_kvar or (), optimum.curtailed_kw)


def _nearest_optimum(
    problem: ScaledProblem, given: Setpoints, optimum: Optimum, tolerance_kvar: float
) -> tuple[Optimum, Candidate | None]:
    """Of all optima at least as good as the central one, the one nearest to the given setpoints.

    With curtailment or ratings there can be many local optima of nearly equal objective. Any
    of them then serves for the setpoints, while the objective must still match the best.
    One that is not the central one is also returned as it was found.
    """
    distance_kvar = given.distances_kva(_setpoints_of(optimum)).sum()
    # The exact problem is not convex, so it can have a second optimum far from the first.
    elsewhere = problem.exact and distance_kvar > tolerance_kvar * problem.inverter_count
    several = elsewhere if problem.extended else elsewhere or not problem.unique
    if not (several and len(problem.control_lines)) or optimum.objective_kw is None:
        return optimum, None
    anchor = problem.controls(given)
    other = descend(problem, anchor, near=optimum.feasible, anchor=anchor)
    if (
        other is None
        or not (other.feasible or other.violation_sq <= optimum.violation_sq + FEASIBLE_SQ)
        or given.distances_kva(other.setpoints).sum() >= distance_kvar
    ):
        return optimum, None
    if other.objective_kw > optimum.objective_kw + 1e-8 * problem.cost_kw and not problem.extended:
        return optimum, None
    q_kvar, curtailed_kw = (tuple(values.tolist()) for values in other.setpoints)
    best_kw = min(other.objective_kw, optimum.objective_kw)
    return replace(optimum, q_kvar=q_kvar, curtailed_kw=curtailed_kw, objective_kw=best_kw), other


def _judge_currents(check: Check, problem: ScaledProblem, flow: Flow) -> Check:
    if flow.loading_percent is None or not len(problem.ratings.lines):
        return check
    worst = int(np.nanargmax(flow.loading_percent))
    if flow.loading_percent[worst] <= OVERLOADED_PERCENT:
        return check
    return _fault(
        check,
        f"the line to bus {problem.feeder.buses[worst].name!r} carries "
        f"{flow.loading_percent[worst]:.2f} % of its rating",
    )


def _judge_voltages(check: Check, problem: ScaledProblem, flow: Flow) -> Check:
    if not (problem.limits and problem.count):
        return replace(check, limit_violation_pu=0.0)
    v_pu = flow.v_pu[problem.bus_ids]
    allowed_pu = np.clip(v_pu, *problem.limits_pu)
    worst = int(abs(v_pu - allowed_pu).argmax())
    violation_pu = float(abs(v_pu - allowed_pu)[worst])
    check = replace(check, limit_violation_pu=violation_pu)
    if violation_pu <= LIMIT_TOLERANCE_PU:
        return check
    return _fault(
        check,
        f"bus {problem.feeder.buses[problem.bus_ids[worst]].name!r} is at {v_pu[worst]:.5f} pu, "
        f"beyond its limit of {allowed_pu[worst]:.6g} pu",
    )


def describe_local_optimum(objective_kw: float, best_kw: float) -> str:
    return (
        f"the setpoints are another local optimum, whose objective of {objective_kw:.6g} kW is "
        f"{100.0 * (objective_kw / best_kw - 1.0):.2f} % above the best one's {best_kw:.6g} kW"
    )


def _judge_loss(
    check: Check,
    problem: ScaledProblem,
    objective_kw: float,
    best_kw: float,
    nearest: Candidate | None,
) -> Check:
    """This test comes last, so setpoints without a fault so far are those of `nearest`."""
    # A share of nothing cannot be met. An optimum below what the inverters cause when each is off
    # by a thousandth counts as none, and that amount is allowed.
    slip_kvar = LOSS_TOLERANCE * problem.rating_kva
    flow_kvar = problem.subtree_sums(slip_kvar)
    swing_sq = problem.path_sums(2.0 * abs(problem.x) * flow_kvar)
    slip_kw = float(problem.r @ flow_kvar**2 + problem.cost_kw * problem.v_weight @ swing_sq**2 / 4)
    scale_kw = best_kw
    if best_kw <= slip_kw:
        scale_kw = (slip_kw + float(problem.price @ slip_kvar)) / LOSS_TOLERANCE
    error = abs(objective_kw - best_kw) / max(scale_kw, 1e-12)
    check = replace(check, loss_error=error)
    if error <= LOSS_TOLERANCE:
        return check
    at_minimum = nearest and nearest.minimum and not check.reasons and best_kw > slip_kw
    if (
        nearest
        and at_minimum
        and abs(objective_kw - nearest.objective_kw) <= LOSS_TOLERANCE * best_kw
    ):
        return _fault(check, describe_local_optimum(objective_kw, best_kw))
    priced = problem.price.any() or problem.v_weight.any() or problem.scope.curtail
    what = "objective" if priced else "loss"
    return _fault(
        check,
        f"the {what} is {objective_kw:.6g} kW, more than {100.0 * LOSS_TOLERANCE:g} % from the "
        f"optimum's {best_kw:.6g} kW",
    )
