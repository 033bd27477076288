"""The feeder's own units, so that no constant of the method depends on its size or voltage."""

from typing import NamedTuple

from agents.algorithms.sweep.tuning import DECISIVE_BREACH_SQ, FLAT, LIMIT_GAP_SQ, STEEPEST_INVERTER


class Scale(NamedTuple):
    rating_kva: float
    q_price: float  # a usual price of reactive power, in kW per kvar
    v_price_kw: float  # a usual price of squared voltage
    first_v_price_kw: float  # each limit's share of it
    highest_v_price_kw: float
    steepest_inverter: float
    flat_curvature: float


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
