"""The feeder's own units, so that no constant of the method depends on its size or voltage."""

from typing import NamedTuple

# The usual distance of a squared voltage from its limit.
LIMIT_GAP_SQ = 0.1
# A breach of this size costs the whole stake, so the least violation comes before the least loss.
DECISIVE_BREACH_SQ = 1e-8
# The slopes of a free inverter and of a binding limit, in the feeder's units.
STEEPEST_INVERTER = 1e11
STEEPEST_LIMIT = 1e13
# Limits give way at first in a warm start, so that neighbours which both bind do not fight.
FIRST_LIMIT_SLOPE = 1e5
# With less curvature than this, in the same units, the objective counts as flat.
FLAT = 1e-8
# Within this range a sum can be divided by any other.
LEAST_SUM, GREATEST_SUM = 1e-60, 1e60


class Scale(NamedTuple):
    rating_kva: float
    q_price: float  # a usual price of reactive power, in kW per kvar
    v_price_kw: float  # a usual price of squared voltage
    first_v_price_kw: float  # each limit's share of it
    highest_v_price_kw: float
    steepest_inverter: float
    flat_curvature: float


def usable(total: float) -> bool:
    return LEAST_SUM < total < GREATEST_SUM


def scale_of(buses: float, rating_kva: float, headroom_kvar: float, stake_kw: float) -> Scale:
    """From the sums over a feeder, which must be `usable`."""
    q_price = stake_kw / headroom_kvar
    return Scale(
        rating_kva,
        q_price,
        v_price_kw=stake_kw / LIMIT_GAP_SQ,
        first_v_price_kw=stake_kw / LIMIT_GAP_SQ / buses,
        highest_v_price_kw=stake_kw / DECISIVE_BREACH_SQ,
        steepest_inverter=STEEPEST_INVERTER * headroom_kvar / q_price,
        flat_curvature=FLAT * q_price / headroom_kvar,
    )
