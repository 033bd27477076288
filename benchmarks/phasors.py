"""A second opinion on a balanced feeder of plain lines, in phasors. It shares no varmesh solver.

Voltages are in per unit, and currents in kVA per unit of voltage. The substation is bus 0, and
each bus comes after its parent.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import casadi
import numpy as np

from scenarios.feeder import Feeder

# Each bus's real and reactive output.
Outputs = Sequence[complex]


class State(NamedTuple):
    objective_kw: float
    # The most by which a voltage in pu, or a current or an output as a share, exceeds its limit.
    excess: float


def _flow(feeder: Feeder, outputs: Outputs) -> tuple[list[complex], list[complex]]:
    """Each bus's voltage and its line's current, by a backward and forward sweep."""
    data, parents, fed = feeder.local_data, feeder.parent_ids, range(1, len(feeder))
    loads = [complex(bus.p_load_kw, bus.q_load_kvar) for bus in feeder.buses]
    v = [complex(data[0].v_set_pu)] * len(feeder)
    for _ in range(200):
        currents = [((s - g) / u).conjugate() for s, g, u in zip(loads, outputs, v, strict=True)]
        for i in reversed(fed):
            currents[parents[i]] += currents[i]
        last_v = v.copy()
        for i in fed:
            v[i] = v[parents[i]] - complex(data[i].r_pu_per_kw, data[i].x_pu_per_kvar) * currents[i]
        if max(abs(now - last) for now, last in zip(v, last_v, strict=True)) < 1e-13:
            return v, currents
    raise ArithmeticError("the power flow does not settle")


def state_at(feeder: Feeder, price: float, outputs: Outputs) -> State:
    """What these outputs cost, and how far they break a limit."""
    data, (v, currents) = feeder.local_data, _flow(feeder, outputs)
    objective_kw = excess = 0.0
    for i in range(1, len(feeder)):
        bus, output, size_kva = data[i], outputs[i], data[i].rating_kva or 1.0
        objective_kw += bus.r_pu_per_kw * abs(currents[i]) ** 2
        objective_kw += price * (bus.p_pv_kw - output.real)
        beyond_kva = max(abs(output) - bus.rating_kva, -output.real, output.real - bus.p_pv_kw)
        excess = max(excess, bus.v_min_pu - abs(v[i]), abs(v[i]) - bus.v_max_pu)
        excess = max(excess, abs(currents[i]) / (bus.s_max_kva or math.inf) - 1.0)
        excess = max(excess, beyond_kva / size_kva)
    return State(objective_kw, excess)


class Ipopt:
    """The least loss and priced curtailment, within the voltage limits and the ratings."""

    def __init__(self, feeder: Feeder, price: float) -> None:
        self._feeder, self._price = feeder, price
        data, parents, fed = feeder.local_data, feeder.parent_ids, range(1, len(feeder))
        self._base_kva = base_kva = max(bus.rating_kva for bus in data)
        # For each bus: its voltage, its line's current and its output, each in two parts.
        unknowns = casadi.SX.sym("x", 6, len(feeder))
        e, f, a, b, p, q = casadi.vertsplit(unknowns)
        own = [casadi.vertcat(a[i], b[i]) for i in range(len(feeder))]
        for i in fed:
            own[parents[i]] = own[parents[i]] - casadi.vertcat(a[i], b[i])
        rows, cost = [], 0.0
        self._low, self._high = np.full((2, len(feeder), 6), [[[-np.inf]], [[np.inf]]])
        self._low[0] = self._high[0] = data[0].v_set_pu, 0.0, 0.0, 0.0, 0.0, 0.0
        for i in fed:
            bus, load, up, (c, d) = data[i], feeder.buses[i], parents[i], casadi.vertsplit(own[i])
            r, x = bus.r_pu_per_kw * base_kva, bus.x_pu_per_kvar * base_kva
            current_sq, rating = a[i] ** 2 + b[i] ** 2, bus.rating_kva / base_kva
            rows += [
                (e[up] - e[i] - r * a[i] + x * b[i], 0.0, 0.0),
                (f[up] - f[i] - r * b[i] - x * a[i], 0.0, 0.0),
                (e[i] * c + f[i] * d + p[i] - load.p_load_kw / base_kva, 0.0, 0.0),
                (f[i] * c - e[i] * d + q[i] - load.q_load_kvar / base_kva, 0.0, 0.0),
                (e[i] ** 2 + f[i] ** 2, bus.v_min_pu**2, bus.v_max_pu**2),
                (current_sq * (base_kva / (bus.s_max_kva or math.inf)) ** 2, -np.inf, 1.0),
                ((p[i] ** 2 + q[i] ** 2) / (rating or 1.0) ** 2, -np.inf, 1.0),
            ]
            self._low[i, 4:], self._high[i, 4:] = (0.0, -rating), (bus.p_pv_kw / base_kva, rating)
            cost += r * current_sq - price * p[i]
        terms, self._row_low, self._row_high = zip(*rows, strict=True)
        self._program = {"x": casadi.vec(unknowns), "f": cost, "g": casadi.vertcat(*terms)}

    def solve(self, start: Outputs, near: bool = False) -> State | None:
        """The local optimum that it reaches, if any. With `near` it starts under no barrier."""
        options = {"print_level": 0, "sb": "yes", "max_iter": 400, "bound_relax_factor": 0.0}
        if near:
            options |= {"mu_init": 1e-8, "bound_push": 1e-8, "bound_frac": 1e-8}
        solver = casadi.nlpsol("opf", "ipopt", self._program, {"print_time": 0, "ipopt": options})
        answer = solver(
            x0=self._point_at(start).ravel(),
            lbx=self._low.ravel(),
            ubx=self._high.ravel(),
            lbg=self._row_low,
            ubg=self._row_high,
        )
        p, q = np.array(answer["x"]).reshape(-1, 6).T[4:] * self._base_kva
        try:
            state = state_at(self._feeder, self._price, (p + 1j * q).tolist())
        except ArithmeticError:
            return None
        return state if state.excess < 1e-6 else None

    def _point_at(self, outputs: Outputs) -> np.ndarray:
        v, currents = _flow(self._feeder, outputs)
        parts = np.array(
            [v, np.divide(currents, self._base_kva), np.divide(outputs, self._base_kva)]
        )
        return np.ascontiguousarray(parts.T).view(float)
