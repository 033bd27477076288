"""Runs a tree's rounds in its agents' place, and leaves them as their own rounds would have.

Each agent waits where it would begin some rounds. Once all do, their state goes into a `Forest`,
and comes back whenever they would have sampled it. Passes along the tree stay with the agents.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import fields
from functools import partial
from operator import attrgetter
from types import coroutine
from typing import cast

import numpy as np

from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.rounds import Admm, Belief
from agents.model.site import Site
from agents.runtime.agent import Agent
from agents.runtime.host import Host
from coordinator.runtime.arrays.forest import NO_ROW, Forest, Many
from protocol.codec import Pair, naming_bytes, payload_bytes
from protocol.frames import MIN_FRAME_BYTES
from protocol.local import NO_PARENT

_values_of = attrgetter(*(each.name for each in fields(Edge)))
_BELIEF = Belief(0.0, 0.0)
# A pair's frame holds a count of hops, which from each of these on takes one more byte.
_LONGER_FROM_HOPS = np.array([2**7, 2**8, 2**16, 2**16])


def stand_ins(host: Host) -> list["StandIn"]:
    """One for each tree of this host, which holds the whole feeder."""
    specs, made = {spec.bus_id: spec for spec in host.spec.agents}, []
    for root in specs.values():
        if root.parent_id == NO_PARENT and root.child_ids:
            tree = [root]
            for spec in tree:
                tree += (specs[child_id] for child_id in spec.child_ids)
            # A walk by levels keeps each bus's children together, and in their order.
            rows = {spec.bus_id: row for row, spec in enumerate(tree)}
            agents = [cast(Agent, host.agents[spec.bus_id]) for spec in tree]
            made.append(StandIn(host, agents, [rows[spec.parent_id] for spec in tree[1:]]))
    return made


class StandIn:
    def __init__(self, host: Host, agents: Sequence[Agent], parents: Sequence[int]) -> None:
        """The substation comes first, and `parents` has the place of every other's parent."""
        self._host, self._agents, self._parents = host, agents, np.array(parents)
        self._buses = [cast(Admm, agent.algorithm) for agent in agents[1:]]
        self._ups: list[Edge] = []  # the buses' own, in the order of the arrays
        self._downs: list[Edge] = []
        self._waiting = 0
        self._work: Iterator[int] | None = None
        for agent in agents:
            agent.net.run_on_arrays = cast(Many, partial(self._wait, agent))

    def step_aside(self) -> None:
        for agent in self._agents:
            agent.net.run_on_arrays = None

    @property
    def is_busy(self) -> bool:
        return self._work is not None

    def advance(self) -> int:
        """Run to the next sampled round. Returns the agent steps that this is worth."""
        with np.errstate(all="ignore"):
            return next(self._work, 0) if self._work else 0

    @coroutine
    def _wait(self, agent: Agent, last_round: int) -> Generator[None, None, None]:
        if agent.net.round >= last_round:
            return
        self._waiting += 1
        if self._waiting == len(self._agents):
            self._work = self._run(last_round)
        try:
            while agent.net.round < last_round:
                yield
        except GeneratorExit:  # the solve is abandoned
            self._waiting, self._work = 0, None
            raise

    def _run(self, last_round: int) -> Iterator[int]:
        buses, nets = self._buses, [agent.net for agent in self._agents]
        root, first, forest = nets[0], buses[0], self._gather()
        traffic = _Traffic(self._agents, self._parents, root.round)
        try:
            for number in range(root.round + 1, last_round + 1):
                adapts = number in first.update_rounds[:1]
                is_seen = adapts or number >= root.quiet_until_round or number == last_round
                before = _listed(forest.up.q_kvar, forest.up.u) if is_seen else []
                forest.run_round(first.with_voltage, first.relaxation)
                traffic.add_round()
                if not is_seen:
                    continue
                self._hand_back(forest, before)
                for net, hops in zip(nets, traffic.hops.tolist(), strict=True):
                    net.skip_to(number, hops)
                if adapts:
                    for bus in buses:
                        bus.adapt_penalties()
                    forest = self._gather()
                if number < last_round:
                    yield len(nets)
        finally:
            traffic.book()
        self._waiting, self._work = 0, None
        self._host.wake(self._agents)

    def _hand_back(self, forest: Forest, before: list[list[float]]) -> None:
        """`before` are the shared values of the lines up, before the latest round."""
        own, heard = (map(Belief, *_listed(x.q_kvar, x.u)) for x in forest.last_swap)
        swaps = zip(own, heard, *before, strict=True)
        answers = _listed(forest.q_kvar, np.broadcast_to(forest.at_limit, len(self._buses)))
        for bus, q_kvar, at_limit, swap in zip(self._buses, *answers, swaps, strict=True):
            bus.q_kvar, bus.at_limit, bus.last_swap = q_kvar, at_limit, swap
        for edges, state in (self._ups, forest.up), (self._downs, forest.down):
            columns = _listed(state.q_kvar, state.u, state.dual_kvar, state.dual_u)
            for edge, q_kvar, u, dual_kvar, dual_u in zip(edges, *columns, strict=True):
                edge.q_kvar, edge.u, edge.dual_kvar, edge.dual_u = q_kvar, u, dual_kvar, dual_u

    def _gather(self) -> Forest:
        buses = self._buses
        fed = np.flatnonzero(self._parents)
        ends = [row for row, bus in enumerate(buses) if bus.dead_end]
        self._ups = ups = [bus.edges[0] for bus in buses]
        self._downs = downs = [edge for bus in buses for edge in bus.edges[1:]]
        downs += [bus.dead_end for bus in buses if bus.dead_end]
        up, down = (
            Edge(*_columns(list(map(_values_of, x)), len(fields(Edge)))) for x in (ups, downs)
        )
        return Forest(
            Site(*_columns([bus.site() for bus in buses], len(Site._fields))),
            up,
            down,
            owners=np.array([*self._parents[fed] - 1, *ends], np.intp),
            fed=np.array([*fed, *[NO_ROW] * len(ends)], np.intp),
        )


class _Traffic:
    """The hops, frames and bytes of some rounds, in which neighbours take turns to send pairs."""

    def __init__(self, agents: Sequence[Agent], parents: Many, first: int) -> None:
        self._agents, self._parents = agents, parents
        self._first = self._round = first
        self.hops = np.array([agent.net.hops for agent in agents])
        depths = np.array([cast(Admm, agent.algorithm).survey.here.depth for agent in agents])
        # By the parity of the rounds ended: who holds its beliefs back. The substation never does.
        self._holders = [np.flatnonzero((depths % 2 == x) & (depths > 0)) for x in (0, 1)]
        self._pairs, self._hops_bytes = np.zeros((2, len(agents)), int)

    def add_round(self) -> None:
        hops, parents, sent = self.hops, self._parents, self.hops + 1
        if self._round > self._first:
            pairing = self._holders[(self._round - 1) % 2]
            self._pairs[pairing] += 1
            self._hops_bytes[pairing] += _LONGER_FROM_HOPS.searchsorted(sent[pairing], "right")
        np.maximum(hops[1:], sent[parents], out=hops[1:])
        np.maximum.at(hops, parents, sent[1:])
        self._round += 1

    def book(self) -> None:
        rounds = self._round - self._first
        payload, singles = rounds * payload_bytes(_BELIEF), rounds - 2 * self._pairs
        sizes = singles * (MIN_FRAME_BYTES + naming_bytes(_BELIEF)) + payload + self._hops_bytes
        sizes += self._pairs * (MIN_FRAME_BYTES + naming_bytes(Pair(_BELIEF, _BELIEF, 0)))
        counts = _listed(singles + self._pairs, sizes)
        for agent, count, size in zip(self._agents, *counts, strict=True):
            for channel in agent.net.channels:
                channel.observer.stood_in_for(count, size, payload)


def _columns(rows: Sequence[Sequence[float]], width: int) -> Many:
    return np.array(rows, float).reshape(-1, width).T.copy()


def _listed(*arrays: Many) -> list[list[Many]]:
    return [each.tolist() for each in arrays]
