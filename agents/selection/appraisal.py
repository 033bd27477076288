"""What a choice of inverters is worth in LinDistFlow, from two round trips and no solve."""

import math
from typing import NamedTuple, TypeVar

from agents.model.neighbourhood import Neighbourhood
from agents.model.site import site_of
from protocol.codec import wire
from protocol.local import BusData
from protocol.reach import as_held

M = TypeVar("M", bound=tuple[float, ...])


@wire
class SubtreeDraw(NamedTuple):
    p_kw: float
    q_kvar: float
    idle_kvar: float  # with every inverter off
    headroom_kvar: float  # of the chosen inverters


@wire
class PathVoltage(NamedTuple):
    """In U = v² − 1. The chosen inverters can move U by at most `reach_u` from `idle_u`."""

    u: float
    idle_u: float
    reach_u: float


@wire
class SubtreeNeeds(NamedTuple):
    cost_kw: float
    shortfall: float
    deficit_u: float
    weight: float
    weighted_u: float


@wire
class PathWorth(NamedTuple):
    """The feeder's totals, and what one kvar would do at the end of this path."""

    cost_kw: float
    shortfall: float
    relief: float = 0.0
    slope: float = 0.0
    curvature: float = 0.0
    g: float = 0.0


class Appraisal(NamedTuple):
    # Of the whole tree: the objective at the given setpoints, and the sum of squares of how far
    # each U would stay outside its limits if every chosen inverter served it alone.
    cost_kw: float
    shortfall: float
    # Of this bus's inverter, with the others as they are: its pull on the shortfall at full
    # output, and what it saves at its best setpoint.
    relief: float
    saving_kw: float


async def appraise(net: Neighbourhood, bus: BusData, chosen: bool, q_kvar: float) -> Appraisal:
    q_kvar, headroom_kvar = (q_kvar, bus.headroom_kvar) if chosen else (0.0, 0.0)
    load_kvar = bus.q_linear_kvar
    own_draw = SubtreeDraw(bus.p_linear_kw, load_kvar - q_kvar, load_kvar, headroom_kvar)
    draw = await net.gather(own_draw, _add)
    if net.parent is None:
        source_u = bus.v_set_pu**2 - 1.0
        net.to_children(PathVoltage(source_u, source_u, 0.0))
        total = await net.gather(SubtreeNeeds(0.0, 0.0, 0.0, 0.0, 0.0), _add)
        net.to_children(PathWorth(total.cost_kw, total.shortfall))
        return Appraisal(total.cost_kw, total.shortfall, 0.0, 0.0)

    site, above = site_of(bus, draw.p_kw), await net.parent.receive(PathVoltage)
    u, idle_u = site.u_after(above.u, draw.q_kvar), site.u_after(above.idle_u, draw.idle_kvar)
    reach_u = site.ratio * above.reach_u + abs(site.g) * draw.headroom_kvar
    net.to_children(PathVoltage(u, idle_u, reach_u))

    cost_kw = site.cost_kw(q_kvar, draw.q_kvar, u) + site.r * draw.p_kw * draw.p_kw
    site = site_of(as_held(bus, reach_u / 2.0), draw.p_kw)
    deficit_u = max(0.0, site.u_min - idle_u - reach_u, idle_u - reach_u - site.u_max)
    own = SubtreeNeeds(cost_kw, deficit_u * deficit_u, deficit_u, site.weight, site.weight * u)
    needs = await net.gather(own, _add)
    path = await net.parent.receive(PathWorth)
    path = path._replace(
        relief=path.relief + abs(site.g) * needs.deficit_u,
        slope=path.slope + 2.0 * site.r * draw.q_kvar - site.g * needs.weighted_u,
        curvature=path.curvature + 2.0 * site.r + needs.weight * site.g * (site.g + 2.0 * path.g),
        g=path.g + site.g,
    )
    net.to_children(path)

    idle_slope = path.slope + path.curvature * q_kvar
    slope = math.copysign(max(0.0, abs(idle_slope) - site.price), idle_slope)
    best_kvar = bus.clip(slope / path.curvature) if path.curvature > 0.0 else 0.0
    saving_kw = best_kvar * (slope - 0.5 * path.curvature * best_kvar)
    return Appraisal(path.cost_kw, path.shortfall, path.relief * bus.headroom_kvar, saving_kw)


def _add(one: M, other: M) -> M:
    return tuple.__new__(type(one), (a + b for a, b in zip(one, other, strict=True)))
