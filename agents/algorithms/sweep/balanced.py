"""The block of a bus on a balanced feeder: its load and inverter, its limits, and its line."""

import math
from collections.abc import Sequence

from agents.algorithms.sweep import tuning
from agents.algorithms.sweep.block import Block, Margin, Numbers, kva_of
from agents.algorithms.sweep.inverter import Inverter
from agents.algorithms.sweep.line import FeedingLine, Response
from protocol.local import CURRENT_WEIGHT, BusData, RatedEnd, Rules


class SubstationBlock(Block):
    """It holds its voltage, and power costs nothing there, so it has no unknowns."""

    def __init__(self, bus: BusData) -> None:
        self._v_sq = bus.v_set_pu**2

    def stake_kw(self, subtree_kva: float) -> float:
        return 0.0

    def hold(self, v_min_pu: float, v_max_pu: float) -> None:
        pass

    def recall(self, memory: Numbers) -> bool:
        return True

    def start(self, above: Numbers, warm: bool) -> Numbers:
        return 0.0, 0.0, self._v_sq

    def linearise(self, below: Sequence[Numbers]) -> Sequence[float]:
        return ()

    def factorise(
        self, prices: Sequence[float], stiffness: Sequence[float], damping: float
    ) -> Numbers:
        return ()

    def reduce(self, below: Sequence[Numbers], aims: Sequence[float]) -> Numbers:
        return ()

    def substitute(self, above: Numbers) -> tuple[Numbers, Sequence[float]]:
        return (0.0, 0.0, 0.0), ()

    def move(self, length: float) -> None:
        pass

    def setpoints(self) -> Sequence[tuple[float, float]]:
        return ()

    def remember(self) -> Numbers:
        return ()


class CurrentLimit:
    """A limit on the current at one end of the line, equation (10) of docs/internals/sweep.md.

    Its price is a toll on what the line delivers, so it stands between the bus and the line.
    """

    def __init__(self, line: FeedingLine, rating_kva: float, end: RatedEnd) -> None:
        # The share of the margin that is used is by_ell·ℓ + by_p·p + by_q·q + by_v·v.
        unit = CURRENT_WEIGHT / (end.share * rating_kva) ** 2
        own = end.p_kw**2 + end.q_kvar**2
        self.by_ell = unit * (
            1.0 + 2.0 * (end.p_kw * line.r + end.q_kvar * line.x) + own * line.z_sq
        )
        self._by_p = 2.0 * unit * (end.p_kw + own * line.r)
        self._by_q = 2.0 * unit * (end.q_kvar + own * line.x)
        self._by_v = unit * own
        self.price = self.stiffness = 0.0

    def linearise(self, p: float, q: float, v: float) -> float:
        """Returns the margin."""
        sigma_p, sigma_q, by_ell = p / v, q / v, self.by_ell
        self.slope = slope_p, slope_q, slope_v = (
            2.0 * by_ell * sigma_p + self._by_p,
            2.0 * by_ell * sigma_q + self._by_q,
            self._by_v - by_ell * (sigma_p * sigma_p + sigma_q * sigma_q),
        )
        self._flow = p, q
        # The current is homogeneous in p, q and v, so it equals its own tangent.
        return CURRENT_WEIGHT - (slope_p * p + slope_q * q + slope_v * v)

    def eliminate(self, below: Response, aim: float) -> Response:
        p, q, m, a_pp, a_pq, a_qq, b_p, b_q, c = below
        (slope_p, slope_q, slope_v), stiffness = self.slope, self.stiffness
        yield_p, yield_q = a_pp * slope_p + a_pq * slope_q, a_pq * slope_p + a_qq * slope_q
        give, by_v = slope_p * yield_p + slope_q * yield_q, slope_p * b_p + slope_q * b_q + slope_v
        self.pivot = pivot = 1.0 + stiffness * give
        rise = slope_p * (p - self._flow[0]) + slope_q * (q - self._flow[1])
        extra, firm = aim - self.price, stiffness / pivot
        self._factors = yield_p, yield_q, by_v, rise, give, extra
        d_price, across = (extra + stiffness * rise) / pivot, firm * (a_pp * a_qq - a_pq * a_pq)
        return (
            p - yield_p * d_price,
            q - yield_q * d_price,
            m + slope_v * self.price + by_v * d_price,
            a_pp / pivot + across * slope_q * slope_q,
            a_pq / pivot - across * slope_p * slope_q,
            a_qq / pivot + across * slope_p * slope_p,
            b_p - firm * yield_p * by_v,
            b_q - firm * yield_q * by_v,
            c + firm * by_v * by_v,
        )

    def substitute(self, d_pi: float, d_lam: float, d_v: float) -> tuple[float, float]:
        """The change in the margin and in the price, from the step on the line's side."""
        yield_p, yield_q, by_v, rise, give, extra = self._factors
        rise += by_v * d_v - yield_p * d_pi - yield_q * d_lam
        # Each is divided by the pivot. Finding one from the other would cancel all its digits.
        return (give * extra - rise) / self.pivot, (extra + self.stiffness * rise) / self.pivot


class BalancedBlock(Block):
    """The margins are the inverter's, then the lower and upper voltage's, then the currents'.

    The Schur complement is the `Response` less its first three numbers, which are the right-hand
    side. The present P and Q go with it.
    """

    def __init__(self, bus: BusData, rules: Rules, linear: bool = False) -> None:
        """If `linear`, the model is LinDistFlow, and only the lower voltage limit can bind."""
        self._line = line = FeedingLine(bus, lossy=not linear, convex=False)
        self._inverter = inverter = Inverter(bus, rules)
        self.hold(bus.v_min_pu, bus.v_max_pu)
        rating_kva = bus.s_max_kva if rules.hold_ratings and not linear else None
        ends = bus.rated_ends or (RatedEnd(),)
        self._currents = [CurrentLimit(line, rating_kva, end) for end in ends] if rating_kva else []
        self.margins = [Margin(bus.rating_kva)] * inverter.margin_count
        self.margins += [Margin()] * (2 + len(self._currents))
        self.rating_kva = bus.rating_kva if inverter.margin_count else 0.0
        self.size_kva = kva_of(bus.p_linear_kw + bus.p_pv_kw, bus.q_linear_kvar) + bus.rating_kva
        self._v_weight_kw, self._no_load_kw = bus.v_weight_kw, bus.p_no_load_kw
        # The prices at the bus. The line's own are these less the current limits' tolls.
        self._pi = self._lam = self._m = 0.0

    def stake_kw(self, subtree_kva: float) -> float:
        return (
            abs(self._line.r) * subtree_kva**2
            + self._v_weight_kw * (tuning.LIMIT_GAP_SQ / 2.0) ** 2
            + self._inverter.stake_kw
        )

    def hold(self, v_min_pu: float, v_max_pu: float) -> None:
        self._v_limits_sq = v_min_pu**2, v_max_pu**2 if self._line.lossy else tuning.HIGHEST_V_SQ

    def recall(self, memory: Numbers) -> bool:
        if len(memory) != 7 or not tuning.LOWEST_WARM_V_SQ < memory[0] < tuning.HIGHEST_V_SQ:
            return False
        self._line.v, self._pi, self._lam, self._m, curtailed_kw, q_kvar, spent_kvar = memory
        self._inverter.go_to(self._inverter.available_kw - curtailed_kw, q_kvar, spent_kvar)
        return True

    def remember(self) -> Numbers:
        inverter = self._inverter
        own = inverter.available_kw - inverter.p, inverter.q, inverter.spent
        return self._line.v, self._pi, self._lam, self._m, *own

    def start(self, above: Numbers, warm: bool) -> Numbers:
        line = self._line
        line.parent_pi, line.parent_lam, line.parent_v = above
        if not warm:
            line.v, self._pi, self._lam, self._m = line.ratio * line.parent_v, 0.0, 0.0, 0.0
            self._inverter.go_to_start()
        return self._pi, self._lam, line.v

    def linearise(self, below: Sequence[Numbers]) -> Sequence[float]:
        line, inverter, v = self._line, self._inverter, self._line.v
        line.pi, line.lam = self._pi, self._lam
        p, q, m, b_p, b_q, c = line.load()
        p, q = p + inverter.available_kw - inverter.p, q - inverter.q
        self._own = p, q, m
        a_pp = a_pq = a_qq = 0.0
        for part in below:
            a_pp, a_pq, a_qq = a_pp + part[0], a_pq + part[1], a_qq + part[2]
            b_p, b_q, c, p, q = b_p + part[3], b_q + part[4], c + part[5], p + part[6], q + part[7]
        self._below, self._flow = (a_pp, a_pq, a_qq, b_p, b_q, c), (p, q)
        low_sq, high_sq = self._v_limits_sq
        currents = [limit.linearise(p, q, v) for limit in self._currents]
        return [*inverter.margins(), v - low_sq, high_sq - v, *currents]

    def factorise(
        self, prices: Sequence[float], stiffness: Sequence[float], damping: float
    ) -> Numbers:
        line, inverter, at = self._line, self._inverter, self._inverter.margin_count
        inverter.factorise(prices, stiffness, damping)
        a_pp, a_pq, a_qq, b_p, b_q, c = self._below
        own_pp, own_pq, own_qq = inverter.compliance
        c += stiffness[at] + stiffness[at + 1]
        self._matrix = a_pp + own_pp, a_pq + own_pq, a_qq + own_qq, b_p, b_q, c

        line.pi, line.lam, line.m, toll = self._pi, self._lam, self._m, 0.0
        for index, limit in enumerate(self._currents, start=at + 2):
            limit.price, limit.stiffness = price, _ = prices[index], stiffness[index]
            line.pi -= price * limit.slope[0]
            line.lam -= price * limit.slope[1]
            line.m += price * limit.slope[2]
            toll += price * limit.by_ell
        line.linearise(*self._flow)
        line.curvature += 2.0 * toll / line.v

        response = self._eliminate(*self._flow, self._m, prices)
        self.mismatch_pu = abs(line.miss_sq)
        self.negative_eigenvalues = line.negative_eigenvalues()
        self.negative_eigenvalues -= sum(limit.pivot < 0.0 for limit in self._currents)
        return response[3:] + line.present[:2]

    def reduce(self, below: Sequence[Numbers], aims: Sequence[float]) -> Numbers:
        (p, q, m), at = self._own, self._inverter.margin_count
        for part in below:
            p, q, m = p + part[0], q + part[1], m + part[2]
        d_p, d_q = self._inverter.answer(self._pi, self._lam, aims)
        return self._eliminate(p - d_p, q - d_q, m - aims[at] + aims[at + 1], aims)[:3]

    def _eliminate(self, p: float, q: float, m: float, aims: Sequence[float]) -> Response:
        response: Response = (p, q, m, *self._matrix)
        for index, limit in enumerate(self._currents, start=self._inverter.margin_count + 2):
            response = limit.eliminate(response, aims[index])
        return self._line.eliminate(response)

    def substitute(self, above: Numbers) -> tuple[Numbers, Sequence[float]]:
        d_pi, d_lam, d_v, d_m = self._line.substitute(*above)
        currents = []
        for limit in reversed(self._currents):
            d_margin, d_price = limit.substitute(d_pi, d_lam, d_v)
            slope_p, slope_q, slope_v = limit.slope
            d_pi, d_lam = d_pi + slope_p * d_price, d_lam + slope_q * d_price
            d_m -= slope_v * d_price
            currents.append(d_margin)
        d_margins = [*self._inverter.substitute(d_pi, d_lam), d_v, -d_v, *reversed(currents)]
        self._step = d_pi, d_lam, d_v, d_m, *above
        self.moved_kva = self._inverter.moved_kva
        longest_sq = tuning.LONGEST_V_STEP * self._line.v if self._line.lossy else math.inf
        self.longest_step = longest_sq / abs(d_v) if abs(d_v) > longest_sq else 1.0
        return (d_pi, d_lam, d_v), d_margins

    def move(self, length: float) -> None:
        line = self._line
        d_pi, d_lam, d_v, d_m, parent_d_pi, parent_d_lam, parent_d_v = self._step
        self._pi += length * d_pi
        self._lam += length * d_lam
        self._m += length * d_m
        line.v += length * d_v
        line.parent_pi += length * parent_d_pi
        line.parent_lam += length * parent_d_lam
        line.parent_v += length * parent_d_v
        self._inverter.move(length)

    def costs_kw(self) -> tuple[float, float]:
        line, (p, q) = self._line, self._flow
        loss_kw = line.r * (p * p + q * q) / line.v
        own_kw = self._no_load_kw * line.v + self._v_weight_kw * (0.5 * (line.v - 1.0)) ** 2
        return loss_kw + own_kw + self._inverter.cost_kw, loss_kw

    def setpoints(self) -> Sequence[tuple[float, float]]:
        return (self._inverter.setpoint(),)
