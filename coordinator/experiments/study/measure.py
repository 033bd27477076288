"""One run of a study, in whichever process it is given to."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from coordinator.config.problem import pose_problem
from coordinator.experiments.study.grid import PlannedRun
from coordinator.experiments.track.task import pose_task
from coordinator.results.result import Costs, Result
from coordinator.results.track import CENTRAL, NONE, VOLT_VAR, TrackResult

# Of a longer history, evenly spaced samples are kept.
MAX_ERROR_POINTS = 200


class ErrorPoint(NamedTuple):
    round: int
    seconds: float
    d_kvar: float


class RunRecord(NamedTuple):
    figures: dict[str, Any]  # a row of `study.csv`, after the varied options and the seed
    errors: tuple[ErrorPoint, ...]
    warnings: tuple[str, ...]
    feeder_sha256: str


def measure_run(planned: PlannedRun, interrupted: Callable[[], bool] = bool) -> RunRecord:
    from coordinator.experiments.track.follow import follow  # these load the solvers
    from coordinator.run import execute

    result: Result | TrackResult
    if planned.is_track:
        result = follow(pose_task(planned.feeder, planned.options), interrupted).result
        figures, points = _track_figures(result), []
    else:
        result = execute(pose_problem(planned.feeder, planned.options), interrupted).result
        figures, rows = _run_figures(result), result.history
        points = [ErrorPoint(r.round, r.seconds, r.d_kvar) for r in rows if r.d_kvar is not None]
    figures = {"status": str(result.status), "verified": result.verified, **figures}
    figures["not_applied"] = planned.not_applied
    figures |= _fields(result.faults, "bytes", "payload_bytes", "overflowed", "discarded")
    stride = math.ceil(len(points) / MAX_ERROR_POINTS) or 1
    kept = (*points[:-1:stride], *points[-1:])
    return RunRecord(figures, kept, result.warnings, result.settings["feeder_sha256"])


def _run_figures(result: Result) -> dict[str, Any]:
    costs, within = asdict(result.cost or Costs()), result.to_tolerance
    return {
        "virtual_s": result.seconds.virtual,
        **_fields(result, "rounds", "messages", "hops"),
        **_fields(result.faults, "frames", "dropped", "retransmitted"),
        "loss_kw": result.loss_kw,
        "mean_error_kvar": result.check.mean_error_kvar if result.check else None,
        **{f"{kind}_{name}": count for kind in costs for name, count in costs[kind].items()},
        "polished": result.polished,
        "to_tolerance_round": within.round if within else None,
        "to_tolerance_s": within.seconds if within else None,
        **_fields(result, "limits_held", "curtailed_kw", "max_loading_percent"),
    }


def _track_figures(result: TrackResult) -> dict[str, Any]:
    own, judged = result.controllers[result.algorithm], ("loss_kwh", "outside_s", "worst_excess_pu")
    return {
        **_fields(own, *judged, "outside_steps", "collapsed_steps", "curtailed_kwh"),
        **_fields(own, "bought_kwh", "tap_steps", "capacitor_switchings"),
        "max_loading_percent": own.max_loading_percent,
        **_fields(result, "limits_held", "steps", "verified_steps", "late_steps", "polished_steps"),
        **_fields(result, "median_warm_rounds", "messages"),
        **_fields(result.faults, "frames", "dropped", "retransmitted"),
        **{
            f"{name.replace('-', '_')}_{key}": value
            for name in (NONE, VOLT_VAR, CENTRAL)
            for key, value in _fields(result.controllers[name], *judged).items()
        },
        "periods": result.periods,
    }


def _fields(record: object, *names: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}
