"""From a source and options to everything that a run starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from coordinator.config.fault_plan import FaultPlan, plan_faults
from coordinator.config.options import accepted
from coordinator.config.scenario import read_scenario
from coordinator.config.settings import (
    EXACT_SWEEP,
    FEEDER_OPTIONS,
    Settings,
    settings_from,
    with_adopted_algorithm,
)
from protocol.local import WeightChange
from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.reading import Reading
from scenarios.sources import load_feeder
from scenarios.validation import validate


@dataclass(frozen=True)
class Problem:
    source: str | None  # None for a feeder that was given as an object
    feeder: Feeder  # with the run's limits and prices on every bus
    settings: Settings
    faults: FaultPlan
    weight_changes: Mapping[int, Sequence[WeightChange]]
    # The feeder with all of its inverters, once `feeder` has only those that the agents chose.
    unnarrowed: Feeder | None = None
    # Each bus's setpoint and memory from `--warm-start`, once that file has been read.
    warm_start: Sequence[tuple[float, tuple[float, ...]]] | None = None
    # The fields of `Rules` that come from the options of `track`.
    track_rules: Mapping[str, Any] = field(default_factory=dict)
    # Whether `unnarrowed` can meet the limits, so that only the choice keeps `feeder` from that.
    is_feasible_unnarrowed: bool = False

    @cached_property
    def final_feeder(self) -> Feeder:
        """The feeder once every change of weight has been made, which is what the check solves."""
        if not self.weight_changes:
            return self.feeder
        buses = list(self.feeder.buses)
        for bus_id, changes in self.weight_changes.items():
            buses[bus_id] = replace(buses[bus_id], v_weight_kw=max(changes).v_weight_kw)
        return self.feeder.with_buses(buses)

    def replay_settings(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "feeder_sha256": (self.unnarrowed or self.feeder).sha256,
            **asdict(self.settings),
            "fault_plan": dict(self.faults.document),
        }


def given_options(source: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The feeder's own source, and the options that the user or their scenario has set."""
    given: dict[str, Any] = {}
    if isinstance(source, str | Path) and Path(source).suffix.lower() == ".toml":
        source, given = read_scenario(Path(source))
    return source, given | accepted(Settings, with_adopted_algorithm(options), "options")


def open_source(source: Any, options: Mapping[str, Any]) -> tuple[str | None, Feeder, Settings]:
    """The feeder's own source, the feeder as given, and the options over a scenario's."""
    source, given = given_options(source, options)
    settings = settings_from(given)
    feeder = load_feeder(source, Reading(**{k: getattr(settings, k) for k in FEEDER_OPTIONS}))
    if feeder.three_phase:
        settings = settings_from(EXACT_SWEEP | given)
    return str(source) if isinstance(source, str | Path) else None, feeder, settings


def pose_problem(source: Any, options: Mapping[str, Any], tracking: bool = False) -> Problem:
    feeder_source, feeder, settings = open_source(source, options)
    if feeder.three_phase:
        _refuse_balanced_options(feeder, settings)
    settings.refuse_conflicts()
    feeder = feeder.with_buses(_with_defaults(bus, settings) for bus in feeder.buses)
    validate(feeder)
    problem = Problem(
        feeder_source,
        feeder,
        settings,
        plan_faults(feeder, settings),
        _weight_changes(feeder, settings),
    )
    if problem.faults.meters and not tracking:
        raise InputError("[[meter]] faults are for track, since a single solve reads no meter")
    algorithm = settings.algorithm_class
    preferences = any(b.v_weight_kw or b.q_price_kw_per_kvar for b in problem.final_feeder.buses)
    if preferences and algorithm.optimises and not algorithm.weighs_preferences:
        raise InputError(
            f"{feeder.name}: {settings.algorithm} cannot weigh voltages or price inverters; "
            "use --algorithm admm or sweep"
        )
    if problem.faults.lies and (settings.curtail or settings.hold_ratings or feeder.three_phase):
        raise InputError(
            "a [[lie]] falsifies a belief about reactive power, and with --curtail, "
            "--hold-ratings or three phases the agents send none"
        )
    return problem


def _refuse_balanced_options(feeder: Feeder, settings: Settings) -> None:
    reasons = {
        f"{settings.algorithm} rests on the balanced equations; three phases need the sweep": (
            settings.algorithm != "sweep"
        ),
        "lindistflow is a balanced model; three phases need --model distflow": (
            settings.model != "distflow"
        ),
        "--max-inverters is for balanced feeders": settings.max_inverters is not None,
        "--weight-change is for balanced feeders": bool(settings.weight_changes),
    }
    if refused := [reason for reason, applies in reasons.items() if applies]:
        raise InputError.listing(feeder.name, refused)


def _with_defaults(bus: Bus, settings: Settings) -> Bus:
    takes_runs_price = bus.s_inverter_kva and not bus.has_q_price
    price = settings.q_price if takes_runs_price else bus.q_price_kw_per_kvar
    return replace(
        bus,
        v_min_pu=bus.v_min_pu or settings.v_min_pu,
        v_max_pu=bus.v_max_pu or settings.v_max_pu,
        q_price_kw_per_kvar=price or 0.0,
    )


def _weight_changes(feeder: Feeder, settings: Settings) -> dict[int, list[WeightChange]]:
    changes: dict[int, list[WeightChange]] = {}
    for text in settings.weight_changes:
        try:
            name, after_round, weight_kw = text.rsplit(":", 2)
            change = WeightChange(int(after_round), float(weight_kw))
        except ValueError:
            raise InputError(f"--weight-change {text!r}: write it as BUS:ROUND:KW") from None
        if name not in feeder.ids:
            raise InputError(f"--weight-change {text!r}: the feeder has no bus {name!r}")
        if not (1 <= change.after_round <= 10**9 and 0 <= change.v_weight_kw <= 1e12):
            raise InputError(
                f"--weight-change {text!r}: the round must be 1 to 1e9, and the weight 0 to 1e12"
            )
        changes.setdefault(feeder.ids[name], []).append(change)
    return changes
