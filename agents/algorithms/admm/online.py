"""ADMM on line: one round of `admm-async` in each period, with the grid in the loop.

Each phase is a tree of its own, on its self impedance. In each period a bus does this:

1. Read the meter. It gives the reactive load, the drop that P and the other phases cause, and what
   those phases add to the slope of the loss.
2. Absorb the new offers, minimise, reflect, and apply the setpoint.
3. offset ← offset + κ·(measured U − own copy of U − offset), and move the limits by that offset.

A silent neighbour's last offers stand, but the flow to a silent child is taken from the meter.
A limit yields at a bounded price, so that nothing winds up while it cannot be met. Behind a
regulator that acts, the middle of its band is one more limit, which yields sooner.
"""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

from agents.algorithms.admm.asynchronous import Offer, absorb, reflect
from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.penalties import path_penalties
from agents.algorithms.admm.rounds import Belief, local_problem, minimise
from agents.algorithms.admm.schedule import OVER_RELAXATION
from agents.algorithms.admm.wiring import Sensed, Wiring, unserved_connections
from agents.controller import Action, Controller, Heard, Inbox
from agents.method import Parameter
from agents.model.site import Site
from agents.model.survey import NOMINAL_R_PU_PER_KW
from protocol.codec import wire
from protocol.local import BusData
from protocol.measurement import InverterReading, Measurement
from protocol.reach import UNMOVABLE_PU
from protocol.sums import total

# A child is silent once its newest offer is this many periods older than its offers usually are.
SILENT_PERIODS = 10
# The offset averages over this many periods for each line of the feeder's depth, or the least.
OFFSET_PERIODS_PER_LINE, LEAST_OFFSET_PERIODS = 2.2, 100
# No meter that works shows a voltage beyond these, which is then not read.
PLAUSIBLE_PU = 0.5, 1.5
FROZEN_U = 1e-4


@wire
class Reach(NamedTuple):
    """The longest path down from a line, and the ratings of all the inverters below it."""

    r: float
    x: float
    lines: int
    rating_kva: float


@wire
class Path(NamedTuple):
    """The path from the source to a bus."""

    r: float
    x: float
    lines: int
    feeder_depth: int
    reach_pu: float  # how far the inverters can move its voltage


@wire
class Offers(NamedTuple):
    """An offer for each phase of a line. Its lower end also says how the line is set up."""

    q_kvar: tuple[float, ...]
    u: tuple[float, ...]
    parent_nodes: tuple[int, ...] = ()
    rho_q: float = 0.0
    rho_u: float = 0.0


class Phase:
    """What one phase of a bus keeps from period to period."""

    def __init__(self, up: Edge) -> None:
        self.up = up
        self.down: list[Edge] = []
        self.offset = 0.0
        self.relay_offset: float | None = None
        self.beliefs: list[Belief] = []
        self.u = self.lam = self.give = 0.0


class Child:
    """The edges to one child, by its phases."""

    def __init__(self) -> None:
        self.edges: list[Edge] = []
        self.places: list[int] = []  # of the phases that feed them
        self.rho_q = 0.0
        self.least_age_s = math.inf


class AdmmOnline(Controller):
    weighs_preferences = True
    beliefs: ClassVar[tuple[type, ...]] = (Offers,)

    relaxation = Parameter(OVER_RELAXATION, "γ, for offers of the last period.", 0.01, 1.99)
    offset_speed = Parameter(1.0, "How fast the offset follows, against the usual.", 0.0, 100.0)
    band_share = Parameter(0.6, "The middle of a regulator's band that is kept to.", 0.0, 100.0)
    yield_u = Parameter(0.3, "x")
    band_yield = Parameter(0.05, "x")
    sq = Parameter(1.0, "x")
    su = Parameter(1.0, "x")

    @classmethod
    def cannot_serve(cls, buses: Sequence[BusData], parent_ids: Sequence[int]) -> Iterator[str]:
        for connection in unserved_connections(buses, parent_ids):
            yield f"admm-online runs by phase, and cannot serve the inverters behind {connection}"

    def gather(self, below: Sequence[Reach | None]) -> Reach:
        self._wiring = wiring = Wiring(self.bus, self.has_parent)
        parts, count = [each for each in below if each], max(len(wiring.nodes), 1)
        self._line = total(wiring.r) / count, abs(total(wiring.x)) / count
        self._below = Reach(
            r=self._line[0] + max((each.r for each in parts), default=0.0),
            x=self._line[1] + max((each.x for each in parts), default=0.0),
            lines=1 + max((each.lines for each in parts), default=0),
            rating_kva=self.bus.rating_kva + total(each.rating_kva for each in parts),
        )
        return self._below

    def set_up(self, above: Path | None) -> Path:
        below, wiring, (r, x) = self._below, self._wiring, self._line
        above = above or Path(0.0, 0.0, 0, below.lines, 0.0)
        lines, depth = above.lines + below.lines, max(above.feeder_depth, 1)
        path = above.r + below.r or NOMINAL_R_PU_PER_KW, above.x + below.x
        self._rho_q, self._rho_u = path_penalties(*path, lines, depth)
        self._rho_q *= self.sq
        self._rho_u *= self.su
        self._offset_periods = max(OFFSET_PERIODS_PER_LINE * depth, LEAST_OFFSET_PERIODS)
        self._root_lines = math.sqrt(lines)
        reach_pu = (0.0 if wiring.is_root else above.reach_pu) + x * below.rating_kva
        # A balanced substation has a fixed voltage and no line, so it has nothing to do.
        self._is_idle = not (self.has_parent or self.bus.phases)
        self._is_pinned = wiring.is_root or (above.lines == 1 and not self.bus.phases)
        self._is_movable = reach_pu > 10.0 * UNMOVABLE_PU
        self._phases: list[Phase] = []
        self._children = [Child() for _ in range(self.child_count)]
        self._lag = 1.0
        self._measured: Measurement | None = None
        self._u_when_read = 0.0
        self._q_kvar = [0.0] * len(wiring.inverters)
        return Path(above.r + r, above.x + x, above.lines + 1, depth, reach_pu)

    def step(self, measured: Measurement | None, inbox: Inbox) -> Action:
        is_read = self._is_read(measured)
        measured = self._measured
        if self._is_idle or not measured:
            return Action()
        wiring, sensed = self._wiring, self._wiring.sense(measured)
        if not self._phases:
            self._phases = [
                Phase(Edge(x.flow_kvar, x.u_parent, self._rho_q, self._rho_u)) for x in sensed
            ]
        self._hear_parent(inbox.parent, sensed)
        loads_kvar = self._hear_children(inbox.children, measured, sensed)
        self._minimise(measured, sensed, loads_kvar)
        kappa = self.offset_speed / (self._offset_periods * self._lag) if is_read else 0.0
        offers: dict[int, Offer] = {}
        for phase, own, node in zip(self._phases, sensed, wiring.nodes, strict=True):
            for edge, belief in zip((phase.up, *phase.down), phase.beliefs, strict=True):
                offers[id(edge)] = reflect(edge, belief, 0)
            phase.offset += kappa * (own.u - phase.u - phase.offset)
            if (relay := measured.phases[node].relay_pu) and phase.relay_offset is not None:
                phase.relay_offset += kappa * (relay[0] ** 2 - 1.0 - phase.u - phase.relay_offset)
        upward = [offers[id(phase.up)] for phase in self._phases]
        if self._is_pinned or not inbox.parent:  # any flow is welcome there
            for phase, offer in zip(self._phases, upward, strict=True):
                absorb(phase.up, offer, self.relaxation)
        set_up = tuple(wiring.parent_nodes), self._rho_q, self._rho_u
        return Action(
            self._q_kvar,
            None if self._is_pinned else _joined(upward, *set_up),
            [
                _joined([offers[id(x)] for x in child.edges]) if child.edges else None
                for child in self._children
            ],
        )

    def _is_read(self, measured: Measurement | None) -> bool:
        """Keep a plausible reading. One that stands still while the model moves is frozen."""
        if not (measured and PLAUSIBLE_PU[0] < measured.v_pu < PLAUSIBLE_PU[1]):
            return False
        u = self._phases[0].u if self._phases else 0.0
        if self._measured and measured.v_pu == self._measured.v_pu:
            self._measured = measured
            return abs(u - self._u_when_read) < FROZEN_U
        self._measured, self._u_when_read = measured, u
        return True

    def _absorb(self, edges: Sequence[Edge], heard: Heard) -> None:
        offers, lag = heard.message, heard.age_s / self.rules.period_s
        self._lag += 0.01 * (lag - self._lag)
        # Late offers overshoot, so they count for less.
        relaxation = self.relaxation if lag < 1.5 else min(self.relaxation, LATE_RELAXATION)
        for edge, q_kvar, u in zip(edges, offers.q_kvar, offers.u, strict=False):
            absorb(edge, Offer(0, q_kvar, u), relaxation)

    def _hear_parent(self, heard: Heard | None, sensed: Sequence[Sensed]) -> None:
        if self._is_pinned or not heard:
            for phase, own in zip(self._phases, sensed, strict=True):
                phase.up.u, phase.up.dual_u = own.u_parent, 0.0
        elif heard.is_new:
            self._absorb([phase.up for phase in self._phases], heard)

    def _hear_children(
        self, inbox: Sequence[Heard | None], measured: Measurement, sensed: Sequence[Sensed]
    ) -> list[float]:
        """Returns each phase's reactive load, with the flows to silent children."""
        nodes, loads_kvar = self._wiring.nodes, [each.flow_kvar for each in sensed]
        for places, inverter in zip(self._wiring.inverters, measured.inverters, strict=True):
            for place in places:
                loads_kvar[place] += inverter.q_kvar / len(places)
        for index, (child, heard) in enumerate(zip(self._children, inbox, strict=True)):
            if not heard:
                continue
            if not child.edges:
                self._meet(child, heard.message, sensed)
            child.least_age_s = min(child.least_age_s, heard.age_s)
            is_silent = heard.age_s > child.least_age_s + SILENT_PERIODS * self.rules.period_s
            for edge, place in zip(child.edges, child.places, strict=True):
                onward_kvar = measured.phases[nodes[place]].onward[index][1]
                onward_kvar /= child.places.count(place)
                loads_kvar[place] -= onward_kvar
                if is_silent or edge.rho_q == math.inf:
                    edge.q_kvar, edge.dual_kvar = onward_kvar, 0.0
                    edge.rho_q = math.inf if is_silent else child.rho_q
            if heard.is_new:
                self._absorb(child.edges, heard)
        return loads_kvar

    def _meet(self, child: Child, offers: Offers, sensed: Sequence[Sensed]) -> None:
        nodes = self._wiring.nodes
        if all(node in nodes for node in offers.parent_nodes):
            child.places, child.rho_q = list(map(nodes.index, offers.parent_nodes)), offers.rho_q
            for place in child.places:
                child.edges.append(Edge(0.0, sensed[place].u, math.inf, offers.rho_u))
                self._phases[place].down.append(child.edges[-1])

    def _minimise(
        self, measured: Measurement, sensed: Sequence[Sensed], loads_kvar: list[float]
    ) -> None:
        """An inverter on one phase is part of that phase's problem. One on several couples them."""
        wiring, q_kvar, price = self._wiring, self._q_kvar, self.bus.q_price_kw_per_kvar
        ranges = [[0.0, 0.0] for _ in sensed]
        shared = []
        for index, (places, own) in enumerate(
            zip(wiring.inverters, measured.inverters, strict=True)
        ):
            if len(places) == 1:
                ranges[places[0]][0] += own.q_min_kvar
                ranges[places[0]][1] += own.q_max_kvar
            elif places:
                shared.append((index, places, own))
                for place in places:
                    loads_kvar[place] -= q_kvar[index] / len(places)

        def solve(place: int) -> float:
            relay = measured.phases[wiring.nodes[place]].relay_pu
            return self._solve_phase(place, sensed[place], loads_kvar[place], ranges[place], relay)

        given_kvar = [solve(place) for place in range(len(sensed))]
        for index, places, own in shared:
            # Newton's step on the sum of its phases' costs, from where the last period left it.
            phases = [self._phases[place] for place in places]
            curvature = total(1.0 / max(x.give, 1e-30) for x in phases) / len(places) ** 2
            wanted = q_kvar[index] + total(x.lam for x in phases) / len(places) / curvature
            wanted = math.copysign(max(abs(wanted) - price / curvature, 0.0), wanted)
            wanted = min(max(wanted, own.q_min_kvar), own.q_max_kvar)
            for place in places:
                loads_kvar[place] -= (wanted - q_kvar[index]) / len(places)
                given_kvar[place] = solve(place)
            q_kvar[index] = wanted
        for index, (places, own) in enumerate(
            zip(wiring.inverters, measured.inverters, strict=True)
        ):
            if len(places) == 1:
                q_kvar[index] = _share(given_kvar[places[0]], ranges[places[0]], own)

    def _solve_phase(
        self,
        place: int,
        own: Sensed,
        load_kvar: float,
        q_range_kvar: Sequence[float],
        relay_pu: tuple[float, float, float] | None,
    ) -> float:
        """Step 1 of ADMM. Returns the kvar of the inverters that are on this phase alone."""
        bus, wiring, phase = self.bus, self._wiring, self._phases[place]
        site = Site(
            wiring.r[place], 2.0 * wiring.x[place], wiring.ratios[place], own.rise, load_kvar,
            q_range_kvar[0], q_range_kvar[1], bus.q_price_kw_per_kvar, bus.v_weight_kw / 2.0,
            -math.inf, math.inf,
        )  # fmt: skip
        problem = local_problem(site, phase.up, phase.down, self._is_pinned, own.slope)
        q_kvar, _, phase.beliefs = minimise(problem, phase.up, phase.down, with_voltage=True)
        phase.u = held_u = site.u_after(phase.beliefs[0].u, phase.beliefs[0].q_kvar)
        phase.give = problem.free_give
        if self._is_movable:
            if relay_pu:
                held_u = self._within_band(phase, held_u, relay_pu)
            low_u, high_u = bus.v_min_pu**2 - 1.0, bus.v_max_pu**2 - 1.0
            most = self.yield_u / self._root_lines
            held_u = _towards(held_u, low_u - phase.offset, high_u - phase.offset, most)
        if held_u != phase.u:
            problem.u_min = problem.u_max = phase.u = held_u
            q_kvar, _, phase.beliefs = minimise(problem, phase.up, phase.down, with_voltage=True)
            phase.give = problem.held_give
        phase.lam = problem.lam
        return q_kvar

    def _within_band(self, phase: Phase, u: float, relay_pu: tuple[float, float, float]) -> float:
        seen_pu, low_pu, high_pu = relay_pu
        if phase.relay_offset is None:
            phase.relay_offset = seen_pu**2 - 1.0 - u
        middle_pu, half_pu = (low_pu + high_pu) / 2.0, self.band_share * (high_pu - low_pu) / 2.0
        low_u, high_u = (
            max(middle_pu + x, 0.0) ** 2 - 1.0 - phase.relay_offset for x in (-half_pu, half_pu)
        )
        return _towards(u, low_u, high_u, self.band_yield / self._root_lines)


LATE_RELAXATION = 1.8


def _towards(u: float, low_u: float, high_u: float, most: float) -> float:
    """Move into a range, but by no more than `most`, which bounds the limit's price."""
    if u > high_u:
        return max(high_u, u - most)
    return min(low_u, u + most) if u < low_u else u


def _share(q_kvar: float, range_kvar: Sequence[float], own: InverterReading) -> float:
    """One inverter's part of what those on its phase give, which is as far into its range."""
    low_kvar, high_kvar = range_kvar
    if (low_kvar, high_kvar) == (own.q_min_kvar, own.q_max_kvar):
        return q_kvar
    share = (q_kvar - low_kvar) / (high_kvar - low_kvar) if high_kvar > low_kvar else 0.0
    return own.q_min_kvar + share * (own.q_max_kvar - own.q_min_kvar)


def _joined(offers: Sequence[Offer], *set_up: object) -> Offers:
    _, q_kvar, u = zip(*offers, strict=True) if offers else ((), (), ())
    return Offers(q_kvar, u, *set_up)  # type: ignore[arg-type]
