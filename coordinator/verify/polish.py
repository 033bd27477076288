"""Newton's method on the optimality conditions, which takes setpoints to full accuracy.

A conic solver stops at a gap of about 1e-8 of the whole objective. An inverter on a short line or
a small lateral changes the objective by less than that over its whole range, and in the relaxation
the equations themselves may be slack. So the primal-dual path is followed further here, on the
model's own equations, until the step in every setpoint is negligible.

Each limit may be broken at a price so high that it is broken only where it must be. The
same iteration therefore finds the least violation, and the least objective among those.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import splu

from coordinator.verify.curved import Indices
from coordinator.verify.damping import FLAT_SLOPE, Damping
from coordinator.verify.problem import ScaledProblem, sparse_from
from scenarios.tree import Vector

MAX_STEPS, MAX_DAMPED_STEPS = 120, 300
# Of the mean rating: the step at which to stop, and the one accepted when rounding prevents that.
STEP_TOLERANCE = 1e-7
NOISY_STEP_TOLERANCE = 1e-5
EQUATION_TOLERANCE = 1e-10
# A bound this near is met. Going nearer would only make the linear system singular.
LEAST_SLACK = 1e-12
# A product of slack and dual within this factor of its floor has arrived.
FLOOR_BAND = 100.0
# The gap goes to the one that damping asks for, if it is within these factors.
FASTEST_FALL, FASTEST_RISE = 0.02, 10.0
# Among equal optima, the pull to zero, as a share of the least resistance.
TIE_BREAK = 1e-6
# The pull to an anchor must beat rounding. It hides only about this share of the anchor's error.
ANCHOR_PULL = 1e-3
# Where more current would pay, this share of its resistance stands in for its curvature.
LEAST_CURVATURE = 1e-3


@dataclass(frozen=True, eq=False)
class Polished:
    """Where the iteration ended, which is an optimum only if it converged."""

    controls: Vector
    v_sq: Vector
    converged: bool
    # By line, the price of the lower and upper limit: 0 if idle, 1 if broken.
    limit_prices: Vector
    rating_prices: Vector
    # The curvature shows a minimum. It is looked at only near an anchor, and under damping.
    minimum: bool


def polish(
    problem: ScaledProblem, controls: Vector, *, near: bool, anchor: Vector | None = None
) -> Polished:
    """A point that meets the optimality conditions, reached from `controls`.

    `near` says that the limits can probably be met close by, which saves steps. Where several
    setpoints are optimal, the ones nearest to `anchor` (or to zero) are chosen.
    """
    with np.errstate(all="ignore"):
        if near and (polished := _Path(problem, controls, anchor, True).follow()).converged:
            return polished
        return _Path(problem, controls, anchor, False).follow()


@dataclass(frozen=True, eq=False)
class _Direction:
    unknowns: Vector
    prices: Vector
    slacks: Vector
    duals: Vector


class _Path:
    """`slacks` and `duals` hold the margins, and then the violation of each that is a limit.

    The margins are the ratings, the voltage limits, the controls' bounds and the circles. A bound
    is folded into the diagonal of the Newton system. A curved margin keeps a row of its own.
    """

    def __init__(
        self, problem: ScaledProblem, start: Vector, anchor: Vector | None, near: bool
    ) -> None:
        self.problem, count = problem, problem.count
        self.lines = np.arange(count)
        self.equations = np.arange(3 * count).reshape(3, count)
        # The unknowns on which each line's ℓ depends.
        self.in_current = np.array([self.lines, count + self.lines, problem.sent_index])
        self.at_controls = np.arange(3 * count, problem.size)
        self._lay_out_bounds()

        least_cost = problem.least_r / problem.cost_kw
        share = TIE_BREAK if anchor is None else ANCHOR_PULL
        self.pull = share * least_cost * problem.control_kva**2 * (not problem.unique)
        self.damping, self.anchored = None, anchor is not None
        if problem.extended:
            self.damping = Damping(problem.control_kva, slice(3 * count, problem.size))
            self.pull = np.zeros_like(start)
        self.anchor = np.zeros_like(start) if anchor is None else anchor
        smallest_kvar = min(problem.mean_rating_kva or 1.0, problem.base_kva.max())
        self.final_gap = least_cost * (STEP_TOLERANCE * smallest_kvar) ** 2
        self.final_gap *= 1.0 if problem.unique else TIE_BREAK
        self._start(start, near)

    def _lay_out_bounds(self) -> None:
        """Each bound reads sign · (unknown − level) ≥ 0."""
        problem = self.problem
        limited = self.lines if problem.limits else self.lines[:0]
        at_v = 2 * problem.count + limited
        rating_count, circle_count = len(problem.ratings.lines), len(problem.circles.room)
        self.limit_count = rating_count + 2 * len(limited)
        self.bounded = np.concatenate([at_v, at_v, self.at_controls, self.at_controls])
        sizes = [len(limited)] * 2 + [len(self.at_controls)] * 2
        self.signs = np.repeat([1.0, -1.0, 1.0, -1.0], sizes)
        v_min_sq, v_max_sq = problem.v_min_sq[limited], problem.v_max_sq[limited]
        self.levels = np.concatenate([v_min_sq, v_max_sq, problem.control_min, problem.control_max])
        self.bounds = slice(rating_count, rating_count + len(self.bounded))
        self.margin_count = self.bounds.stop + circle_count
        self.curved = np.r_[:rating_count, self.bounds.stop : self.margin_count]

    def _start(self, controls: Vector, near: bool) -> None:
        problem, limit_count = self.problem, self.limit_count
        inset = 0.01 if near else 0.2
        insets = inset * np.minimum(problem.control_max - problem.control_min, 1.0)
        controls = np.clip(controls, problem.control_min + insets, problem.control_max - insets)
        state = np.concatenate([np.zeros(2 * problem.count), problem.v_idle_sq])
        self.unknowns = np.concatenate([state, controls])
        self.prices = np.zeros(3 * problem.count)
        by_state = problem.matrix.tocsc()[:, : len(state)]
        residual = problem.matrix @ self.unknowns - problem.rhs
        self.unknowns[: len(state)] -= splu(by_state).solve(residual)
        at_v = self.equations[2]
        self.unknowns[at_v] = np.maximum(self.unknowns[at_v], 0.5 * problem.v_idle_sq)

        slacks = self._margins()
        slacks[self.bounds.stop :] = np.maximum(slacks[self.bounds.stop :], inset)
        v_margins, v_inset = slacks[:limit_count].copy(), inset * problem.v_swing_sq
        slacks[:limit_count] = np.maximum(v_margins, v_inset)
        if near or not limit_count:
            gap = inset / max(len(self.at_controls), 1)
            violations = np.full(limit_count, gap / problem.violation_price)
        else:
            gap = problem.violation_price * v_inset / 2.0
            violations = np.maximum(-v_margins, 0.0) + v_inset
            slacks[:limit_count] = v_margins + violations
        duals = gap / slacks
        if not near:
            duals[:limit_count] = problem.violation_price * violations
            duals[:limit_count] /= violations + slacks[:limit_count]
        self.slacks = np.concatenate([slacks, violations])
        self.duals = np.concatenate([duals, problem.violation_price - duals[:limit_count]])
        self.max_steps = MAX_STEPS // 3 if near else MAX_STEPS
        if self.damping:
            self.max_steps = MAX_DAMPED_STEPS

    def follow(self) -> Polished:
        """Mehrotra's predictor and corrector, until the setpoints stand still."""
        converged, noisy_steps, last_gap = False, 0, np.inf
        for _ in range(self.max_steps):
            floors = np.maximum(LEAST_SLACK * self.duals, self.final_gap)
            gap = np.maximum(self.slacks * self.duals - FLOOR_BAND * floors, 0.0).sum()
            if self.damping and self.anchored:
                self.pull = self.damping.pull(gap)
            try:
                self._linearise()
            except RuntimeError:  # SuperLU found the system singular
                break
            step = self._newton_step(floors)
            if not np.isfinite(step.unknowns).all():
                break

            least_gap = self.damping.least_gap(step.unknowns) if self.damping else 0.0
            settled = gap == least_gap == 0.0 and self.residual <= EQUATION_TOLERANCE
            moved_kvar = abs(step.unknowns[self.at_controls] * self.problem.control_kva).max(
                initial=0.0
            )
            moved = moved_kvar / (self.problem.mean_rating_kva or 1.0)
            noisy_steps += bool(settled and moved <= NOISY_STEP_TOLERANCE)
            if (settled and moved <= STEP_TOLERANCE) or noisy_steps > 5:
                converged = True
                break

            if least_gap > FASTEST_FALL * gap:
                wanted = min(least_gap, FASTEST_RISE * max(gap, FLAT_SLOPE))
                step = self._newton_step(np.maximum(wanted / len(floors), floors))
            elif gap > 0.0:
                step = self._corrected(step, floors, gap, stalled=gap > 0.9 * last_gap)
            last_gap = gap
            length = self._advance(step)
            if self.damping:
                self.damping.adapt(length, gap_closed=gap == least_gap == 0.0)

        prices = self.duals[: self.limit_count] / self.problem.violation_price
        rating_prices, v_prices = np.split(prices, [self.bounds.start])
        v_sq = self.unknowns[self.equations[2]]
        minimum = bool(self.anchored and self.damping and self.damping.curves_upward())
        controls = self.unknowns[self.at_controls]
        return Polished(controls, v_sq, converged, v_prices.reshape(2, -1), rating_prices, minimum)

    def _corrected(
        self, predictor: _Direction, floors: Vector, gap: float, stalled: bool
    ) -> _Direction:
        """Mehrotra's corrector. It can cycle, so a plain centring step stands in when it stalls."""
        mean_gap = gap / len(floors)
        if not stalled:
            length = self._room(predictor)
            slacks, duals = length * predictor.slacks, length * predictor.duals
            ahead = (self.slacks + slacks) * (self.duals + duals) - FLOOR_BAND * floors
            centring = np.clip((np.maximum(ahead, 0.0).sum() / gap) ** 3, 1e-4, 1.0)
            targets = np.maximum(centring * mean_gap, floors)
            step = self._newton_step(targets - slacks * predictor.duals)
            if self._room(step) >= 0.1:
                return step
        return self._newton_step(np.maximum(0.5 * mean_gap, floors))

    def _line_values(self) -> tuple[Vector, Vector, Vector, Vector]:
        """Each line's ℓ, P, Q and v_sent."""
        problem, (p, q, _) = self.problem, self.unknowns[self.equations]
        sent = problem.sent_ratio * self.unknowns[problem.sent_index] + problem.sent_fixed
        return (p**2 + q**2) / sent, p, q, sent

    def _margins(self) -> Vector:
        margins: Vector = self.signs * (self.unknowns[self.bounded] - self.levels)
        if not len(self.curved):
            return margins
        ratings = self.problem.ratings.margins(*self._line_values())
        circles = self.problem.circles.margins(self.unknowns[self.at_controls])
        return np.concatenate([ratings, margins, circles])

    def _curved_slopes(self, current_slope: Vector) -> tuple[Indices, Indices, Vector]:
        """The gradients of the curved margins, as entries of a matrix with a row for each."""
        problem, ratings, circles = self.problem, self.problem.ratings, self.problem.circles
        at, count = ratings.lines, len(ratings.lines)
        straight = ratings.by_p, ratings.by_q, ratings.by_sent * problem.sent_ratio[at]
        by_state = ratings.by_current * current_slope[:, at] + straight
        by_control = circles.scale * circles.shares(self.unknowns[self.at_controls])
        return (
            np.concatenate([np.tile(np.arange(count), 3), count + circles.owners]),
            np.concatenate([self.in_current[:, at].ravel(), self.at_controls[circles.controls]]),
            -np.concatenate([by_state.ravel(), by_control]),
        )

    def _linearise(self) -> None:
        """Factorise the Newton system at the present point, and find its right-hand side."""
        problem, size, unknowns = self.problem, self.problem.size, self.unknowns
        v, controls = unknowns[self.equations[2]], unknowns[self.at_controls]
        current, p, q, sent = self._line_values()
        slope = np.array([2.0 * p, 2.0 * q, -current * problem.sent_ratio]) / sent
        residual = problem.matrix @ unknowns + (problem.by_current * current).ravel() - problem.rhs
        self.margins = self._margins()
        self.residual = float(abs(residual).max())

        current_cost = problem.line_cost + (problem.by_current * self.prices[self.equations]).sum(0)
        gradient = problem.matrix.T @ self.prices
        gradient += np.bincount(self.in_current.ravel(), (current_cost * slope).ravel(), size)
        gradient[self.equations[2]] += problem.v_cost + problem.v_weight * (v - 1.0) / 2.0
        gradient[self.at_controls] += problem.control_cost + self.pull * (controls - self.anchor)
        gradient -= np.bincount(self.bounded, self.signs * self.duals[self.bounds], size)

        give = self.slacks / self.duals
        give[: self.limit_count] += give[self.margin_count :]
        self.stiffness = 1.0 / give[self.bounds]
        diagonal = np.bincount(self.bounded, self.stiffness, size).astype(np.float64)
        diagonal[self.equations[2]] += problem.v_weight / 2.0
        diagonal[self.at_controls] += self.pull
        halves = [(size + problem.matrix.row, problem.matrix.col, problem.matrix.data)]
        entries = []

        if len(self.curved):
            ratings, circles, duals = problem.ratings, problem.circles, self.duals[self.curved]
            rows, columns, slopes = self._curved_slopes(slope)
            gradient -= np.bincount(columns, slopes * duals[rows], size)
            own = size + len(residual) + np.arange(len(duals))
            halves.append((own[rows], columns, slopes))
            entries.append((own, own, -give[self.curved]))
            tolls, pressures = np.split(duals, [len(ratings.lines)])
            current_cost += np.bincount(ratings.lines, tolls * ratings.by_current, problem.count)
            bends = pressures[circles.owners] * circles.scale**2
            diagonal[self.at_controls[circles.controls]] += bends
        self.rhs = -np.concatenate([gradient, residual, np.zeros(len(self.curved))])

        # Where more current would pay, its negative curvature is left out, so that steps lead to
        # a minimum and never to a saddle. Damping does that too, and keeps the curvature.
        if not self.damping:
            current_cost = np.maximum(current_cost, LEAST_CURVATURE * problem.line_cost)
        curvature = 2.0 * current_cost / sent
        by_p, by_q = -problem.sent_ratio * p / sent, -problem.sent_ratio * q / sent
        at_p, at_q, at_sent = self.in_current
        diagonal[at_p] += curvature
        diagonal[at_q] += curvature
        if problem.exact:
            diagonal += np.bincount(at_sent, curvature * (by_p**2 + by_q**2), size)
            halves += [(at_p, at_sent, curvature * by_p), (at_q, at_sent, curvature * by_q)]
            halves += [
                (size + rows, self.in_current[k], problem.by_current[j] * slope[k])
                for j, rows in enumerate(self.equations)
                for k in range(3)
            ]
        everywhere: Indices = np.arange(size)
        entries += [(everywhere, everywhere, diagonal), *halves]
        entries += [(columns, rows, values) for rows, columns, values in halves]
        self.system = sparse_from(entries, (len(self.rhs), len(self.rhs))).tocsc()
        if self.damping:
            self.system = self.damping.applied(self.system, curvature, give[self.curved])
        self.factors = splu(self.system, relax=1, panel_size=1)

    def _newton_step(self, targets: Vector) -> _Direction:
        """The step towards slack · dual = target for every pair."""
        size, limit_count, margin_count = self.problem.size, self.limit_count, self.margin_count
        first_curved = size + len(self.prices)
        wanted = targets / self.duals
        shortfall = wanted[:margin_count] - self.margins
        shortfall[:limit_count] -= wanted[margin_count:]
        rhs = self.rhs.copy()
        pushes = self.signs * self.stiffness * shortfall[self.bounds]
        rhs[:size] += np.bincount(self.bounded, pushes, size)
        rhs[first_curved:] = shortfall[self.curved]
        solution = self.factors.solve(rhs)
        solution += self.factors.solve(rhs - self.system @ solution)
        duals = np.empty(margin_count)
        gained = self.signs * solution[self.bounded]
        duals[self.bounds] = self.stiffness * (shortfall[self.bounds] - gained)
        duals[self.curved] = -solution[first_curved:]
        duals = np.concatenate([duals, -duals[:limit_count]])
        slacks = wanted - self.slacks * (1.0 + duals / self.duals)
        return _Direction(solution[:size], solution[size:first_curved], slacks, duals)

    def _room(self, step: _Direction) -> float:
        """The longest step, up to 1, that keeps every slack and dual positive."""
        falls = np.minimum(step.slacks / self.slacks, step.duals / self.duals)
        return float(-1.0 / falls.min(initial=-1.0))

    def _advance(self, step: _Direction) -> float:
        falls = np.minimum(step.slacks / self.slacks, step.duals / self.duals)
        length = min(1.0, -0.999 / falls.min(initial=-0.5))
        if self.problem.exact:
            # The tangent of ℓ holds only while no voltage falls far.
            at_v = self.equations[2]
            length = min(
                length, -0.3 / (step.unknowns[at_v] / self.unknowns[at_v]).min(initial=-0.3)
            )
        self.unknowns += length * step.unknowns
        self.prices += length * step.prices
        self.slacks += length * step.slacks
        self.duals += length * step.duals
        return float(length)
