"""A heuristic in two stages, since the exact choice is combinatorial.

1. Fees. Each inverter in use is charged a fee, which rises until few enough find it worth paying.
   A fee is not convex, so each solve stands in for it with the price fee / |q| on |q|, at the
   setpoint of the solve before (reweighted ℓ₁). The K that hold out longest are chosen.
2. Swaps. One chosen inverter at a time gives its place to the most promising others. A swap is
   kept if it brings the voltage limits nearer or, once they are met, lowers the objective.

Every decision is taken from numbers that all buses have been told, so they stay in step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from agents.selection.appraisal import appraise
from agents.selection.polls import Bid, among_highest, elect, path_sum, tree_sum
from agents.stopping import Solver
from protocol.control import Status
from protocol.local import BusData

MAX_FEES = 16
FEE_GROWTH = 2.5
# As shares of an inverter's rating: below the first it is idle, and the second bounds its price.
IDLE_SHARE = 0.01
SOFTENING_SHARE = 0.05

MAX_PLACES_OFFERED = 100
CANDIDATES_PER_PLACE = 3
MAX_TRIAL_SOLVES = 24
LEAST_GAIN = 1e-5


class Choice(NamedTuple):
    # Of this bus.
    chosen: bool
    q_kvar: float
    # Of the tree. The cost is infinite unless a solve has converged.
    shortfall: float
    cost_kw: float

    @property
    def feasible(self) -> bool:
        return self.cost_kw < math.inf

    def beats(self, other: "Choice") -> bool:
        if self.feasible or other.feasible:
            return self.cost_kw < (1.0 - LEAST_GAIN) * other.cost_kw
        return self.shortfall < (1.0 - LEAST_GAIN) * other.shortfall


class _OutOfRoundsError(Exception):
    """Raised at every bus in the same round."""


class Selection:
    def __init__(self, solver: Solver, limit: int) -> None:
        self._solver, self._net, self._limit = solver, solver.algorithm.net, limit
        self._bus: Callable[[], BusData] = lambda: solver.algorithm.bus
        self._trial_solves = 0
        self.chosen = True

    async def solve(self, bus: Callable[[], BusData]) -> Status:
        """`bus` gives the bus's true data, whose voltage weight may change on the way."""
        self._bus, self._trial_solves = bus, 0
        try:
            status = await self._solve_with(True)
            able = await tree_sum(self._net, bus().headroom_kvar > 0)
            # With soft limits the setpoints of an infeasible solve are applied too.
            softened = status == Status.INFEASIBLE and self._solver.algorithm.rules.soft_limits
            if not (status == Status.CONVERGED or softened) or able <= self._limit:
                return status
            chosen = await self._outlasts_fees(able)
            return await self._solve_with(await self._survives_swaps(chosen))
        except _OutOfRoundsError:
            self.chosen = True  # no choice has been made
            return Status.ROUND_LIMIT

    @property
    def _q_kvar(self) -> float:
        in_charge = self._solver.in_charge
        return in_charge.bus.clip(in_charge.setpoint_kvar)

    async def _solve_with(self, chosen: bool, surcharge_kw_per_kvar: float = 0.0) -> Status:
        self.chosen, bus, net = chosen, self._bus(), self._net
        net.begin_stage()
        if net.staged_rounds >= self._solver.algorithm.rules.max_rounds:
            raise _OutOfRoundsError
        price = bus.q_price_kw_per_kvar + surcharge_kw_per_kvar
        headroom_kvar = bus.headroom_kvar if chosen else 0.0
        self._solver.set_bus(bus._replace(headroom_kvar=headroom_kvar, q_price_kw_per_kvar=price))
        if (status := await self._solver.solve()) == Status.ROUND_LIMIT:
            raise _OutOfRoundsError
        return status

    async def _outlasts_fees(self, able: float) -> bool:
        net, bus = self._net, self._bus()
        path_r = await path_sum(net, bus.r_pu_per_kw)
        # The least that an inverter saves is about the loss that its power would cause on one line.
        fee_kw = await tree_sum(net, bus.r_pu_per_kw * self._q_kvar**2) / able
        standing = 0.0
        for stage in range(MAX_FEES):
            q_kvar = abs(self._q_kvar)
            in_use = q_kvar > IDLE_SHARE * bus.rating_kva
            if bus.headroom_kvar > 0 and (in_use or stage == 0):
                # Later stages rank first, and within a stage the loss that the setpoint is worth.
                worth_kw = path_r * q_kvar**2
                standing = stage + 1 + (worth_kw / (worth_kw + fee_kw) if worth_kw else 0.0)
            if await tree_sum(net, in_use) <= self._limit:
                break
            softened_kvar = q_kvar + SOFTENING_SHARE * bus.rating_kva
            surcharge = fee_kw / softened_kvar if bus.headroom_kvar > 0 else 0.0
            if await self._solve_with(True, surcharge) != Status.CONVERGED:
                break
            fee_kw *= FEE_GROWTH
        return await among_highest(net, standing, MAX_FEES + 1, self._limit)

    async def _survives_swaps(self, chosen: bool) -> bool:
        net = self._net
        best, offered = await self._evaluate(chosen), False
        for _ in range(MAX_PLACES_OFFERED):
            own = await appraise(net, self._bus(), best.chosen, best.q_kvar)
            leaver = await elect(net, Bid(best.chosen and not offered, -own.relief, -own.saving_kw))
            if not leaver.anyone_stood or self._trial_solves >= MAX_TRIAL_SOLVES:
                break
            offered = offered or leaver.won
            if better := await self._refill(best, best.chosen and not leaver.won):
                best, offered = better, better.chosen and not best.chosen
        return best.chosen

    async def _refill(self, best: Choice, stays: bool) -> Choice | None:
        """A better choice, in which another inverter takes the place that has been given up."""
        net, bus = self._net, self._bus()
        own = await appraise(net, bus, stays, best.q_kvar)
        stands = bus.headroom_kvar > 0 and not best.chosen
        for turn in range(CANDIDATES_PER_PLACE):
            # Where the limits are met, the strongest and the thriftiest inverters take turns.
            relief = 0.0 if best.feasible and turn % 2 == 0 else own.relief
            entrant = await elect(net, Bid(stands, relief, own.saving_kw))
            if not entrant.anyone_stood:
                break
            stands, chosen = stands and not entrant.won, stays or entrant.won
            shortfall = (await appraise(net, bus, chosen, 0.0)).shortfall
            if shortfall <= (best.shortfall if best.feasible else 0.0):
                trial = await self._evaluate(chosen)
            else:
                trial = Choice(chosen, best.q_kvar, shortfall, math.inf)
            if trial.beats(best):
                return trial
        return None

    async def _evaluate(self, chosen: bool) -> Choice:
        self._trial_solves += 1
        converged = await self._solve_with(chosen) == Status.CONVERGED
        q_kvar = self._q_kvar
        cost_kw, shortfall, _, _ = await appraise(self._net, self._bus(), chosen, q_kvar)
        return Choice(chosen, q_kvar, shortfall, cost_kw if converged else math.inf)
