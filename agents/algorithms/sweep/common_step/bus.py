"""One bus's part in the three round trips of a step. What it reports follows from the last order.

    after       it reports                                            and may then be told
    (nothing)   the sums that give the scale                          START, RESUME
    START       its Schur complement, the inertia and the errors      DAMP, PREDICT
    PREDICT     how far the predicted step could go, and its gap      CORRECT, RESUME, DECIDE, end
    CORRECT     how far the corrected step can go                     STEP

RESUME, DAMP and STEP are answered like START. RESET and RESET_LINEAR may come at any time.
They and DECIDE start a new attempt.
"""

import math
from collections.abc import Callable, Sequence
from operator import add
from typing import Any

from agents.algorithms.sweep.block import Block, Numbers
from agents.algorithms.sweep.common_step.inequality import Inequality
from agents.algorithms.sweep.messages import RESETS, CommonDown, CommonUp, Order
from agents.algorithms.sweep.roles import Follower
from agents.algorithms.sweep.tuning import FEASIBLE_SQ, SHARE_OF_ROOM
from protocol.local import BusData
from protocol.reach import as_held, line_reach_pu, swing_of
from protocol.sums import total

NOTHING = CommonUp()
WORST = slice(CommonUp._fields.index("mismatch_pu"), CommonUp._fields.index("failed_buses"))
SUMS = slice(WORST.stop, None)
# A memory is this mark, the worst breach of a limit, the count of margins, their prices,
# and the block's point.
MEMORY_MARK = -1.0


class CommonStepBus(Follower[CommonUp, CommonDown]):
    up, down = CommonUp, CommonDown
    failure = CommonUp(failed_buses=1)

    def __init__(
        self, bus: BusData, curtail: bool, new_block: Callable[[bool, Numbers], Block]
    ) -> None:
        """`new_block` is told whether the block is to be linear, and the choices made so far."""
        self._choices: Numbers = ()
        self._bus, self._new_block = bus, new_block
        self._swing, self._line_reach_pu = swing_of(bus, curtail), 0.0
        self._forget()

    def _forget(self, linear: bool = False) -> None:
        self._block = self._new_block(linear, self._choices)
        self._told = CommonDown(Order.RESET)
        self._inequalities: list[Inequality] = []
        self._placed = False  # the block stands at a point
        self._recalled_prices: Sequence[float] = ()
        self._gap_kw = self._violation = self._overshoot = 0.0
        # The children's right-hand sides for the prediction, and with either term of a correction.
        self._sides: list[list[Numbers]] = []

    def report(self, below: Sequence[CommonUp]) -> CommonUp:
        order = self._told.order
        if order == Order.RESET:
            report = _joined(self._survey(below), below)
            self._line_reach_pu = line_reach_pu(self._bus, report.swing_kw, report.swing_kvar)
            return report
        if any(part.failed_buses or part.cold_buses for part in below):
            return _joined(NOTHING, below)
        if order == Order.PREDICT:
            return _joined(self._prepare_correction(below), below)
        if order == Order.CORRECT:
            return CommonUp(overshoot=max([self._overshoot, *(part.overshoot for part in below)]))
        return _joined(self._eliminate(below), below)

    def follow(self, above: CommonDown) -> CommonDown:
        order, block = above.order, self._block
        self._told = above
        if order in RESETS:
            if order == Order.DECIDE:
                self._choices = block.decide()
            self._forget(linear=order == Order.RESET_LINEAR)
        elif order in (Order.START, Order.RESUME):
            if order == Order.START:
                self._recalled_prices = ()
            self._placed, reach_pu = True, above.reach_pu + self._line_reach_pu
            held = as_held(self._bus, reach_pu)
            block.hold(held.v_min_pu, held.v_max_pu)
            numbers = block.start(above.numbers, warm=order == Order.RESUME)
            return above._replace(reach_pu=reach_pu, numbers=numbers)
        elif order == Order.PREDICT:
            return self._substitute(above)
        elif order == Order.CORRECT:
            sides = [_blend(above, *each) for each in zip(*self._sides, strict=True)]
            block.reduce(sides, self._aims(above.barrier, above.length))
            return self._substitute(above)
        elif order == Order.STEP:
            block.move(above.length)
            for inequality in self._inequalities:
                inequality.move(above.length)
        return above

    def setpoints(self) -> Sequence[tuple[float, float]]:
        return self._block.setpoints()

    @property
    def standing(self) -> tuple[Block, float]:
        """The block, and its worst breach of a limit."""
        return self._block, self._violation

    def residuals(self) -> tuple[float, float]:
        return self._block.mismatch_pu, self._gap_kw

    def remember(self, finished: bool) -> Numbers:
        prices = [each.price for each in self._inequalities] or self._recalled_prices
        violation = self._violation if finished and self._violation > FEASIBLE_SQ else 0.0
        memory = (MEMORY_MARK, violation, float(len(prices)), *prices, *self._block.remember())
        return memory if self._placed and all(map(math.isfinite, memory)) else ()

    def recall(self, memory: Numbers) -> None:
        if len(memory) < 3 or memory[0] != MEMORY_MARK or not 0.0 <= memory[2] <= len(memory):
            return
        self._violation, end = memory[1], 3 + int(memory[2])
        self._placed = self._block.recall(memory[end:])
        if self._placed and end - 3 == len(self._block.margins):
            self._recalled_prices = memory[3:end]

    def _survey(self, below: Sequence[CommonUp]) -> CommonUp:
        block = self._block
        stake_kw = block.stake_kw(block.size_kva + total(part.size_kva for part in below))
        return CommonUp(
            violation=self._violation,
            cold_buses=int(not self._placed),
            limits=sum(not margin.inverter_kva for margin in block.margins),
            size_kva=block.size_kva,
            rating_kva=block.rating_kva,
            stake_kw=stake_kw,
            swing_kw=self._swing[0],
            swing_kvar=self._swing[1],
        )

    def _eliminate(self, below: Sequence[CommonUp]) -> CommonUp:
        block, told = self._block, self._told
        margins = block.linearise([part.matrix for part in below])
        if told.order in (Order.START, Order.RESUME):
            self._put_behind_barriers(margins, told)
        inequalities = self._inequalities
        mismatch, violation, gap_kw, weight_kw = block.mismatch_pu, 0.0, 0.0, 0.0
        for each, margin in zip(inequalities, margins, strict=True):
            each.linearise(margin)
            gap_kw += each.slack * each.price + each.breach * each.spare
            weight_kw += each.weight_kw * (1.0 + each.soft)
            mismatch = max(mismatch, -margin - each.breach)
            if each.soft and -margin > violation:
                violation = -margin
        prices = [each.price for each in inequalities]
        matrix = block.factorise(prices, [each.stiffness for each in inequalities], told.damping)
        self._gap_kw, self._violation = gap_kw, violation
        self._sides = [[part.side for part in below]]
        side = block.reduce(self._sides[0], self._aims(0.0, 0.0))
        return CommonUp(
            matrix, side, (), mismatch, violation,
            failed_buses=int(not math.isfinite(total(side) + gap_kw + mismatch)),
            negative_eigenvalues=block.negative_eigenvalues, gap_kw=gap_kw, weight_kw=weight_kw,
            undecided=block.undecided,
        )  # fmt: skip

    def _put_behind_barriers(self, margins: Sequence[float], told: CommonDown) -> None:
        prices = self._recalled_prices or [0.0] * len(margins)
        self._inequalities = [
            Inequality(margin, price, told.barrier, told.inverter_weight * kind.inverter_kva, 0.0)
            if kind.inverter_kva
            else Inequality(margin, price, told.barrier, told.limit_weight_kw, told.ceiling_kw)
            for kind, margin, price in zip(self._block.margins, margins, prices, strict=True)
        ]

    def _prepare_correction(self, below: Sequence[CommonUp]) -> CommonUp:
        """The substation has yet to weigh a correction's two terms, so each goes up alone."""
        block, bend_kw, lasting_breach = self._block, 0.0, 0.0
        for each in self._inequalities:
            bend_kw += (each.d_slack - each.d_breach) * each.d_price
            if each.margin < -lasting_breach:
                lasting = min(-each.margin, each.breach - abs(each.d_breach))
                lasting_breach = max(lasting_breach, lasting)
        self._sides[1:] = [part.side for part in below], [part.second_side for part in below]
        return CommonUp(
            side=block.reduce(self._sides[1], self._aims(self._told.barrier, 0.0)),
            second_side=block.reduce(self._sides[2], self._aims(0.0, 1.0)),
            violation=lasting_breach,
            overshoot=self._overshoot,
            moved_kva=block.moved_kva,
            gap_bend_kw=bend_kw,
        )

    def _aims(self, centring: float, predicted: float) -> list[float]:
        return [each.aim(centring, predicted) for each in self._inequalities]

    def _substitute(self, above: CommonDown) -> CommonDown:
        step, d_margins = self._block.substitute(above.numbers)
        overshoots = map(Inequality.follow, self._inequalities, d_margins)
        self._overshoot = max([SHARE_OF_ROOM / self._block.longest_step, *overshoots])
        return tuple.__new__(CommonDown, (*above[:-1], step))


def _blend(above: CommonDown, plain: Numbers, centred: Numbers, curved: Numbers) -> Numbers:
    centring, predicted = above.centring, above.length
    return tuple(
        base + centring * (one - base) + predicted * (other - base)
        for base, one, other in zip(plain, centred, curved, strict=True)
    )


def _joined(own: CommonUp, below: Sequence[CommonUp]) -> CommonUp:
    """The bus's own report, with the worst and the sums of its whole subtree."""
    if not below:
        return own
    fields: list[Any] = list(own)
    parts: Sequence[tuple[Any, ...]] = below
    for part in parts:
        fields[WORST] = map(max, fields[WORST], part[WORST])
        fields[SUMS] = map(add, fields[SUMS], part[SUMS])
    return tuple.__new__(CommonUp, fields)
