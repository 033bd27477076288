"""The set-up pass: the flows and voltages of the starting point, and the feeder's scales."""

from typing import NamedTuple

from agents.model.neighbourhood import Neighbourhood
from agents.model.site import site_of
from protocol.codec import wire
from protocol.local import BusData

# Resistances that are this much smaller than the feeder's longest path count as none.
NEGLIGIBLE = 1e-8
# Stands in for the scale of a feeder that has no impedance at all, where any value serves.
NOMINAL_R_PU_PER_KW = 1e-6


@wire
class Subtree(NamedTuple):
    """All that hangs from one line, that line included. `r` and `x` are of the longest paths."""

    flow_kw: float
    flow_kvar: float
    v_nom_kv: float
    line_r: float
    depth: int
    r: float
    x: float
    least_r: float
    warm: bool


@wire
class Upstream(NamedTuple):
    """The path from the substation to a line, and the scales of the whole feeder."""

    u: float
    r: float
    x: float
    depth: int  # lines on that path
    feeder_depth: int
    feeder_r: float
    least_r: float
    warm: bool

    @property
    def from_substation(self) -> bool:
        return self.depth == 0


class Line(NamedTuple):
    """What both ends of a line know of it after the survey."""

    above: Upstream
    below: Subtree


class Survey(NamedTuple):
    own: Line  # at the substation, a line of no impedance that feeds the whole feeder
    children: list[Line]
    here: Upstream  # the path to this bus itself


async def take_survey(net: Neighbourhood, bus: BusData, q_kvar: float | None, warm: bool) -> Survey:
    """Survey the feeder at these setpoints. None stands for no reactive flow anywhere."""
    parts = await net.from_children(Subtree)
    r, x = (bus.r_pu_per_kw, abs(bus.x_pu_per_kvar)) if net.parent else (0.0, 0.0)
    drawn_kvar = 0.0 if q_kvar is None else bus.q_linear_kvar - q_kvar
    below = Subtree(
        flow_kw=bus.p_linear_kw + sum(part.flow_kw for part in parts),
        flow_kvar=drawn_kvar + sum(part.flow_kvar for part in parts),
        v_nom_kv=bus.v_nom_kv,
        line_r=r,
        depth=1 + max((part.depth for part in parts), default=0),
        r=r + max((part.r for part in parts), default=0.0),
        x=x + max((part.x for part in parts), default=0.0),
        least_r=min(filter(None, (r, *(part.least_r for part in parts))), default=0.0),
        warm=warm or any(part.warm for part in parts),
    )
    if net.parent:
        net.parent.send(below)
        above = await net.parent.receive(Upstream)
        u = site_of(bus, below.flow_kw).u_after(above.u, below.flow_kvar)
        here = above._replace(u=u, r=above.r + r, x=above.x + x, depth=above.depth + 1)
    else:
        above = here = _at_substation(bus, below)
    net.to_children(here)
    return Survey(Line(above, below), [Line(here, part) for part in parts], here)


def _at_substation(bus: BusData, feeder: Subtree) -> Upstream:
    feeder_r = feeder.r or feeder.x or NOMINAL_R_PU_PER_KW
    return Upstream(
        u=bus.v_set_pu**2 - 1.0,
        r=0.0,
        x=0.0,
        depth=0,
        feeder_depth=feeder.depth - 1,
        feeder_r=feeder_r,
        least_r=max(feeder.least_r or feeder_r, NEGLIGIBLE * feeder_r),
        warm=feeder.warm,
    )


def voltage_stiffness(r: float, x: float, least_r: float) -> float:
    """The curvature of the loss in the voltage at the end of a path, if its flow is free."""
    r = max(r, least_r, 0.01 * x)
    x = max(x, 0.01 * r)
    return r / (2.0 * x * x)
