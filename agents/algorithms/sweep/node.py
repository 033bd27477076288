"""One bus below the substation: its load, inverter and limits, behind the line that feeds it."""

from agents.algorithms.sweep.boxes import FREE, HIGH, LOW, BarrierBox, Box, SharpBox
from agents.algorithms.sweep.line import ROUNDING, Line
from agents.algorithms.sweep.messages import Order, SweepDown, SweepUp
from agents.algorithms.sweep.scale import LIMIT_GAP_SQ, Scale, scale_of
from protocol.local import BusData

# A breach of a limit that counts as an error of 1.
BREACH_UNIT_SQ = 1e-4
# No step takes a squared voltage below this share of its present value.
DEEPEST_FALL = 0.25
LINE_MEMORY, SCALE_MEMORY, BOX_MEMORY = 9, 3, 2

# A box, with the sign and the threshold of its force: sign·(λ or v − threshold).
Driven = tuple[Box, float, float]


class Node:
    """Cold at first: it has no boxes, and holds q = 0 until the substation has sent the scale."""

    def __init__(self, bus: BusData, lossy: bool, upper_limit: bool = True) -> None:
        self.bus = bus
        self.line = Line(bus, lossy)
        self.inverter: list[Driven] = []
        self.limits: list[Driven] = []
        self.cold = True
        self.barrier = 0.0
        self.error = 0.0
        self._upper_limit = upper_limit
        self._sums: tuple[float, ...] = (1.0, 1.0, 1.0)
        self._scale = scale_of(*self._sums)
        self._parent_unheeded_sq = 0.0

    @property
    def q_kvar(self) -> float:
        q_kvar = 0.0
        for box, _, _ in self.inverter:
            q_kvar += box.value
        return q_kvar

    def report(self, below: SweepUp) -> SweepUp:
        """Add this bus to the sum of its children's reports, and pass the result over the line."""
        (
            p, q, m, a_pp, a_pq, a_qq, b_p, b_q, c, present_p, present_q, present_m, error,
            drift_sq, violation_sq, unheeded_sq, buses, cold_buses, rating_kva, headroom_kvar,
            stake_kw,
        ) = below  # fmt: skip
        bus, line, scale, barrier = self.bus, self.line, self._scale, self.barrier
        v, lam, compliance = line.v, line.lam, a_qq

        own_m = 0.5 * bus.v_weight_kw * (v - 1.0)
        c += 0.5 * bus.v_weight_kw
        p_shunt, q_shunt = bus.p_shunt_kw + bus.p_no_load_kw, bus.q_shunt_kvar
        if line.lossy:
            own_p, own_q = bus.p_net_kw + p_shunt * v, bus.q_load_kvar + q_shunt * v
            b_p, b_q = b_p + p_shunt, b_q + q_shunt
            own_m += line.pi * p_shunt + lam * q_shunt + bus.p_no_load_kw
        else:
            own_p, own_q = bus.p_net_kw + p_shunt, bus.q_load_kvar + q_shunt
        p, q, m = p + own_p, q + own_q, m + own_m
        present_p, present_q, present_m = present_p + own_p, present_q + own_q, present_m + own_m
        if self.cold:
            line.p, line.q = p, q

        for box, _, price in self.inverter:
            box.linearise(lam - price, barrier)
            q, present_q, a_qq = q - box.aim, present_q - box.value, a_qq + box.slope

        miss_kw = magnitude_kw = 0.0
        for box, sign, limit_sq in self.limits:
            breach_sq = sign * (v - limit_sq)
            if breach_sq > violation_sq:
                violation_sq = breach_sq
            miss_kw += box.miss(breach_sq, scale.v_price_kw / BREACH_UNIT_SQ)
            magnitude_kw += box.value
            present_m += sign * box.value
            if not barrier and box.value == 0.0 and breach_sq > 0.0:
                # Holding the worst bus of a stretch mostly cures the rest, whereas holding them
                # all would ask the impossible of the inverters between them.
                if breach_sq <= unheeded_sq or breach_sq < self._parent_unheeded_sq:
                    unheeded_sq = max(unheeded_sq, breach_sq)
                    breach_sq = 0.0
                else:
                    unheeded_sq = breach_sq
            box.linearise(breach_sq, barrier)
            m, c = m + sign * box.aim, c + box.slope

        response = line.eliminate((p, q, m, a_pp, a_pq, a_qq, b_p, b_q, c))

        # Each condition of optimality, by the reactive power or the price that it leaves open.
        line_compliance = 1.0 / (line.curvature + scale.flat_curvature)
        imbalance_kva = abs(present_p - line.p) + abs(present_q - line.q)
        miss_kvar = imbalance_kva + line.flow_error * line.curvature * line_compliance
        if line.price_error > 0.0:
            miss_kvar += line.price_error * line_compliance
        for box, _, price in self.inverter:
            miss_kvar += box.miss(
                lam - price, min(compliance, 1.0 / scale.flat_curvature) + line_compliance
            )
        unpriced_kw = abs(present_m - line.own_m) - ROUNDING * (magnitude_kw + abs(line.n))
        if unpriced_kw > 0.0:
            miss_kw += unpriced_kw
        self.error = miss_kvar / scale.rating_kva + miss_kw / scale.v_price_kw

        headroom_kvar += bus.headroom_kvar
        stake_kw += (
            0.5 * (abs(line.r) + abs(line.x)) * headroom_kvar * (headroom_kvar + 2.0 * abs(line.q))
            + bus.q_price_kw_per_kvar * bus.headroom_kvar
            + bus.v_weight_kw * (0.5 * LIMIT_GAP_SQ) ** 2
        )
        standing = (
            error + self.error, drift_sq + line.drift, violation_sq, unheeded_sq,
            buses + 1, cold_buses + self.cold, rating_kva + bus.rating_kva, headroom_kvar, stake_kw,
        )  # fmt: skip
        return tuple.__new__(SweepUp, response + line.present + standing)

    def follow(self, above: SweepDown) -> SweepDown:
        """Take this bus's step, and return what its children need for theirs."""
        line = self.line
        order, self.barrier, buses, _, _, _, d_pi, d_lam, d_v, pi, lam, v_sq, unheeded_sq = above
        line.parent_pi, line.parent_lam, line.parent_v = pi, lam, v_sq
        self._parent_unheeded_sq = unheeded_sq
        lowest_v = DEEPEST_FALL * line.v
        d_pi, d_lam, d_v = line.substitute(d_pi, d_lam, d_v)
        if line.lossy and line.v < lowest_v:
            line.v = lowest_v

        for box, _, _ in self.inverter:
            box.move(d_lam)
        unheeded_sq = 0.0
        for box, sign, limit_sq in self.limits:
            box.move(sign * d_v)
            if box.value == 0.0:
                unheeded_sq = max(unheeded_sq, sign * (line.v - limit_sq))

        if order == Order.START:
            self._start(above[3:6], buses)
        elif above[3:6] != self._sums:
            self._sharpen(above[3:6], self._box_memory())
        own = d_pi, d_lam, d_v, line.pi, line.lam, line.v, unheeded_sq
        return tuple.__new__(SweepDown, above[:6] + own)

    def remember(self) -> tuple[float, ...]:
        return () if self.cold else (*self.line.point, *self._sums, *self._box_memory())

    def recall(self, memory: tuple[float, ...]) -> None:
        """Start from an earlier optimum. Numbers that cannot be one leave the node cold."""
        point, rest = memory[:LINE_MEMORY], memory[LINE_MEMORY:]
        sums, boxes = rest[:SCALE_MEMORY], rest[SCALE_MEMORY:]
        if len(boxes) == 4 * BOX_MEMORY and all(1e-100 < each < 1e100 for each in sums):
            self.line.point = point
            self._sharpen(sums, boxes)

    def _inverter_ranges(self) -> list[tuple[float, float, float]]:
        """Low, high and threshold. A price on |q| splits the range at its corner, q = 0."""
        headroom, price = self.bus.headroom_kvar, self.bus.q_price_kw_per_kvar
        if headroom <= 0.0:
            return []
        if price <= 0.0:
            return [(-headroom, headroom, 0.0)]
        return [(0.0, headroom, price), (-headroom, 0.0, -price)]

    def _limit_levels(self) -> list[tuple[float, float]]:
        """Sign and threshold."""
        levels = [(-1.0, self.bus.v_min_pu**2), (1.0, self.bus.v_max_pu**2)]
        return levels if self._upper_limit else levels[:1]

    def _adopt(self, sums: tuple[float, ...]) -> Scale:
        self.cold, self._sums, self._scale = False, sums, scale_of(*sums)
        return self._scale

    def _start(self, sums: tuple[float, ...], buses: int) -> None:
        scale = self._adopt(sums)
        steepest = scale.steepest_inverter
        self.inverter = [
            (
                BarrierBox(low, high, steepest, (low + high) / 2, scale.q_price + abs(price)),
                1,
                price,
            )
            for low, high, price in self._inverter_ranges()
        ]
        highest, steepest = scale.highest_v_price_kw, scale.steepest_limit
        self.limits = [
            (BarrierBox(0.0, highest, steepest, scale.v_price_kw / buses, LIMIT_GAP_SQ), *level)
            for level in self._limit_levels()
        ]
        # Without control the feeder may be near collapse, which is no place to linearise it.
        self.line.v = max(self.line.v, min(self.bus.v_min_pu**2, 1.0))

    def _box_memory(self) -> tuple[float, ...]:
        """The value and the side of two boxes for the inverter, and two for the limits."""
        memory: list[float] = []
        for boxes, absent in (self.inverter, FREE), (self.limits, LOW):
            for box, _, _ in boxes:
                memory += box.value, float(box.holding_side())
            memory += [0.0, float(absent)] * (2 - len(boxes))
        return tuple(memory)

    def _sharpen(self, sums: tuple[float, ...], memory: tuple[float, ...]) -> None:
        scale = self._adopt(sums)
        values = memory[::2]
        sides = [LOW if side < 0.0 else HIGH if side > 0.0 else FREE for side in memory[1::2]]
        self.inverter = [
            (SharpBox(low, high, scale.steepest_inverter, values[i], sides[i]), 1.0, price)
            for i, (low, high, price) in enumerate(self._inverter_ranges())
        ]
        highest, steepest = scale.highest_v_price_kw, scale.steepest_limit
        self.limits = [
            (SharpBox(0.0, highest, steepest, values[i], sides[i]), *level)
            for i, level in enumerate(self._limit_levels(), start=2)
        ]
