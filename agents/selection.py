"""Choosing at most K inverters of a tree, by the agents themselves.

The exact choice is combinatorial. This heuristic charges each inverter that is in use a fee, and
raises the fee until few enough find it worth paying. A fee is not convex, so each stage stands in
for it with the price fee / |q| on |q|, at the setpoint of the stage before (reweighted ℓ₁). The K
inverters that held out longest are kept, and a last solve without fees sets them.
"""

from collections.abc import Callable
from typing import NamedTuple

from agents.algorithm import Algorithm
from agents.neighbourhood import Neighbourhood
from protocol.codec import wire
from protocol.control import Status
from protocol.local import BusData

MAX_STAGES = 16
FEE_GROWTH = 2.5
# As shares of an inverter's rating: below the first it is idle, and the second bounds its price.
IDLE_SHARE = 0.01
SOFTENING_SHARE = 0.05
BISECTIONS = 24


@wire
class Tally(NamedTuple):
    total: float


class Selection:
    def __init__(self, algorithm: Algorithm, limit: int) -> None:
        self._algorithm, self._net, self._limit = algorithm, algorithm.net, limit
        self.chosen = True

    async def solve(self, bus: Callable[[], BusData]) -> Status:
        """`bus` gives the bus's true data, whose voltage weight may change on the way."""
        self.chosen = True
        status = await self._solve_stage(bus())
        able = await _tree_sum(self._net, bus().headroom_kvar > 0)
        if status != Status.CONVERGED or able <= self._limit:
            return status
        path_r = await _path_sum(self._net, bus().r_pu_per_kw)
        # The least that an inverter saves is about the loss that its power would cause on one line.
        fee_kw = await _tree_sum(self._net, bus().r_pu_per_kw * self._algorithm.q_kvar**2) / able
        standing = 0.0
        for stage in range(MAX_STAGES):
            own, q_kvar = bus(), abs(self._algorithm.q_kvar)
            in_use = q_kvar > IDLE_SHARE * own.rating_kva
            if own.headroom_kvar > 0 and (in_use or stage == 0):
                # Later stages rank first, and within a stage the loss that the setpoint is worth.
                worth_kw = path_r * q_kvar**2
                standing = stage + 1 + (worth_kw / (worth_kw + fee_kw) if worth_kw else 0.0)
            if await _tree_sum(self._net, in_use) <= self._limit:
                break
            if own.headroom_kvar > 0:
                price = fee_kw / (q_kvar + SOFTENING_SHARE * own.rating_kva)
                own = own._replace(q_price_kw_per_kvar=own.q_price_kw_per_kvar + price)
            if await self._solve_stage(own) != Status.CONVERGED:
                break
            fee_kw *= FEE_GROWTH
        self.chosen = await _among_highest(self._net, standing, MAX_STAGES + 1, self._limit)
        return await self._solve_stage(bus() if self.chosen else bus()._replace(headroom_kvar=0.0))

    async def _solve_stage(self, bus: BusData) -> Status:
        self._net.begin_stage()
        self._algorithm.bus = bus
        return await self._algorithm.solve()


async def _tree_sum(net: Neighbourhood, own: float) -> float:
    subtree = await net.gather(Tally(float(own)), lambda a, b: Tally(a.total + b.total))
    return (await net.broadcast(Tally, lambda: subtree)).total


async def _path_sum(net: Neighbourhood, own: float) -> float:
    total = own + ((await net.parent.receive(Tally)).total if net.parent else 0.0)
    net.to_children(Tally(total))
    return total


async def _among_highest(net: Neighbourhood, score: float, ceiling: float, places: int) -> bool:
    """Whether this bus has one of the highest positive scores, which all lie below `ceiling`."""
    low, high, above = 0.0, ceiling, 0.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        count = await _tree_sum(net, score > middle)
        if count > places:
            low = middle
        else:
            high, above = middle, count
        if count == places:
            return score > middle
    wins_tie = await _draw_places(net, low < score <= high, places - above)
    return score > high or wins_tie


async def _draw_places(net: Neighbourhood, wants: bool, places: float) -> bool:
    """Hand the last places to buses that are tied, furthest from the substation first."""
    below = [tally.total for tally in await net.from_children(Tally)]
    if net.parent:
        net.parent.send(Tally(sum(below) + float(wants)))
        places = (await net.parent.receive(Tally)).total
    for child, wanted in zip(net.children, below, strict=True):
        child.send(Tally(min(wanted, places)))
        places -= min(wanted, places)
    return wants and places > 0
