"""The model's voltages at the setpoints in force, by the equations in `protocol.local`.

Flows are summed on the way up the tree, and voltages follow on the way down. LinDistFlow takes one
such trip. In DistFlow the losses depend on the voltages, so the trips repeat until those settle.
"""

import math
from typing import NamedTuple

from agents.model.neighbourhood import Neighbourhood
from protocol.codec import wire
from protocol.local import BusData
from protocol.sums import total

# The next trip then leaves about a hundredth of this.
SETTLED_SQ = 1e-5
MAX_TRIPS = 40
COLLAPSED_SQ = 0.04


@wire
class ModelledDraw(NamedTuple):
    p_kw: float
    q_kvar: float
    moved_sq: float  # the most that a voltage of the subtree moved in the last trip


@wire
class ModelledVoltage(NamedTuple):
    v_sq: float
    idle_v_sq: float
    settled: bool
    last: bool


class Modelled(NamedTuple):
    v_sq: float
    idle_v_sq: float  # if nothing flowed
    # Into the bus's line.
    p_kw: float
    q_kvar: float


class ModelFlow:
    def __init__(self, net: Neighbourhood, bus: BusData, exact: bool) -> None:
        self._net, self._exact = net, exact
        self._bus = bus.curtailed_by(bus.held_curtailed_kw)

    async def solve(self, v_sq: float) -> Modelled | None:
        """From a guess of this bus's voltage. None, at every bus, if the model has no solution."""
        net, bus = self._net, self._bus
        r, x = bus.r_pu_per_kw, bus.x_pu_per_kvar
        moved_sq, trips = float(self._exact), 0
        while True:
            trips += 1
            await net.take_time()
            parts = await net.from_children(ModelledDraw)
            p_kw, q_kvar, current_sq = self._into_line(parts, v_sq)
            moved_sq = max([moved_sq, *(part.moved_sq for part in parts)])
            if net.parent:
                net.parent.send(ModelledDraw(p_kw, q_kvar, moved_sq))
                above = await net.parent.receive(ModelledVoltage)
            else:
                settled, set_sq = moved_sq <= SETTLED_SQ, bus.v_set_pu**2
                last = settled or trips == MAX_TRIPS or moved_sq == math.inf
                above = ModelledVoltage(set_sq, set_sq, settled, last)
            ratio_sq = bus.ratio_sq if net.parent else 1.0
            drop_sq = 2.0 * (r * p_kw + x * q_kvar) - (r * r + x * x) * current_sq
            here = above._replace(
                v_sq=ratio_sq * above.v_sq - drop_sq, idle_v_sq=ratio_sq * above.idle_v_sq
            )
            net.to_children(here)
            if here.last:
                return Modelled(here.v_sq, here.idle_v_sq, p_kw, q_kvar) if here.settled else None
            if COLLAPSED_SQ < here.v_sq < math.inf:
                moved_sq, v_sq = abs(here.v_sq - v_sq), here.v_sq
            else:
                moved_sq = math.inf

    def _into_line(self, parts: list[ModelledDraw], v_sq: float) -> tuple[float, float, float]:
        """P, Q and ℓ."""
        bus, v_sq = self._bus, v_sq if self._exact else 1.0
        p_kw = bus.p_net_kw + (bus.p_shunt_kw + bus.p_no_load_kw) * v_sq
        q_kvar = bus.q_load_kvar - bus.held_kvar + bus.q_shunt_kvar * v_sq
        p_kw += total(part.p_kw for part in parts)
        q_kvar += total(part.q_kvar for part in parts)
        current_sq = (p_kw * p_kw + q_kvar * q_kvar) / v_sq if self._exact else 0.0
        r, x = bus.r_pu_per_kw, bus.x_pu_per_kvar
        return p_kw + r * current_sq, q_kvar + x * current_sq, current_sq
