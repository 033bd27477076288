"""The round trips: reports go up, and the substation's order comes down with the Newton step."""

import math
from operator import add
from typing import ClassVar

from agents.algorithm import Algorithm
from agents.algorithms.sweep.messages import Order, SweepDown, SweepUp
from agents.algorithms.sweep.node import Node
from agents.algorithms.sweep.pilot import Pilot
from agents.model.neighbourhood import Channel
from protocol.control import Status

NOTHING = SweepUp._make(kind() for kind in SweepUp.__annotations__.values())
WORST = slice(SweepUp._fields.index("drift_sq"), SweepUp._fields.index("barrier") + 1)
ENDINGS: dict[int, Status] = {
    Order.CONVERGED: Status.CONVERGED,
    Order.INFEASIBLE: Status.INFEASIBLE,
    Order.DIVERGED: Status.DIVERGED,
    Order.ROUND_LIMIT: Status.ROUND_LIMIT,
}


class Sweep(Algorithm):
    """Newton's method on the conditions of optimality, one step per round trip."""

    models = ("lindistflow", "distflow")
    has_soft_limits = True
    weighs_preferences = True
    beliefs: ClassVar[tuple[type, ...]] = (SweepUp,)

    _residuals = (0.0, 0.0)
    # The latest solve's, which may have been abandoned.
    _node: Node | None = None
    _step = 0

    def start_from(self, q_kvar: float, feeder_r: float) -> None:
        """Begin the next solve warm from this setpoint. Every bus must do so, or none.

        `feeder_r` is the resistance of the feeder's longest path, which stands in for its scale.
        """
        self.q_kvar = q_kvar
        self.memory = Node(self.bus, lossy=False).memory_at(q_kvar, feeder_r)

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
        parent = self.net.parent
        status = await (self._follow(parent) if parent else self._lead())
        await self.end_trip(last=True)
        return status

    def residuals(self) -> tuple[float, float]:
        return self._residuals

    def remember(self) -> tuple[float, ...]:
        return self._node.remember(finished=False) if self._node else self.memory

    async def _lead(self) -> Status:
        """The substation holds its voltage, and power costs nothing there."""
        net, pilot, v_sq = self.net, Pilot(self.rules), self.bus.v_set_pu**2
        self.memory = ()
        while True:
            total = await self._gather()
            order = pilot.decide(total, last=net.round + 1 >= self.last_trip)
            steering = int(order), pilot.barrier, pilot.limit_slope, *pilot.sums
            net.to_children(SweepDown(*steering, 0.0, 0.0, 0.0, 0.0, 0.0, v_sq, 0.0))
            if order in ENDINGS:
                return ENDINGS[order]
            await self.end_trip()

    async def _follow(self, parent: Channel) -> Status:
        net, lossy = self.net, self.rules.model == "distflow"
        if net.step != self._step:
            # A late step hands on its progress. A new attempt within a step does not, since its
            # result would then depend on when the fault came.
            self.memory, self._step = self.remember(), net.step
        self._node = node = Node(self.bus, lossy)
        node.recall(self.memory)
        while True:
            if self.bus is not node.bus:
                # The weight has changed. A cold bus makes the whole feeder start again.
                self._node = node = Node(self.bus, lossy)
            below = await self._gather()
            try:
                report = node.report(below)
            except ArithmeticError:
                # A pivot was zero, so the substation must give up this attempt.
                report = below._replace(error=math.inf, buses=below.buses + 1)
            parent.send(report)
            above = await parent.receive(SweepDown)
            order = above.order
            if order <= Order.SOFTEN:
                above = node.follow(above)
            elif order == Order.RESET:
                self._node = node = Node(self.bus, lossy)
            elif order == Order.RESET_LINEAR:
                self._node = node = Node(self.bus, lossy=False, upper_limit=False)
            net.to_children(above)
            if order in ENDINGS:
                memory = node.remember(finished=order <= Order.INFEASIBLE)
                self._node, self.memory = None, () if order == Order.DIVERGED else memory
                return ENDINGS[order]
            self.q_kvar = node.q_kvar
            self._residuals = node.line.drift, node.error
            await self.end_trip()

    async def _gather(self) -> SweepUp:
        total = NOTHING
        for child in self.net.children:
            report = await child.receive(SweepUp)
            total = report if total is NOTHING else _join(total, report)
        return total


def _join(one: tuple[float, ...], other: tuple[float, ...]) -> SweepUp:
    """Two subtrees as one: the worst of their voltages and barriers, and the sum of all else."""
    sums = list(map(add, one, other))
    sums[WORST] = map(max, one[WORST], other[WORST])
    return tuple.__new__(SweepUp, sums)
