"""What inverters do today: the Volt-VAr and Volt-Watt functions of IEEE 1547-2018.

Each inverter answers its own voltage, which all the others move. Jumping straight to the curve
overshoots, and on a long feeder for ever. So each moves a share of the way, as the lag of a real
inverter makes it do, and the share is taken from the gain of the whole loop.
"""

from collections.abc import Callable, Sequence

import numpy as np

from protocol.local import BusData
from protocol.setpoints import Setpoints
from scenarios.curve import CATEGORY_B, Curve
from scenarios.feeder import Feeder
from scenarios.models import flow_at, loop_gain
from scenarios.tree import Vector

# The most real power, as a share of the rating, of an inverter that can go down to none.
WATT_V_PU, WATT_P = (1.06, 1.10), (1.0, 0.0)
WATT_SLOPE_PER_PU = 1.0 / (WATT_V_PU[1] - WATT_V_PU[0])

TOLERANCE = 1e-7  # of the rating
MAX_MOVES = 20_000
# The share is halved whenever this many moves have brought the setpoints no nearer to the curve.
PATIENCE = 10
MAX_HALVINGS = 8


def settle_volt_var(
    feeder: Feeder, start: Setpoints, curve: Curve = CATEGORY_B, with_volt_watt: bool = False
) -> Setpoints | None:
    """Setpoints on the curves at the voltages that they cause; None if the grid collapses first.

    Reactive power comes first, as the standard asks, so a full inverter curtails to make room.
    """
    controls = (each.data for each in feeder.settable)
    rows = [(x.rating_kva, x.p_pv_kw, *x.curtailed_by(x.p_pv_kw).q_range_kvar) for x in controls]
    rating_kva, available_kw, low_kvar, high_kvar = np.reshape(rows, (-1, 4)).T

    def curves(v_pu: Vector) -> Vector:
        q_kvar = (rating_kva * np.interp(v_pu, *curve)).clip(low_kvar, high_kvar)
        most_kw = np.sqrt(np.maximum(rating_kva**2 - q_kvar**2, 0.0))
        if with_volt_watt:
            most_kw = np.minimum(rating_kva * np.interp(v_pu, WATT_V_PU, WATT_P), most_kw)
        return np.array([q_kvar, np.maximum(available_kw - most_kw, 0.0)])

    gain = loop_gain(feeder, curve.slope_per_pu * rating_kva, reactive=True)
    if with_volt_watt:
        gain += loop_gain(feeder, WATT_SLOPE_PER_PU * rating_kva, reactive=False)
    first = np.array([np.clip(start.q_kvar, low_kvar, high_kvar), 0.0 * rating_kva])
    settled = _settle(feeder, first, rating_kva, curves, gain)
    curtails = settled and (with_volt_watt or any(settled.curtailed_kw))
    return settled if curtails or not settled else Setpoints(settled.q_kvar)


def settle_fallback(
    feeder: Feeder, start: Setpoints, fixed: Sequence[bool], curve: Curve = CATEGORY_B
) -> Setpoints | None:
    """The same for all but the `fixed` controls, with no change in any real power."""
    given_up_kw = np.array([kw for kw, _ in start.shares])
    controls = map(BusData.curtailed_by, (x.data for x in feeder.settable), given_up_kw.tolist())
    ranges = [(each.rating_kva, *each.q_range_kvar) for each in controls]
    for index in np.flatnonzero(fixed).tolist():
        ranges[index] = 0.0, start.q_kvar[index], start.q_kvar[index]
    rating_kva, low_kvar, high_kvar = np.reshape(ranges, (-1, 3)).T

    def curves(v_pu: Vector) -> Vector:
        q_kvar = rating_kva * np.interp(v_pu, *curve)
        return np.array([q_kvar.clip(low_kvar, high_kvar), given_up_kw])

    gain = loop_gain(feeder, curve.slope_per_pu * rating_kva, reactive=True)
    first = np.array([np.clip(start.q_kvar, low_kvar, high_kvar), given_up_kw])
    settled = _settle(feeder, first, rating_kva, curves, gain)
    return settled and start._replace(q_kvar=settled.q_kvar)


def _settle(
    feeder: Feeder,
    first: Vector,
    rating_kva: Vector,
    curves: Callable[[Vector], Vector],
    gain: float,
) -> Setpoints | None:
    """Relax from `first` or, on a collapse, from where a low, usual or high voltage leads."""
    for point in (first, *(curves(np.full(len(rating_kva), v_pu)) for v_pu in (0.0, 1.0, 2.0))):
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
            # What is left of a curtailment that has ended counts as none.
            kw = np.where(point[1] + gap[1] > 0.0, point[1], 0.0)
            return tried._replace(curtailed_kw=tuple(kw.tolist()))
        stalled_moves = 0 if error < least_error * (1.0 - share / 10.0) else stalled_moves + 1
        if stalled_moves == PATIENCE:
            share, stalled_moves = share / 2.0, 0
        if not stalled_moves:
            least_error = error
        move = share * gap
    return None
