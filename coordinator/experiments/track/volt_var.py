"""What inverters do today: the default Volt-VAr and Volt-Watt curves of IEEE 1547-2018.

Each inverter answers its own voltage, which all the others move. Jumping straight to the curve
overshoots, and on a long feeder for ever. So each moves a share of the way, as the lag of a real
inverter makes it do, and the share is taken from the gain of the whole loop.
"""

from collections.abc import Callable, Sequence

import numpy as np

from protocol.local import BusData
from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder
from scenarios.models import flow_at, loop_gain
from scenarios.tree import Vector

# Category B.
CURVE_V_PU = (0.92, 0.98, 1.02, 1.08)
CURVE_Q = (0.44, 0.0, 0.0, -0.44)  # as a share of the rating; positive injects
SLOPE_PER_PU = CURVE_Q[0] / (CURVE_V_PU[1] - CURVE_V_PU[0])
# The most real power, as a share of the rating, of an inverter that can go down to none.
WATT_V_PU, WATT_P = (1.06, 1.10), (1.0, 0.0)
WATT_SLOPE_PER_PU = 1.0 / (WATT_V_PU[1] - WATT_V_PU[0])

TOLERANCE = 1e-7  # of the rating
MAX_MOVES = 20_000
# The share is halved whenever this many moves have brought the setpoints no nearer to the curve.
PATIENCE = 10
MAX_HALVINGS = 8


def settle_volt_var(
    feeder: Feeder, start: Setpoints, fixed: Sequence[bool] = ()
) -> Setpoints | None:
    """Setpoints on the curve at the voltages that they cause; None if the grid collapses first.

    The `fixed` controls stay at their start. No PV is curtailed for the curve, which so ends where
    each inverter's range does.
    """
    start_kvar, given_up_kw = start.q_kvar, np.array([kw for kw, _ in start.shares])
    controls = map(BusData.curtailed_by, (x.data for x in feeder.settable), given_up_kw.tolist())
    ranges = [(each.rating_kva, *each.q_range_kvar) for each in controls]
    for index in np.flatnonzero(fixed).tolist():
        ranges[index] = 0.0, start_kvar[index], start_kvar[index]
    rating_kva, low_kvar, high_kvar = np.array(ranges).reshape(-1, 3).T
    ends_kvar = np.clip(np.outer((CURVE_Q[-1], CURVE_Q[0]), rating_kva), low_kvar, high_kvar)

    def curves(v_pu: Vector) -> Vector:
        curve_kvar = rating_kva * np.interp(v_pu, CURVE_V_PU, CURVE_Q)
        return np.array([curve_kvar.clip(ends_kvar[0], ends_kvar[1]), given_up_kw])

    gain = loop_gain(feeder, SLOPE_PER_PU * rating_kva, reactive=True)
    # On the way to a collapse the voltage sags, and the inverters inject all that they can.
    for q_kvar in (np.array(start_kvar), ends_kvar[1], 0.0 * rating_kva):
        point = np.array([q_kvar.clip(ends_kvar[0], ends_kvar[1]), given_up_kw])
        if settled := _relax(feeder, point, rating_kva, curves, gain):
            return start._replace(q_kvar=settled.q_kvar)
    return None


def settle_volt_watt(feeder: Feeder, start: Setpoints) -> Setpoints | None:
    """The setpoints and the curtailed kW under both curves; None if the grid collapses first.

    Reactive power comes first, as the standard asks, so a full inverter curtails to make room.
    """
    controls = (each.data for each in feeder.settable)
    rows = [(x.rating_kva, x.p_pv_kw, *x.curtailed_by(x.p_pv_kw).q_range_kvar) for x in controls]
    rating_kva, available_kw, low_kvar, high_kvar = np.reshape(rows, (-1, 4)).T

    def curves(v_pu: Vector) -> Vector:
        q_kvar = (rating_kva * np.interp(v_pu, CURVE_V_PU, CURVE_Q)).clip(low_kvar, high_kvar)
        room_kw = np.sqrt(np.maximum(rating_kva**2 - q_kvar**2, 0.0))
        most_kw = np.minimum(rating_kva * np.interp(v_pu, WATT_V_PU, WATT_P), room_kw)
        return np.array([q_kvar, np.maximum(available_kw - most_kw, 0.0)])

    gain = loop_gain(feeder, SLOPE_PER_PU * rating_kva, reactive=True)
    gain += loop_gain(feeder, WATT_SLOPE_PER_PU * rating_kva, reactive=False)
    for curtailed_kw in (0.0 * available_kw, available_kw):
        point = np.array([start.q_kvar, curtailed_kw])
        if settled := _relax(feeder, point, rating_kva, curves, gain):
            return settled
    return None


def _relax(
    feeder: Feeder,
    point: Vector,
    rating_kva: Vector,
    curves: Callable[[Vector], Vector],
    gain: float,
) -> Setpoints | None:
    """Move a point, a row of kvar and one of curtailed kW, to where `curves` has it."""
    share = 1.0 / (1.0 + 0.6 * gain)
    least_share = share / 2**MAX_HALVINGS
    scale_kva = np.where(rating_kva > 0.0, rating_kva, 1.0)
    least_error, stalled_moves, move = np.inf, 0, np.zeros_like(point)
    for _ in range(MAX_MOVES):
        flow = flow_at(feeder, tried := Setpoints(*map(tuple, (point + move).tolist())))
        if share < least_share or (flow is None and not move.any()):
            return None
        if flow is None:
            share, move = share / 2.0, move / 2.0
            continue
        point = point + move
        gap = curves(flow.control_v_pu) - point
        error = float(abs(gap / scale_kva).max(initial=0.0))
        if error <= TOLERANCE:
            return tried
        stalled_moves = 0 if error < least_error * (1.0 - share / 10.0) else stalled_moves + 1
        if stalled_moves == PATIENCE:
            share, stalled_moves = share / 2.0, 0
        if not stalled_moves:
            least_error = error
        move = share * gap
    return None
