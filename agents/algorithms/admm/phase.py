"""One phase of a bus under `admm-online`: what it learns from its meter, and its minimisation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from agents.algorithms.admm.asynchronous import Offer, reflect
from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.rounds import Belief, local_problem, minimise
from agents.algorithms.admm.wiring import Sensed
from agents.model.site import Site


class Limits(NamedTuple):
    """What a phase keeps to. A limit pulls U by its `yield_u` at most, which bounds its price."""

    low_u: float
    high_u: float
    yield_u: float
    band_share: float
    band_yield_u: float


class Phase:
    def __init__(self, site: Site, limits: Limits, up: Edge, is_pinned: bool) -> None:
        """Of `site`, the rise, the load and the bounds are replaced in each period."""
        self._site, self._limits, self._is_pinned = site, limits, is_pinned
        self.up = up
        self.down: list[Edge] = []
        self.u = self.lam = self.u_price = self.give = 0.0  # from the latest minimisation
        self.p_price = 0.0  # the loss for each further kW that is drawn here
        self._beliefs: list[Belief] = []
        self._rise_error = 0.0
        self._relay_offset_u: float | None = None

    def learn(self, own: Sensed, gain: float, has_tap: bool) -> None:
        """Average how far the line's rise is from the record's. A tap's step counts at once."""
        self._rise_error += (1.0 if has_tap else gain) * (own.error_u - self._rise_error)
        if own.relay_pu:
            offset_u, was = own.relay_pu[0] ** 2 - 1.0 - own.u, self._relay_offset_u
            self._relay_offset_u = offset_u if was is None else was + gain * (offset_u - was)

    def minimise(self, own: Sensed, load_kvar: float, range_kvar: Sequence[float]) -> float:
        """Returns the kvar of the inverters that are on this phase alone."""
        r, g, ratio, *_, price, weight, _, _ = self._site
        up, down, rise = self.up, self.down, own.rise + self._rise_error
        low_kvar, high_kvar = range_kvar
        site = Site(
            r, g, ratio, rise, load_kvar, low_kvar, high_kvar, price, weight, -math.inf, math.inf
        )
        problem = local_problem(site, up, down, self._is_pinned, own.slope)
        q_kvar, _, beliefs = minimise(problem, up, down, True)
        free_u = site.u_after(beliefs[0].u, beliefs[0].q_kvar)
        self.u, self.give = self._limited(free_u, own), problem.free_give
        if self.u != free_u:
            problem.u_min = problem.u_max = self.u
            q_kvar, _, beliefs = minimise(problem, up, down, True)
            self.give = problem.held_give
        self.lam, self.u_price, self._beliefs = problem.lam, problem.m, beliefs
        return q_kvar

    def offers(self) -> list[Offer]:
        """For the edge up, and then for each one down."""
        edges = (self.up, *self.down)
        return [reflect(edge, own, 0) for edge, own in zip(edges, self._beliefs, strict=True)]

    def _limited(self, u: float, own: Sensed) -> float:
        low_u, high_u, yield_u, band_share, band_yield_u = self._limits
        if own.relay_pu and self._relay_offset_u is not None:
            _, low_pu, high_pu = own.relay_pu
            middle_pu, half_pu = (low_pu + high_pu) / 2.0, band_share * (high_pu - low_pu) / 2.0
            ends_u = (max(middle_pu + x, 0.0) ** 2 - 1.0 for x in (-half_pu, half_pu))
            lowest_u, highest_u = (each - self._relay_offset_u for each in ends_u)
            u = _towards(u, lowest_u, highest_u, band_yield_u)
        offset_u = own.held_u - own.u
        return _towards(u, low_u - offset_u, high_u - offset_u, yield_u)


def _towards(u: float, low_u: float, high_u: float, most: float) -> float:
    """Move into a range, but by no more than `most`."""
    if u > high_u:
        return max(high_u, u - most)
    return min(low_u, u + most) if u < low_u else u
