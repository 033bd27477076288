"""The central optimum: solved in CVXPY, polished, and confirmed by the model's power flow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coordinator.results.checks import Optimum
from coordinator.verify import convex
from coordinator.verify.polish import polish
from coordinator.verify.problem import REACTIVE_ONLY, Powers, ScaledProblem, Scope
from protocol.setpoints import Setpoints
from scenarios.errors import VoltageCollapseError
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.tree import Vector

# A squared voltage this little outside its limit still counts as within it.
FEASIBLE_SQ = 1e-7
# A broken limit has a price of 1, and one that only binds has next to none.
BROKEN_PRICE = 0.5
# How far CVXPY's value may be from the polished one: of the objective, and of `cost_kw`.
AGREEMENT = 1e-5
AGREEMENT_FLOOR = 1e-6

WARM_SOLVER = "newton"
QUADRATIC = "quadratic program"
RELAXATION = "second-order-cone relaxation"
LOCAL_SEARCH = "local optimum of the exact equations"
LEAST_VIOLATION = "least violation of the limits"
COLLAPSE = "The voltage collapses whatever the setpoints."


@dataclass(frozen=True, eq=False)
class Candidate:
    """Polished setpoints, with what the model's power flow says of them."""

    setpoints: Powers
    flow: Flow
    objective_kw: float
    violation_sq: float
    feasible: bool
    limit_prices: Vector
    rating_prices: Vector
    minimum: bool = False  # as in `Polished`


def solve_central(
    feeder: Feeder,
    model: str = "lindistflow",
    *,
    limits: bool = True,
    soft: bool = False,
    start: Setpoints | None = None,
    scope: Scope = REACTIVE_ONLY,
) -> Optimum:
    """The setpoints of least objective. `limits=False` drops the voltage limits."""
    return solve_problem(ScaledProblem(feeder, model, limits, scope), soft, start)


def solve_problem(problem: ScaledProblem, soft: bool, start: Setpoints | None) -> Optimum:
    """The optimum or, with `soft`, the setpoints that break unmeetable limits least.

    `start` is for a series of like problems: only Newton's method runs, from those setpoints, and
    the convex solve is the fallback.
    """
    optimum = None
    if not len(problem.control_lines):
        optimum = _without_choice(problem)
    elif start:
        optimum = _from_start(problem, Powers.of(*start))
    optimum = optimum or _from_scratch(problem)
    if optimum.feasible or soft:
        return optimum
    return replace(optimum, setpoints=None, objective_kw=None)


def descend(
    problem: ScaledProblem, controls: Vector, *, near: bool, anchor: Vector | None = None
) -> Candidate | None:
    """The optimum that Newton's method reaches from `controls`, if it reaches one."""
    polished = polish(problem, controls, near=near, anchor=anchor)
    if not polished.converged:
        return None
    found = _assess(problem, polished.controls)
    if found is None:
        return None
    # The exact equations also have solutions at low voltage, where no feeder operates.
    v_sq = found.flow.v_pu[problem.bus_ids] ** 2
    if not np.allclose(v_sq, np.maximum(polished.v_sq, 0.0), rtol=1e-6, atol=1e-6):
        return None
    # A breach without the price of one is rounding, and says nothing of what can be met.
    prices = np.append(polished.limit_prices, polished.rating_prices)
    if not found.feasible and prices.max() < BROKEN_PRICE:
        return None
    return replace(
        found,
        limit_prices=polished.limit_prices,
        rating_prices=polished.rating_prices,
        minimum=polished.minimum,
    )


def search(problem: ScaledProblem, controls: Vector) -> Candidate | None:
    """The best optimum reached from `controls` and, if there can be several, from other starts."""
    ends = [problem.control_min, problem.control_max * problem.reactive] if problem.exact else []
    return _best([descend(problem, start, near=False) for start in (controls, *ends)])


def _assess(problem: ScaledProblem, controls: Vector) -> Candidate | None:
    setpoints = problem.setpoints(controls)
    try:
        flow = problem.flow(setpoints)
    except VoltageCollapseError:
        return None
    violations_sq = problem.violations_sq(flow)
    feasible = bool(violations_sq.max(initial=0.0) <= FEASIBLE_SQ)
    objective_kw = problem.objective_kw(setpoints, flow)
    no_prices = np.zeros((2, problem.count)), np.zeros(len(problem.ratings.lines))
    violation_sq = float(violations_sq.sum())
    return Candidate(setpoints, flow, objective_kw, violation_sq, feasible, *no_prices)


def _best(candidates: Sequence[Candidate | None]) -> Candidate | None:
    found = [candidate for candidate in candidates if candidate]
    least_sq = min((candidate.violation_sq for candidate in found), default=0.0)
    eligible = [c for c in found if c.feasible] or [
        c for c in found if c.violation_sq <= least_sq + FEASIBLE_SQ
    ]
    return min(eligible, key=lambda candidate: candidate.objective_kw, default=None)


def _without_choice(problem: ScaledProblem) -> Optimum:
    method = "power flow, since no inverter has headroom"
    only = _assess(problem, np.zeros(0))
    if only is None:
        return Optimum(False, True, None, None, "none", "infeasible", method, COLLAPSE)
    return replace(_record(problem, only, method), solver="none")


def _from_start(problem: ScaledProblem, setpoints: Powers) -> Optimum | None:
    controls = problem.controls(setpoints)
    start = _assess(problem, controls)
    found = descend(problem, controls, near=bool(start and start.feasible))
    if found is None:
        return None
    if not found.feasible:
        idle = _assess(problem, np.zeros_like(controls))
        if idle and idle.violation_sq < found.violation_sq - FEASIBLE_SQ:
            return None  # a poor start led to a poor local optimum
    method = (LOCAL_SEARCH if problem.exact else QUADRATIC) if found.feasible else LEAST_VIOLATION
    return replace(_record(problem, found, method), solver=WARM_SOLVER, proved=not problem.exact)


def _from_scratch(problem: ScaledProblem) -> Optimum:
    answer = convex.least_objective(problem)
    margin_sq = 0.0
    if problem.limits and not (answer.optimal or answer.infeasible):
        # Limits that can only just be met leave the solver no interior to work in.
        margin_sq = 10.0 * FEASIBLE_SQ
        answer = convex.least_objective(problem, margin_sq)
    if answer.infeasible:
        return _beyond_limits(problem, certified=True)
    if not answer.optimal:
        # The least violation may still show why the solver could not decide.
        beyond = _beyond_limits(problem) if problem.limits else None
        return beyond if beyond and not beyond.feasible else _failure(answer.status)

    found = descend(problem, answer.controls, near=True)
    if problem.exact and not (found and found.feasible and _gap(problem, found, answer) == 0.0):
        found = _best([found, search(problem, np.zeros_like(answer.controls))])
    if found is None:
        return _failure("not_polished")
    if not found.feasible:
        return _beyond_limits(problem, found)

    gap_kw = _gap(problem, found, answer)
    optimum = _record(problem, found, RELAXATION if problem.exact else QUADRATIC)
    optimum = replace(optimum, lower_bound_kw=min(answer.value, found.objective_kw))
    if gap_kw > 0.0 and problem.exact:
        note = (
            "The second-order-cone relaxation is not tight. The reference is the best local "
            "optimum of the exact equations from several starts; no setpoints can be more than "
            f"{gap_kw:.3g} kW better than its {found.objective_kw:.6g} kW."
        )
        return replace(optimum, method=LOCAL_SEARCH, note=note, proved=False)
    # A limit that barely holds can be worth far more than the solver's tolerance on it.
    prices = found.limit_prices.sum() + found.rating_prices.sum()
    worth_kw = prices * problem.violation_price * problem.cost_kw
    doubt_kw = worth_kw * (FEASIBLE_SQ + margin_sq) + 10.0 * _allowed_kw(problem, found)
    if abs(gap_kw) > doubt_kw:
        note = (
            f"CVXPY gives {answer.value:.9g} kW, but polishing gives {found.objective_kw:.9g} kW."
        )
        return replace(optimum, accurate=False, status="inconsistent", note=note)
    return optimum


def _gap(problem: ScaledProblem, found: Candidate, answer: convex.ConvexAnswer) -> float:
    """How many kW `found` lies above the convex problem's value; 0 if they agree."""
    gap_kw = found.objective_kw - answer.value
    return gap_kw if abs(gap_kw) > _allowed_kw(problem, found) else 0.0


def _allowed_kw(problem: ScaledProblem, found: Candidate) -> float:
    return AGREEMENT * abs(found.objective_kw) + AGREEMENT_FLOOR * problem.cost_kw


def _beyond_limits(
    problem: ScaledProblem, found: Candidate | None = None, certified: bool = False
) -> Optimum:
    """The answer where the limits appear out of reach; `certified` if CVXPY has proved it."""
    answer = convex.least_violation(problem)
    if answer.infeasible:
        return Optimum(False, True, None, None, convex.SOLVER, answer.status, RELAXATION, COLLAPSE)
    if not answer.optimal:
        return _failure(answer.status)
    found = found or descend(problem, answer.controls, near=False)
    allowed_sq = AGREEMENT * answer.value + FEASIBLE_SQ * problem.count
    if problem.exact and not (found and found.violation_sq <= answer.value + allowed_sq):
        found = _best([found, search(problem, np.zeros_like(answer.controls))])
    certified = certified or answer.value > allowed_sq
    proved = certified or not problem.exact
    if found is None:
        if certified:
            note = "The limits cannot be met, and no setpoints of least violation were found."
            return Optimum(False, True, None, None, convex.SOLVER, "infeasible", RELAXATION, note)
        return _failure("not_polished")
    if not problem.exact and found.violation_sq > answer.value + 10.0 * allowed_sq:
        return _failure("inconsistent")
    optimum = replace(_record(problem, found, LEAST_VIOLATION), proved=proved)
    if proved or found.feasible:
        return optimum
    note = (
        "The second-order-cone relaxation meets the limits, but it is not tight. On the exact "
        "equations, a search from several starts found no setpoints that do."
    )
    return replace(optimum, note=note)


def _record(problem: ScaledProblem, found: Candidate, method: str) -> Optimum:
    return Optimum(
        feasible=found.feasible,
        accurate=True,
        setpoints=found.setpoints.listed(problem.scope.curtail),
        objective_kw=found.objective_kw,
        solver=convex.SOLVER,
        status="optimal" if found.feasible else "infeasible",
        method=method,
        violation_sq=0.0 if found.feasible else found.violation_sq,
    )


def _failure(status: str) -> Optimum:
    """Nothing is known, so `feasible` stays true: a failure must not refuse a feeder."""
    note = "The central solve did not reach an accurate answer."
    return Optimum(True, False, None, None, convex.SOLVER, status, "none", note, proved=False)
