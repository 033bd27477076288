"""The round trips: reports go up, and the substation's order comes down with the Newton step."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, cast

from agents.algorithm import Algorithm
from agents.algorithms.sweep.balanced import BalancedBlock, SubstationBlock
from agents.algorithms.sweep.block import Block, Numbers
from agents.algorithms.sweep.common_step.bus import CommonStepBus
from agents.algorithms.sweep.common_step.steering import CommonStepSteering
from agents.algorithms.sweep.full_step.bus import FullStepBus, FullStepSubstation
from agents.algorithms.sweep.full_step.steering import FullStepSteering
from agents.algorithms.sweep.messages import Order, SweepUp
from agents.algorithms.sweep.positions import Search
from agents.algorithms.sweep.roles import Follower, Steering
from agents.algorithms.sweep.stepped import SteppedBlock
from protocol.control import Status
from protocol.local import BusData

ENDINGS: dict[int, Status] = {
    Order.CONVERGED: Status.CONVERGED,
    Order.INFEASIBLE: Status.INFEASIBLE,
    Order.DIVERGED: Status.DIVERGED,
    Order.ROUND_LIMIT: Status.ROUND_LIMIT,
}
GIVE_WAY = int(Order.GIVE_WAY)


class Sweep(Algorithm):
    """Newton's method on the conditions of optimality, solved by passes along the tree."""

    models = ("lindistflow", "distflow")
    has_soft_limits = True
    weighs_preferences = True
    curtails = True
    sets_positions = True
    beliefs: ClassVar[tuple[type, ...]] = (SweepUp,)
    takes_options: ClassVar[tuple[str, ...]] = ("warm_start", "max_inverters")

    _residuals = (0.0, 0.0)
    # The latest solve's, which may have been abandoned.
    _follower: Follower[Any, Any] | None = None
    _search: Search | None = None
    _step = 0
    _reports: Sequence[Any] = ()  # of the latest trip: its own, and those of its children

    def start_from(self, q_kvar: float, feeder_r: float) -> None:
        """Begin the next solve warm from this setpoint. Every bus must do so, or none.

        `feeder_r` is the resistance of the feeder's longest path, which stands in for its scale.
        """
        self.q_kvar = q_kvar
        self.memory = FullStepBus(self.bus, lossy=False).memory_at(q_kvar, feeder_r)

    @property
    def last_trip(self) -> float:
        return self.net.last_round

    async def end_trip(self, last: bool = False) -> None:
        if last:
            # It moves nothing. `end_round` could change a weight after the verdict, so the trip
            # is only counted; the agent then applies that change and starts the feeder again.
            self.net.round += 1
        else:
            await self.net.end_round()

    async def solve(self) -> Status:
        net = self.net
        if net.step != self._step:
            # A late step hands on its progress. A new attempt within a step does not, since its
            # result would then depend on when the fault came.
            self.memory, self._step = self.remember(), net.step
        if self.rules.sets_positions:
            self._search = search = Search(net, self.bus)
            while True:
                status, follower = await self._optimise(is_rough=True)
                if status == Status.ROUND_LIMIT or net.round + 2 >= self.last_trip:
                    return Status.ROUND_LIMIT
                block, violation = cast(CommonStepBus, follower).standing
                if status == Status.DIVERGED:
                    is_final = await search.choose((0.0, 0.0), math.inf, ())
                else:
                    is_final = await search.choose(block.costs_kw(), violation, block.levels())
                await self.end_trip(last=True)
                if is_final:
                    break
            self.positions = search.best
        return (await self._optimise())[0]

    async def _optimise(self, is_rough: bool = False) -> tuple[Status, Follower[Any, Any]]:
        """Newton's method, with the steppers as the search has them."""
        net, parent, bus = self.net, self.net.parent, self.bus
        # Full steps are three times as quick, but serve only where every bound is a box.
        rules, children, balanced = self.rules, net.children, bus.phases is None
        common = rules.curtail or rules.hold_ratings or rules.sets_positions or not balanced
        self._follower = follower = self._cold_follower(common)
        follower.recall(self.memory)
        steering = None if parent else self._steering(common, balanced, is_rough)
        while True:
            if self.bus is not bus and parent:
                # The weight has changed. A cold bus makes the whole feeder start again.
                bus = self.bus
                self._follower = follower = self._cold_follower(common)
            below = []
            for child in children:
                below.append(await child.receive(follower.up))
            try:
                report = follower.report(below)
            except ArithmeticError:
                # A pivot was zero, so the substation must give up this attempt.
                report = follower.failure
            self._reports = [report, *below] if parent else below
            if parent:
                parent.send(report)
                above = await parent.receive(follower.down)
            elif steering:
                above = steering.decide(report)
                if above.order not in ENDINGS and net.round + 1 >= self.last_trip:
                    above = above._replace(order=int(Order.ROUND_LIMIT))
            above = follower.follow(above)
            for child in children:
                child.send(above)
            if setpoints := follower.setpoints():
                self.curtailed_kw, self.q_kvar = setpoints[0]
                if not balanced:
                    self.shares = tuple(setpoints)
            if above.order in ENDINGS:
                break
            self._residuals = follower.residuals()
            if above.order == GIVE_WAY:
                common = True
                self._follower = follower = self._cold_follower(common)
                steering = None if parent else self._steering(common, balanced)
            await self.end_trip()

        status = ENDINGS[above.order]
        memory = follower.remember(finished=status != Status.ROUND_LIMIT)
        self._follower, self.memory = None, () if status == Status.DIVERGED else memory
        await self.end_trip(last=True)
        return status, follower

    def residuals(self) -> tuple[float, float]:
        return self._residuals

    def line_flows_kvar(self) -> Sequence[float]:
        return [each.q_kvar for each in self._reports if type(each) is SweepUp]

    def remember(self) -> tuple[float, ...]:
        return self._follower.remember(finished=False) if self._follower else self.memory

    def _posed(self) -> BusData:
        bus = self._search.posed(self.bus) if self._search else self.bus
        if self.rules.objective == "energy":
            # What a balanced bus draws in proportion to its squared voltage then counts as loss.
            return bus._replace(p_shunt_kw=0.0, p_no_load_kw=bus.p_no_load_kw + bus.p_shunt_kw)
        return bus

    def _new_block(self, bus: BusData, linear: bool, choices: Numbers) -> Block:
        if bus.phases:
            # Only this loads numpy.
            from agents.algorithms.sweep.three_phase.block import ThreePhaseBlock

            return ThreePhaseBlock(bus, bus.phases, self.rules, choices)
        if self.net.parent:
            return (SteppedBlock if bus.steppers else BalancedBlock)(bus, self.rules, linear)
        return SubstationBlock(bus)

    def _cold_follower(self, common: bool) -> Follower[Any, Any]:
        bus = self._posed()
        if common:
            return CommonStepBus(bus, self.rules.curtail, partial(self._new_block, bus))
        if self.net.parent:
            return FullStepBus(bus, lossy=self.rules.model == "distflow")
        return FullStepSubstation(bus)

    def _steering(self, common: bool, balanced: bool, is_rough: bool = False) -> Steering[Any, Any]:
        if common:
            return CommonStepSteering(self.rules, balanced, is_rough)
        return FullStepSteering(self.rules)
