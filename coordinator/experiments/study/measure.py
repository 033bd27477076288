"""One run of a study, in whichever process it is given to."""

import math
from collections.abc import Callable
from typing import NamedTuple

from coordinator.experiments.study.grid import PlannedRun
from coordinator.results.result import Costs
from protocol.control import Status

# Of a longer history, evenly spaced samples are kept.
MAX_ERROR_POINTS = 200


class Figures(NamedTuple):
    """A row of `study.csv`, after the varied options and the seed."""

    status: str
    verified: bool
    virtual_s: float | None
    rounds: int
    messages: int
    hops: int
    frames: int
    dropped: int
    retransmitted: int
    loss_kw: float | None
    mean_error_kvar: float | None
    method_messages: int
    method_hops: int
    stopping_messages: int
    stopping_hops: int
    polish_messages: int
    polish_hops: int
    polished: bool
    to_tolerance_round: int | None
    to_tolerance_s: float | None
    limits_held: bool | None
    curtailed_kw: float
    max_loading_percent: float | None
    not_applied: str


class ErrorPoint(NamedTuple):
    round: int
    seconds: float
    d_kvar: float


class Measurement(NamedTuple):
    figures: Figures
    errors: tuple[ErrorPoint, ...]
    warnings: tuple[str, ...]
    feeder_sha256: str


def measure_run(planned: PlannedRun, interrupted: Callable[[], bool] = bool) -> Measurement:
    from coordinator.run import execute  # loads the solvers

    run = execute(planned.pose(), interrupted)
    result = run.result
    cost, within = result.cost or Costs(), result.to_tolerance
    figures = Figures(
        status=Status(result.status).value,
        verified=result.verified,
        virtual_s=result.seconds.virtual,
        rounds=result.rounds,
        messages=result.messages,
        hops=result.hops,
        frames=result.faults.frames,
        dropped=result.faults.dropped,
        retransmitted=result.faults.retransmitted,
        loss_kw=result.loss_kw,
        mean_error_kvar=result.check.mean_error_kvar if result.check else None,
        method_messages=cost.method.messages,
        method_hops=cost.method.hops,
        stopping_messages=cost.stopping.messages,
        stopping_hops=cost.stopping.hops,
        polish_messages=cost.polish.messages,
        polish_hops=cost.polish.hops,
        polished=result.polished,
        to_tolerance_round=within.round if within else None,
        to_tolerance_s=within.seconds if within else None,
        limits_held=result.limits_held,
        curtailed_kw=result.curtailed_kw,
        max_loading_percent=result.max_loading_percent,
        not_applied=planned.not_applied,
    )
    points = [ErrorPoint(r.round, r.seconds, r.d_kvar) for r in run.history if r.d_kvar is not None]
    stride = math.ceil(len(points) / MAX_ERROR_POINTS) or 1
    kept = (*points[:-1:stride], *points[-1:])
    return Measurement(figures, kept, result.warnings, result.settings["feeder_sha256"])
