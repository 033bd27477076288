"""Either model as one sparse, scaled problem, from the equations in `protocol.local`.

With y = (P, Q, v) for every line and the bus it feeds, and c the controls:

    minimise    line_cost·ℓ + v_cost·v + v_weight·(v − 1)²/4 + control_cost·c
    subject to  matrix·(y, c) + by_current·ℓ = rhs        ℓ = (P² + Q²) / v_sent
                the bounds on v and c, and the margins in `curved`

LinDistFlow has by_current = 0 and v_sent = 1. Each line's powers are in units of all that it could
carry, and each control in units of its largest output, so that every unknown is of order one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from coordinator.verify.curved import Circles, Indices, Ratings
from coordinator.verify.limits import held_limits_pu
from protocol.local import NO_PARENT
from protocol.setpoints import Setpoints
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.powerflow import Values, exact_flow, linear_flow
from scenarios.tree import Vector

MODELS = ("lindistflow", "distflow")
# A resistance below this share of the feeder's own has no effect that rounding leaves visible.
NEGLIGIBLE_RESISTANCE = 1e-9
# A range narrower than this share of its largest output is one point.
NARROWEST_RANGE = 1e-7
# The whole objective is worth this share of the feeder's voltage swing in violation.
VIOLATION_WORTH = 1e-7

# About this share of the real power that may be curtailed counts towards the unit of cost.
CURTAILED_SHARE = 0.1


class Scope(NamedTuple):
    """What the problem holds besides reactive power and voltages. Only DistFlow can hold any."""

    curtail: bool = False
    curtail_price: float = 1.0
    hold_ratings: bool = False
    counts_loads: bool = False  # the objective is energy


REACTIVE_ONLY = Scope()


class Powers(NamedTuple):
    """A balanced feeder's `Setpoints` as arrays."""

    q_kvar: Vector
    curtailed_kw: Vector

    @classmethod
    def of(cls, q_kvar: Values, curtailed_kw: Values = ()) -> "Powers":
        given, kw = np.asarray(q_kvar, dtype=np.float64), np.asarray(curtailed_kw, dtype=np.float64)
        return cls(given, kw if len(kw) else np.zeros_like(given))

    def listed(self, curtails: bool = True) -> Setpoints:
        curtailed_kw = tuple(self.curtailed_kw.tolist()) if curtails else ()
        return Setpoints(tuple(self.q_kvar.tolist()), curtailed_kw)

    def distances_kva(self, other: "Powers") -> Vector:
        return np.hypot(self.q_kvar - other.q_kvar, self.curtailed_kw - other.curtailed_kw)


class ScaledProblem:
    """Lines are in the order of `bus_ids`, each before the line that feeds it."""

    def __init__(
        self, feeder: Feeder, model: str, limits: bool = True, scope: Scope = REACTIVE_ONLY
    ) -> None:
        if model not in MODELS:
            raise InputError(f"unknown model {model!r}: choose {' or '.join(MODELS)}")
        self.feeder, self.exact, self.limits = feeder, model == "distflow", limits
        self.scope, self.extended = scope, scope.curtail or scope.hold_ratings
        if self.extended and not self.exact:
            raise InputError("curtailment and ratings need the model distflow")
        tree = feeder.arrays
        parents = np.array(tree.parents, dtype=np.intp)
        self._positions = np.flatnonzero(parents != NO_PARENT)[::-1]
        self.bus_ids = tree.bus_ids[self._positions]
        self.count = len(self.bus_ids)
        line_of = np.full(len(feeder), NO_PARENT)
        line_of[self._positions] = np.arange(self.count)
        self.parents: Indices = line_of[parents[self._positions]]

        self.buses = [feeder.local_data[bus_id] for bus_id in self.bus_ids.tolist()]
        self.available_kw = self._column("p_pv_kw")
        widest = [bus.curtailed_by(bus.p_pv_kw * scope.curtail) for bus in self.buses]
        ranges_kvar = np.array([bus.q_range_kvar for bus in widest], dtype=np.float64)
        self.q_low_kvar, self.q_high_kvar = ranges_kvar.reshape(-1, 2).T
        own_prices = [bus.curtail_price for bus in self.buses]
        self.curtail_price = np.array([scope.curtail_price if p is None else p for p in own_prices])
        self.reach_kvar = np.maximum(abs(self.q_low_kvar), abs(self.q_high_kvar))
        self.rating_kva = self._column("rating_kva")
        self.inverter_count = int(np.count_nonzero(self.rating_kva))
        self.mean_rating_kva = float(self.rating_kva.sum()) / max(self.inverter_count, 1)
        # The limits as given, and the squares of those that are held.
        self.limits_pu = np.array([self._column("v_min_pu"), self._column("v_max_pu")])
        self.v_min_sq, self.v_max_sq = held_limits_pu(feeder, scope.curtail)[:, self.bus_ids] ** 2
        self.r, self.x = tree.r[self._positions], tree.x[self._positions]
        self.v_idle_sq = tree.v_idle_sq[self._positions]
        self.price = self._column("q_price_kw_per_kvar")
        self._weights_kw = np.array([bus.v_weight_kw for bus in feeder.local_data])

        self._lay_out_controls()
        self._lay_out_equations()
        self._lay_out_costs()
        self.ratings = Ratings.of(
            self.buses if scope.hold_ratings and limits else [], self.base_kva
        )
        self.circles = self._circles()

    @property
    def limits_name(self) -> str:
        return f"the voltage limits{' and the ratings' if len(self.ratings.lines) else ''}"

    def flow(self, setpoints: Powers) -> Flow:
        """The model's operating point; raises VoltageCollapseError if it has none."""
        if not self.exact:
            return linear_flow(self.feeder, setpoints.q_kvar)
        if not self.scope.curtail:
            return exact_flow(self.feeder, setpoints.q_kvar)
        p_kw = self.in_bus_order(self.available_kw) - setpoints.curtailed_kw
        return exact_flow(self.feeder, setpoints.q_kvar, p_kw)

    def objective_kw(self, setpoints: Powers, flow: Flow) -> float:
        penalty_kw = self._weights_kw @ ((flow.v_pu**2 - 1.0) / 2.0) ** 2
        q_kvar, curtailed_kw = (each[self.bus_ids] for each in setpoints)
        priced_kw = self.price @ abs(q_kvar) + self.curtail_price @ curtailed_kw
        return float(flow.loss_kw + penalty_kw + priced_kw)

    def violations_sq(self, flow: Flow) -> Vector:
        """How far each line's squared voltage is outside its limits, then each held rating's."""
        if not self.limits:
            return np.zeros(self.count)
        v_sq = flow.v_pu[self.bus_ids] ** 2
        outside: Vector = np.maximum(self.v_min_sq - v_sq, 0) + np.maximum(v_sq - self.v_max_sq, 0)
        if not len(self.ratings.lines):
            return outside
        p, q = flow.p_kw[self.bus_ids] / self.base_kva, flow.q_kvar[self.bus_ids] / self.base_kva
        sent = self.sent_ratio * v_sq[self.sent_index - 2 * self.count] + self.sent_fixed
        margins = self.ratings.margins((p**2 + q**2) / sent, p, q, sent)
        return np.concatenate([outside, np.maximum(-margins, 0.0)])

    def setpoints(self, controls: Vector) -> Powers:
        """What the controls stand for."""
        amounts = np.clip(controls, self.control_min, self.control_max) * self.control_kva
        q_kvar, curtailed_kw = (
            np.bincount(self.control_lines, amounts * kind, self.count).astype(np.float64)
            for kind in (self.reactive, ~self.reactive)
        )
        return Powers(*map(self.in_bus_order, (q_kvar + self.q_fixed_kvar, curtailed_kw)))

    def controls(self, setpoints: Powers) -> Vector:
        at = self.bus_ids[self.control_lines]
        amounts = np.where(self.reactive, setpoints.q_kvar[at], setpoints.curtailed_kw[at])
        shares = np.nan_to_num(amounts) / self.control_kva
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
        return np.array([getattr(bus, field) for bus in self.buses], float)

    def _lay_out_controls(self) -> None:
        """The reactive controls come first, and then the power that each inverter may curtail.

        A price on |q| splits a range at 0, into a control that injects and one that absorbs.
        """
        low, high, reach = self.q_low_kvar, self.q_high_kvar, self.reach_kvar
        narrowest = NARROWEST_RANGE * reach
        able = high - low > narrowest
        self.q_fixed_kvar = np.where(able, 0.0, low)
        cornered = (self.price > 0.0) & (low < -narrowest) & (high > narrowest)
        whole, split = np.flatnonzero(able & ~cornered), np.flatnonzero(cornered)
        reactive, corners = np.concatenate([whole, split, split]), np.zeros(len(split))
        real = np.flatnonzero(self.available_kw * self.scope.curtail > 0.0)
        self.control_lines = np.concatenate([reactive, real])
        self.reactive = np.arange(len(self.control_lines)) < len(reactive)
        self.control_kva = np.concatenate([reach[reactive], self.available_kw[real]])
        lowest = low[whole], corners, low[split], np.zeros(len(real))
        highest = high[whole], high[split], corners, self.available_kw[real]
        self.control_min = np.concatenate(lowest) / self.control_kva
        self.control_max = np.concatenate(highest) / self.control_kva
        self.size = 3 * self.count + len(self.control_lines)

    def _circles(self) -> Circles:
        """Only an inverter that may curtail needs one. The others' ranges keep them inside."""
        lines = self.control_lines[~self.reactive]
        terms = np.flatnonzero(np.isin(self.control_lines, lines))
        at, real = self.control_lines[terms], ~self.reactive[terms]
        return Circles(
            room=1.0 - (self.q_fixed_kvar[lines] / self.rating_kva[lines]) ** 2,
            owners=np.searchsorted(lines, at),
            controls=terms,
            offset=-self.available_kw[at] * real / self.rating_kva[at],
            scale=self.control_kva[terms] / self.rating_kva[at],
        )

    def _lay_out_equations(self) -> None:
        tree, at, count = self.feeder.arrays, self._positions, self.count
        p_net, p_shunt = tree.p_net_kw[at], tree.p_shunt_kw[at]
        q_load, q_shunt = tree.q_load_kvar[at] - self.q_fixed_kvar, tree.q_shunt_kvar[at]
        base = self.subtree_sums(
            abs(p_net)
            + abs(p_shunt)
            + abs(q_load)
            + abs(q_shunt)
            + self.reach_kvar
            + self.available_kw * self.scope.curtail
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
                np.where(self.reactive, q[at_control], p[at_control]),
                np.arange(3 * count, self.size),
                np.where(self.reactive, 1.0, -1.0) * self.control_kva / base[at_control],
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
        most_kw += CURTAILED_SHARE * self.curtail_price * self.available_kw * self.scope.curtail
        self.cost_kw = float(most_kw.sum()) or 1.0
        self.line_cost = line_kw / self.cost_kw
        self.v_cost = no_load_kw / self.cost_kw
        self.v_weight = weight_kw / self.cost_kw
        direction = np.sign(self.control_min + self.control_max)
        at = self.control_lines
        price = np.where(self.reactive, direction * self.price[at], self.curtail_price[at])
        self.control_cost = price * self.control_kva / self.cost_kw

        self.fixed_kw = 0.0 if self.exact else float(tree.p_no_load_kw.sum())
        self.fixed_kw += float(self.price @ abs(self.q_fixed_kvar))
        for bus in (self.feeder.local_data[i] for i in self.feeder.substation_ids):
            self.fixed_kw += bus.v_weight_kw * ((bus.v_set_pu**2 - 1.0) / 2.0) ** 2
            self.fixed_kw += bus.p_no_load_kw * bus.v_set_pu**2 * self.exact

        # Inverters joined by a line without resistance can trade their output at no cost.
        used = self.subtree_sums(self.q_high_kvar - self.q_low_kvar) > 0.0
        own_r = self.cost_kw / float(self.base_kva.max(initial=0.0) or 1.0) ** 2
        resistive = self.r > NEGLIGIBLE_RESISTANCE * own_r
        # Behind a rating, at a price of 1, loss and curtailment trade at no cost too.
        self.unique = bool(resistive[used].all()) and not self.extended
        self.least_r = float(self.r[used & resistive].min(initial=own_r))


def sparse_from(
    entries: Sequence[tuple[Indices, Indices, Vector]], shape: tuple[int, int]
) -> sparse.coo_array:
    """The matrix with the given (rows, columns, values), in which repeated places add up."""
    rows, columns, values = (
        np.concatenate([np.ravel(part) for part in parts]) for parts in zip(*entries, strict=True)
    )
    return sparse.coo_array((values, (rows, columns)), shape=shape)
