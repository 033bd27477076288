"""ADMM without the barrier: relaxed ADMM (Bastianello and others, arXiv 1901.09252).

A bus keeps one target t = z − y for each shared variable, and no multiplier that its neighbour
would have to mirror. So a lost message does no lasting harm. In each round it does this:

1. Minimise as in `admm`, with the penalty ρ/2·(x − t)² on each copy x.
2. Offer each neighbour 2x − t, and wait for one period.
3. For each new offer that has come:     t ← t + γ/2·(offer − t)

When every offer arrives within its period, these are the rounds of `admm`.
"""

from typing import ClassVar, NamedTuple

from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.rounds import SHARED_OPTIONS, Admm, Belief, local_problem, minimise
from agents.model.neighbourhood import Channel
from protocol.codec import wire

# Well under the number of envelopes that a channel queues.
MOST_UNREAD = 64


@wire
class Offer(NamedTuple):
    round: int
    q_kvar: float
    u: float


def reflect(edge: Edge, own: Belief, round_number: int) -> Offer:
    """Step 2. The edge takes the copies as its shared values, and keeps its targets."""
    edge.dual_kvar += own.q_kvar - edge.q_kvar
    edge.dual_u += own.u - edge.u
    edge.q_kvar, edge.u = own.q_kvar, own.u
    return Offer(round_number, own.q_kvar + edge.dual_kvar, own.u + edge.dual_u)


def absorb(edge: Edge, offer: Offer, relaxation: float) -> None:
    """Step 3."""
    edge.dual_kvar -= 0.5 * relaxation * (offer.q_kvar - edge.q_kvar + edge.dual_kvar)
    edge.dual_u -= 0.5 * relaxation * (offer.u - edge.u + edge.dual_u)


class Exchange:
    """The offers to and from one neighbour, from one pass along the tree to the next.

    Offers may be lost, but every few rounds one is also sent reliably. A bus that would get too
    far ahead sleeps until such a one arrives, so it sends nothing and cannot wait for ever.
    """

    def __init__(self, channel: Channel, first_round: int, staleness_rounds: int) -> None:
        self._channel = channel
        self._staleness_rounds = staleness_rounds
        self._spacing = max(1, staleness_rounds // 2)
        self._heard_round = first_round
        self._next_reliable_round = (first_round // self._spacing + 1) * self._spacing

    def send(self, offer: Offer) -> None:
        self._channel.send(offer, reliable=False)
        if offer.round % self._spacing == 0:
            self._channel.send(offer)

    async def newest(self, own_round: int) -> Offer | None:
        """An offer that is newer than any before it, if one has come or must be waited for."""
        before = self._heard_round
        offer = self._channel.take_latest(Offer)
        if offer:
            self._heard_round = max(before, offer.round)
        while (
            self._heard_round < own_round - self._staleness_rounds
            or self._next_reliable_round < own_round - MOST_UNREAD * self._spacing
        ):
            reliable = await self._receive()
            if reliable.round > self._heard_round:
                offer, self._heard_round = reliable, reliable.round
        return offer if self._heard_round > before else None

    async def close(self, last_round: int) -> None:
        """Clear the way for the pass's messages."""
        while self._next_reliable_round <= last_round:
            await self._receive()

    async def _receive(self) -> Offer:
        self._next_reliable_round += self._spacing
        return await self._channel.receive(Offer)


class AdmmAsync(Admm):
    """Each bus counts its own rounds. All wait for a test once they have reached its round."""

    synchronous = False
    beliefs: ClassVar[tuple[type, ...]] = (Offer,)
    takes_options = (*SHARED_OPTIONS, "rho_u", "staleness", "period_ms")

    _apart = _moved = (0.0, 0.0)

    def changes(self) -> tuple[float, float, float, float]:
        return *self._apart, *self._moved

    async def run_rounds(self, last_round: int) -> None:
        net, rules = self.net, self.rules
        exchanges = [Exchange(each, net.round, rules.staleness_rounds) for each in net.channels]
        while net.round < last_round:
            offers = self._make_offers() if net.parent else self._idle_offers()
            for exchange, offer in zip(exchanges, offers, strict=False):
                exchange.send(offer)
            await net.end_round()
            await net.pause(rules.period_s)
            heard = [await exchange.newest(net.round) for exchange in exchanges]
            if net.parent:
                self._take_offers(offers, heard)
        for exchange in exchanges:
            await exchange.close(last_round)

    def _make_offers(self) -> list[Offer]:
        up, down = self.edges[0], [self.dead_end] if self.dead_end else self.edges[1:]
        pinned = self.survey.own.above.from_substation
        problem = local_problem(self.site(), up, down, pinned)
        self.q_kvar, self.at_limit, beliefs = minimise(problem, up, down, self.with_voltage)
        self._moved = beliefs[0].q_kvar - up.q_kvar, beliefs[0].u - up.u
        pairs = zip([up, *down], beliefs, strict=True)
        return [reflect(edge, own, self.net.round + 1) for edge, own in pairs]

    def _idle_offers(self) -> list[Offer]:
        return [Offer(self.net.round + 1, 0.0, edge.u) for edge in self.edges]

    def _take_offers(self, own: list[Offer], heard: list[Offer | None]) -> None:
        up = self.edges[0]
        if self.survey.own.above.from_substation:
            heard[0] = own[0]
        if heard[0]:
            _, offered_kvar, offered_u = heard[0]
            self._apart = (
                up.q_kvar - up.dual_kvar - offered_kvar,
                up.u - up.dual_u - offered_u,
            )
        for edge, offer in zip(self.edges, heard, strict=True):
            if offer:
                absorb(edge, offer, self.relaxation)
        if self.dead_end:
            absorb(self.dead_end, own[-1]._replace(q_kvar=-own[-1].q_kvar), self.relaxation)
