"""The two messages of a round trip. Each has the same size on any feeder."""

from enum import IntEnum
from typing import NamedTuple

from protocol.codec import wire


class Order(IntEnum):
    """What the substation asks of every bus on the way down."""

    STEP = 0  # take the Newton step
    START = 1  # take it, and put each inverter and limit behind a barrier
    SOFTEN = 2  # the same, but leave each near where it stands
    RESET = 3  # forget everything
    RESET_LINEAR = 4  # the same, and go on with LinDistFlow and the lower limits alone
    # These end the solve where it stands.
    CONVERGED = 5
    INFEASIBLE = 6
    DIVERGED = 7
    ROUND_LIMIT = 8


@wire
class SweepUp(NamedTuple):
    """A subtree's answer to changes dπ, dλ and dv in the prices and the voltage at its parent:

        P = p_kw   − a_pp·dπ − a_pq·dλ + b_p·dv
        Q = q_kvar − a_pq·dπ − a_qq·dλ + b_q·dv
        m = m_kw   + b_p·dπ  + b_q·dλ  + c·dv

    P and Q are what it draws, and m is its marginal cost of the parent's squared voltage.
    """

    p_kw: float
    q_kvar: float
    m_kw: float
    a_pp: float
    a_pq: float
    a_qq: float
    b_p: float
    b_q: float
    c: float
    # How the subtree stands before the step.
    present_p_kw: float
    present_q_kvar: float
    present_m_kw: float
    error: float  # its share of the distance from the optimum, without unit
    gap_kw: float  # the duality gap that the last step left
    drift_sq: float  # the most that one of its voltages may be off the power flow
    violation_sq: float  # its worst breach of a limit
    unheeded_sq: float  # its worst breach of a limit that has no price yet
    barrier: float  # its largest μ, from which an unfinished solve goes on
    # Sums from which the substation takes the scale.
    buses: int
    cold_buses: int
    rating_kva: float
    headroom_kvar: float
    v_weight_kw: float
    stake_kw: float  # roughly, how much of the objective its setpoints decide


@wire
class SweepDown(NamedTuple):
    """The substation's order and scale, and the sender's Newton step."""

    order: int
    barrier: float  # μ, for the next step; 0 for sharp boxes
    limit_slope: float  # the steepest answer of a limit in the next step, in the feeder's units
    buses: float
    rating_kva: float
    headroom_kvar: float
    stake_kw: float
    # The step travels beside its result, since their difference would lose its last digits.
    d_pi: float
    d_lam: float
    d_v: float
    pi: float
    lam: float
    v_sq: float
    unheeded_sq: float  # the sender's own breach of a limit that has no price yet
