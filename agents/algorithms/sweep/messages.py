"""The two messages of a round trip, for each step rule. None grows with the feeder."""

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
    # Only the common step has these.
    RESUME = 9  # start from the point that each bus remembers
    DAMP = 10  # eliminate again, with more damping
    PREDICT = 11  # find the step that would close the duality gap
    CORRECT = 12  # find the step towards the barrier's curve
    # Only the full step has this.
    GIVE_WAY = 13  # forget everything, and go on with the common step
    DECIDE = 14  # make the choices that the optimum so far has left open, and forget all else


RESETS = (Order.RESET, Order.RESET_LINEAR, Order.DECIDE)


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
    d_pi: float = 0.0
    d_lam: float = 0.0
    d_v: float = 0.0
    pi: float = 0.0
    lam: float = 0.0
    v_sq: float = 0.0
    unheeded_sq: float = 0.0  # the sender's own breach of a limit that has no price yet
    reach_pu: float = 0.0  # of the sender's voltage


@wire
class CommonUp(NamedTuple):
    """What a subtree found in carrying out the last order. A field that it did not touch is 0."""

    # What only the blocks read: the Schur complement, and up to two right-hand sides.
    matrix: tuple[float, ...] = ()
    side: tuple[float, ...] = ()
    second_side: tuple[float, ...] = ()
    # The worst of its buses.
    mismatch_pu: float = 0.0
    violation: float = 0.0  # the breach of a limit; after PREDICT, what that step would leave
    overshoot: float = 0.0  # the step, in units of the longest that it could take
    # Sums over its buses.
    failed_buses: int = 0
    cold_buses: int = 0
    negative_eigenvalues: int = 0
    undecided: int = 0
    moved_kva: float = 0.0
    # After a predicted step of length α, the duality gap is (1 − α)·gap_kw + α²·gap_bend_kw.
    gap_kw: float = 0.0
    gap_bend_kw: float = 0.0
    weight_kw: float = 0.0  # the gap on the barrier's curve at μ = 1
    # Sums from which the substation takes the scale.
    limits: int = 0
    size_kva: float = 0.0
    rating_kva: float = 0.0
    stake_kw: float = 0.0
    swing_kw: float = 0.0
    swing_kvar: float = 0.0


@wire
class CommonDown(NamedTuple):
    """The substation's order and what goes with it, and the sender's point or step."""

    order: int
    barrier: float = 0.0  # μ
    centring: float = 0.0  # μ as a share of the present one
    length: float = 0.0  # of the step to take, or of the predicted one to correct for
    damping: float = 0.0  # in kW per kVA
    # The scale: an inverter's weight in kW per kVA, a limit's in kW, and a limit's highest price.
    inverter_weight: float = 0.0
    limit_weight_kw: float = 0.0
    ceiling_kw: float = 0.0
    reach_pu: float = 0.0  # of the sender's voltage, at a start
    numbers: tuple[float, ...] = ()  # which only the blocks read
