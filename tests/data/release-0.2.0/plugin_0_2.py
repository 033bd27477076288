"""Algorithms written against release 0.2.0, which between them use all of `varmesh.plugins`."""

from operator import add
from typing import ClassVar, NamedTuple

from varmesh.plugins import (
    Algorithm,
    BusData,
    Channel,
    IterativeAlgorithm,
    Neighbourhood,
    Residual,
    Rules,
    Site,
    Status,
    wire,
)

# What each bus saw in each solve, for a program that runs the agents in its own process.
SEEN: dict[str, list] = {}


@wire
class PinnedFlow(NamedTuple):
    q_kvar: float


@wire
class PinnedPrice(NamedTuple):
    kw_per_kvar: float


@wire
class PinnedCensus(NamedTuple):
    buses: int
    load_kvar: float
    headroom_kvar: float


@wire
class PinnedGreeting(NamedTuple):
    name: str
    range_kvar: tuple[float, float]
    is_leaf: bool


def note(algorithm, **seen):
    SEEN.setdefault(algorithm.bus.name, []).append(seen)


class Descent(IterativeAlgorithm):
    """Projected gradient descent on the loss."""

    holds_limits = False
    beliefs: ClassVar[tuple[type, ...]] = (PinnedFlow,)

    async def start(self):
        self.own = self.site()
        assert isinstance(self.own, Site)
        self.q_kvar, self.moved_kvar = self.bus.clip(0.0), 0.0
        self.stiffness = await self.price_of(float(self.own.q_high_kvar > self.own.q_low_kvar))

    async def run_until(self, last_round):
        while self.net.round < last_round:
            price = await self.price_of(self.own.load_kvar - self.q_kvar)
            if self.stiffness:
                q_kvar = self.bus.clip(self.q_kvar + price / self.stiffness)
                self.q_kvar, self.moved_kvar = q_kvar, abs(q_kvar - self.q_kvar)
            await self.net.end_round()

    async def price_of(self, flow_kvar):
        net, price = self.net, 0.0
        for below in await net.from_children(PinnedFlow):
            flow_kvar += below.q_kvar
        if net.parent:
            net.parent.send(PinnedFlow(flow_kvar))
            above = await net.parent.receive(PinnedPrice)
            price = above.kw_per_kvar + 2.0 * self.own.r * flow_kvar
        net.to_children(PinnedPrice(price))
        return price

    def residuals(self):
        return self.moved_kvar, 0.0

    def residual_terms(self):
        return (*super().residual_terms(), Residual(residual_sq=0.0, size_sq=1.0))

    async def has_diverged(self):
        return await super().has_diverged()

    def on_end(self):
        site = self.site()
        note(
            self,
            site=site._asdict(),
            unpacked=list(site),
            survey=self.survey,
            u_after=site.u_after(0.01, 200.0),
            cost_kw=site.cost_kw(50.0, 200.0, -0.02),
            terms=self.residual_terms(),
            ended=self.net.round,
        )


class Share(Algorithm):
    """Every inverter covers the feeder's reactive load in proportion to its headroom."""

    optimises = False
    models = ("lindistflow", "distflow")

    def __init__(self, bus, rules, net, memory):
        super().__init__(bus, rules, net, memory)
        assert isinstance(bus, BusData) and isinstance(rules, Rules)
        assert isinstance(net, Neighbourhood)
        assert all(isinstance(channel, Channel) for channel in net.channels)
        self.solves = 0

    async def solve(self):
        bus, net = self.bus, self.net
        self.solves += 1
        own = PinnedCensus(1, bus.q_linear_kvar, bus.headroom_kvar)
        below = await net.gather(own, lambda a, b: PinnedCensus(*map(add, a, b)))
        whole = await net.broadcast(PinnedCensus, lambda: below)
        greeting = PinnedGreeting(bus.name, bus.q_range_kvar, not net.children)
        heard = await net.swap([greeting] * len(net.channels))
        for channel in net.channels:
            channel.send(PinnedFlow(bus.q_load_kvar), reliable=False)
        await net.pause(0.01)
        latest = [[each.take_latest(PinnedFlow) for _ in range(2)] for each in net.channels]
        self.q_kvar = bus.clip(whole.load_kvar * bus.headroom_kvar / whole.headroom_kvar)
        await net.end_round()
        note(
            self,
            bus=bus,
            less=bus.curtailed_by(40.0).q_range_kvar,
            clipped=[bus.clip(-1e4), bus.clip(1e4), bus.clip_curtailment(1e4)],
            replaced=bus._replace(headroom_kvar=1.0).q_range_kvar,
            rules=self.rules,
            polish_at=self.rules.polish_round(),
            parent_id=net.parent and net.parent.bus_id,
            child_ids=[child.bus_id for child in net.children],
            channel_ids=[channel.bus_id for channel in net.channels],
            counts=[net.round, net.last_round, self.solves],
            census=[below, whole],
            heard=heard,
            latest=latest,
            own=[self.setpoint_kvar, self.curtailed_kw, self.shares, self.memory],
        )
        return Status.CONVERGED

    def remember(self):
        return (self.q_kvar, 2.0)


class Shed(Algorithm):
    """Every inverter gives up a fifth of its real power, and absorbs what it then can."""

    optimises = False
    models = ("distflow",)
    curtails = True
    has_soft_limits = True
    weighs_preferences = True
    synchronous = True

    @property
    def setpoint_kvar(self):
        return self.bus.curtailed_by(self.curtailed_kw).q_range_kvar[0]

    async def solve(self):
        if self.rules.curtail:
            self.curtailed_kw = self.bus.clip_curtailment(0.2 * self.bus.p_pv_kw)
        await self.net.end_round()
        note(self, bus=self.bus, rules=self.rules)
        return Status.CONVERGED
