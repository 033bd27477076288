"""The few numbers that a track keeps of every step."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import NamedTuple

from coordinator.results.track import StepSeries
from scenarios.errors import counted


class Watch(NamedTuple):
    """One entry of each of these series of `StepSeries`."""

    watched_bus: str | None
    measured_v_pu: float | None
    modelled_v_pu: float | None
    limit_error_pu: float | None
    ignored_meters: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Step:
    """One entry of each series in `StepSeries`, and what only goes into totals."""

    time_s: float
    time: str
    duration_s: float
    load_kw: float
    pv_kw: float
    feasible: bool | None
    status: str
    late: bool
    verified: bool = False
    rounds: int
    messages: int
    decision_s: float = 0.0
    polished: bool = False

    clipped_kw: float = 0.0
    began_outside: bool = False  # at the setpoints left from the step before
    check_failure: str | None = None  # why a decided step did not verify
    solvable: bool | None = None  # as `feasible`, but in the agents' own problem
    eased: bool = False  # the agents met only a part of their correction
    # By what was wrong with their meters.
    ignored_buses: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    watch: Watch | None = None
    fallback_inverters: int | None = None


def when(some: Sequence[Step], steps: Sequence[Step]) -> str:
    return f"in {len(some):,} of {counted(len(steps), 'step')}, first at {some[0].time}"


def series_of(steps: Sequence[Step]) -> StepSeries:
    names = [each.name for each in fields(StepSeries) if each.default is MISSING] + ["polished"]
    if steps and steps[0].fallback_inverters is not None:
        names.append("fallback_inverters")
    series = {name: tuple(getattr(step, name) for step in steps) for name in names}
    watched = zip(*(step.watch for step in steps if step.watch), strict=True)
    return StepSeries(**series, **dict(zip(Watch._fields, watched, strict=False)))
