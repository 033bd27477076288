"""Mistakes that the author of an algorithm makes, and some odd algorithms that make none."""

import asyncio
import math
import sys
from typing import NamedTuple

from varmesh.plugins import Algorithm, IterativeAlgorithm, Status, wire


@wire
class Ask(NamedTuple):
    x: float


@wire
class Tell(NamedTuple):
    x: float


@wire
class Many(NamedTuple):
    values: tuple[float, ...]


class Unmarked(NamedTuple):
    x: float


class Deadlock(Algorithm):
    async def solve(self):
        for channel in self.net.channels:
            await channel.receive(Ask)
        return Status.CONVERGED


class WrongKind(Algorithm):
    async def solve(self):
        self.net.to_children(Tell(1.0))
        if self.net.parent:
            await self.net.parent.receive(Ask)
        return Status.CONVERGED


class NotANumber(IterativeAlgorithm):
    async def run_until(self, last_round):
        while self.net.round < last_round:
            self.q_kvar = float("nan")
            await self.net.end_round()


class NoStatus(Algorithm):
    async def solve(self):
        await self.net.end_round()


class Healthy(Algorithm):
    """Twelve rounds of a pass up and down. A subclass does something else in bus 2's fifth."""

    optimises = False

    async def solve(self):
        net = self.net
        while net.round < 12:
            if (self.bus.name, net.round) == ("2", 4) and (status := await self.slip()):
                return status
            total = await net.gather(Ask(1.0), lambda a, b: Ask(a.x + b.x))
            await net.broadcast(Tell, lambda total=total: Tell(total.x))
            await net.end_round()
        return Status.CONVERGED

    async def slip(self):
        pass


class SendsNan(Healthy):
    """In bus 2's fifth round it has no value to tell."""

    async def solve(self):
        net = self.net
        while net.round < 12:
            own = Ask(math.nan if (self.bus.name, net.round) == ("2", 4) else 1.0)
            self.use(await net.gather(own, lambda a, b: Ask(a.x + b.x)))
            await net.end_round()
        return Status.CONVERGED

    def use(self, total):
        pass


class UsesNan(SendsNan):
    def use(self, total):
        self.q_kvar = total.x if self.bus.name == "1" else 0.0


class Dawdles(Healthy):
    async def slip(self):
        await self.net.pause(2.0)


class LateDeadlock(Healthy):
    async def slip(self):
        await self.net.parent.receive(Tell)


class LeavesEarly(Healthy):
    async def slip(self):
        return Status.CONVERGED


class ExtraRound(Healthy):
    async def slip(self):
        await self.net.end_round()


class NoSuchNeighbour(Healthy):
    async def slip(self):
        await self.net.children[0].receive(Ask)


class Exits(Healthy):
    async def slip(self):
        sys.exit(3)


class Sleeps(Healthy):
    async def slip(self):
        await asyncio.sleep(0)


class Floods(Healthy):
    async def slip(self):
        for _ in range(300):
            self.net.parent.send(Ask(1.0))


def sets(name, value):
    class Sets(Healthy):
        async def slip(self):
            setattr(self, name, value)

    return Sets


def sends(message):
    class Sends(Healthy):
        async def slip(self):
            self.net.parent.send(message)

    return Sends


def returns(value):
    class Returns(Algorithm):
        async def solve(self):
            return value

    return Returns


class NotAsync(Algorithm):
    def solve(self):
        return Status.CONVERGED


class Generator(IterativeAlgorithm):
    def run_until(self, last_round):
        yield self.net.end_round()


class BadStart(Healthy):
    def __init__(self):
        pass


class BadResiduals(Healthy):
    def residuals(self):
        return 1.0


class BadMemory(Healthy):
    def remember(self):
        return {"q": 1.0}


class NoRounds(IterativeAlgorithm):
    async def run_until(self, last_round):
        pass


class EndlessRound(IterativeAlgorithm):
    async def run_until(self, last_round):
        while self.net.round < last_round:
            await self.net.swap([Ask(1.0)] * len(self.net.channels))


class NoticesDivergence(NotANumber):
    async def has_diverged(self):
        return math.isnan(self.q_kvar)


class LeavesUnread(IterativeAlgorithm):
    async def run_until(self, last_round):
        while self.net.round < last_round:
            self.net.to_children(Tell(math.inf))
            await self.net.end_round()
