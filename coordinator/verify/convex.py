"""The convex problems, in CVXPY: LinDistFlow itself, and the cone relaxation of DistFlow."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from coordinator.results.checks import Relaxed
from coordinator.verify.problem import ScaledProblem, sparse_from
from protocol.local import CURRENT_WEIGHT
from protocol.steppers import PARENT_NO_LOAD, Q_SHUNT, RATIO, TAP
from scenarios.tree import Vector

SOLVER = "CLARABEL"
# Tried in turn until one gives a clear answer: a factor on the objective, and Clarabel's settings.
ATTEMPTS: tuple[tuple[float, dict[str, float]], ...] = (
    (1e2, {"iterative_refinement_enable": False, "tol_gap_rel": 1e-7, "max_iter": 80}),
    (1.0, {}),
    (1.0, {"equilibrate_enable": False, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7}),
    (1e2, {"max_step_fraction": 0.9, "tol_gap_rel": 1e-6, "tol_feas": 1e-7}),
    (1e-2, {"static_regularization_constant": 1e-10, "tol_gap_abs": 1e-7, "tol_feas": 1e-7}),
)


@dataclass(frozen=True, eq=False)
class ConvexAnswer:
    """`value` and `controls` mean something only where the status is optimal."""

    status: str
    value: float
    controls: Vector

    @property
    def optimal(self) -> bool:
        return bool(self.status == cp.OPTIMAL)

    @property
    def infeasible(self) -> bool:
        return bool(self.status == cp.INFEASIBLE)


def least_objective(problem: ScaledProblem, margin_sq: float = 0.0) -> ConvexAnswer:
    """The least objective in kW, with the limits widened by `margin_sq`."""
    return _least(_Model(problem), margin_sq)


def least_with_steppers(problem: ScaledProblem) -> Relaxed | None:
    """The same with each stepper anywhere in its range. A tap leaves its impedance as it is."""
    model = _Model(problem, frees_steppers=True)
    if not (answer := _least(model, 0.0)).optimal:
        return None
    return Relaxed(
        answer.value, tuple(float(level + x.value / v.value) for level, x, v in model.levels)
    )


def _least(model: "_Model", margin_sq: float) -> ConvexAnswer:
    if (problem := model.problem).limits:
        model.constraints += [
            model.v >= problem.v_min_sq - margin_sq,
            model.v <= problem.v_max_sq + margin_sq,
        ]
    if len(problem.ratings.lines):
        model.constraints.append(model.overloads() <= margin_sq)
    return model.minimise(model.cost(), problem.cost_kw, problem.fixed_kw)


def least_violation(problem: ScaledProblem) -> ConvexAnswer:
    """The least sum of `ScaledProblem.violations_sq`."""
    model = _Model(problem)
    outside = cp.pos(problem.v_min_sq - model.v) + cp.pos(model.v - problem.v_max_sq)
    violation = cp.sum(outside)
    if len(problem.ratings.lines):
        violation += cp.sum(cp.pos(model.overloads()))
    return model.minimise(violation, 1.0, 0.0)


class _Model:
    """The feeder's equations and the inverters' bounds."""

    def __init__(self, problem: ScaledProblem, frees_steppers: bool = False) -> None:
        self.problem, count = problem, problem.count
        self.unknowns = unknowns = cp.Variable(problem.size)
        self.p, self.q, self.v = (unknowns[k * count : (k + 1) * count] for k in range(3))
        balance = problem.matrix.tocsc() @ unknowns
        self.constraints: list[cp.Constraint] = []
        # For each free stepper: its level, and its change of level times a squared voltage.
        self.levels: list[tuple[float, cp.Expression, cp.Expression]] = []
        self._stepped_cost: cp.Expression | float = 0.0
        if problem.exact:
            self.current = current = cp.Variable(count)
            balance += sparse.vstack([sparse.diags(row) for row in problem.by_current]) @ current
            self.sent = sent = (
                cp.multiply(problem.sent_ratio, unknowns[problem.sent_index]) + problem.sent_fixed
            )
            if frees_steppers:
                raised, drawn = self._free_steppers()
                self.sent = sent = sent + raised
                balance -= cp.hstack([np.zeros(count), drawn, raised])
            # ℓ·v_sent ≥ P² + Q², where the exact equations have equality.
            legs = cp.vstack([2.0 * self.p, 2.0 * self.q, current - sent])
            self.constraints.append(cp.SOC(current + sent, legs, axis=0))
        self.constraints.append(balance == problem.rhs)
        if len(problem.control_lines):
            controls = unknowns[3 * count :]
            self.constraints += [controls >= problem.control_min, controls <= problem.control_max]
        if len(problem.circles.room):
            self.constraints.append(self._inside_circles(unknowns[3 * count :]))

    def _free_steppers(self) -> tuple[cp.Expression, cp.Expression]:
        """What they add to each line's v_sent, and to the kvar that its bus draws."""
        problem = self.problem
        lines = {bus_id: line for line, bus_id in enumerate(problem.bus_ids.tolist())}
        changes = cp.Variable(len(steppers := problem.feeder.steppers))
        raising, drawing = (sparse.lil_array((problem.count, len(steppers))) for _ in range(2))
        for index, (bus_id, each) in enumerate(steppers):
            line, slopes, change = lines[bus_id], each.slopes, changes[index]
            v = self.sent[line] / problem.buses[line].ratio_sq if each.kind == TAP else self.v[line]
            low, high = min(each.levels) - each.level, max(each.levels) - each.level
            change = (high - low) * change
            self.constraints += [low * v <= change, change <= high * v]
            self.levels.append((each.level, change, v))
            raising[line, index] = (high - low) * slopes[RATIO]
            drawing[line, index] = (high - low) * slopes[Q_SHUNT] / problem.base_kva[line]
            self._stepped_cost += slopes[PARENT_NO_LOAD] / problem.cost_kw * change
        return raising.tocsr() @ changes, drawing.tocsr() @ changes

    def _inside_circles(self, controls: cp.Expression) -> cp.Constraint:
        circles = self.problem.circles
        shares = circles.offset + cp.multiply(circles.scale, controls[circles.controls])
        shape, terms = (len(circles.room), len(circles.owners)), np.arange(len(circles.owners))
        legs = [
            sparse_from(
                [(circles.owners, terms, kind[circles.controls].astype(float))], shape
            ).tocsr()
            @ shares
            for kind in (self.problem.reactive, ~self.problem.reactive)
        ]
        return cp.SOC(np.sqrt(np.maximum(circles.room, 0.0)), cp.vstack(legs), axis=0)

    def overloads(self) -> cp.Expression:
        ratings = self.problem.ratings
        factors = ratings.by_current, ratings.by_p, ratings.by_q, ratings.by_sent
        terms = zip(factors, (self.current, self.p, self.q, self.sent), strict=True)
        return sum(cp.multiply(by, each[ratings.lines]) for by, each in terms) - CURRENT_WEIGHT

    def cost(self) -> cp.Expression:
        problem = self.problem
        linear = np.concatenate([np.zeros(2 * problem.count), problem.v_cost, problem.control_cost])
        cost = linear @ self.unknowns
        if self.levels:
            cost += self._stepped_cost
        if problem.exact:
            cost += problem.line_cost @ self.current
        else:
            cost += problem.line_cost @ (cp.square(self.p) + cp.square(self.q))
        weighted = np.flatnonzero(problem.v_weight)
        if len(weighted):
            root_weight = np.sqrt(problem.v_weight[weighted]) / 2.0
            cost += cp.sum_squares(cp.multiply(root_weight, self.v[weighted] - 1.0))
        return cost

    def minimise(self, cost: cp.Expression, unit: float, offset: float) -> ConvexAnswer:
        status = cp.SOLVER_ERROR
        for factor, settings in ATTEMPTS:
            program = cp.Problem(cp.Minimize(factor * cost), self.constraints)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UserWarning)  # the status says it too
                    program.solve(solver=SOLVER, direct_solve_method="qdldl", **settings)
            except cp.SolverError:
                continue
            status = program.status
            if status == cp.OPTIMAL:
                value = float(program.value) / factor * unit + offset
                return ConvexAnswer(status, value, self.unknowns.value[3 * self.problem.count :])
            if status == cp.INFEASIBLE:
                break
        return ConvexAnswer(status, np.nan, np.zeros(len(self.problem.control_lines)))
