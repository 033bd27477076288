"""What each generator can do, and the generators of a site as one inverter."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from protocol.sums import total
from scenarios.errors import counted
from scenarios.formats.grids.network import Generator, Network
from scenarios.formats.grids.topology import Topology
from scenarios.reading import MAX_POWER, ReadOptions


class Capability(NamedTuple):
    """A controllable generator, with the rating that it states, implies or is assumed to have."""

    generator: Generator
    rating_kva: float
    is_assumed: bool = False

    @property
    def is_held(self) -> bool:
        """Nothing says what else it could give, so it keeps the reactive power that it has."""
        generator = self.generator
        limit_count = (generator.q_min_kvar is not None) + (generator.q_max_kvar is not None)
        return not self.headroom_kvar() and limit_count + bool(generator.rating_kva) < 2

    @property
    def is_pinned(self) -> bool:
        """Held away from 0, and so without the room that less real power would otherwise make."""
        return self.is_held and self.generator.q_kvar != 0.0

    def headroom_kvar(self, p_kw: float | None = None) -> float:
        p_kw = self.generator.p_kw if p_kw is None else p_kw
        return math.sqrt(max(self.rating_kva**2 - p_kw**2, 0.0))

    def q_range_kvar(self, p_kw: float | None = None) -> tuple[float, float]:
        """Its reactive limits, cut to its headroom."""
        reach = 0.0 if self.is_pinned else self.headroom_kvar(p_kw)
        low, high = self.generator.q_min_kvar, self.generator.q_max_kvar
        return (
            -reach if low is None else min(max(low, -reach), reach),
            reach if high is None else min(max(high, -reach), reach),
        )


def capabilities(generators: Sequence[Generator], reading: ReadOptions) -> list[Capability]:
    return [_capability(each, reading) for each in generators if each.controllable]


def site_limits_kvar(able: Sequence[Capability]) -> list[float | None]:
    """The lower and upper limit of a site. Those of several are summed at their present power."""
    limits = [(each.generator.q_min_kvar, each.generator.q_max_kvar) for each in able]
    if len(able) == 1 and not able[0].is_held:
        return [q and min(max(q, -MAX_POWER), MAX_POWER) for q in limits[0]]
    return [
        total(each.q_range_kvar()[side] for each in able)
        if any(pair[side] is not None for pair in limits) or any(c.is_pinned for c in able)
        else None
        for side in (0, 1)
    ]


def generators_by_site(network: Network, topology: Topology) -> dict[str, list[Generator]]:
    by_site = defaultdict(list)
    for generator in network.generators:
        if (site := topology.site_of[generator.bus]) in topology.parent_of:
            by_site[site].append(generator)
    return by_site


def generator_notes(generators: Sequence[Generator], reading: ReadOptions) -> Iterator[str]:
    able = capabilities(generators, reading)
    if count := sum(each.is_assumed for each in able):
        yield reading.rating_note(count)
    elif count := sum(each.is_held for each in able):
        yield (
            f"Held at the given reactive power: {counted(count, 'generator')} with no rating "
            "above the real power. --rating-factor assumes one."
        )
    if count := len(generators) - len(able):
        yield f"Held at the given power, as not controllable: {counted(count, 'generator')}."
    if count := sum(_widest_kvar(each.generator) > each.headroom_kvar() + 1e-6 for each in able):
        yield (
            f"The reactive limits of {counted(count, 'generator')} lie beyond what the rating "
            "leaves at the given real power, and are cut to it."
        )


def _capability(generator: Generator, reading: ReadOptions) -> Capability:
    stated_kva, p_kw = max(generator.rating_kva or 0.0, 0.0), abs(generator.p_kw)
    if not stated_kva and None not in (generator.q_min_kvar, generator.q_max_kvar):
        return Capability(generator, math.hypot(p_kw, _widest_kvar(generator)))
    # Many published grids fill the rating with a copy of the real power.
    is_rated = stated_kva > p_kw * (1.0 + 1e-9)
    is_copy = not is_rated or math.isclose(stated_kva, generator.peak_kw, rel_tol=1e-6)
    if is_copy and (assumed_kva := reading.assumed_rating_kva(generator.peak_kw)) is not None:
        return Capability(generator, assumed_kva, is_assumed=True)
    return Capability(generator, stated_kva if is_rated else p_kw)


def _widest_kvar(generator: Generator) -> float:
    return max(abs(generator.q_min_kvar or 0.0), abs(generator.q_max_kvar or 0.0))
