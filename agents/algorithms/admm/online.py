"""ADMM on line: one round of `admm-async` in each period, with the grid in the loop.

Each phase is a tree of its own, on its self impedance. In each period a bus does this:

1. Read the meter. It gives the reactive load, the drop that P and the other phases cause, and what
   those phases add to the slope of the loss.
2. Learn its own line:     error ← error + gain·(measured rise − rise on record − error)
3. Absorb the new offers, minimise, reflect, and apply the setpoint. A phase's kvar also move the
   other phases' voltages, which it counts at the prices that those had a period before.

Step 2 compares the meter with the record, and never with ADMM's own copies. So it closes no second
loop around the rounds, which would ring as soon as offers are late.

A silent neighbour's last offers stand. But the flow to a silent child is taken from the meter, and
the voltage of a silent parent moves until the bus's own copy agrees with its meter.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, repeat
from typing import ClassVar, NamedTuple

from agents.algorithms.admm.asynchronous import Offer, absorb
from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.penalties import path_penalties
from agents.algorithms.admm.phase import Limits, Phase
from agents.algorithms.admm.schedule import OVER_RELAXATION
from agents.algorithms.admm.wiring import Sensed, Wiring, unserved_connections
from agents.controller import Action, Controller, Heard, Inbox
from agents.method import Parameter
from agents.model.plausible import GAP_IMPEDANCES, MOST_DOUBT_SQ, is_absurd
from agents.model.site import Site
from agents.model.survey import NOMINAL_R_PU_PER_KW
from protocol.codec import wire
from protocol.local import BusData
from protocol.measurement import InverterReading, Measurement
from protocol.sums import total

# A neighbour is silent once its newest offer is this many periods older than its quickest was.
SILENT_PERIODS = 10
# The noise of all meters on a path adds up, so a deep feeder averages over more periods.
PERIODS_PER_LINE, LEAST_PERIODS = 3.0, 100
# How much faster than that a silent parent's voltage follows, and a noisy one at the root.
SILENT_PARENT_SPEED, NOISY_ROOT_SPEED = 4.0, 5.0
# Against ADMM's own ρ_U. More follows a cloud more closely, and twice as much rings on late offers.
VOLTAGE_FACTOR = 1.5
# How far a limit and a regulator's band may pull U on a path of one line. Being bounded, neither
# winds up while it cannot be met, and the band gives way to the load over a day.
YIELD_U, BAND_YIELD_U = 0.3, 0.01
# A voltage that the inverters can move by less has no limits, which could only wind up.
LEAST_REACH_PU = 1e-3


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
    is_fixed: bool = False  # that of a balanced substation


@wire
class Offers(NamedTuple):
    """An offer for each phase of a line. Its lower end also says how the line is set up."""

    q_kvar: tuple[float, ...]
    u: tuple[float, ...]
    parent_nodes: tuple[int, ...] = ()
    rho_q: float = 0.0
    rho_u: float = 0.0
    # Going down on three phases: the loss for each further kW, which a delta inverter moves.
    p_prices: tuple[float, ...] = ()


class Neighbour:
    """The edges to one neighbour, and the phases that they end at."""

    def __init__(self) -> None:
        self.edges: list[Edge] = []
        self.places: list[tuple[int, int]] = []  # of a child's: the phase, and the offer there
        self.rho_q = 0.0
        self.flow_kvar = 0.0  # the mean of both ends' offers, which honest ends share at all times
        self._least_age_s = math.inf

    def is_silent(self, heard: Heard, period_s: float) -> bool:
        if heard.age_s < self._least_age_s:
            self._least_age_s = heard.age_s
        return heard.age_s > self._least_age_s + SILENT_PERIODS * period_s

    def offers_from(
        self, by_phase: Sequence[Sequence[Offer]], p_prices: Sequence[float]
    ) -> Offers | None:
        if not self.places:
            return None
        _, q_kvar, u = zip(*[by_phase[place][index] for place, index in self.places], strict=True)
        if not p_prices:
            return Offers(q_kvar, u)
        return Offers(q_kvar, u, p_prices=tuple(p_prices[place] for place, _ in self.places))

    def absorb(self, offers: Offers, relaxation: float) -> None:
        both_kvar = 0.0
        for edge, q_kvar, u in zip(self.edges, offers.q_kvar, offers.u, strict=False):
            both_kvar += edge.q_kvar + edge.dual_kvar + q_kvar
            absorb(edge, Offer(0, q_kvar, u), relaxation)
        self.flow_kvar = both_kvar / 2.0


class AdmmOnline(Controller):
    weighs_preferences = True
    beliefs: ClassVar[tuple[type, ...]] = (Offers,)

    relaxation = Parameter(OVER_RELAXATION, "γ, the over-relaxation.", 0.01, 1.99)
    learning = Parameter(1.0, "How fast a line's error is learnt; 0 trusts the record.", 0.0, 20.0)
    band_share = Parameter(0.6, "The middle of a regulator's band that is kept to.", 0.0, 100.0)

    @classmethod
    def cannot_serve(cls, buses: Sequence[BusData], parent_ids: Sequence[int]) -> Iterator[str]:
        for connection in unserved_connections(buses, parent_ids):
            yield f"admm-online runs by phase, and cannot serve the inverters behind {connection}"

    def gather(self, below: Sequence[Reach | None]) -> Reach:
        self._wiring = wiring = Wiring(self.bus, self.has_parent)
        parts, count = [each for each in below if each], max(len(wiring.nodes), 1)
        self._line = total(wiring.r) / count, total(wiring.x_all) / count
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
        rho_q, rho_u = path_penalties(*path, lines, depth)
        self._penalties = rho_q, VOLTAGE_FACTOR * rho_u
        self._gain = 1.0 / max(PERIODS_PER_LINE * depth, LEAST_PERIODS)
        reach_pu = (0.0 if wiring.is_root else above.reach_pu) + x * below.rating_kva
        yielding = 1.0 / math.sqrt(lines) if reach_pu > LEAST_REACH_PU else 0.0
        limits_u = self.bus.v_min_pu**2 - 1.0, self.bus.v_max_pu**2 - 1.0
        self._limits = Limits(
            *limits_u,
            YIELD_U * yielding,
            self.band_share,
            BAND_YIELD_U * yielding,
        )
        # A balanced substation has a fixed voltage and no line, so its children are the roots.
        self._is_idle = not (self.has_parent or self.bus.phases)
        self._is_pinned = wiring.is_root or above.is_fixed
        self._phases: list[Phase] = []
        self._parent, self._children = Neighbour(), [Neighbour() for _ in range(self.child_count)]
        self._believed: tuple[Measurement, list[Sensed]] | None = None
        self._q_kvar = [0.0] * len(wiring.inverters)
        return Path(above.r + r, above.x + x, above.lines + 1, depth, reach_pu, self._is_idle)

    def step(self, measured: Measurement | None, inbox: Inbox) -> Action:
        is_read = not self._is_idle and self._read(measured)
        if not self._believed:
            return Action()
        measured, sensed = self._believed
        phases = self._phases or self._make_phases(sensed)
        for phase, own in zip(phases, sensed, strict=True):
            phase.learn(own, self.learning * self._gain, has_tap=_has_tap(measured))
        heard = None if self._is_pinned else inbox.parent
        self._hear_parent(heard, sensed, is_read)
        if len(phases) > 1:
            sensed = [_with_others(own, phases) for own in sensed]
        self._minimise(measured, sensed, self._hear_children(inbox.children, measured, sensed))
        offers = [phase.offers() for phase in phases]
        for phase, own_offers in zip(phases, offers, strict=True) if not heard else ():
            # With nobody above, any flow is welcome, and the voltage's target stays.
            welcome = own_offers[0]._replace(u=phase.up.u - phase.up.dual_u)
            absorb(phase.up, welcome, self.relaxation)
        _, q_kvar, u = zip(*(each[0] for each in offers), strict=True)
        upward = Offers(q_kvar, u, self._wiring.parent_nodes, *self._penalties)
        p_prices = [phase.p_price for phase in phases] if self.bus.phases else ()
        downward = [child.offers_from(offers, p_prices) for child in self._children]
        return Action(self._q_kvar, None if self._is_pinned else upward, downward)

    def line_flows_kvar(self) -> Sequence[float]:
        return [each.flow_kvar for each in [self._parent] * self.has_parent + self._children]

    def _read(self, measured: Measurement | None) -> bool:
        """Whether the meter is believed. Otherwise its last good reading stands."""
        if not measured:
            return False
        sensed = self._wiring.sense(measured)
        for own, ratio in zip(sensed, self._wiring.ratios, strict=True):
            doubt_u = GAP_IMPEDANCES * own.drop_u + MOST_DOUBT_SQ * (ratio != 1.0)
            # A regulator may have gone through its whole range since the record was made.
            gap_u = 0.0 if _has_tap(measured) else own.error_u
            if is_absurd(measured.v_pu, gap_u, doubt_u, self.rules.noise_pu):
                return False
        self._believed = measured, sensed
        return True

    def _make_phases(self, sensed: Sequence[Sensed]) -> list[Phase]:
        bus, wiring = self.bus, self._wiring
        for r, x, ratio, own in zip(wiring.r, wiring.x, wiring.ratios, sensed, strict=True):
            preferences = bus.q_price_kw_per_kvar, bus.v_weight_kw / 2.0
            site = Site(r, 2.0 * x, ratio, 0.0, 0.0, 0.0, 0.0, *preferences, 0.0, 0.0)
            self._parent.edges.append(up := Edge(own.flow_kvar, own.u_parent, *self._penalties))
            self._phases.append(Phase(site, self._limits, up, self._is_pinned))
        return self._phases

    def _hear_parent(self, heard: Heard | None, sensed: Sequence[Sensed], is_read: bool) -> None:
        pairs = zip(self._phases, sensed, strict=True)
        if self._is_pinned:
            gain = NOISY_ROOT_SPEED * self._gain if self.rules.noise_pu else 1.0
            for phase, own in pairs:
                phase.up.u += gain * (own.u_parent - phase.up.u)
        elif is_read and (not heard or self._parent.is_silent(heard, self.rules.period_s)):
            for phase, own in pairs:
                phase.up.dual_u -= SILENT_PARENT_SPEED * self._gain * (own.u - phase.u)
        if heard and heard.is_new:
            self._parent.absorb(heard.message, self.relaxation)
        if self.bus.phases:
            above = heard.message.p_prices if heard else ()
            for phase, own, price in zip(
                self._phases, sensed, chain(above, repeat(0.0)), strict=False
            ):
                phase.p_price = price + own.p_slope

    def _hear_children(
        self, inbox: Sequence[Heard | None], measured: Measurement, sensed: Sequence[Sensed]
    ) -> list[float]:
        """Returns each phase's reactive load, with the flows to children that were never heard."""
        nodes, loads_kvar = self._wiring.nodes, [each.flow_kvar for each in sensed]
        for places, inverter in zip(self._wiring.inverters, measured.inverters, strict=True):
            for place in places:
                loads_kvar[place] += inverter.q_kvar / len(places)
        for index, (child, heard) in enumerate(zip(self._children, inbox, strict=True)):
            if not heard:
                continue
            if not child.edges:
                self._meet(child, heard.message, sensed)
            is_silent = child.is_silent(heard, self.rules.period_s)
            for edge, (place, _) in zip(child.edges, child.places, strict=True):
                onward_kvar = measured.phases[nodes[place]].onward[index][1]
                if len(child.places) > 1:  # a centre tap hangs twice from one phase
                    onward_kvar /= sum(place == other for other, _ in child.places)
                loads_kvar[place] -= onward_kvar
                if is_silent or edge.rho_q == math.inf:
                    edge.q_kvar, edge.dual_kvar = onward_kvar, 0.0
                    edge.rho_q = math.inf if is_silent else child.rho_q
            if heard.is_new:
                child.absorb(heard.message, self.relaxation)
        return loads_kvar

    def _meet(self, child: Neighbour, offers: Offers, sensed: Sequence[Sensed]) -> None:
        nodes, child.rho_q = self._wiring.nodes, offers.rho_q
        if all(node in nodes for node in offers.parent_nodes):
            for place in map(nodes.index, offers.parent_nodes):
                down = self._phases[place].down
                down.append(Edge(0.0, sensed[place].u, math.inf, offers.rho_u))
                child.edges.append(down[-1])
                child.places.append((place, len(down)))

    def _minimise(
        self, measured: Measurement, sensed: Sequence[Sensed], loads_kvar: list[float]
    ) -> None:
        """An inverter on one phase is part of that phase's problem. One on several couples them."""
        phases, q_kvar = self._phases, self._q_kvar
        inverters = list(enumerate(zip(self._wiring.inverters, measured.inverters, strict=True)))
        ranges = [[0.0, 0.0] for _ in sensed]
        for index, (places, own) in inverters:
            if len(places) == 1:
                ranges[places[0]][0] += own.q_min_kvar
                ranges[places[0]][1] += own.q_max_kvar
            for place in places if len(places) > 1 else ():
                loads_kvar[place] -= q_kvar[index] / len(places)
        given_kvar = list(map(Phase.minimise, phases, sensed, loads_kvar, ranges))
        for index, (places, _) in (each for each in inverters if len(each[1][0]) > 1):
            moved_kvar = self._newton_step(index, [phases[i] for i in places], measured)
            q_kvar[index] += moved_kvar
            for i in places:
                loads_kvar[i] -= moved_kvar / len(places)
                given_kvar[i] = phases[i].minimise(sensed[i], loads_kvar[i], ranges[i])
        for index, (places, own) in inverters:
            if len(places) == 1:
                q_kvar[index] = _share(given_kvar[places[0]], ranges[places[0]], own)

    def _newton_step(self, index: int, phases: Sequence[Phase], measured: Measurement) -> float:
        """How far an inverter on several phases moves, by the sum of their costs."""
        curvature = total(1.0 / max(each.give, 1e-30) for each in phases) / len(phases) ** 2
        q_kvar, own = self._q_kvar[index], measured.inverters[index]
        shares = zip(phases, self._wiring.real_shares(index, measured), strict=True)
        gain_kw = total(each.lam / len(phases) + each.p_price * kw for each, kw in shares)
        wanted = q_kvar + gain_kw / curvature
        size_kvar = max(abs(wanted) - self.bus.q_price_kw_per_kvar / curvature, 0.0)
        return min(max(math.copysign(size_kvar, wanted), own.q_min_kvar), own.q_max_kvar) - q_kvar


def _with_others(own: Sensed, phases: Sequence[Phase]) -> Sensed:
    """Add what a kvar on this phase is worth to the others' voltages, at their latest prices."""
    worth_kw = total(x.u_price * drop_u for x, drop_u in zip(phases, own.mutual_u, strict=False))
    return own._replace(slope=own.slope - worth_kw)


def _has_tap(measured: Measurement) -> bool:
    return bool(measured.positions) and any(x.startswith("tap:") for x, _ in measured.positions)


def _share(q_kvar: float, range_kvar: Sequence[float], own: InverterReading) -> float:
    """One inverter's part of what those on its phase give, which is as far into its range."""
    low_kvar, high_kvar = range_kvar
    if (low_kvar, high_kvar) == (own.q_min_kvar, own.q_max_kvar):
        return q_kvar
    share = (q_kvar - low_kvar) / (high_kvar - low_kvar) if high_kvar > low_kvar else 0.0
    return own.q_min_kvar + share * (own.q_max_kvar - own.q_min_kvar)
