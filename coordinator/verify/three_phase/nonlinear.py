"""The whole feeder's problem, as IPOPT takes it. It shares only data with the agents."""

import threading
from typing import Any, NamedTuple, cast

import casadi
import numpy as np
from scipy import sparse

from coordinator.verify.problem import Scope
from protocol.local import CURRENT_WEIGHT
from protocol.steppers import Stepper
from scenarios.steppers import at_levels
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.three_phase.grid import NodeGrid, in_parts
from scenarios.three_phase.powerflow import ThreePhaseFlow
from scenarios.tree import Vector

# IPOPT needs two derivatives, so each corner of a load's law is rounded over about this voltage.
CORNER_U = 5e-4
MAX_ITERATIONS = 300
# A barrier so small that it pushes the start into no other optimum's basin.
NEAR: dict[str, Any] = {
    "mu_strategy": "monotone",
    "mu_init": 1e-6,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
}


class Choices(NamedTuple):
    """For each inverter, its ranges and what using them costs."""

    p_low_kw: Vector
    p_high_kw: Vector
    q_low_kvar: Vector
    q_high_kvar: Vector
    rating_kva: Vector
    curtail_price: Vector
    q_price: Vector
    # Below this real power the range of kvar falls in proportion; 0 where it does not.
    knee_kw: Vector

    def cost_kw(self, p_kw: Vector, q_kvar: Vector) -> float:
        return float(self.curtail_price @ (self.p_high_kw - p_kw) + self.q_price @ abs(q_kvar))


class IpoptAnswer(NamedTuple):
    solved: bool
    status: str
    p_kw: Vector
    q_kvar: Vector
    levels: tuple[float, ...] = ()  # of the steppers, if they were free


class NonlinearProgram:
    """Every limit may be broken at a price, so one program serves hard and soft limits.

    The unknowns are V and J, each inverter's p, q⁺ and q⁻ per rating, and the breaches.
    """

    def __init__(
        self,
        start: ThreePhaseFlow,
        choices: Choices,
        limits_pu: Vector,
        scope: Scope,
        near: bool = False,
        frees_steppers: bool = False,
    ) -> None:
        """With `near`, IPOPT stays with the local optimum next to `start`."""
        grid = start.feeder.grid
        count, rating = grid.node_count, choices.rating_kva
        self._choices = choices
        base_kva = max(float(abs(grid.fixed_kva).sum() + rating.sum()) / 100.0, 1e-3)
        units = np.tile(np.repeat([1.0, base_kva], count), 2)
        self._steppers = [each for _, each in start.feeder.steppers] if frees_steppers else []
        self._solver, self._breach_count, sizes = _kept_model(
            start.feeder, choices, scope, near, len(self._steppers)
        )
        parts = grid.fixed_kva, grid.source
        self._data = np.concatenate(
            [[base_kva], *(x for each in parts for x in (each.real, each.imag))]
        )
        bounds: Any = (
            (0.0, 0.0),
            limits_pu**2,
            (-np.inf, CURRENT_WEIGHT),
            (-np.inf, 1.0),
            (-np.inf, 0.0),
        )
        self._row_bounds = {
            key: np.concatenate(
                [np.broadcast_to(x[side], n) for x, n in zip(bounds, sizes, strict=True)]
            )
            for side, key in enumerate(("lbg", "ubg"))
        }
        # Without a price on |q|, q⁺ alone carries it, since two would leave their sum open.
        priced, q_low, q_high = choices.q_price > 0.0, choices.q_low_kvar, choices.q_high_kvar
        low = (
            choices.p_low_kw,
            np.where(priced, q_low.clip(0.0), q_low),
            priced * (-q_high).clip(0.0),
        )
        high = (
            choices.p_high_kw,
            np.where(priced, q_high.clip(0.0), q_high),
            priced * (-q_low).clip(0.0),
        )
        self._share_bounds = [(np.array(side) / rating).ravel() for side in (low, high)]
        point = start.state[: 2 * count]
        self._point = np.concatenate([point.real, point.imag]) / units
        absorbed = priced * (-start.q_set_kvar).clip(0.0)
        first = start.p_set_kw, start.q_set_kvar + absorbed, absorbed
        self._first_shares = (np.array(first) / rating).ravel()

    def solve(self, cost_weight: float, breach_weight: float | None) -> IpoptAnswer:
        """With no weight on breaches, none is allowed."""
        free, none = np.full(len(self._point), np.inf), np.zeros(self._breach_count)
        ends = np.ones(len(self._steppers))
        answer = self._solver(
            x0=np.concatenate([self._point, self._first_shares, none, 0.0 * ends]),
            p=np.concatenate([[cost_weight, breach_weight or 0.0], self._data]),
            lbx=np.concatenate([-free, self._share_bounds[0], none, -ends]),
            ubx=np.concatenate(
                [free, self._share_bounds[1], none + (np.inf if breach_weight else 0), ends]
            ),
            **self._row_bounds,
        )
        stats = self._solver.stats()
        shares = np.array(answer["x"]).ravel()[len(free) :][: len(self._first_shares)]
        p_kw, injected, absorbed = shares.reshape(3, -1) * self._choices.rating_kva
        p_kw = p_kw.clip(self._choices.p_low_kw, self._choices.p_high_kw)
        turns = np.array(answer["x"]).ravel()[::-1][: len(ends)][::-1].tolist()
        levels = tuple(map(_level, self._steppers, turns))
        return IpoptAnswer(
            stats["success"], stats["return_status"], p_kw, injected - absorbed, levels
        )


class _Model(NamedTuple):
    solver: Any
    breach_count: int
    row_counts: tuple[int, ...]  # of the balance, voltages, currents, circles and knees


# The latest model with what it was made of, since the steps of a day differ only in their powers.
# Each thread has its own, since a solver remembers its last status.
_kept = threading.local()


def _kept_model(
    feeder: ThreePhaseFeeder, choices: Choices, scope: Scope, near: bool, stepper_count: int
) -> _Model:
    if stepper_count:
        return _model(feeder, choices, scope, near, stepper_count)
    ranges = np.array([choices.q_low_kvar, choices.q_high_kvar]) * (choices.knee_kw != 0.0)
    fixed = choices.rating_kva, choices.curtail_price, choices.q_price, choices.knee_kw, *ranges
    key = scope, near, np.array([*fixed, choices.p_low_kw < choices.p_high_kw]).tobytes()
    network = feeder.grid.linear  # which grids share that differ in their powers alone
    if not (getattr(_kept, "network", None) is network and _kept.key == key):
        _kept.model = _model(feeder, choices, scope, near, 0)
        _kept.network, _kept.key = network, key
    return cast(_Model, _kept.model)


def _model(
    feeder: ThreePhaseFeeder, choices: Choices, scope: Scope, near: bool, stepper_count: int
) -> _Model:
    """Its parameters are two weights, the base of the currents, the legs' powers and the source."""
    grid, rating = feeder.grid, choices.rating_kva
    count, base_kva = grid.node_count, casadi.MX.sym("base_kva")
    fixed_kva = casadi.MX.sym("fixed_kva", len(grid.fixed_kva), 2)
    source = casadi.MX.sym("source", len(grid.source), 2)
    ones: Any = casadi.DM.ones(count)
    units = casadi.vertcat(*[ones, base_kva * ones] * 2)
    scaled = casadi.MX.sym("x", 4 * count)
    shares = casadi.MX.sym("shares", len(rating), 3)
    real, imag = casadi.vertsplit(scaled * units, 2 * count)
    state = casadi.vertcat(real, source[:, 0], imag, source[:, 1])
    v = casadi.vertcat(real[:count], imag[:count])
    p, q = shares[:, 0], shares[:, 1] - shares[:, 2]

    into = sparse.hstack([sparse.csr_array(grid.legs.shape), grid.legs]).T
    currents = _leg_currents(grid, v, fixed_kva, p * rating, q * rating)
    costly = "bought" if scope.counts_loads else "lossy"
    flows, weighed = (_times(in_parts(getattr(grid, x)), state) for x in ("linear", costly))
    turns = casadi.MX.sym("turns", stepper_count)
    for index in range(stepper_count):
        flows, weighed = (
            so_far + _turned(feeder, index, name, turns[index], state)
            for so_far, name in ((flows, "linear"), (weighed, costly))
        )
    balance = (flows + _times(in_parts(into), currents)) / units

    v_sq = _squares(grid.monitored, v)
    loading_sq = _squares(grid.ratings if scope.hold_ratings else grid.ratings[:0], state)
    v_breach = casadi.MX.sym("v_breach", v_sq.numel(), 2)
    i_breach = casadi.MX.sym("i_breach", loading_sq.numel())
    breaches = casadi.vertcat(casadi.vec(v_breach), i_breach)
    round_ids = np.flatnonzero(choices.p_low_kw < choices.p_high_kw).tolist()
    knees: list[Any] = []
    if kneed := np.flatnonzero(choices.knee_kw).tolist():
        for sign, end_kvar in (-1.0, choices.q_low_kvar), (1.0, choices.q_high_kvar):
            slopes = casadi.DM(end_kvar[kneed] / choices.knee_kw[kneed])
            knees.append(sign * (q[kneed, 0] - slopes * p[kneed, 0]))
    rows: tuple[Any, ...] = (
        balance,
        v_sq + v_breach[:, 0] - v_breach[:, 1],
        CURRENT_WEIGHT * loading_sq - i_breach,
        (p * p + q * q)[round_ids, 0],
        casadi.vertcat(*knees),
    )
    cost = casadi.dot(state, weighed)
    # What the inverters give is not bought, and counts as it does beside the loss.
    cost -= casadi.dot(casadi.DM((choices.curtail_price - scope.counts_loads) * rating), p)
    cost += casadi.dot(casadi.DM(choices.q_price * rating), shares[:, 1] + shares[:, 2])
    weights = casadi.MX.sym("weights", 2)
    solver = casadi.nlpsol(
        "central",
        "ipopt",
        {
            "x": casadi.vertcat(scaled, casadi.vec(shares), breaches, turns),
            "p": casadi.vertcat(weights, base_kva, casadi.vec(fixed_kva), casadi.vec(source)),
            "f": weights[0] * cost + weights[1] * casadi.sum1(breaches),
            "g": casadi.vertcat(*rows),
        },
        {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "ipopt": {
                "print_level": 0,
                "sb": "yes",
                "max_iter": MAX_ITERATIONS,
                "mu_strategy": "adaptive",
                "nlp_scaling_method": "none",
                "bound_relax_factor": 0.0,
                "expect_infeasible_problem": "yes",
                "option_file_name": "",
                **(NEAR if near else {}),
            },
        },
    )
    return _Model(solver, breaches.numel(), tuple(row.numel() for row in rows))


def _level(stepper: Stepper, turn: float) -> float:
    """A turn runs from −1 to 1 over a stepper's range."""
    low, high = min(stepper.levels), max(stepper.levels)
    return low + (turn + 1.0) / 2.0 * (high - low)


def _turned(feeder: ThreePhaseFeeder, index: int, name: str, turn: Any, state: Any) -> Any:
    """What one stepper's turn adds to a matrix of the grid times the state."""
    low, middle, high = (getattr(_grid_at(feeder, index, x), name) for x in (-1.0, 0.0, 1.0))
    parts = middle - getattr(feeder.grid, name), (high - low) / 2.0, (high + low) / 2.0 - middle
    constant, linear, square = (_times(in_parts(each), state) for each in parts)
    return constant + turn * (linear + turn * square)


def _grid_at(feeder: ThreePhaseFeeder, index: int, turn: float) -> NodeGrid:
    steppers = [each for _, each in feeder.steppers]
    steppers[index] = steppers[index]._replace(level=_level(steppers[index], turn))
    return at_levels(feeder, steppers).grid


def _leg_currents(grid: NodeGrid, v: Any, fixed_kva: Any, p_kw: Any, q_kvar: Any) -> Any:
    count = len(grid.base_pu)
    if not count:
        return casadi.MX(0, 1)
    w_real, w_imag = casadi.vertsplit(_times(in_parts(grid.legs), v), count)
    u = casadi.sqrt(w_real**2 + w_imag**2 + 1e-12) / grid.base_pu
    p_parts, q_parts = [], []
    for law, rows in grid.laws.items():
        own = u[rows.tolist()]
        past = [0.5 + 0.5 * casadi.tanh((own - piece.above) / CORNER_U) for piece in law[1:]]
        p_share = q_share = 0.0 * own
        for piece, begun, ended in zip(law, [1.0, *past], [*past, 0.0], strict=True):
            for p, q, exponent in piece.terms:
                term = (begun - ended) * own ** (exponent - 2.0)
                p_share, q_share = p_share + p * term, q_share + q * term
        p_parts.append(p_share)
        q_parts.append(q_share)
    order = np.argsort(np.concatenate(list(grid.laws.values()))).tolist()
    drawn_kw = fixed_kva[:, 0] - _times(grid.inverter_shares, p_kw)
    drawn_kvar = fixed_kva[:, 1] - _times(grid.inverter_shares, q_kvar)
    g = drawn_kw * casadi.vertcat(*p_parts)[order] / grid.base_pu**2
    b = -drawn_kvar * casadi.vertcat(*q_parts)[order] / grid.base_pu**2
    return casadi.vertcat(g * w_real - b * w_imag, b * w_real + g * w_imag)


def _squares(matrix: Any, parts: Any) -> Any:
    """|matrix·x|², row by row."""
    return _times(
        sparse.hstack([sparse.eye_array(matrix.shape[0])] * 2), _times(in_parts(matrix), parts) ** 2
    )


def _times(matrix: Any, vector: Any) -> Any:
    columns = sparse.csc_matrix(matrix)
    columns.eliminate_zeros()
    columns.sum_duplicates()
    # From lists, since casadi reads a scipy matrix many times more slowly.
    height, width = columns.shape
    places = casadi.Sparsity(height, width, columns.indptr.tolist(), columns.indices.tolist())
    return casadi.mtimes(casadi.DM(places, casadi.DM(columns.data.tolist())), vector)
