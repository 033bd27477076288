"""Sums and rankings over a tree, by messages whose size does not grow with it."""

from typing import NamedTuple

from agents.model.neighbourhood import Neighbourhood
from protocol.codec import wire
from protocol.sums import total

BISECTIONS = 24


@wire
class Tally(NamedTuple):
    total: float


@wire
class Bid(NamedTuple):
    """Compared as a tuple."""

    standing: bool
    first_score: float
    second_score: float


@wire
class Election(NamedTuple):
    anyone_stood: bool
    won: bool  # on the way down: the winner is in this subtree


async def elect(net: Neighbourhood, own: Bid) -> Election:
    """Find the one highest bid. A tie goes to the bus that is furthest from the substation."""
    bids = [*await net.from_children(Bid), own]
    best = max(range(len(bids)), key=bids.__getitem__)
    result = Election(bids[best].standing, bids[best].standing)
    if net.parent:
        net.parent.send(bids[best])
        result = await net.parent.receive(Election)
    for index, child in enumerate(net.children):
        child.send(result._replace(won=result.won and index == best))
    return result._replace(won=result.won and best == len(net.children))


async def tree_sum(net: Neighbourhood, own: float) -> float:
    subtree = await net.gather(Tally(float(own)), lambda a, b: Tally(a.total + b.total))
    return (await net.broadcast(Tally, lambda: subtree)).total


async def path_sum(net: Neighbourhood, own: float) -> float:
    so_far = own + ((await net.parent.receive(Tally)).total if net.parent else 0.0)
    net.to_children(Tally(so_far))
    return so_far


async def among_highest(net: Neighbourhood, score: float, ceiling: float, places: int) -> bool:
    """Whether this bus has one of the highest positive scores, which all lie below `ceiling`."""
    low, high, above = 0.0, ceiling, 0.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        count = await tree_sum(net, score > middle)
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
        net.parent.send(Tally(total(below) + float(wants)))
        places = (await net.parent.receive(Tally)).total
    for child, wanted in zip(net.children, below, strict=True):
        child.send(Tally(min(wanted, places)))
        places -= min(wanted, places)
    return wants and places > 0
