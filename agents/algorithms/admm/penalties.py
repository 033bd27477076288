"""The penalties (ρ_Q, ρ_U) of one line, in kW per kvar² and kW per pu².

Both ends of the line compute them, from the same numbers, at the start and as they adapt them.
"""

import math

from agents.algorithms.admm.edge import Edge
from agents.model.survey import SurveyedLine
from protocol.local import Rules

# ρ_Q is this many times R/√depth. With half as much, one draw in ten of the paper's case 1 takes
# over 300 rounds, since few of its inverters are free; with more, cases 3 and 4 slow down.
FLOW_FACTOR = 2.0
# ρ_U is this many times √lines × the loss's own curvature in the voltage. Less slows the worst
# draws of case 6, and more slows case 7.
VOLTAGE_FACTOR = 0.8
# Bounds the ratio of a path's resistance and reactance, either of which may be zero.
LEAST_RATIO = 0.01

# How far a penalty may move in one update, and above and below its start. A line whose multipliers
# stand still for a while would otherwise lose its penalty, and stall a large tree.
STEP_FACTOR, MOST_RISE, MOST_FALL = 2.0, 1000.0, 15.0
# ρ_Q aims at this many times |Δy/Δz|, which saves half the rounds where few inverters are free.
FLOW_AIM = 2.0
# The last comes after round 3,327. From then on ADMM's proof of convergence applies.
UPDATES = 40


def per_paper_unit(v_nom_kv: float) -> float:
    """The paper's 1/V₀² in kW per kvar². Its ρ and α are in this unit, and so act like ohms."""
    return 1.0 / (1000.0 * v_nom_kv**2)


def penalties_of(line: SurveyedLine, rules: Rules) -> tuple[float, float]:
    """Those that the rules give, or else from the longest path through the line."""
    above, below = line
    unit_q = per_paper_unit(below.v_nom_kv)
    unit_u = unit_q * (100.0 * below.v_nom_kv**2) ** 2  # the paper counts U in kV² × 100
    rho_q, rho_u = unit_q, unit_u
    if not rules.paper_settings:
        path_r = max(above.r + below.r, above.least_r)
        lines = above.depth + below.depth
        rho_q, rho_u = path_penalties(path_r, above.x + below.x, lines, above.feeder_depth)
    return (
        rho_q if rules.rho_q is None else rules.rho_q * unit_q,
        rho_u if rules.rho_u is None else rules.rho_u * unit_u,
    )


def path_penalties(r: float, x: float, lines: int, feeder_depth: int) -> tuple[float, float]:
    """Those of a line whose longest path has this impedance and so many lines."""
    rho_q = FLOW_FACTOR * r / math.sqrt(feeder_depth)
    return rho_q, VOLTAGE_FACTOR * math.sqrt(lines) * _voltage_stiffness(r, x)


def update_rounds() -> list[int]:
    """The rounds after which the penalties adapt."""
    rounds = [10]
    while len(rounds) < UPDATES:
        rounds.append(rounds[-1] + max(10, rounds[-1] // 8))
    return rounds


class Adaptation:
    """Moves a line's penalties towards how far its multipliers move for each unit of its values.

    With Δ for the change since the last update:     ρ ← ρ·clip(√(aim·|Δy| / (ρ·|Δz|)), ½, 2)
    """

    __slots__ = ("_edge", "_first", "_q_was", "_u_was")

    def __init__(self, edge: Edge) -> None:
        self._edge, self._first = edge, (edge.rho_q, edge.rho_u)
        # The shared value and the multiplier, not divided by its penalty.
        self._q_was: tuple[float, float] | None = None
        self._u_was: tuple[float, float] | None = None

    def update(self, with_voltage: bool) -> None:
        edge, (first_q, first_u) = self._edge, self._first
        q_now, u_now = (
            (edge.q_kvar, edge.rho_q * edge.dual_kvar),
            (edge.u, edge.rho_u * edge.dual_u),
        )
        if self._q_was:
            edge.rho_q = _adapted(edge.rho_q, first_q, self._q_was, q_now, FLOW_AIM)
            edge.dual_kvar = q_now[1] / edge.rho_q
        if self._u_was:
            edge.rho_u = _adapted(edge.rho_u, first_u, self._u_was, u_now, 1.0)
            edge.dual_u = u_now[1] / edge.rho_u
        self._q_was, self._u_was = q_now, u_now if with_voltage else None


def _adapted(
    rho: float, first: float, was: tuple[float, float], now: tuple[float, float], aim: float
) -> float:
    # Where neither has moved, the penalty stays.
    factor = math.sqrt((aim * abs(now[1] - was[1]) / rho + 1e-30) / (abs(now[0] - was[0]) + 1e-30))
    rho *= min(max(factor, 1.0 / STEP_FACTOR), STEP_FACTOR)
    return min(max(rho, first / MOST_FALL), first * MOST_RISE)


def _voltage_stiffness(r: float, x: float) -> float:
    """The curvature of the loss in the voltage at the end of a path, if its flow is free."""
    r = max(r, LEAST_RATIO * x)
    x = max(x, LEAST_RATIO * r)
    return r / (2.0 * x * x)
