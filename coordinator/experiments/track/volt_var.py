"""What inverters do today: the default Volt-VAr curve of IEEE 1547-2018, category B.

Each inverter answers its own voltage, which all the others move. Jumping straight to the curve
overshoots, and on a long feeder for ever. So each moves a share of the way, as the lag of a real
inverter makes it do, and the share is taken from the gain of the whole loop.
"""

from collections.abc import Sequence

import numpy as np

from coordinator.results.grid import flow_at
from scenarios.feeder import Feeder
from scenarios.tree import Vector

CURVE_V_PU = (0.92, 0.98, 1.02, 1.08)
CURVE_Q = (0.44, 0.0, 0.0, -0.44)  # as a share of the rating; positive injects
SLOPE_PER_PU = CURVE_Q[0] / (CURVE_V_PU[1] - CURVE_V_PU[0])

TOLERANCE = 1e-7  # of the rating
MAX_MOVES = 20_000
# The share is halved whenever this many moves have brought the setpoints no nearer to the curve.
PATIENCE = 10
MAX_HALVINGS = 8


def settle_volt_var(feeder: Feeder, start_kvar: Sequence[float]) -> list[float] | None:
    """Setpoints on the curve at the voltages that they cause; None if the grid collapses first.

    PV is never curtailed, so the curve ends where each inverter's range does.
    """
    rating_kva, low_kvar, high_kvar = np.array(
        [(bus.rating_kva, *bus.q_range_kvar) for bus in feeder.local_data]
    ).T
    ends_kvar = np.clip(np.outer((CURVE_Q[-1], CURVE_Q[0]), rating_kva), low_kvar, high_kvar)
    # On the way to a collapse the voltage sags, and the inverters inject all that they can.
    for q_kvar in (np.array(start_kvar), ends_kvar[1], 0.0 * rating_kva):
        settled_kvar = _relax(
            feeder, q_kvar.clip(ends_kvar[0], ends_kvar[1]), rating_kva, ends_kvar
        )
        if settled_kvar is not None:
            return [float(each) for each in settled_kvar]
    return None


def _relax(feeder: Feeder, q_kvar: Vector, rating_kva: Vector, ends_kvar: Vector) -> Vector | None:
    share = 1.0 / (1.0 + 0.6 * _loop_gain(feeder, rating_kva))
    least_share = share / 2**MAX_HALVINGS
    scale_kva = np.where(rating_kva > 0.0, rating_kva, 1.0)
    least_error, stalled_moves, move_kvar = np.inf, 0, np.zeros_like(q_kvar)
    for _ in range(MAX_MOVES):
        flow = flow_at(feeder, (q_kvar + move_kvar).tolist())
        if share < least_share or (flow is None and not move_kvar.any()):
            return None
        if flow is None:
            share, move_kvar = share / 2.0, move_kvar / 2.0
            continue
        q_kvar = q_kvar + move_kvar
        curve_kvar = rating_kva * np.interp(flow.v_pu, CURVE_V_PU, CURVE_Q)
        gap_kvar = curve_kvar.clip(ends_kvar[0], ends_kvar[1]) - q_kvar
        error = float(abs(gap_kvar / scale_kva).max())
        if error <= TOLERANCE:
            return q_kvar
        stalled_moves = 0 if error < least_error * (1.0 - share / 10.0) else stalled_moves + 1
        if stalled_moves == PATIENCE:
            share, stalled_moves = share / 2.0, 0
        if not stalled_moves:
            least_error = error
        move_kvar = share * gap_kvar
    return None


def _loop_gain(feeder: Feeder, rating_kva: Vector) -> float:
    """The most that a voltage moves when all inverters answer a change of 1 pu on the slope."""
    tree = feeder.arrays
    flows_kvar = tree.subtree_sums(SLOPE_PER_PU * rating_kva[tree.bus_ids])
    drops_sq = tree.v_idle_sq - tree.voltages_sq(2.0 * abs(tree.x) * flows_kvar)
    return float(drops_sq.max()) / 2.0
