"""One bus's share of the LinDistFlow problem, in the terms of the equations."""

import math
from typing import NamedTuple

from protocol.local import BusData


class Site(NamedTuple):
    """With U = v² − 1 in per unit, and Q the flow into the line that feeds the bus:

    minimise    r·Q² + weight·U²/2 + price·|q|
    subject to  Q = load − q + Σ Q_child             q_low ≤ q ≤ q_high
                U = ratio·U_parent + rise − g·Q      u_min ≤ U ≤ u_max
    """

    r: float
    g: float
    ratio: float
    rise: float
    load_kvar: float
    q_low_kvar: float
    q_high_kvar: float
    price: float
    weight: float
    u_min: float
    u_max: float

    def u_after(self, u_parent: float, flow_kvar: float) -> float:
        return self.ratio * u_parent + self.rise - self.g * flow_kvar

    def cost_kw(self, q_kvar: float, flow_kvar: float, u: float) -> float:
        return self.r * flow_kvar * flow_kvar + 0.5 * self.weight * u * u + self.price * abs(q_kvar)


def site_of(bus: BusData, flow_kw: float, complete: bool = True) -> Site:
    """Unless `complete`, the problem is the loss alone: no voltage limit, weight or price."""
    q_low_kvar, q_high_kvar = bus.q_range_kvar
    return Site(
        r=bus.r_pu_per_kw,
        g=2.0 * bus.x_pu_per_kvar,
        ratio=bus.ratio_sq,
        rise=bus.ratio_sq - 1.0 - 2.0 * bus.r_pu_per_kw * flow_kw,
        load_kvar=bus.q_linear_kvar,
        q_low_kvar=q_low_kvar,
        q_high_kvar=q_high_kvar,
        price=bus.q_price_kw_per_kvar if complete else 0.0,
        weight=bus.v_weight_kw / 2.0 if complete else 0.0,
        u_min=bus.v_min_pu**2 - 1.0 if complete else -math.inf,
        u_max=bus.v_max_pu**2 - 1.0 if complete else math.inf,
    )
