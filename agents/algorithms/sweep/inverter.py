"""An inverter that may choose its real power too, as a part of the balanced bus's block."""

import math
from collections.abc import Sequence
from itertools import combinations

from agents.algorithms.sweep import tuning
from protocol.local import BusData, Rules
from protocol.sums import total
from protocol.three_phase import PvSystem


class Inverter:
    """It gives p and q, which earn the prices π and λ at its bus.

    Its margins are, in this order and where they apply: the bounds of p, those of q, two that let
    those of q fall with p, the circle p² + q² ≤ rating², and two that hold `spent` ≥ |q| where |q|
    has a price.

    A PV system may give no kvar at all below some real power. That range is not convex, so the
    falling bounds stand in for it. An inverter that ends there with some kvar `asks_too_much`, and
    the next attempt has it without any.
    """

    def __init__(self, bus: BusData, rules: Rules, pv: PvSystem | None = None) -> None:
        self.rating_kva = rating = bus.rating_kva
        self.available_kw = most_kw = bus.p_pv_kw
        self.curtail_price = rules.curtail_price if bus.curtail_price is None else bus.curtail_price
        self.q_price = bus.q_price_kw_per_kvar
        curtails = rules.curtail and tuning.has_room(0.0, min(most_kw, rating))
        self.q_low, self.q_high = (bus.curtailed_by(most_kw) if curtails else bus).q_range_kvar
        self.q_free = tuning.has_room(self.q_low, self.q_high)
        least_kvar = max(self.q_low, -self.q_high, 0.0)
        if curtails and least_kvar:
            most_kw = min(most_kw, self._rest_of_rating(least_kvar))
        self.p_free = curtails and most_kw > tuning.NARROWEST_RANGE * rating
        self.p_high = most_kw
        self.has_circle = self.p_free and self.q_free
        self.has_corner = self.q_free and self.q_price > 0.0

        # Each straight bound reads (by_p·p + by_q·q − level) / rating ≥ 0.
        self._bounds: list[tuple[float, float, float]] = []
        if self.p_free:
            self._bounds += [(1.0, 0.0, 0.0), (-1.0, 0.0, -most_kw)]
        if self.q_free:
            self._bounds += [
                (0.0, sign, sign * end)
                for sign, end in ((1.0, self.q_low), (-1.0, self.q_high))
                if not (self.has_circle and sign * end <= -rating)
            ]
        self._pv = pv if self.has_circle and pv and (pv.no_kvar_kw or pv.full_kvar_kw) else None
        if self._pv:
            knee_kw = min(max(self._pv.no_kvar_kw, self._pv.full_kvar_kw), self.available_kw)
            ends = ((1.0, -self.q_low), (-1.0, self.q_high))
            self._bounds += [(end / knee_kw, sign, 0.0) for sign, end in ends if end > 0.0]
        self.margin_count = len(self._bounds) + self.has_circle + 2 * self.has_corner
        self.go_to_start()
        self.compliance = 0.0, 0.0, 0.0  # a_pp, a_pq and a_qq
        self._corner: Sequence[float] = ()
        self._answer = 0.0, 0.0
        self._pull_spent = self._d_p = self._d_q = self._d_spent = 0.0

    @property
    def stake_kw(self) -> float:
        """Roughly, what its prices can add to the objective."""
        curtailing_kw = tuning.CURTAILED_SHARE * self.curtail_price * self.p_high * self.p_free
        return self.q_price * self.rating_kva * bool(self.margin_count) + curtailing_kw

    @property
    def cost_kw(self) -> float:
        """What its prices add to the objective at the present point."""
        return self.q_price * abs(self.q) + self.curtail_price * (self.p_high - self.p)

    def go_to_start(self) -> None:
        self.go_to(tuning.FIRST_OUTPUT * self.p_high, (self.q_low + self.q_high) / 2.0)

    def go_to(self, p_kw: float, q_kvar: float, spent_kvar: float = math.inf) -> None:
        self.p = min(max(p_kw, 0.0), self.p_high) if self.p_free else self.p_high
        self.q = min(max(q_kvar, self.q_low), self.q_high)
        self.spent = max(min(spent_kvar, self.rating_kva), abs(self.q))

    def margins(self) -> list[float]:
        p, q, rating = self.p, self.q, self.rating_kva
        margins = [(by_p * p + by_q * q - level) / rating for by_p, by_q, level in self._bounds]
        if self.has_circle:
            margins.append(0.5 - 0.5 * (p * p + q * q) / (rating * rating))
        if self.has_corner:
            margins += (self.spent - q) / rating, (self.spent + q) / rating
        return margins

    def factorise(
        self, prices: Sequence[float], stiffness: Sequence[float], damping: float
    ) -> None:
        """Invert the curvature in p and q, which gives how they answer a change in the prices."""
        if not self.margin_count:
            return
        rating = self.rating_kva
        by_pp = by_qq = damping * rating
        if self._pv:
            self._factorise_slanted(prices, stiffness, by_pp)
            return
        for (by_p, _, _), each in zip(self._bounds, stiffness, strict=False):
            if by_p:
                by_pp += each
            else:
                by_qq += each
        if self.has_corner:
            self._corner = above, below = stiffness[self.margin_count - 2 : self.margin_count]
            by_qq += 4.0 * above * below / (above + below)
        if not self.has_circle:
            a_pp = rating * rating / by_pp if self.p_free else 0.0
            self.compliance = a_pp, 0.0, rating * rating / by_qq if self.q_free else 0.0
            return
        price, circle = prices[len(self._bounds)], stiffness[len(self._bounds)]
        by_pp, by_qq, p, q = by_pp + price, by_qq + price, self.p / rating, self.q / rating
        # Written as a sum of positive terms, so that a stiff circle cancels no digits.
        unit = rating * rating / (by_pp * by_qq + circle * (by_pp * q * q + by_qq * p * p))
        self.compliance = (
            unit * (by_qq + circle * q * q), -unit * circle * p * q, unit * (by_pp + circle * p * p)
        )  # fmt: skip

    def _factorise_slanted(
        self, prices: Sequence[float], stiffness: Sequence[float], damping_kw: float
    ) -> None:
        """The same for bounds in any direction, again as sums of positive terms."""
        rating, count = self.rating_kva, len(self._bounds)
        even = damping_kw + prices[count]
        springs = [(a, b, each) for (a, b, _), each in zip(self._bounds, stiffness, strict=False)]
        springs += (1.0, 0.0, even), (0.0, 1.0, even)
        springs.append((self.p / rating, self.q / rating, stiffness[count]))
        if self.has_corner:
            self._corner = above, below = stiffness[count + 1 : count + 3]
            springs.append((0.0, 1.0, 4.0 * above * below / (above + below)))
        pairs = combinations(springs, 2)
        unit = (
            rating * rating / total(s * t * (a * d - b * c) ** 2 for (a, b, s), (c, d, t) in pairs)
        )
        self.compliance = (
            unit * total(s * b * b for _, b, s in springs),
            -unit * total(s * a * b for a, b, s in springs),
            unit * total(s * a * a for a, _, s in springs),
        )

    def answer(self, pi: float, lam: float, aims: Sequence[float]) -> tuple[float, float]:
        """The change in p and q if the prices at the bus stay as they are."""
        if not self.margin_count:
            return 0.0, 0.0
        rating = self.rating_kva
        pull_p, pull_q = pi + self.curtail_price, lam
        for (by_p, by_q, _), aim in zip(self._bounds, aims, strict=False):
            pull_p += by_p * aim / rating
            pull_q += by_q * aim / rating
        if self.has_circle:
            inwards = aims[len(self._bounds)] / (rating * rating)
            pull_p, pull_q = pull_p - inwards * self.p, pull_q - inwards * self.q
        if self.has_corner:
            (above, below), (one, other) = self._corner, aims[self.margin_count - 2 :][:2]
            self._pull_spent = (one + other) / rating - self.q_price
            pull_q += (other - one) / rating + self._pull_spent * (above - below) / (above + below)
        a_pp, a_pq, a_qq = self.compliance
        self._answer = a_pp * pull_p + a_pq * pull_q, a_pq * pull_p + a_qq * pull_q
        return self._answer

    def substitute(self, d_pi: float, d_lam: float) -> list[float]:
        """Find the step for the latest `answer`, and return the change in each margin."""
        if not self.margin_count:
            return []
        (a_pp, a_pq, a_qq), (d_p, d_q) = self.compliance, self._answer
        return self.take(d_p + a_pp * d_pi + a_pq * d_lam, d_q + a_pq * d_pi + a_qq * d_lam)

    def take(self, d_p: float, d_q: float) -> list[float]:
        """Make this the step, and return the change in each margin."""
        self._d_p, self._d_q, rating = d_p, d_q, self.rating_kva
        changes = [(by_p * d_p + by_q * d_q) / rating for by_p, by_q, _ in self._bounds]
        if self.has_circle:
            changes.append(-(self.p * d_p + self.q * d_q) / (rating * rating))
        if self.has_corner:
            above, below = self._corner
            pull = self._pull_spent * rating * rating
            self._d_spent = (pull + (above - below) * d_q) / (above + below)
            changes += (self._d_spent - d_q) / rating, (self._d_spent + d_q) / rating
        return changes

    @property
    def moved_kva(self) -> float:
        return abs(self._d_p) + abs(self._d_q)

    def move(self, length: float) -> None:
        self.p += length * self._d_p
        self.q += length * self._d_q
        self.spent += length * self._d_spent

    @property
    def asks_too_much(self) -> bool:
        """Whether its present kvar is more than it can give at its present real power."""
        if not self._pv:
            return False
        return abs(self.setpoint()[1] - self.q) > tuning.AT_THRESHOLD * self.rating_kva

    def setpoint(self) -> tuple[float, float]:
        """The curtailed kW and the kvar, within bounds, and without what only the barrier costs."""
        rating = self.rating_kva
        p, q = min(max(self.p, 0.0), self.p_high), min(max(self.q, self.q_low), self.q_high)
        slack = tuning.NO_CURTAILMENT * rating
        if self.p_high - p < slack and abs(q) < self._rest_of_rating(self.p_high) + slack:
            p = self.p_high
        if self._pv:
            if 0.0 <= self._pv.no_kvar_kw + slack - p < tuning.AT_THRESHOLD * rating:
                p = min(self._pv.no_kvar_kw + slack, self.p_high)
            share = self._pv.kvar_share(p)
            q = min(max(q, share * self.q_low), share * self.q_high)
        headroom = self._rest_of_rating(p)
        return self.available_kw - p, max(-headroom, min(headroom, q)) + 0.0

    def _rest_of_rating(self, used: float) -> float:
        """The most kvar beside so many kW, or the most kW beside so many kvar."""
        return math.sqrt(max(self.rating_kva**2 - used**2, 0.0))
