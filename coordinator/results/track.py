"""The result of tracking a profile, which is also the layout of its `result.json`.

Every series has one entry for each step that was run, in order. All figures come from the exact
power flow, and are None at a step where the grid collapses or a controller has no setpoints.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Literal

from coordinator.results.display import Displayed, as_frame, figure, limits_words
from coordinator.results.result import (
    RESULT_FORMAT,
    Costs,
    DisputedLine,
    FaultCounts,
    LinkResult,
    LiveChange,
    OperatingPoint,
    to_json,
)
from scenarios.errors import InputError, counted

# The controllers beside the agents' algorithm, by their keys in `controllers`.
NONE, LOCAL, VOLT_VAR, CENTRAL = "none", "local", "volt-var", "central"
VOLT_WATT = "volt-watt"  # Volt-VAr and Volt-Watt together; only under `--curtail`

AS_BUILT = "as-built"  # the source with its own inverter settings and controls

TrackStatus = Literal["completed", "agent_lost", "plant_lost", "interrupted"]


@dataclass(frozen=True)
class GridSeries:
    """What the grid did under one controller."""

    loss_kw: tuple[float | None, ...]
    v_min_pu: tuple[float | None, ...]
    v_max_pu: tuple[float | None, ...]
    excess_pu: tuple[float | None, ...]  # how far the worst bus is outside its limits, or 0
    max_loading_percent: tuple[float | None, ...] = ()  # empty without ratings
    curtailed_kw: tuple[float, ...] = ()  # empty if nothing is ever curtailed
    bought_kw: tuple[float | None, ...] = ()

    @classmethod
    def of(cls, points: Sequence[OperatingPoint]) -> "GridSeries":
        return cls(*(tuple(getattr(point, f.name) for point in points) for f in fields(cls)))


def shown_names(series: Mapping[str, GridSeries]) -> list[str]:
    """The controllers, without the source as built if that is just no control."""
    if AS_BUILT in series:
        pairs = zip(series[AS_BUILT].loss_kw, series[NONE].loss_kw, strict=True)
        if all(math.isclose(a or 0.0, b or 0.0, rel_tol=1e-6) for a, b in pairs):
            return [name for name in series if name != AS_BUILT]
    return list(series)


@dataclass(frozen=True, kw_only=True)
class ControllerResult:
    """One controller over the whole profile."""

    loss_kwh: float  # without the collapsed steps
    v_min_pu: float | None
    v_max_pu: float | None
    # Steps with a bus more than 1e-4 pu outside its limits, or collapsed.
    outside_steps: int
    outside_s: float  # the time of those steps
    avoidable_steps: int  # those of them in which the limits could have been met
    worst_excess_pu: float  # the furthest that a bus was outside its limits
    collapsed_steps: int
    reactive_kvarh: float  # the inverters' effort: the sum of |q| over time
    late_steps: int = 0
    messages: int = 0
    series: GridSeries = field(repr=False)
    curtailed_kwh: float = 0.0
    max_loading_percent: float | None = None
    most_loaded_bus: str | None = None  # which that line feeds
    overloaded_steps: int = 0
    # What the substations supplied; None in a result of 0.2.0 or earlier.
    bought_kwh: float | None = None
    tap_steps: int = 0  # without those of the first step
    capacitor_switchings: int = 0  # likewise


@dataclass(frozen=True, kw_only=True)
class StepSeries:
    """The profile, and how the agents fared."""

    time_s: tuple[float, ...]  # as in the profile; for timestamps, from the first day's midnight
    time: tuple[str, ...]  # the same for people: 12:30:00, or an ISO timestamp
    duration_s: tuple[float, ...]
    load_kw: tuple[float, ...]
    pv_kw: tuple[float, ...]
    feasible: tuple[bool | None, ...]  # None if the central solve could not tell
    status: tuple[str, ...]  # as for a run, with `late` for one that the next step cut short
    late: tuple[bool, ...]  # not decided by the next step, for whatever cause
    verified: tuple[bool, ...]
    rounds: tuple[int, ...]
    messages: tuple[int, ...]
    decision_s: tuple[float, ...]  # how long the agents took, on the engine's clock
    polished: tuple[bool, ...] = ()  # the sweep finished the step
    # With a plant: the bus that ended furthest past a limit, or else nearest to one.
    watched_bus: tuple[str | None, ...] = ()
    measured_v_pu: tuple[float | None, ...] = ()  # its meter, as the step began
    modelled_v_pu: tuple[float | None, ...] = ()  # the uncorrected model, as the step began
    limit_error_pu: tuple[float | None, ...] = ()  # above 0 past the limit, and below 0 within it
    ignored_meters: tuple[int, ...] = ()  # how many readings the agents ignored
    fallback_inverters: tuple[int, ...] = ()  # with `--fallback`: how many followed the curve


@dataclass(frozen=True)
class Snapshot:
    """One controller at one step, per bus in input order."""

    q_kvar: tuple[float, ...]
    v_pu: tuple[float, ...] | None
    curtailed_kw: tuple[float, ...] | None = None  # None if the controller cannot curtail
    loading_percent: tuple[float | None, ...] | None = None  # of each bus's line, if any is rated


@dataclass(frozen=True)
class Readings:
    """The voltages as a step began, per bus in input order."""

    measured_v_pu: tuple[float | None, ...]  # None if missing or ignored
    modelled_v_pu: tuple[float | None, ...]  # before any correction


@dataclass(frozen=True)
class WorstStep:
    """Where the agents were furthest outside the limits; failing that, where no control was."""

    step: int  # an index into the series
    buses: tuple[str, ...]
    headroom_kvar: tuple[float, ...]
    controllers: dict[str, Snapshot]
    readings: Readings | None = None  # None without a plant


@dataclass(frozen=True)
class Absence:
    """A time in which a controller's agent did not answer, in seconds from the warm-up's start."""

    bus: str
    lost_s: float
    back_s: float | None = None  # None if it never came back


@dataclass(frozen=True)
class TrackSeconds:
    startup: float = 0.0
    solve: float = 0.0  # the agents
    compare: float = 0.0  # the other controllers and the check


@dataclass(frozen=True, kw_only=True, repr=False)
class TrackResult(Displayed):
    format: int = RESULT_FORMAT
    status: TrackStatus  # completed, agent_lost, plant_lost or interrupted
    # Every step was decided in time and passed the check against the central solve.
    verified: bool
    exit_code: int
    message: str  # the verdict in words
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    algorithm: str  # the agents' key in `controllers`
    profile: str  # its name
    steps: int  # that were run
    planned_steps: int
    late_steps: int  # not decided by the next one
    verified_steps: int
    infeasible_steps: int  # whose limits could not be met
    median_warm_rounds: float | None  # over all steps but the first
    messages: int
    # Time outside the limits at the old setpoints, in steps that were then decided in time.
    outside_while_deciding_s: float = 0.0
    lost_bus: str | None = None
    # In the order none, local, volt-var, volt-watt, as-built, the algorithm, central.
    controllers: dict[str, ControllerResult]
    faults: FaultCounts = field(default_factory=FaultCounts)
    seconds: TrackSeconds = TrackSeconds()
    settings: dict[str, Any] = field(repr=False)
    links: tuple[LinkResult, ...] = field(default=(), repr=False)
    worst_step: WorstStep | None = field(repr=False)  # None if no step was run
    series: StepSeries = field(repr=False)
    cost: Costs = field(default_factory=Costs)
    polished_steps: int = 0  # that the sweep finished
    limits_held: bool | None = None  # in the exact power flow, at every step
    # What each inverter applied at each step, by its bus.
    setpoints_kvar: dict[str, tuple[float, ...]] = field(default_factory=dict)
    setpoints_kw: dict[str, tuple[float, ...]] = field(default_factory=dict)  # under `--curtail`
    finding: str = ""  # one sentence on the agents against the best baseline
    # Where each regulator and bank ended each step under the agents, if it could move.
    positions: dict[str, tuple[int, ...]] = field(default_factory=dict, repr=False)

    period_s: float | None = None  # of a controller
    periods: int = 0  # that were run on line
    missed_periods: int = 0  # that this machine was too slow for
    lost_agents: tuple[Absence, ...] = ()
    live_changes: tuple[LiveChange, ...] = ()  # `settings["fault_plan"]` has them too
    disputed_lines: tuple[DisputedLine, ...] = ()  # where to look for a bus that lies

    @property
    def shown_controllers(self) -> dict[str, ControllerResult]:
        """Those of the summary and the report."""
        series = {name: each.series for name, each in self.controllers.items()}
        return {name: self.controllers[name] for name in shown_names(series)}

    @property
    def headline(self) -> str:
        words: list[str] = [self.status]
        if self.period_s is None and (
            self.verified_steps or self.exit_code
        ):  # a fixed policy has neither
            words.append(f"{self.verified_steps:,} of {counted(self.steps, 'step')} verified")
        return ", ".join(words + limits_words(self.limits_held))

    def columns(self, table: str) -> list[tuple[str, tuple[Any, ...]]]:
        """Of `steps`, with a few for each controller, or of `setpoints`, with one per inverter."""
        series = self.series
        if table == "setpoints":
            inverters = [(f"q_kvar:{bus}", each) for bus, each in self.setpoints_kvar.items()]
            inverters += [(f"p_kw:{bus}", each) for bus, each in self.setpoints_kw.items()]
            positions = [
                (key, each)
                for key, each in self.positions.items()
                if self.settings.get(f"{key.partition(':')[0]}s") == "agents"
            ]
            return [("time_s", series.time_s), ("time", series.time), *inverters, *positions]
        if table != "steps":
            raise InputError(f"the tables are steps and setpoints, not {table!r:.60}")
        columns, newer = [], []
        parts = {f"{name.replace('-', '_')}_": c.series for name, c in self.controllers.items()}
        for prefix, part in ({"": series} | parts).items():
            for each in fields(part):
                # A field with a default came after the first release, whose columns stay first.
                column = prefix + each.name, getattr(part, each.name)
                if each.default is MISSING and not prefix.startswith("as_built"):
                    columns.append(column)
                elif len(column[1]) == self.steps:
                    newer.append(column)
        # What came after the second release is last.
        newest = re.compile("as_built|.*bought_kw|volt_var_curtailed")
        newer.sort(key=lambda each: bool(newest.match(each[0])))
        return columns + newer + list(self.positions.items())

    def to_frame(self, table: str = "steps") -> Any:
        """A pandas DataFrame of the `steps` or of the `setpoints`, by time."""
        return as_frame(dict(self.columns(table)))

    def _facts(self) -> dict[str, str]:
        losses = (f"{name} {figure(each.loss_kwh)}" for name, each in self.controllers.items())
        return {
            "TrackResult": self.headline,
            **({"finding": self.finding} if self.finding else {}),
            "verdict": self.message,
            "lost kWh": ", ".join(losses),
            "effort": f"{counted(self.steps, 'step')} and {self.messages:,} messages",
        } | ({"warnings": " ".join(self.warnings)} if self.warnings else {})

    def to_json(self) -> str:
        return to_json(self)


@dataclass(frozen=True, kw_only=True)
class TrackProgress:
    """A step that has just ended. Watchers get every one, in order."""

    step: int
    planned_steps: int
    time_s: float
    time: str
    load_kw: float
    pv_kw: float
    algorithm: str
    status: str
    late: bool
    verified: bool
    rounds: int
    messages: int
    late_steps: int  # so far
    controllers: Mapping[str, OperatingPoint]
    # Per bus, in input order.
    snapshots: Mapping[str, Snapshot] = field(repr=False)
    headroom_kvar: tuple[float, ...] = field(repr=False)
    agent_status: tuple[str, ...] = field(repr=False)  # as `status`; `agent_lost` if it is silent
    # So far.
    faults: FaultCounts = field(default_factory=FaultCounts)
    links: tuple[LinkResult, ...] = field(default=(), repr=False)
    readings: Readings | None = field(default=None, repr=False)  # None without a plant
    lost_agents: tuple[Absence, ...] = ()  # on line


TrackWatcher = Callable[[TrackProgress], None]
