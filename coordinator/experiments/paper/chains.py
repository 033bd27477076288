"""The paper's three iterations on arrays, for runs that are too long for one agent per bus.

Many runs lie end to end in one array, with an entry for each bus but the substations. Only the
paper's kind of feeder is covered: a chain without taps, weights or prices. The updates are the
agents' own functions.
"""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.penalties import per_paper_unit
from agents.algorithms.admm.schedule import ROUNDS_WITHOUT_VOLTAGE
from agents.algorithms.dual_ascent import ascend
from agents.model.site import Site, site_of
from coordinator.runtime.arrays.forest import NO_ROW, Forest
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
    up, down = _starting_edges(chains, method.init, rho_q)
    rows = np.arange(len(rho_q))
    forest = Forest(chains.site, up, down, rows, chains.from_child(rows, NO_ROW))
    with_voltage = method.algorithm == "admm" and method.init != "nov-first"
    for ended_round in count(1):
        forest.run_round(with_voltage, relaxation=1.0)
        yield forest.q_kvar
        if method == ("admm", "nov-first") and ended_round == ROUNDS_WITHOUT_VOLTAGE:
            down.u = chains.voltages_u(chains.flows_kvar(forest.q_kvar))
            up.u, with_voltage = chains.from_parent(down.u, 0.0), True


def _starting_edges(chains: Chains, init: str, rho_q: PerBus) -> tuple[Edge, Edge]:
    """Each bus's end of the line from its parent, and of the line to its child."""
    flow_kvar = chains.flows_kvar(chains.clip(chains.site.load_kvar) if init == "local" else 0.0)
    if init == "zero":
        flow_kvar = np.zeros_like(flow_kvar)
    u = chains.voltages_u(flow_kvar)
    rho_u = rho_q * (100.0 * chains.v_nom_kv**2) ** 2  # the paper counts U in kV² × 100
    duals: PerBus = np.zeros((4, len(u)))
    return (
        Edge(flow_kvar, chains.from_parent(u, 0.0), rho_q, rho_u, *duals[:2]),
        Edge(chains.from_child(flow_kvar, 0.0), u, rho_q, rho_u, *duals[2:]),
    )
