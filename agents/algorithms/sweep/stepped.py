"""The block of a balanced bus that has a tap changer or switched capacitors."""

from collections.abc import Sequence
from itertools import accumulate

from agents.algorithms.sweep.balanced import BalancedBlock
from agents.algorithms.sweep.block import Numbers
from agents.algorithms.sweep.knob import Knob
from agents.algorithms.sweep.line import Response
from protocol.local import BusData, Rules
from protocol.steppers import PARENT_NO_LOAD, Q_SHUNT, RATIO, TAP
from protocol.sums import total


class FreeTap:
    """A tap changer whose squared ratio is an unknown. It stands between the parent and the line.

    The line's own ratio is then 1, and what it takes for the parent's voltage is v_sent.
    """

    def __init__(self, knob: Knob, ratio_sq: float) -> None:
        self.knob, self._present_ratio_sq = knob, ratio_sq
        self.parent_v = 1.0
        self.pivot, self.miss_sq = 1.0, 0.0

    @property
    def ratio_sq(self) -> float:
        return self._present_ratio_sq + self.knob.slopes[RATIO] * self.knob.q

    def eliminate(self, sent: Response, v_sent: float, aims: Sequence[float]) -> Response:
        p, q, m, a_pp, a_pq, a_qq, b_p, b_q, c = sent
        knob, ratio_sq = self.knob, self.ratio_sq
        self.miss_sq = miss = ratio_sq * self.parent_v - v_sent
        by_q, give = knob.slopes[RATIO] * self.parent_v, knob.compliance[2]
        price = -by_q * (m + c * miss) - knob.slopes[PARENT_NO_LOAD] * self.parent_v
        self.pivot = pivot = 1.0 + give * by_q * by_q * c
        d_q, yielding = knob.answer(0.0, price, aims)[1] / pivot, give * by_q / pivot
        self._factors = d_q, yielding, by_q, b_p, b_q, c
        d_v, soft = miss + by_q * d_q, yielding * by_q
        return (
            p + b_p * d_v, q + b_q * d_v, ratio_sq * (m + c * d_v),
            a_pp + soft * b_p * b_p, a_pq + soft * b_p * b_q, a_qq + soft * b_q * b_q,
            ratio_sq * b_p / pivot, ratio_sq * b_q / pivot, ratio_sq * ratio_sq * c / pivot,
        )  # fmt: skip

    def substitute(self, d_pi: float, d_lam: float, d_v: float) -> tuple[float, list[float]]:
        """The change in v_sent, and in each of the knob's margins."""
        d_q, yielding, by_q, b_p, b_q, c = self._factors
        d_q -= yielding * (b_p * d_pi + b_q * d_lam + c * self.ratio_sq * d_v)
        return self.miss_sq + self.ratio_sq * d_v + by_q * d_q, self.knob.take(0.0, d_q)


class SteppedBlock(BalancedBlock):
    """The knobs' margins come last. A bank gives its kvar as an inverter does.

    The terms that couple a knob to a voltage vanish where it is free, so the steps leave them out.
    """

    def __init__(self, bus: BusData, rules: Rules, linear: bool = False) -> None:
        self._knobs = knobs = [Knob(bus, each) for each in bus.steppers]
        taps = (FreeTap(each, bus.ratio_sq) for each in knobs if each.stepper.kind == TAP)
        self._tap = next(taps, None)
        super().__init__(bus._replace(ratio_sq=1.0) if self._tap else bus, rules, linear)
        self._plain_margins, self._plain_kva = self.margins, self.rating_kva
        counts = (each.margin_count for each in knobs)
        self._firsts = dict(zip(knobs, accumulate(counts, initial=len(self.margins)), strict=False))
        self._banks = [each for each in knobs if each.stepper.kind != TAP]
        self._weigh(1.0)

    def stake_kw(self, subtree_kva: float) -> float:
        self._weigh(max(subtree_kva, 1.0))
        return super().stake_kw(subtree_kva) + total(each.stake_kw for each in self._knobs)

    def recall(self, memory: Numbers) -> bool:
        if not super().recall(memory[: -len(self._knobs)]):
            return False
        for knob, level in zip(self._knobs, memory[-len(self._knobs) :], strict=True):
            knob.go_to_level(level)
        return True

    def remember(self) -> Numbers:
        return *super().remember(), *self.levels()

    def levels(self) -> Sequence[float]:
        return [each.level for each in self._knobs]

    def costs_kw(self) -> tuple[float, float]:
        cost_kw, loss_kw = super().costs_kw()
        for each in self._knobs:
            cost_kw += each.cost_kw + each.slopes[PARENT_NO_LOAD] * each.q
        return cost_kw, loss_kw

    def start(self, above: Numbers, warm: bool) -> Numbers:
        for each in () if warm else self._knobs:
            each.go_to_start()
        if tap := self._tap:
            tap.parent_v = above[2]
            above = (*above[:2], tap.ratio_sq * tap.parent_v)
        return super().start(above, warm)

    def linearise(self, below: Sequence[Numbers]) -> Sequence[float]:
        self._line.switched_kvar = total(each.slopes[Q_SHUNT] * each.q for each in self._banks)
        return [*super().linearise(below), *(g for each in self._knobs for g in each.margins())]

    def factorise(
        self, prices: Sequence[float], stiffness: Sequence[float], damping: float
    ) -> Numbers:
        for knob, first in self._firsts.items():
            knob.factorise(prices[first:], stiffness[first:], damping)
        a_pp, a_pq, a_qq, *rest = below = self._below
        a_qq += total(each.compliance[2] * self._kvar_of(each) ** 2 for each in self._banks)
        self._below = (a_pp, a_pq, a_qq, rest[0], rest[1], rest[2])
        matrix, self._below = super().factorise(prices, stiffness, damping), below
        if tap := self._tap:
            self.mismatch_pu = max(self.mismatch_pu, abs(tap.miss_sq))
            self.negative_eigenvalues += tap.pivot < 0.0
        return matrix

    def _eliminate(self, p: float, q: float, m: float, aims: Sequence[float]) -> Response:
        for bank in self._banks:
            kvar = self._kvar_of(bank)
            q -= kvar * bank.answer(0.0, kvar * self._lam, aims[self._firsts[bank] :])[1]
        response = super()._eliminate(p, q, m, aims)
        if tap := self._tap:
            return tap.eliminate(response, self._line.parent_v, aims[self._firsts[tap.knob] :])
        return response

    def substitute(self, above: Numbers) -> tuple[Numbers, Sequence[float]]:
        self._parent_d_v, changes = above[2], {}
        if tap := self._tap:
            d_v_sent, changes[tap.knob] = tap.substitute(*above)
            above = (*above[:2], d_v_sent)
        step, d_margins = super().substitute(above)
        for bank in self._banks:
            changes[bank] = bank.substitute(0.0, self._kvar_of(bank) * step[1])
        self.moved_kva += total(each.moved_kva for each in self._knobs)
        return step, [*d_margins, *(change for each in self._knobs for change in changes[each])]

    def move(self, length: float) -> None:
        super().move(length)
        for each in self._knobs:
            each.move(length)
        if self._tap:
            self._tap.parent_v += length * self._parent_d_v

    def _kvar_of(self, bank: Knob) -> float:
        """What it gives for each unit of its knob."""
        return -bank.slopes[Q_SHUNT] * (self._line.v if self._line.lossy else 1.0)

    def _weigh(self, subtree_kva: float) -> None:
        for each in self._knobs:
            each.weight_kva = subtree_kva if each.stepper.kind == TAP else abs(each.slopes[Q_SHUNT])
        self.margins = [*self._plain_margins, *(x for each in self._knobs for x in each.bounds)]
        self.rating_kva = self._plain_kva + total(
            x.weight_kva for x in self._knobs if x.margin_count
        )
