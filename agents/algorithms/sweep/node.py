"""One bus below the substation: its load, inverter and limits, behind the line that feeds it."""

import math

from agents.algorithms.sweep.boxes import FREE, HIGH, LOW, BarrierBox, Box, SharpBox
from agents.algorithms.sweep.line import HIGHEST_V_SQ, ROUNDING, Line
from agents.algorithms.sweep.messages import Order, SweepDown, SweepUp
from agents.algorithms.sweep.scale import (
    FIRST_LIMIT_SLOPE,
    LIMIT_GAP_SQ,
    STEEPEST_LIMIT,
    Scale,
    scale_of,
    usable,
)
from protocol.local import BusData

# A breach of a limit that counts as an error of 1.
BREACH_UNIT_SQ = 1e-4
# From a lower voltage, Newton's method could reach the power flow's unstable solution.
LOWEST_WARM_V_SQ = 0.4
# Under so small a barrier each box has found its side, and sharp steps follow new data better.
DECIDED_BARRIER = 1e-9
# A memory is the line's point, the feeder's sums, the value and side of four boxes, and μ.
POINT, SUMS, BOXES, BARRIER, MEMORY_LENGTH = slice(7), slice(7, 11), slice(11, 19), 19, 20


class Node:
    """Cold at first: it has no boxes, and holds q = 0 until the substation has sent the scale."""

    def __init__(self, bus: BusData, lossy: bool, upper_limit: bool = True) -> None:
        self.bus = bus
        self.line = Line(bus, lossy)
        self.error = 0.0
        self._cold = True
        self._upper_limit = upper_limit
        # Each box comes with what makes its force: λ − price, or sign·(v − limit).
        self._inverter: list[tuple[Box, float]] = []
        self._limits: list[tuple[Box, float, float]] = []
        self._sums: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
        self._scale = scale_of(*self._sums)
        self._barrier = self._parent_unheeded_sq = 0.0

    @property
    def q_kvar(self) -> float:
        q_kvar = 0.0
        for box, _ in self._inverter:
            q_kvar += box.value
        return q_kvar

    def report(self, below: SweepUp) -> SweepUp:
        """Add this bus to the sum of its children's reports, and pass the result over the line."""
        (
            p, q, m, a_pp, a_pq, a_qq, b_p, b_q, c, present_p, present_q, present_m,
            error, gap_kw, drift_sq, violation_sq, unheeded_sq, barrier_below,
            buses, cold_buses, rating_kva, headroom_kvar, v_weight_kw, stake_kw,
        ) = below  # fmt: skip
        bus, line, scale, barrier = self.bus, self.line, self._scale, self._barrier
        v, lam = line.v, line.lam

        # The load, the shunts and the voltage weight.
        p_shunt, q_shunt = bus.p_shunt_kw + bus.p_no_load_kw, bus.q_shunt_kvar
        own_m = 0.5 * bus.v_weight_kw * (v - 1.0)
        if line.lossy:
            own_p, own_q = bus.p_net_kw + p_shunt * v, bus.q_load_kvar + q_shunt * v
            own_m += line.pi * p_shunt + lam * q_shunt + bus.p_no_load_kw
            b_p, b_q = b_p + p_shunt, b_q + q_shunt
        else:
            own_p, own_q = bus.p_net_kw + p_shunt, bus.q_load_kvar + q_shunt
        p, q, m, c = p + own_p, q + own_q, m + own_m, c + 0.5 * bus.v_weight_kw
        present_p, present_q, present_m = present_p + own_p, present_q + own_q, present_m + own_m

        for box, price in self._inverter:
            box.linearise(lam - price, barrier)
            q, present_q, a_qq = q - box.aim, present_q - box.value, a_qq + box.slope
            gap_kw += box.gap

        miss_kw = limit_prices_kw = 0.0
        for box, sign, limit_sq in self._limits:
            breach_sq = sign * (v - limit_sq)
            miss_kw += box.miss(breach_sq, scale.v_price_kw / BREACH_UNIT_SQ)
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

        response = line.eliminate(present_p, present_q, (p, q, m, a_pp, a_pq, a_qq, b_p, b_q, c))
        self.error = self._miss_kvar(below.a_qq) / scale.rating_kva + miss_kw / scale.v_price_kw

        headroom_kvar += bus.headroom_kvar
        v_weight_kw += bus.v_weight_kw
        swing_sq = (abs(line.r) + abs(line.x)) * headroom_kvar
        stake_kw += (
            swing_sq * (0.5 * headroom_kvar + abs(present_q) + 0.5 * v_weight_kw * LIMIT_GAP_SQ)
            + bus.q_price_kw_per_kvar * bus.headroom_kvar
        )
        standing = (
            error + self.error, gap_kw, drift_sq + line.drift, violation_sq, unheeded_sq,
            barrier if barrier > barrier_below else barrier_below, buses + 1,
            cold_buses + self._cold, rating_kva + bus.rating_kva, headroom_kvar, v_weight_kw,
            stake_kw,
        )  # fmt: skip
        return tuple.__new__(SweepUp, response + line.present + standing)

    def follow(self, above: SweepDown) -> SweepDown:
        """Take this bus's step, and return what its children need for theirs."""
        line = self.line
        (
            order, self._barrier, limit_slope, buses, rating_kva, headroom_kvar, stake_kw,
            d_pi, d_lam, d_v, line.parent_pi, line.parent_lam, line.parent_v,
            self._parent_unheeded_sq,
        ) = above  # fmt: skip
        d_pi, d_lam, d_v = line.substitute(d_pi, d_lam, d_v)
        for box, _ in self._inverter:
            box.move(d_lam)
        for box, sign, _ in self._limits:
            box.move(sign * d_v)

        sums = buses, rating_kva, headroom_kvar, stake_kw
        if order == Order.START:
            self._put_behind_barriers(sums)
        elif order == Order.SOFTEN or sums != self._sums:
            self._rebuild(sums, self._box_memory())

        unheeded_sq = 0.0
        if not self._barrier:
            for box, sign, limit_sq in self._limits:
                box.steepest = limit_slope * self._scale.v_price_kw
                if box.value == 0.0:
                    unheeded_sq = max(unheeded_sq, sign * (line.v - limit_sq))
        own = d_pi, d_lam, d_v, line.pi, line.lam, line.v, unheeded_sq
        return tuple.__new__(SweepDown, above[: -len(own)] + own)

    def remember(self, finished: bool) -> tuple[float, ...]:
        """Where this bus stands, or nothing if that is no place to start from."""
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
        """Start from an earlier point. Numbers that cannot be one leave the node cold."""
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
        compliance = 1.0 / (line.curvature + flat)
        miss_kvar = line.flow_error * line.curvature * compliance
        if line.price_error > 0.0:
            miss_kvar += line.price_error * compliance
        for box, price in self._inverter:
            miss_kvar += box.miss(line.lam - price, compliance + min(compliance_below, 1.0 / flat))
        return miss_kvar

    def _inverter_ranges(self) -> list[tuple[float, float, float]]:
        """Low, high and price. A price on |q| splits the range at its corner, q = 0."""
        headroom, price = self.bus.headroom_kvar, self.bus.q_price_kw_per_kvar
        if not usable(headroom):
            return []
        if price <= 0.0:
            return [(-headroom, headroom, 0.0)]
        return [(0.0, headroom, price), (-headroom, 0.0, -price)]

    def _limit_levels(self) -> list[tuple[float, float]]:
        """Sign and squared limit. A problem without limits has infinite ones."""
        low, high = self.bus.v_min_pu, self.bus.v_max_pu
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
