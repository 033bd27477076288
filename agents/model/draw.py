"""What given setpoints come to in LinDistFlow, from one pass up the tree.

A subtree does not yet know its parent's voltage on the way up. But each of its voltages is linear
in that one, so its cost is a quadratic in it, and its limits leave an interval for it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from agents.model.site import Site, site_of
from protocol.local import BusData
from protocol.sums import total


class Draw(NamedTuple):
    """A subtree as seen from the upper end of its line, where U = v² − 1."""

    flow_kw: float = 0.0
    flow_kvar: float = 0.0
    cost_kw: float = 0.0  # at U = 0
    cost_per_u: float = 0.0
    cost_per_u_sq: float = 0.0
    lowest_u: float = -math.inf
    highest_u: float = math.inf

    def cost_kw_at(self, u: float) -> float:
        return self.cost_kw + u * (self.cost_per_u + u * self.cost_per_u_sq)

    def breach_at(self, u: float) -> float:
        """How far the worst squared voltage is outside its limits."""
        return max(0.0, self.lowest_u - u, u - self.highest_u)


def side_by_side(parts: Sequence[Draw]) -> Draw:
    """Subtrees that hang from one bus."""
    if len(parts) < 2:
        return parts[0] if parts else Draw()
    *summed, lowest_u, highest_u = zip(*parts, strict=True)
    return Draw._make((*map(total, summed), max(lowest_u), min(highest_u)))


def with_bus(below: Draw, bus: BusData, q_kvar: float, site: Site | None = None) -> Draw:
    """Add a bus at this setpoint to what hangs from it, and go up its line.

    Its `site` depends on no setpoint, so a caller that has it may pass it.
    """
    flow_kw = bus.p_linear_kw + below.flow_kw
    site = site or site_of(bus, flow_kw)
    flow_kvar = site.load_kvar - q_kvar + below.flow_kvar
    ratio, u = site.ratio, site.u_after(0.0, flow_kvar)
    per_u_sq = below.cost_per_u_sq + 0.5 * site.weight
    return Draw(
        flow_kw,
        flow_kvar,
        below.cost_kw_at(u) + site.cost_kw(q_kvar, flow_kvar, u) + site.r * flow_kw * flow_kw,
        ratio * (below.cost_per_u + 2.0 * per_u_sq * u),
        ratio * ratio * per_u_sq,
        (max(below.lowest_u, site.u_min) - u) / ratio,
        (min(below.highest_u, site.u_max) - u) / ratio,
    )
