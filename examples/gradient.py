"""Projected gradient descent on the loss, as an example of an algorithm.

In each round the flows go up the tree and the price of reactive power comes down:

    Q = load − q + Σ Q_child          λ = λ_parent + 2r·Q          q ← clip(q + λ/s)

The step is stable if s is the rise in λ when every inverter gives up one kvar. That takes the same
pass, with the count of inverters below a line in place of its flow.
"""

from typing import ClassVar, NamedTuple

from varmesh.plugins import IterativeAlgorithm, total, wire


@wire
class GradientFlow(NamedTuple):
    q_kvar: float


@wire
class GradientPrice(NamedTuple):
    kw_per_kvar: float


class Gradient(IterativeAlgorithm):
    holds_limits = False
    beliefs: ClassVar[tuple[type, ...]] = (GradientFlow,)

    async def start(self) -> None:
        self.q_kvar = self.bus.clip(0.0)
        self._stiffness = await self._price_of(float(self.bus.headroom_kvar > 0))

    async def run_until(self, last_round: int) -> None:
        while self.net.round < last_round:
            price = await self._price_of(self.bus.q_linear_kvar - self.q_kvar)
            if self._stiffness:
                self.q_kvar = self.bus.clip(self.q_kvar + price / self._stiffness)
            await self.net.end_round()

    async def _price_of(self, drawn_kvar: float) -> float:
        net, price = self.net, 0.0
        below = await net.from_children(GradientFlow)
        flow_kvar = drawn_kvar + total(flow.q_kvar for flow in below)
        if net.parent:
            net.parent.send(GradientFlow(flow_kvar))
            above = await net.parent.receive(GradientPrice)
            price = above.kw_per_kvar + 2.0 * self.bus.r_pu_per_kw * flow_kvar
        net.to_children(GradientPrice(price))
        return price
