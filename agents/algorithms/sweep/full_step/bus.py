"""One bus's load, inverter and limits, behind the line that feeds it."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add

from agents.algorithms.sweep.full_step.boxes import FREE, HIGH, LOW, BarrierBox, Box, SharpBox
from agents.algorithms.sweep.full_step.scale import Scale, scale_of
from agents.algorithms.sweep.line import FeedingLine
from agents.algorithms.sweep.messages import Order, SweepDown, SweepUp
from agents.algorithms.sweep.roles import Follower
from agents.algorithms.sweep.tuning import (
    BREACH_UNIT_SQ,
    DECIDED_BARRIER,
    FIRST_LIMIT_SLOPE,
    HIGHEST_V_SQ,
    LIMIT_GAP_SQ,
    LOWEST_WARM_V_SQ,
    NARROWEST_RANGE,
    ROUNDING,
    STEEPEST_LIMIT,
    has_room,
    usable,
)
from protocol.local import BusData
from protocol.reach import as_held, line_reach_pu

NOTHING = SweepUp._make(kind() for kind in SweepUp.__annotations__.values())
WORST = slice(SweepUp._fields.index("drift_sq"), SweepUp._fields.index("barrier") + 1)
# A memory is the line's point, the feeder's sums, the value and side of four boxes, and μ.
POINT, SUMS, BOXES, BARRIER, MEMORY_LENGTH = slice(7), slice(7, 11), slice(11, 19), 19, 20
# Looking a member up in an enum is slow enough to show in a trip.
START, SOFTEN = int(Order.START), int(Order.SOFTEN)
# The substation takes the scale from the first trip alone.
NO_SUMS = 0.0, 0.0, 0.0, 0.0
# Builds a NamedTuple several times faster than its own constructor.
_new = tuple.__new__


def _join(one: tuple[float, ...], other: tuple[float, ...]) -> SweepUp:
    """Two subtrees as one: the worst of their voltages and barriers, and the sum of all else."""
    sums = [*map(add, one, other)]
    sums[WORST] = map(max, one[WORST], other[WORST])
    return _new(SweepUp, sums)


class FullStepSubstation(Follower[SweepUp, SweepDown]):
    up, down = SweepUp, SweepDown

    def __init__(self, bus: BusData) -> None:
        self._v_sq = bus.v_set_pu**2

    def report(self, below: Sequence[SweepUp]) -> SweepUp:
        return reduce(_join, below) if below else NOTHING

    def follow(self, above: SweepDown) -> SweepDown:
        return above._replace(v_sq=self._v_sq)


class FullStepBus(Follower[SweepUp, SweepDown]):
    """Cold at first: it has no boxes, and makes no choice until the substation sends the scale."""

    up, down = SweepUp, SweepDown
    failure = NOTHING._replace(error=math.inf, buses=1)

    def __init__(self, bus: BusData, lossy: bool) -> None:
        self.bus, self._lossy = bus, lossy
        low, high = bus.q_range_kvar
        self._headroom_kvar = (high - low) / 2.0
        self._fixed_kvar = 0.0 if has_room(low, high) else low + 0.0
        # The bus with the limits that it holds, which the first step settles.
        self._held, self._line_reach_pu = bus, 0.0
        self._forget(lossy)

    def _forget(self, lossy: bool, upper_limit: bool = True) -> None:
        self.line = FeedingLine(self.bus, lossy, convex=True)
        self.error = 0.0
        self._cold, self._has_stepped = True, False
        self._upper_limit = upper_limit
        # Each box comes with what makes its force: λ − price, or sign·(v − limit).
        self._inverter: list[tuple[Box, float]] = []
        self._limits: list[tuple[Box, float, float]] = []
        self._sums: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
        self._scale = scale_of(*self._sums)
        self._barrier = self._parent_unheeded_sq = 0.0

    def setpoints(self) -> Sequence[tuple[float, float]]:
        q_kvar = self._fixed_kvar
        for box, _ in self._inverter:
            q_kvar += box.value
        return ((0.0, q_kvar),)

    def residuals(self) -> tuple[float, float]:
        return self.line.drift, self.error

    def report(self, below: Sequence[SweepUp]) -> SweepUp:
        """Add this bus to the sum of its children's reports, and pass the result over the line."""
        total = NOTHING
        for part in below:
            total = part if total is NOTHING else _join(total, part)
        (
            p, q, m, a_pp, a_pq, a_qq, b_p, b_q, c, present_p, present_q, present_m,
            error, gap_kw, drift_sq, violation_sq, unheeded_sq, barrier_below,
            buses, cold_buses, _, _, _, _,
        ) = total  # fmt: skip
        line, scale, barrier, a_qq_below = self.line, self._scale, self._barrier, a_qq
        v, lam, v_price_kw, fixed_kvar = line.v, line.lam, scale.v_price_kw, self._fixed_kvar

        # The load, the shunts and the voltage weight.
        load_p, load_q, load_m, load_b_p, load_b_q, load_c = line.load()
        p, q, m = p + load_p, q + load_q, m + load_m
        b_p, b_q, c = b_p + load_b_p, b_q + load_b_q, c + load_c
        present_p += load_p
        present_q += load_q
        present_m += load_m

        # The inverter gives more as the price of reactive power rises.
        q, present_q = q - fixed_kvar, present_q - fixed_kvar
        for box, price in self._inverter:
            box.linearise(lam - price, barrier)
            q, present_q, a_qq = q - box.aim, present_q - box.value, a_qq + box.slope
            gap_kw += box.gap

        # A limit's price rises with its breach, and adds to the marginal cost of the voltage.
        miss_kw = limit_prices_kw = 0.0
        for box, sign, limit_sq in self._limits:
            breach_sq = sign * (v - limit_sq)
            miss_kw += box.miss(breach_sq, v_price_kw / BREACH_UNIT_SQ)
            if breach_sq > 0.0:
                violation_sq = max(violation_sq, breach_sq)
                if not barrier and box.value == 0.0:
                    # Holding the worst bus of a stretch mostly cures the rest, whereas holding
                    # them all would ask the impossible of the inverters between them.
                    worst = breach_sq > unheeded_sq and breach_sq >= self._parent_unheeded_sq
                    unheeded_sq = max(unheeded_sq, breach_sq)
                    breach_sq = breach_sq if worst else 0.0
            box.linearise(breach_sq, barrier)
            m, present_m, c = m + sign * box.aim, present_m + sign * box.value, c + box.slope
            gap_kw, limit_prices_kw = gap_kw + box.gap, limit_prices_kw + box.value
        unpriced_kw = abs(present_m - line.m) - ROUNDING * (limit_prices_kw + abs(line.m))
        if unpriced_kw > 0.0:
            miss_kw += unpriced_kw

        line.linearise(present_p, present_q)
        response = line.eliminate((p, q, m, a_pp, a_pq, a_qq, b_p, b_q, c))
        self.error = self._miss_kvar(a_qq_below) / scale.rating_kva + miss_kw / v_price_kw

        standing = (
            error + self.error, gap_kw, drift_sq + line.drift, violation_sq, unheeded_sq,
            barrier if barrier > barrier_below else barrier_below, buses + 1,
            cold_buses + self._cold,
        )  # fmt: skip
        sums = NO_SUMS if self._has_stepped else self._scale_sums(total, present_q)
        return _new(SweepUp, response + line.present + standing + sums)

    def _scale_sums(self, below: SweepUp, flow_kvar: float) -> tuple[float, ...]:
        """The stake is what the inverters can change in the lines' loss and in their prices."""
        bus, line = self.bus, self.line
        headroom_kvar = below.headroom_kvar + self._headroom_kvar
        self._line_reach_pu = line_reach_pu(bus, 0.0, headroom_kvar)
        v_weight_kw = below.v_weight_kw + bus.v_weight_kw
        swing_sq = (abs(line.r) + abs(line.x)) * headroom_kvar
        stake_kw = below.stake_kw + (
            swing_sq * (0.5 * headroom_kvar + abs(flow_kvar) + 0.5 * v_weight_kw * LIMIT_GAP_SQ)
            + bus.q_price_kw_per_kvar * self._headroom_kvar
        )
        return below.rating_kva + bus.rating_kva, headroom_kvar, v_weight_kw, stake_kw

    def follow(self, above: SweepDown) -> SweepDown:
        line, order = self.line, above.order
        if order > SOFTEN:
            if order == Order.RESET:
                self._forget(self._lossy)
            elif order == Order.RESET_LINEAR:
                self._forget(lossy=False, upper_limit=False)
            return above
        (
            order, barrier, limit_slope, buses, rating_kva, headroom_kvar, stake_kw,
            d_pi, d_lam, d_v, line.parent_pi, line.parent_lam, line.parent_v,
            self._parent_unheeded_sq, reach_pu,
        ) = above  # fmt: skip
        reach_pu += self._line_reach_pu
        if not self._has_stepped:
            self._hold_limits(reach_pu)
        self._barrier, self._has_stepped = barrier, True
        d_pi, d_lam, d_v, d_m = line.substitute(d_pi, d_lam, d_v)
        line.move(d_pi, d_lam, d_v, d_m)
        for box, _ in self._inverter:
            box.move(d_lam)
        for box, sign, _ in self._limits:
            box.move(sign * d_v)

        sums = buses, rating_kva, headroom_kvar, stake_kw
        if order == START:
            self._put_behind_barriers(sums)
        elif order == SOFTEN or sums != self._sums:
            self._rebuild(sums, self._box_memory())

        unheeded_sq = 0.0
        if not barrier:
            for box, sign, limit_sq in self._limits:
                box.steepest = limit_slope * self._scale.v_price_kw
                if box.value == 0.0:
                    unheeded_sq = max(unheeded_sq, sign * (line.v - limit_sq))
        passed_on = (
            order, barrier, limit_slope, buses, rating_kva, headroom_kvar, stake_kw,
            d_pi, d_lam, d_v, line.pi, line.lam, line.v, unheeded_sq, reach_pu,
        )  # fmt: skip
        return _new(SweepDown, passed_on)

    def _hold_limits(self, reach_pu: float) -> None:
        self._held = as_held(self.bus, reach_pu)
        pairs = zip(self._limits, self._limit_levels(), strict=False)
        self._limits = [(box, *level) for (box, _, _), level in pairs]

    def remember(self, finished: bool) -> tuple[float, ...]:
        barrier = 0.0 if finished else self._barrier
        memory = (*self.line.point, *self._sums, *self._box_memory(), barrier)
        return () if self._cold or not all(map(math.isfinite, memory)) else memory

    def memory_at(self, q_kvar: float, feeder_r: float) -> tuple[float, ...]:
        """A point to `recall`: this setpoint, held if it is at a bound, and no limit binding."""
        boxes = [0.0, FREE] * 2 + [0.0, LOW] * 2
        for i, (low, high, _) in enumerate(self._inverter_ranges()):
            boxes[2 * i : 2 * i + 2] = q_kvar, LOW if q_kvar <= low else HIGH * (q_kvar >= high)
        return *self.line.point, 1.0, 1.0, 1.0, feeder_r, *boxes, 0.0

    def recall(self, memory: tuple[float, ...]) -> None:
        if (
            len(memory) == MEMORY_LENGTH
            and LOWEST_WARM_V_SQ < memory[0] < HIGHEST_V_SQ
            and all(map(usable, memory[SUMS]))
        ):
            self.line.point = memory[POINT]
            self._barrier = memory[BARRIER] if memory[BARRIER] > DECIDED_BARRIER else 0.0
            self._rebuild(memory[SUMS], memory[BOXES])

    def _miss_kvar(self, compliance_below: float) -> float:
        """The reactive power that the unbalanced prices at this bus could still move."""
        line, flat = self.line, self._scale.flat_curvature
        curvature = abs(line.curvature)
        compliance = 1.0 / (curvature + flat)
        miss_kvar = line.flow_error * curvature * compliance
        if line.price_error > 0.0:
            miss_kvar += line.price_error * compliance
        for box, price in self._inverter:
            below = compliance_below if compliance_below < 1.0 / flat else 1.0 / flat
            miss_kvar += box.miss(line.lam - price, compliance + below)
        return miss_kvar

    def _inverter_ranges(self) -> list[tuple[float, float, float]]:
        """Low, high and price. A price on |q| splits the range at its corner, q = 0."""
        (low, high), price = self.bus.q_range_kvar, self.bus.q_price_kw_per_kvar
        if not has_room(low, high):
            return []
        if price <= 0.0:
            return [(low, high, 0.0)]
        if min(high, -low) > NARROWEST_RANGE * (high - low):
            return [(0.0, high, price), (low, 0.0, -price)]
        return [(low, high, math.copysign(price, low + high))]

    def _limit_levels(self) -> list[tuple[float, float]]:
        """Sign and squared limit. A problem without limits has infinite ones."""
        low, high = self._held.v_min_pu, self._held.v_max_pu
        if high == math.inf:
            return []
        return [(-1.0, low * low), (1.0, high * high)] if self._upper_limit else [(-1.0, low * low)]

    def _adopt(self, sums: tuple[float, ...]) -> Scale:
        self._cold, self._sums, self._scale = False, sums, scale_of(*sums)
        return self._scale

    def _rebuild(self, sums: tuple[float, ...], memory: tuple[float, ...]) -> None:
        """Boxes for the present scale and barrier, near those that `memory` describes."""
        if self._barrier:
            self._put_behind_barriers(sums, near=memory[::2])
        else:
            self._sharpen(sums, memory)

    def _put_behind_barriers(self, sums: tuple[float, ...], near: tuple[float, ...] = ()) -> None:
        scale, line = self._adopt(sums), self.line
        steepest, push = scale.steepest_inverter, scale.q_price
        self._inverter, self._limits = [], []
        for i, (low, high, price) in enumerate(self._inverter_ranges()):
            box = BarrierBox(low, high, steepest, (low + high) / 2.0, push + abs(price))
            if near:
                box.approach(near[i], line.lam - price, self._barrier)
            self._inverter.append((box, price))
        highest, steepest = scale.highest_v_price_kw, STEEPEST_LIMIT * scale.v_price_kw
        for i, (sign, limit_sq) in enumerate(self._limit_levels(), start=2):
            box = BarrierBox(0.0, highest, steepest, scale.first_v_price_kw, LIMIT_GAP_SQ)
            if near:
                box.approach(near[i], sign * (line.v - limit_sq), self._barrier)
            self._limits.append((box, sign, limit_sq))

    def _box_memory(self) -> tuple[float, ...]:
        memory: list[float] = []
        for entries, absent in (self._inverter, FREE), (self._limits, LOW):
            for entry in entries:
                memory += entry[0].value, float(entry[0].holding_side())
            memory += [0.0, float(absent)] * (2 - len(entries))
        return tuple(memory)

    def _sharpen(self, sums: tuple[float, ...], memory: tuple[float, ...]) -> None:
        scale = self._adopt(sums)
        values = memory[::2]
        sides = [LOW if side < 0.0 else HIGH if side > 0.0 else FREE for side in memory[1::2]]
        self._inverter = [
            (SharpBox(low, high, scale.steepest_inverter, values[i], sides[i]), price)
            for i, (low, high, price) in enumerate(self._inverter_ranges())
        ]
        highest, steepest = scale.highest_v_price_kw, FIRST_LIMIT_SLOPE * scale.v_price_kw
        self._limits = [
            (SharpBox(0.0, highest, steepest, values[i], sides[i]), *level)
            for i, level in enumerate(self._limit_levels(), start=2)
        ]
