"""One pass up and down the tree: the flows and voltages at some setpoints, and the scales."""

from typing import NamedTuple

from agents.model.draw import Draw, side_by_side, with_bus
from agents.model.neighbourhood import Neighbourhood
from agents.model.site import site_of
from protocol.codec import wire
from protocol.local import BusData
from protocol.reach import as_held, line_reach_pu, swing_of
from protocol.sums import total

# Resistances that are this much smaller than the feeder's longest path count as none.
NEGLIGIBLE = 1e-8
# Stands in for the scale of a feeder that has no impedance at all, where any value serves.
NOMINAL_R_PU_PER_KW = 1e-6
ROUNDING_U = 1e-12


@wire
class Subtree(NamedTuple):
    """All that hangs from one line, that line included. `r` and `x` are of the longest paths."""

    draw: Draw
    v_nom_kv: float
    line_r: float
    depth: int
    r: float
    x: float
    least_r: float  # of the lines that have any
    lossless_line: bool
    all_warm: bool
    any_warm: bool
    voltage_matters: bool
    abandoned_rounds: int
    swing_kvar: float = 0.0


@wire
class Upstream(NamedTuple):
    """The path from the substation to a line, and what holds for the whole feeder."""

    u: float
    r: float
    x: float
    depth: int  # lines on that path
    feeder_depth: int
    feeder_r: float
    least_r: float
    lossless_line: bool
    all_warm: bool
    any_warm: bool
    voltage_matters: bool  # a limit is broken, or some bus has said so
    abandoned_rounds: int
    reach_pu: float = 0.0

    @property
    def from_substation(self) -> bool:
        return self.depth == 0


class SurveyedLine(NamedTuple):
    """What both ends of a line know of it after the survey."""

    above: Upstream
    below: Subtree


class Survey(NamedTuple):
    own: SurveyedLine  # at the substation, a line of no impedance that feeds the whole feeder
    children: list[SurveyedLine]
    here: Upstream  # the path to this bus itself

    def as_held(self, bus: BusData) -> BusData:
        """This bus with the voltage limits that it holds."""
        return as_held(bus, self.here.reach_pu)


async def take_survey(
    net: Neighbourhood,
    bus: BusData,
    q_kvar: float,
    warm: bool = False,
    voltage_matters: bool = False,
) -> Survey:
    """Survey the feeder at these setpoints. It also tells whether all or any say `warm`."""
    parts = await net.from_children(Subtree)
    draw, r, x = side_by_side([part.draw for part in parts]), 0.0, 0.0
    if net.parent:
        draw, r, x = with_bus(draw, bus, q_kvar), bus.r_pu_per_kw, abs(bus.x_pu_per_kvar)
    below = Subtree(
        draw=draw,
        v_nom_kv=bus.v_nom_kv,
        line_r=r,
        depth=1 + max((part.depth for part in parts), default=0),
        r=r + max((part.r for part in parts), default=0.0),
        x=x + max((part.x for part in parts), default=0.0),
        least_r=min(filter(None, (r, *(part.least_r for part in parts))), default=0.0),
        lossless_line=bool(net.parent and not r) or any(part.lossless_line for part in parts),
        all_warm=warm and all(part.all_warm for part in parts),
        any_warm=warm or any(part.any_warm for part in parts),
        voltage_matters=voltage_matters or any(part.voltage_matters for part in parts),
        abandoned_rounds=max([net.abandoned_rounds, *(part.abandoned_rounds for part in parts)]),
        swing_kvar=swing_of(bus, curtail=False)[1] + total(part.swing_kvar for part in parts),
    )
    if net.parent:
        net.parent.send(below)
        above = await net.parent.receive(Upstream)
        u = site_of(bus, draw.flow_kw).u_after(above.u, draw.flow_kvar)
        reach_pu = above.reach_pu + line_reach_pu(bus, 0.0, below.swing_kvar)
        here = above._replace(
            u=u, r=above.r + r, x=above.x + x, depth=above.depth + 1, reach_pu=reach_pu
        )
    else:
        above = here = _at_substation(bus, below)
    net.to_children(here)
    # A restart finds the buses in different rounds, and they must agree on how many are left.
    net.abandoned_rounds = here.abandoned_rounds
    return Survey(SurveyedLine(above, below), [SurveyedLine(here, part) for part in parts], here)


def _at_substation(bus: BusData, feeder: Subtree) -> Upstream:
    feeder_r, u = feeder.r or feeder.x or NOMINAL_R_PU_PER_KW, bus.v_set_pu**2 - 1.0
    return Upstream(
        u=u,
        r=0.0,
        x=0.0,
        depth=0,
        feeder_depth=feeder.depth - 1,
        feeder_r=feeder_r,
        least_r=max(feeder.least_r or feeder_r, NEGLIGIBLE * feeder_r),
        lossless_line=feeder.lossless_line or feeder.least_r < NEGLIGIBLE * feeder_r,
        all_warm=feeder.all_warm,
        any_warm=feeder.any_warm,
        voltage_matters=feeder.voltage_matters or feeder.draw.breach_at(u) > ROUNDING_U,
        abandoned_rounds=feeder.abandoned_rounds,
    )
