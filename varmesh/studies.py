"""`varmesh.study`."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any

from coordinator.config.options import updated
from coordinator.experiments.study.axes import DEFAULT_AXIS, Vary
from coordinator.experiments.study.files import study_folder, write_study
from coordinator.experiments.study.grid import StudyPlan, StudySettings, plan_study
from coordinator.experiments.study.measure import RunRecord
from coordinator.experiments.study.result import StudyResult, gather
from coordinator.experiments.study.runner import measure_runs, process_pool
from coordinator.runtime.interrupts import deferred_interrupts
from scenarios.errors import InputError, users_own_exceptions


def study(
    source: Any,
    vary: Vary = DEFAULT_AXIS,
    *,
    seeds: int = StudySettings.seeds,
    feeder_seed: int | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    out: str | Path | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> StudyResult:
    """Simulate every combination of some options, as `vary={"drop": [0, 0.1]}`, for some seeds.

    The runs take turns in this process, unless `jobs` asks for more processes or `executor` is
    any `concurrent.futures` executor, which stays open. `on_progress` is told how many of how
    many have ended. The other options are those of `run`. With one that only `track` has, each cell
    is a track. Ctrl-C returns the runs so far.
    """
    given = {"seeds": seeds, "feeder_seed": feeder_seed, "jobs": jobs}
    own = updated(StudySettings(), given, "options")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}; "
            "a Dask client has get_executor()"
        )
    if executor and jobs:
        raise InputError("give jobs or an executor, not both")
    plan = plan_study(source, vary, own, options)
    workers = local_workers(plan, own.jobs) if own.jobs else nullcontext(executor)
    with users_own_exceptions(), deferred_interrupts() as interrupted:
        return carry_out(plan, workers, out, interrupted, on_progress or (lambda *_: None))


def local_workers(plan: StudyPlan, jobs: int) -> AbstractContextManager[Executor | None]:
    jobs = min(jobs, len(plan.runs))
    return process_pool(jobs) if jobs > 1 else nullcontext()


def carry_out(
    plan: StudyPlan,
    workers: AbstractContextManager[Executor | None],
    out: str | Path | None,
    interrupted: Callable[[], bool],
    on_progress: Callable[[int, int], None],
) -> StudyResult:
    """For `study` and the command line alike. Whatever goes wrong, the ended runs are written."""
    ended: dict[int, RunRecord] = {}
    with study_folder(Path(out), plan) if out else nullcontext() as folder:
        try:
            with workers as pool, closing(measure_runs(plan.runs, pool, interrupted)) as runs:
                for index, record in runs:
                    ended[index] = record
                    on_progress(len(ended), len(plan.runs))
        finally:
            result = gather(plan, ended)
            if folder and ended:
                write_study(result, folder)
    return result
