"""A run round by round, measured against the central optimum."""

import numpy as np

from coordinator.results.result import HistoryRow, RoundAndTime
from coordinator.results.round_log import RoundLog
from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder
from scenarios.models import flow_at


def build_history(
    feeder: Feeder, round_log: RoundLog, best: Setpoints | None, tolerance_kvar: float
) -> tuple[tuple[HistoryRow, ...], RoundAndTime | None]:
    """The rows, and the first from which the inverters' mean error stays within the tolerance."""
    rows, since = [], None
    best_kvar = np.array(feeder.bus_totals(best)[0]) if best else None
    allowed_kvar = tolerance_kvar * sum(bus.rating_kva > 0 for bus in feeder.local_data)
    for sampled in round_log.rounds():
        setpoints, d_kvar = sampled.setpoints, None
        if best_kvar is not None:
            error_kvar = float(np.abs(best_kvar - feeder.bus_totals(setpoints)[0]).sum())
            d_kvar = error_kvar / max(feeder.line_count, 1)
            since = since or RoundAndTime(sampled.round, sampled.time_s)
            since = since if error_kvar <= allowed_kvar else None
        flow = flow_at(feeder, setpoints)
        loss, low, high = (getattr(flow, x, None) for x in ("loss_kw", "v_min_pu", "v_max_pu"))
        residuals = sampled.primal_residual, sampled.dual_residual
        rows.append(HistoryRow(sampled.round, d_kvar, *residuals, loss, low, high, sampled.time_s))
    return tuple(rows), since
