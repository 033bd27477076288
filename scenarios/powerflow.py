"""Power flow on a radial feeder, by the equations in `protocol.local`.

Backward and forward sweeps, a few array operations each, solve an ordinary feeder. They slow down
towards the nose of the PV curve, so there Newton's method takes over, with its linear system
solved by one pass from the leaves and one back.
"""

from collections.abc import Sequence

import numpy as np

from protocol.local import NO_PARENT
from scenarios.errors import VoltageCollapseError
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.tree import FeederArrays, Vector

TOLERANCE = 1e-12
MAX_SWEEPS = 60
MAX_NEWTON_STEPS = 60

Values = Sequence[float] | Vector
_State = tuple[Vector, Vector, Vector]  # v_sq, p_kw and q_kvar, by position


def exact_flow(feeder: Feeder, q_kvar: Values, p_kw: Values | None = None) -> Flow:
    """The DistFlow solution with each inverter injecting its `q_kvar`, and `p_kw` if curtailed."""
    tree = feeder.arrays if p_kw is None else feeder.arrays.curtailed_to(p_kw)
    return flow_on(feeder, tree, q_kvar)


def flow_on(feeder: Feeder, tree: FeederArrays, q_kvar: Values) -> Flow:
    """The same with these arrays, which may have other powers than the feeder's own."""
    q_net_kvar = _net_reactive_load(tree, q_kvar)
    with np.errstate(all="ignore"):
        state = _sweep(tree, q_net_kvar) or _newton(tree, q_net_kvar)
    if state is None:
        raise VoltageCollapseError(_collapse_message(feeder, q_kvar))
    v_sq, p_flow_kw, q_flow_kvar = state
    v_sent_sq = (v_sq / tree.v_idle_sq)[tree.parents] * tree.v_idle_sq
    flow_sq = p_flow_kw**2 + q_flow_kvar**2
    loss_kw = (tree.r * flow_sq / v_sent_sq + tree.p_no_load_kw * v_sq).sum()
    loading_percent = _loading_percent(tree, p_flow_kw, q_flow_kvar, v_sent_sq)
    return _in_bus_order(feeder, state, loss_kw, loading_percent)


def linear_flow(feeder: Feeder, q_kvar: Values) -> Flow:
    """The LinDistFlow solution. A squared voltage below zero is reported as 0 pu."""
    tree = feeder.arrays
    p_kw = tree.subtree_sums(tree.p_net_kw + tree.p_shunt_kw)
    q_flow_kvar = tree.subtree_sums(_net_reactive_load(tree, q_kvar) + tree.q_shunt_kvar)
    v_sq = tree.voltages_sq(2.0 * (tree.r * p_kw + tree.x * q_flow_kvar))
    loss_kw = (tree.r * (p_kw**2 + q_flow_kvar**2) + tree.p_no_load_kw).sum()
    return _in_bus_order(feeder, (np.maximum(v_sq, 0.0), p_kw, q_flow_kvar), loss_kw)


def loop_gain(feeder: Feeder, kva: Vector, reactive: bool) -> float:
    """The most that a voltage moves, in per unit, when each inverter's power changes by `kva`."""
    tree = feeder.arrays
    flows_kva = tree.subtree_sums(kva[tree.bus_ids])
    drops_sq = 2.0 * abs(tree.x if reactive else tree.r) * flows_kva
    return float((tree.v_idle_sq - tree.voltages_sq(drops_sq)).max()) / 2.0


def _net_reactive_load(tree: FeederArrays, q_kvar: Values) -> Vector:
    setpoints = np.asarray(q_kvar, dtype=np.float64)
    if setpoints.shape != tree.bus_ids.shape:
        raise ValueError(f"{setpoints.size} setpoints were given for {tree.bus_ids.size} buses")
    q_net_kvar: Vector = tree.q_load_kvar - setpoints[tree.bus_ids]
    return q_net_kvar


def _loading_percent(
    tree: FeederArrays, p_kw: Vector, q_kvar: Vector, v_sent_sq: Vector
) -> Vector | None:
    """By the formula of `RatedEnd`, in bus order."""
    if not len(tree.rated_ends):
        return None
    positions, rating_kva, p_end_kw, q_end_kvar = tree.rated_ends.T
    at = positions.astype(np.intp)
    v_sq = v_sent_sq[at]
    current_kva = np.hypot(p_kw[at] + p_end_kw * v_sq, q_kvar[at] + q_end_kvar * v_sq) / v_sq**0.5
    loading_percent = np.full(len(p_kw), np.nan)
    np.fmax.at(loading_percent, tree.bus_ids[at], 100.0 * current_kva / rating_kva)
    return loading_percent


def _in_bus_order(
    feeder: Feeder, state: _State, loss_kw: float, loading_percent: Vector | None = None
) -> Flow:
    v_sq, p_kw, q_kvar = (values[feeder.arrays.positions] for values in state)
    flow = Flow(np.sqrt(v_sq), p_kw, q_kvar, float(loss_kw), loading_percent)
    vars(flow)["feeder"] = feeder
    return flow


def _sweep(tree: FeederArrays, q_net_kvar: Vector) -> _State | None:
    """The fixed point of the equations, or None if it is not reached quickly."""
    v_sq = tree.v_idle_sq
    current_sq = np.zeros_like(v_sq)
    impedance_sq = tree.r**2 + tree.x**2
    for _ in range(MAX_SWEEPS):
        p_kw = tree.subtree_sums(tree.r * current_sq + tree.p_net_kw + tree.p_shunt_kw * v_sq)
        q_kvar = tree.subtree_sums(tree.x * current_sq + q_net_kvar + tree.q_shunt_kvar * v_sq)
        drops_sq = 2.0 * (tree.r * p_kw + tree.x * q_kvar) - impedance_sq * current_sq
        v_old_sq, v_sq = v_sq, tree.voltages_sq(drops_sq)
        if not v_sq.min() > 0.0:
            return None
        old_current_sq, current_sq = current_sq, (p_kw**2 + q_kvar**2) / (v_sq + drops_sq)
        if (
            abs(v_sq - v_old_sq).max() <= TOLERANCE
            and abs(current_sq - old_current_sq).max() <= TOLERANCE * current_sq.max()
        ):
            return v_sq, p_kw, q_kvar
    return None


def _newton(tree: FeederArrays, q_net_kvar: Vector) -> _State | None:
    """Newton's method from the idle feeder; None if there is no solution on the upper branch."""
    count = len(q_net_kvar)
    state = tree.v_idle_sq, np.zeros(count), np.zeros(count)
    for _ in range(MAX_NEWTON_STEPS):
        stepped = _newton_step(tree, q_net_kvar, state)
        if stepped is None or not stepped[0].min() > 0.0:
            return None
        v_step, p_step, q_step = (abs(a - b).max() for a, b in zip(stepped, state, strict=True))
        state = stepped
        # Convergence is quadratic, so the error is far below the last step.
        scale_kva = np.hypot(state[1], state[2]).max()
        if v_step <= 1e-9 and max(p_step, q_step) <= 1e-9 * scale_kva:
            return state
    return None


def _newton_step(tree: FeederArrays, q_net_kvar: Vector, state: _State) -> _State | None:
    """Solve the equations with ℓ replaced by its tangent at `state`; None past the nose."""
    v_sq, p_kw, q_kvar = (values.tolist() for values in state)
    # What a bus and its subtree draw is p_fixed + p_slope·v, and likewise for q.
    p_fixed, p_slope = tree.p_net_kw.tolist(), tree.p_shunt_kw.tolist()
    q_fixed, q_slope = q_net_kvar.tolist(), tree.q_shunt_kvar.tolist()
    responses = {}
    for at in reversed(range(len(v_sq))):
        bus, parent = tree.buses[at], tree.parents[at]
        if parent == NO_PARENT:
            continue
        r, x, v_sent_sq = bus.r_pu_per_kw, bus.x_pu_per_kvar, bus.ratio_sq * v_sq[parent]
        # The tangent is ℓ = by_p·P + by_q·Q + by_v·v_sent: ℓ is homogeneous, so it has no constant.
        by_p, by_q = 2.0 * p_kw[at] / v_sent_sq, 2.0 * q_kvar[at] / v_sent_sq
        by_v = -(by_p * by_p + by_q * by_q) / 4.0
        # With P and Q put in, two equations are left in v and ℓ:
        #   vv·v + vl·ℓ = v_sent + v_rest        lv·v + ll·ℓ = by_v·v_sent + l_rest
        vv, vl = 1.0 + 2.0 * (r * p_slope[at] + x * q_slope[at]), r * r + x * x
        lv, ll = -(by_p * p_slope[at] + by_q * q_slope[at]), 1.0 - by_p * r - by_q * x
        v_rest = -2.0 * (r * p_fixed[at] + x * q_fixed[at])
        l_rest = by_p * p_fixed[at] + by_q * q_fixed[at]
        pivot = vv * ll - vl * lv
        if not pivot > 0.0:
            return None
        v_0, v_1 = (ll * v_rest - vl * l_rest) / pivot, (ll - vl * by_v) / pivot * bus.ratio_sq
        l_0, l_1 = (vv * l_rest - lv * v_rest) / pivot, (vv * by_v - lv) / pivot * bus.ratio_sq
        p_0, p_1 = r * l_0 + p_fixed[at] + p_slope[at] * v_0, r * l_1 + p_slope[at] * v_1
        q_0, q_1 = x * l_0 + q_fixed[at] + q_slope[at] * v_0, x * l_1 + q_slope[at] * v_1
        responses[at] = v_0, v_1, p_0, p_1, q_0, q_1
        p_fixed[parent] += p_0
        p_slope[parent] += p_1
        q_fixed[parent] += q_0
        q_slope[parent] += q_1

    for at, parent in enumerate(tree.parents):
        if parent == NO_PARENT:
            p_kw[at] = p_fixed[at] + p_slope[at] * v_sq[at]
            q_kvar[at] = q_fixed[at] + q_slope[at] * v_sq[at]
        else:
            v_0, v_1, p_0, p_1, q_0, q_1 = responses[at]
            v_sq[at] = v_0 + v_1 * v_sq[parent]
            p_kw[at] = p_0 + p_1 * v_sq[parent]
            q_kvar[at] = q_0 + q_1 * v_sq[parent]
    return np.array(v_sq), np.array(p_kw), np.array(q_kvar)


def _collapse_message(feeder: Feeder, q_kvar: Values) -> str:
    if not np.isfinite(q_kvar).all():
        return f"{feeder.name}: there is no power flow, because a setpoint is not a finite number"
    with np.errstate(all="ignore"):
        weakest = feeder.buses[int(abs(linear_flow(feeder, q_kvar).v_pu - 1.0).argmax())]
    return (
        f"{feeder.name}: voltage collapse: the lines cannot carry this much power, and bus "
        f"{weakest.name!r} is hit hardest. Check that {feeder.units}"
    )
