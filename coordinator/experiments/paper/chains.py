"""The paper's three iterations on arrays, for runs that are too long for one agent per bus.

Many runs lie end to end in one array, with an entry for each bus but the substations. Only the
paper's kind of feeder is covered: a chain without taps, weights or prices. The updates are the
agents' own functions, except for ADMM's minimisation, where masks have to replace the branches.
"""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import astuple

from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.penalties import per_paper_unit
from agents.algorithms.admm.rounds import (
    Belief,
    average,
    update_multipliers,
)
from agents.algorithms.admm.schedule import ROUNDS_WITHOUT_VOLTAGE
from agents.algorithms.dual_ascent import ascend
from agents.model.site import Site, site_of
from scenarios.feeder import Feeder
from scenarios.powerflow import linear_flow
from scenarios.tree import Vector

# A vector that goes where the agents' code has one float.
PerBus = Any


class Chains:
    def __init__(self, feeders: Sequence[Feeder]) -> None:
        sites = []
        for feeder in feeders:
            if feeder.parent_ids[1:] != tuple(range(len(feeder) - 1)):
                raise ValueError(f"{feeder.name} is not a chain in the order of its rows")
            flows_kw = linear_flow(feeder, [0.0] * len(feeder)).p_kw
            sites += list(map(site_of, feeder.local_data, flows_kw))[1:]
        self.site = Site(*np.array(sites).T.copy())
        self.lengths = np.array([feeder.line_count for feeder in feeders])
        self.last = self.lengths.cumsum() - 1
        self.first = self.last + 1 - self.lengths
        self.v_nom_kv = self.spread([feeder.local_data[0].v_nom_kv for feeder in feeders])

    def spread(self, per_chain: Sequence[float]) -> PerBus:
        return np.repeat(per_chain, self.lengths)

    def means(self, values: Vector) -> Vector:
        means: Vector = np.add.reduceat(values, self.first) / self.lengths
        return means

    def from_parent(self, values: PerBus, at_first: PerBus) -> PerBus:
        heard = np.empty_like(values)
        heard[1:], heard[self.first] = values[:-1], at_first
        return heard

    def from_child(self, values: PerBus, at_last: PerBus) -> PerBus:
        heard = np.empty_like(values)
        heard[:-1], heard[self.last] = values[1:], at_last
        return heard

    def flows_kvar(self, q_kvar: PerBus) -> PerBus:
        parts = np.split(self.site.load_kvar - q_kvar, self.first[1:])
        return np.concatenate([part[::-1].cumsum()[::-1] for part in parts])

    def voltages_u(self, flows_kvar: PerBus) -> PerBus:
        parts = np.split(self.site.rise - self.site.g * flows_kvar, self.first[1:])
        return np.concatenate([part.cumsum() for part in parts])

    def clip(self, q_kvar: PerBus) -> PerBus:
        return np.minimum(np.maximum(q_kvar, self.site.q_low_kvar), self.site.q_high_kvar)


class Method(NamedTuple):
    """As `varmesh run --paper-settings` with `--algorithm` and `--init`."""

    algorithm: str
    init: str = "zero"

    @property
    def step_symbol(self) -> str:
        return "α" if self.algorithm == "dual-ascent" else "ρ"


def setpoints(chains: Chains, method: Method, steps: Sequence[float]) -> Iterator[Vector]:
    """The setpoints after each round, without end. `steps` has each chain's α or ρ, in 1/V₀²."""
    step = chains.spread(steps) * per_paper_unit(chains.v_nom_kv)
    if method.algorithm == "dual-ascent":
        return _dual_ascent(chains, step)
    return _admm(chains, method, step)


def _dual_ascent(chains: Chains, alpha: PerBus) -> Iterator[Vector]:
    site = chains.site
    give = 0.5 / site.r
    high: PerBus = np.zeros_like(give)
    low = high
    while True:
        price = high - low
        flow_kvar = give * (price - chains.from_parent(price, 0.0))
        q_kvar = site.load_kvar - flow_kvar + chains.from_child(flow_kvar, 0.0)
        high = ascend(high, q_kvar - site.q_high_kvar, alpha)
        low = ascend(low, site.q_low_kvar - q_kvar, alpha)
        yield q_kvar


def _admm(chains: Chains, method: Method, rho_q: PerBus) -> Iterator[Vector]:
    first, last = chains.first, chains.last
    up, down = _starting_edges(chains, method.init, rho_q)
    minimise = _Minimiser(chains, up.rho_q, up.rho_u)
    with_voltage = method.algorithm == "admm" and method.init != "nov-first"
    for ended_round in count(1):
        q_kvar, to_parent, to_child = minimise(up, down, with_voltage)
        # The substation agrees to anything, and the dead end answers so that its flow is zero.
        from_parent = Belief(
            *map(chains.from_parent, astuple(to_child), astuple(_at(to_parent, first)))
        )
        dead_end = _at(to_child, last)
        from_child = Belief(
            *map(chains.from_child, astuple(to_parent), (-dead_end.q_kvar, dead_end.u))
        )
        for edge, own, heard in ((up, to_parent, from_parent), (down, to_child, from_child)):
            average(edge, own, heard, 1.0)
            update_multipliers(edge, own, heard, 1.0)
        yield q_kvar
        if method == ("admm", "nov-first") and ended_round == ROUNDS_WITHOUT_VOLTAGE:
            down.u = chains.voltages_u(chains.flows_kvar(q_kvar))
            up.u, with_voltage = chains.from_parent(down.u, 0.0), True


def _at(belief: Any, places: PerBus) -> Belief:
    return Belief(belief.q_kvar[places], belief.u[places])


def _starting_edges(chains: Chains, init: str, rho_q: PerBus) -> tuple[Edge, Edge]:
    """Each bus's end of the line from its parent, and of the line to its child."""
    flow_kvar = chains.flows_kvar(chains.clip(chains.site.load_kvar) if init == "local" else 0.0)
    if init == "zero":
        flow_kvar = np.zeros_like(flow_kvar)
    u = chains.voltages_u(flow_kvar)
    rho_u = rho_q * (100.0 * chains.v_nom_kv**2) ** 2  # the paper counts U in kV² × 100
    return (
        Edge(flow_kvar, chains.from_parent(u, 0.0), rho_q, rho_u),
        Edge(chains.from_child(flow_kvar, 0.0), u, rho_q, rho_u),
    )


class _Minimiser:
    """Step 1, by the equations and with the names of `admm.local_step`."""

    def __init__(self, chains: Chains, rho_q: PerBus, rho_u: PerBus) -> None:
        self._chains, self._child_give = chains, 1.0 / rho_q
        self._give = give = 1.0 / (rho_q + 2.0 * chains.site.r)
        self._rest_share, self._coupling = rho_q * give, chains.site.g * give
        self._parent_give = 1.0 / rho_u
        self._parent_give[chains.first] = 0.0
        self._u_give = self._parent_give + chains.site.g * self._coupling
        self._free_stiffness = 1.0 / (1.0 / rho_u + self._u_give)

    def __call__(self, up: Edge, down: Edge, with_voltage: bool) -> tuple[Vector, Belief, Belief]:
        site = self._chains.site
        rest_kvar = self._rest_share * (up.q_kvar - up.dual_kvar)
        child_kvar = down.q_kvar - down.dual_kvar
        demand_kvar = site.load_kvar + child_kvar - rest_kvar
        u_parent, u = up.u - up.dual_u, down.u - down.dual_u
        if with_voltage:
            rest_u = u_parent + site.rise - site.g * rest_kvar
            q_kvar, lam, m, free_u = self._pull(demand_kvar, rest_u, u, self._free_stiffness)
            u = np.minimum(np.maximum(free_u, site.u_min), site.u_max)
            if (held := u != free_u).any():
                at_limit = self._pull(demand_kvar, rest_u, u, 1.0 / self._u_give)
                for free, bound in zip((q_kvar, lam, m), at_limit, strict=False):
                    np.copyto(free, bound, where=held)
            rest_kvar = rest_kvar + self._coupling * m
            u_parent = u_parent - self._parent_give * m
        else:
            q_kvar = self._chains.clip(demand_kvar)
            lam = (demand_kvar - q_kvar) / (self._child_give + self._give)
        to_parent = Belief(rest_kvar + self._give * lam, u_parent)
        return q_kvar, to_parent, Belief(child_kvar - self._child_give * lam, u)

    def _pull(
        self, demand_kvar: PerBus, rest_u: PerBus, aim_u: PerBus, stiffness: PerBus
    ) -> tuple[PerBus, PerBus, PerBus, PerBus]:
        """q, λ, m and U, where m = stiffness · (U without m − `aim_u`)."""
        coupling = self._coupling
        rest_m, yielding = stiffness * (rest_u - aim_u), stiffness * coupling
        demand_kvar = demand_kvar - coupling * rest_m
        q_kvar = self._chains.clip(demand_kvar)
        lam = (demand_kvar - q_kvar) / (self._child_give + self._give - coupling * yielding)
        m = rest_m - yielding * lam
        return q_kvar, lam, m, rest_u - coupling * lam - self._u_give * m
