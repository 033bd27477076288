"""A run round by round, measured against the central optimum."""

from collections.abc import Sequence

import numpy as np

from coordinator.results.grid import flow_at, reported
from coordinator.results.result import HistoryRow, OperatingPoint, RoundAndTime
from coordinator.results.trace import Trace
from protocol.three_phase import Shares
from scenarios.feeder import Feeder


def build_history(
    feeder: Feeder, trace: Trace, optimum_kvar: Sequence[float] | None
) -> tuple[HistoryRow, ...]:
    rows = []
    optimum = None if optimum_kvar is None else np.array(optimum_kvar)
    shares: dict[int, Shares] = {}
    for sampled in trace.rounds():
        shares |= sampled.shares
        d_kvar = None
        if optimum is not None:
            d_kvar = float(np.abs(optimum - sampled.q_kvar).sum()) / max(feeder.line_count, 1)
        flow = flow_at(feeder, *reported(feeder, sampled.q_kvar, sampled.curtailed_kw, shares))
        residuals = (sampled.primal_residual, sampled.dual_residual)
        point = (
            OperatingPoint(flow.loss_kw, flow.v_min_pu, flow.v_max_pu) if flow else OperatingPoint()
        )
        grid = point.loss_kw, point.v_min_pu, point.v_max_pu
        rows.append(HistoryRow(sampled.round, d_kvar, *residuals, *grid, seconds=sampled.time_s))
    return tuple(rows)


def time_to_tolerance(
    feeder: Feeder, trace: Trace, optimum_kvar: Sequence[float] | None, tolerance_kvar: float
) -> RoundAndTime | None:
    """The first sampled round from which the inverters' mean error stays within the tolerance."""
    if optimum_kvar is None:
        return None
    inverters, optimum = (
        sum(bus.rating_kva > 0 for bus in feeder.local_data),
        np.array(optimum_kvar),
    )
    since = None
    for sampled in trace.rounds():
        if np.abs(optimum - sampled.q_kvar).sum() <= tolerance_kvar * inverters:
            since = since or RoundAndTime(sampled.round, sampled.time_s)
        else:
            since = None
    return since
