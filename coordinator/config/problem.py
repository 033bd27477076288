"""From a source and options to everything that a run starts from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from coordinator.config.capabilities import Request, refuse_conflicts
from coordinator.config.fault_plan import FaultPlan, plan_faults
from coordinator.config.options import accepted
from coordinator.config.profile_settings import PlantSettings, record_from, split_off_track_options
from coordinator.config.scenario import is_scenario, read_scenario
from coordinator.config.settings import (
    FEEDER_OPTIONS,
    OPTIONS,
    Settings,
    applies_to,
    settings_from,
    with_adopted_algorithm,
)
from protocol.local import Rules, WeightChange
from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.merging import with_merged_buses
from scenarios.reading import ReadOptions
from scenarios.sources import load_feeder
from scenarios.steppers import with_steppers
from scenarios.validation import validate_limits

POLISH_IN_TRACK_ROUNDS = 200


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
    plant_settings: PlantSettings | None = None  # None outside a track
    # Whether `unnarrowed` can meet the limits, so that only the choice keeps `feeder` from that.
    is_feasible_unnarrowed: bool = False
    # The feeder at its own positions, once `feeder` is at those that the agents chose.
    unmoved: Feeder | None = None

    @cached_property
    def final_feeder(self) -> Feeder:
        """The feeder once every change of weight has been made, which is what the check solves."""
        if not self.weight_changes:
            return self.feeder
        buses = list(self.feeder.buses)
        for bus_id, changes in self.weight_changes.items():
            buses[bus_id] = replace(buses[bus_id], v_weight_kw=max(changes).v_weight_kw)
        return self.feeder.with_buses(buses)

    @property
    def has_replay(self) -> bool:
        """Whether a track of it can be written as a script, with one solve for each step."""
        return self.feeder.origin is not None and not self.settings.is_online

    @property
    def rules(self) -> Rules:
        rules = self.settings.rules(self.faults.usual_period_s(self.settings.is_online))
        rules = rules._replace(sets_positions=bool(self.feeder.steppers))
        if not (plant := self.plant_settings):
            return rules
        # A step of a track needs setpoints, and soon.
        if applies_to("polish_after", self.settings.algorithm):
            rules = rules._replace(polish_after=rules.polish_round(POLISH_IN_TRACK_ROUNDS))
        return rules._replace(
            soft_limits=self.settings.algorithm_class.has_soft_limits,
            feedback=plant.feedback,
            keeps_history=False,
            noise_pu=plant.noise_pu or 0.0,
        )

    def replay_settings(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "feeder_sha256": (self.unnarrowed or self.unmoved or self.feeder).sha256,
            **asdict(self.settings),
            "fault_plan": dict(self.faults.document),
        }


def given_options(source: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The feeder's own source, and the options that the user or their scenario has set."""
    source, given, _ = read_scenario(Path(source)) if is_scenario(source) else (source, {}, {})
    own = accepted(Settings, with_adopted_algorithm(options), "options")
    if "parameters" in given.keys() & own.keys():
        both = [*given["parameters"], *own["parameters"]]
        own["parameters"] = OPTIONS["parameters"].checked(both)
    return source, given | own


def take_track_options(source: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Remove the options that only `track` has. Returns those given, over a scenario's own."""
    taken = read_scenario(Path(source))[2] if is_scenario(source) else {}
    return taken | split_off_track_options(options, "options")


def asks_for_track(source: Any, options: Mapping[str, Any]) -> bool:
    """Whether these options, which may be of either command, are a track's."""
    rest = dict(options)
    of_track = take_track_options(source, rest)
    settings = settings_from(given_options(source, rest)[1])
    has_own_controls = "own" in (settings.taps, settings.capacitors)
    return any(x is not False for x in of_track.values()) or settings.is_online or has_own_controls


def open_source(source: Any, options: Mapping[str, Any]) -> tuple[str | None, Feeder, Settings]:
    """The feeder's own source, the feeder as given, and the options over a scenario's."""
    source, given = given_options(source, options)
    settings = settings_from(given)
    feeder = load_feeder(source, ReadOptions(**{k: getattr(settings, k) for k in FEEDER_OPTIONS}))
    name = str(source) if isinstance(source, str | Path) else None
    return name, feeder, settings_for(feeder, given)


def settings_for(feeder: Feeder, given: Mapping[str, Any]) -> Settings:
    """The settings with these checked values, over the defaults of this kind of feeder."""
    return settings_from({**feeder.default_options, **given})


def pose_problem(
    source: Any, options: Mapping[str, Any], plant_settings: PlantSettings | None = None
) -> Problem:
    """Read the source, and refuse whatever does not go together."""
    if plant_settings is None and (of_track := take_track_options(source, {})):
        raise InputError(f"{source}: {', '.join(of_track)} is for varmesh track")
    feeder_source, feeder, settings = open_source(source, options)
    # A plan names the links between agents, which merging has yet to decide.
    faults = plan_faults(
        feeder, replace(settings, faults=None) if settings.merge_buses else settings
    )
    refuse_conflicts(Request(settings, feeder, faults, plant_settings))
    feeder = validate_limits(feeder.with_buses(_with_defaults(b, settings) for b in feeder.buses))
    feeder = with_steppers(feeder, settings.chosen_kinds)
    changes = _weight_changes(feeder, settings)
    if settings.merge_buses:
        feeder = feeder if feeder.merged_ids else with_merged_buses(feeder, changes)
        faults = plan_faults(feeder, settings)
        refuse_conflicts(Request(settings, feeder, faults, plant_settings))
    feeder = replace(
        feeder,
        notes=(*feeder.notes, *(x for x in _notes(feeder, settings) if x not in feeder.notes)),
    )
    return Problem(feeder_source, feeder, settings, faults, changes, plant_settings=plant_settings)


def pose_track_problem(source: Any, options: Mapping[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """The same for a track. Also returns the given options that only `track` has."""
    rest = dict(options)
    of_track = take_track_options(source, rest)
    return pose_problem(source, rest, record_from(PlantSettings, of_track)), of_track


def _notes(feeder: Feeder, settings: Settings) -> Iterator[str]:
    for kind in sorted(settings.chosen_kinds - {each.kind for _, each in feeder.steppers}):
        yield f"--{kind}s agents has nothing to set: the feeder has no {kind} that can be moved."
    if settings.merge_buses:
        yield f"With --merge-buses, {len(feeder.mesh):,} of {len(feeder):,} buses have an agent."
    if settings.objective == "energy" and not feeder.has_voltage_dependent_load:
        yield "No load depends on the voltage, so the least energy is the least loss."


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
