"""Either model as one sparse, scaled problem, from the equations in `protocol.local`.

With y = (P, Q, v) for every line and the bus it feeds, and c the controls:

    minimise    line_cost·ℓ + v_cost·v + v_weight·(v − 1)²/4 + control_cost·c
    subject to  matrix·(y, c) + by_current·ℓ = rhs        ℓ = (P² + Q²) / v_sent

LinDistFlow has by_current = 0 and v_sent = 1. Each line's powers are in units of all that it could
carry, and each control in units of its largest output, so that every unknown is of order one.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from protocol.local import NO_PARENT
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.powerflow import Flow, exact_flow, linear_flow
from scenarios.tree import Vector

MODELS = ("lindistflow", "distflow")
# A resistance below this share of the feeder's own has no effect that rounding leaves visible.
NEGLIGIBLE_RESISTANCE = 1e-9
# A range narrower than this share of its largest output is one point.
NARROWEST_RANGE = 1e-7
# The whole objective is worth this share of the feeder's voltage swing in violation.
VIOLATION_WORTH = 1e-7

Indices = NDArray[np.intp]


class ScaledProblem:
    """Lines are in the order of `bus_ids`, each before the line that feeds it."""

    def __init__(self, feeder: Feeder, model: str, limits: bool = True) -> None:
        if model not in MODELS:
            raise InputError(f"unknown model {model!r}: choose {' or '.join(MODELS)}")
        self.feeder, self.exact, self.limits = feeder, model == "distflow", limits
        tree = feeder.arrays
        parents = np.array(tree.parents, dtype=np.intp)
        self._positions = np.flatnonzero(parents != NO_PARENT)[::-1]
        self.bus_ids = tree.bus_ids[self._positions]
        self.count = len(self.bus_ids)
        line_of = np.full(len(feeder), NO_PARENT)
        line_of[self._positions] = np.arange(self.count)
        self.parents: Indices = line_of[parents[self._positions]]

        self.q_low_kvar, self.q_high_kvar = self._column("q_range_kvar").reshape(-1, 2).T
        self.reach_kvar = np.maximum(abs(self.q_low_kvar), abs(self.q_high_kvar))
        self.rating_kva = self._column("rating_kva")
        self.inverter_count = int(np.count_nonzero(self.rating_kva))
        self.mean_rating_kva = float(self.rating_kva.sum()) / max(self.inverter_count, 1)
        self.v_min_sq, self.v_max_sq = self._column("v_min_pu") ** 2, self._column("v_max_pu") ** 2
        self.r, self.x = tree.r[self._positions], tree.x[self._positions]
        self.v_idle_sq = tree.v_idle_sq[self._positions]
        self.price = self._column("q_price_kw_per_kvar")
        self._weights_kw = np.array([bus.v_weight_kw for bus in feeder.local_data])

        self._lay_out_controls()
        self._lay_out_equations()
        self._lay_out_costs()

    def flow(self, q_kvar: Vector) -> Flow:
        """The model's operating point; raises VoltageCollapseError if it has none."""
        return (exact_flow if self.exact else linear_flow)(self.feeder, q_kvar)

    def objective_kw(self, q_kvar: Vector, flow: Flow) -> float:
        penalty_kw = self._weights_kw @ ((flow.v_pu**2 - 1.0) / 2.0) ** 2
        return float(flow.loss_kw + penalty_kw + self.price @ abs(q_kvar[self.bus_ids]))

    def violations_sq(self, flow: Flow) -> Vector:
        """By line: how far the squared voltage is outside the limits, if those apply."""
        v_sq = flow.v_pu[self.bus_ids] ** 2
        outside: Vector = np.maximum(self.v_min_sq - v_sq, 0) + np.maximum(v_sq - self.v_max_sq, 0)
        return outside if self.limits else np.zeros(self.count)

    def setpoints_kvar(self, controls: Vector) -> Vector:
        """The setpoints, in bus order, that the controls stand for."""
        shares = np.clip(controls, self.control_min, self.control_max)
        shares = np.bincount(self.control_lines, shares, self.count).astype(np.float64)
        return self.in_bus_order(shares * self.reach_kvar + self.q_fixed_kvar)

    def controls(self, q_kvar: Vector) -> Vector:
        lines = self.control_lines
        shares = np.nan_to_num(q_kvar[self.bus_ids[lines]]) / self.reach_kvar[lines]
        controls: Vector = np.clip(shares, self.control_min, self.control_max)
        return controls

    def in_bus_order(self, by_line: Vector) -> Vector:
        by_bus = np.zeros(len(self.feeder))
        by_bus[self.bus_ids] = by_line
        return by_bus

    def subtree_sums(self, by_line: Vector) -> Vector:
        # A running sum would lose a small lateral in the rounding of a large feeder.
        sums = by_line.tolist()
        for line, parent in enumerate(self.parents.tolist()):
            if parent != NO_PARENT:
                sums[parent] += sums[line]
        return np.array(sums)

    def path_sums(self, by_line: Vector) -> Vector:
        """For each line, the sum from the substation down to and including it."""
        sums, parents = by_line.tolist(), self.parents.tolist()
        for line in reversed(range(self.count)):
            if parents[line] != NO_PARENT:
                sums[line] += sums[parents[line]]
        return np.array(sums)

    def _column(self, field: str) -> Vector:
        data = self.feeder.local_data
        return np.array([getattr(data[bus_id], field) for bus_id in self.bus_ids.tolist()], float)

    def _lay_out_controls(self) -> None:
        """A price on |q| splits a range at 0, into a control that injects and one that absorbs."""
        low, high, reach = self.q_low_kvar, self.q_high_kvar, self.reach_kvar
        narrowest = NARROWEST_RANGE * reach
        able = high - low > narrowest
        self.q_fixed_kvar = np.where(able, 0.0, low)
        cornered = (self.price > 0.0) & (low < -narrowest) & (high > narrowest)
        whole, split = np.flatnonzero(able & ~cornered), np.flatnonzero(cornered)
        self.control_lines = lines = np.concatenate([whole, split, split])
        corners = np.zeros(len(split))
        self.control_min = np.concatenate([low[whole], corners, low[split]]) / reach[lines]
        self.control_max = np.concatenate([high[whole], high[split], corners]) / reach[lines]
        self.size = 3 * self.count + len(self.control_lines)

    def _lay_out_equations(self) -> None:
        tree, at, count = self.feeder.arrays, self._positions, self.count
        p_net, p_shunt = tree.p_net_kw[at], tree.p_shunt_kw[at]
        q_load, q_shunt = tree.q_load_kvar[at] - self.q_fixed_kvar, tree.q_shunt_kvar[at]
        base = self.subtree_sums(
            abs(p_net) + abs(p_shunt) + abs(q_load) + abs(q_shunt) + self.reach_kvar
        )
        self.base_kva = base = np.where(base > 0.0, base, base[base > 0.0].min(initial=1.0))
        r, x = self.r * base, self.x * base

        lines = np.arange(count)
        p, q, v = lines, count + lines, 2 * count + lines
        inner = self.parents != NO_PARENT
        above = self.parents[inner]
        ratio = self._column("ratio_sq") * inner
        v_source_sq = self.v_idle_sq * ~inner
        share = base[inner] / base[above]
        at_control = self.control_lines
        entries = [
            (np.arange(3 * count), np.arange(3 * count), np.ones(3 * count)),
            (p[above], p[inner], -share),
            (q[above], q[inner], -share),
            (
                q[at_control],
                np.arange(3 * count, self.size),
                (self.reach_kvar / base)[at_control],
            ),
            (v[inner], v[above], -ratio[inner]),
            (v, p, 2.0 * r),
            (v, q, 2.0 * x),
        ]
        if self.exact:
            entries += [(p, v, -p_shunt / base), (q, v, -q_shunt / base)]
        else:
            p_net, q_load = p_net + p_shunt, q_load + q_shunt
        self.matrix = sparse_from(entries, (3 * count, self.size))
        self.rhs = np.concatenate([p_net / base, q_load / base, v_source_sq])
        # One row for each of a line's three equations.
        self.by_current = -np.array([r, x, r**2 + x**2]) * self.exact
        # v_sent = sent_ratio · y[sent_index] + sent_fixed
        self.sent_index = v[np.where(inner, self.parents, lines)]
        self.sent_ratio = ratio * self.exact
        self.sent_fixed = v_source_sq if self.exact else np.ones(count)

    def _lay_out_costs(self) -> None:
        """Costs are in units of `cost_kw`, about the most that the objective can be."""
        tree = self.feeder.arrays
        line_kw = self.r * self.base_kva**2
        weight_kw = self._weights_kw[self.bus_ids]
        swing_sq = self.path_sums(2.0 * np.hypot(self.r, self.x) * self.base_kva)
        self.v_swing_sq = float(swing_sq.max(initial=0.0)) or 1.0
        self.violation_price = 1.0 / (VIOLATION_WORTH * self.v_swing_sq)
        price_kw = self.price * self.reach_kvar
        no_load_kw = tree.p_no_load_kw[self._positions] * self.exact
        most_kw = line_kw + weight_kw * (swing_sq / 2.0) ** 2 + price_kw + no_load_kw * swing_sq
        self.cost_kw = float(most_kw.sum()) or 1.0
        self.line_cost = line_kw / self.cost_kw
        self.v_cost = no_load_kw / self.cost_kw
        self.v_weight = weight_kw / self.cost_kw
        direction = np.sign(self.control_min + self.control_max)
        self.control_cost = direction * price_kw[self.control_lines] / self.cost_kw

        self.fixed_kw = 0.0 if self.exact else float(tree.p_no_load_kw.sum())
        self.fixed_kw += float(self.price @ abs(self.q_fixed_kvar))
        for bus in (self.feeder.local_data[i] for i in self.feeder.substation_ids):
            self.fixed_kw += bus.v_weight_kw * ((bus.v_set_pu**2 - 1.0) / 2.0) ** 2
            self.fixed_kw += bus.p_no_load_kw * bus.v_set_pu**2 * self.exact

        # Inverters joined by a line without resistance can trade their output at no cost.
        used = self.subtree_sums(self.q_high_kvar - self.q_low_kvar) > 0.0
        own_r = self.cost_kw / float(self.base_kva.max(initial=0.0) or 1.0) ** 2
        resistive = self.r > NEGLIGIBLE_RESISTANCE * own_r
        self.unique = bool(resistive[used].all())
        self.least_r = float(self.r[used & resistive].min(initial=own_r))


def sparse_from(
    entries: Sequence[tuple[Indices, Indices, Vector]], shape: tuple[int, int]
) -> sparse.coo_array:
    """The matrix with the given (rows, columns, values), in which repeated places add up."""
    rows, columns, values = (
        np.concatenate([np.ravel(part) for part in parts]) for parts in zip(*entries, strict=True)
    )
    return sparse.coo_array((values, (rows, columns)), shape=shape)
