"""The runs of a study: every combination of some options' values, for some seeds."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from agents.algorithms import load_algorithm
from coordinator.config.capabilities import Request, refusals
from coordinator.config.fault_plan import plan_faults
from coordinator.config.options import accepted, flag_of, option
from coordinator.config.problem import (
    Problem,
    given_options,
    open_source,
    pose_problem,
    settings_for,
    take_track_options,
)
from coordinator.config.profile_settings import (
    TRACK_OPTIONS,
    PlantSettings,
    record_from,
)
from coordinator.config.settings import (
    EXACT_SWEEP,
    FEEDER_OPTIONS,
    OPTIONS,
    Settings,
    applies_to,
    with_adopted_algorithm,
)
from coordinator.experiments.study.axes import (
    ALL_OPTIONS,
    FIXED_OPTIONS,
    MAX_RUNS,
    PARAMETER,
    Vary,
    read_axes,
)
from coordinator.experiments.track.task import pose_task
from coordinator.results.stored import load_run_result
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.plant.model_error import read_plant
from scenarios.reading import ReadOptions


@dataclass(frozen=True)
class StudySettings:
    seeds: int = option(3, int, "Runs of each combination, from --seed on.", at_least=1)
    feeder_seed: int | None = option(
        None,
        int,
        "Draw the case or the placed inverters once, so that the seeds redraw only the faults.",
        unset="each run's seed",
        at_least=0,
    )
    jobs: int | None = option(
        None, int, "Processes on this machine.", unset="all cores", at_least=1, at_most=256
    )


@dataclass(frozen=True)
class PlannedRun:
    """One run or track. It holds its feeders and fault plan, so a worker needs no file of those."""

    varied: dict[str, Any]
    seed: int
    feeder: Feeder
    options: dict[str, Any]
    not_applied: str  # the options that its algorithm cannot take
    is_track: bool = False


@dataclass(frozen=True)
class StudyPlan:
    runs: list[PlannedRun]
    settings: dict[str, Any]  # all that was asked for, as in `study.json`
    notes: tuple[str, ...]
    inputs: set[str]  # the files that it reads


def plan_study(
    source: Any, vary: Vary, own: StudySettings, options: Mapping[str, Any]
) -> StudyPlan:
    """Every run, already checked, so that a bad combination does not surface an hour in."""
    options = with_adopted_algorithm(options)
    named = given_options(source, {"algorithm": options.get("algorithm")})[1]
    axes = read_axes(vary, named.get("algorithm", Settings.algorithm))
    if (count := own.seeds * math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"the study has {count:,} runs, and the limit is {MAX_RUNS:,}")
    of_track = {
        name: x for name, x in take_track_options(source, options).items() if x is not False
    }
    given = accepted(Settings, options, "options")
    _refuse_idle_options(given | of_track, axes)
    modes = [x for name in ("taps", "capacitors") for x in axes.get(name, [given.get(name)])]
    is_track = "own" in modes or not TRACK_OPTIONS.keys().isdisjoint([*of_track, *axes])
    algorithms = axes.get("algorithm", [given_options(source, given)[1].get("algorithm")])
    is_track = is_track or any(Settings(name).is_online for name in algorithms if name)
    # With the first values of the axes, since a feeder may not load without them.
    first = {name: values[0] for name, values in axes.items() if name in FEEDER_OPTIONS}
    feeder_source, _, base = open_source(source, given | first)
    changed = [name for name in base.changed() if name not in (*FIXED_OPTIONS, *axes)]
    # A default that was asked for stands. Any other gives way to what a varied option selects.
    asked = [name for name in given_options(source, given)[1] if name in EXACT_SWEEP]
    shared = {name: getattr(base, name) for name in (*changed, *asked)}
    seeds = range(base.seed, base.seed + own.seeds)

    runs: list[PlannedRun] = []
    drawn: dict[str, list[Feeder]] = {}
    fault_plans: dict[str, Any] = {}
    selected: dict[str, dict[str, None]] = {name: {} for name in EXACT_SWEEP if name not in axes}
    for values in product(*axes.values()):
        varied = dict(zip(axes, values, strict=True))
        chosen, unknown = _with_parameters(shared | of_track, varied, axes.get("algorithm", ()))
        reading = {name: chosen.pop(name) for name in FEEDER_OPTIONS if name in chosen}
        if (key := repr(reading)) not in drawn:
            drawn[key] = _draw(feeder_source or source, reading, seeds, own.feeder_seed)
        left_out = _for_others(drawn[key][0], chosen, is_track, axes.get("algorithm", ()))
        if "burst_frames" in chosen and not chosen.get("drop") and any(axes.get("drop", ())):
            left_out.append("burst_frames")  # the one point of that axis without a loss
        chosen = {name: value for name, value in chosen.items() if name not in left_out}
        days = [
            _day_options(chosen, reading, seed if own.feeder_seed is None else own.feeder_seed)
            for seed in seeds
        ]
        posing = drawn[key][0], chosen | days[0]
        problem = pose_task(*posing).problem if is_track else pose_problem(*posing)
        if isinstance(problem.settings.faults, str):
            fault_plans[problem.settings.faults] = problem.faults.document
        for name, met in selected.items():
            met[getattr(problem.settings, name)] = None
        flags = ", ".join([*(flag_of(name, ALL_OPTIONS[name]) for name in left_out), *unknown])
        taken = _portable(problem)
        runs += [
            PlannedRun(varied, seed, feeder, taken | day | {"seed": seed}, flags, is_track)
            for seed, feeder, day in zip(seeds, drawn[key], days, strict=True)
        ]

    redrawn = any(feeder is not each[0] for each in drawn.values() for feeder in each)
    used = asdict(replace(base, polish_after=base.polish_after or "never"))
    used |= {k: x if isinstance(x, str | float | bool) else None for k, x in of_track.items()}
    read = [name for name, each in ALL_OPTIONS.items() if each.path and name not in FIXED_OPTIONS]
    paths = [source, feeder_source]
    paths += [path for name in read for path in axes.get(name, [used.get(name)])]
    inputs = {str(path) for path in paths if isinstance(path, str | Path)}
    used |= {name: next(iter(met)) if len(met) == 1 else None for name, met in selected.items()}
    record = {
        "source": feeder_source,
        "vary": axes,
        "seeds": list(seeds),
        "feeder_seed": own.feeder_seed,
        "options": {k: v for k, v in used.items() if k not in (*FIXED_OPTIONS, *axes)},
        "fault_plans": fault_plans,
    }
    is_mixed = len({Settings(name).is_online for name in algorithms if name}) > 1
    return StudyPlan(runs, record, tuple(_notes(base, redrawn, is_mixed, selected)), inputs)


def _with_parameters(
    given: Mapping[str, Any], varied: Mapping[str, Any], algorithms: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """The options of one run, and the parameters that only the study's other algorithms have."""
    chosen = {**given, **{name: x for name, x in varied.items() if name in ALL_OPTIONS}}
    texts = [*chosen.pop("parameters", ())]
    texts += [f"{k.removeprefix(PARAMETER)}={x}" for k, x in varied.items() if k not in ALL_OPTIONS]
    declared = {name: load_algorithm(name).declared_parameters() for name in algorithms}
    foreign = set().union(*declared.values()) - set(declared.get(varied.get("algorithm", ""), ()))
    names = [text.partition("=")[0] for text in texts]
    if taken := [text for name, text in zip(names, texts, strict=True) if name not in foreign]:
        chosen["parameters"] = tuple(taken)
    return chosen, [name for name in dict.fromkeys(names) if name in foreign]


def _flag(name: str) -> str:
    return f"--{flag_of(name, ALL_OPTIONS[name])}"


def _refuse_idle_options(given: Mapping[str, Any], axes: Mapping[str, Any]) -> None:
    problems = [
        f"{_flag(name)} is both given and varied; see --vary" for name in given if name in axes
    ]
    problems += [
        f"{_flag(name)} is not for a study, which runs in sim and has no page or trace"
        for name, value in given.items()
        if name in FIXED_OPTIONS and (name, value) != ("engine", "sim")
    ]
    if problems:
        raise InputError.listing("options", problems)


def _draw(
    source: Any, reading: Mapping[str, Any], seeds: Sequence[int], feeder_seed: int | None
) -> list[Feeder]:
    """The feeder of each seed. Those that equal the first are the same object."""
    if feeder_seed is not None:
        return [open_source(source, {**reading, "seed": feeder_seed})[1]] * len(seeds)
    feeders: list[Feeder] = []
    for seed in seeds:
        feeder = open_source(source, {**reading, "seed": seed})[1]
        feeders.append(feeders[0] if feeders and feeder == feeders[0] else feeder)
    return feeders


def _for_others(
    feeder: Feeder, options: Mapping[str, Any], is_track: bool, algorithms: Sequence[str]
) -> list[str]:
    """The options that this run's algorithm cannot take, and another of the study's can."""

    def refused(algorithm: str) -> set[str]:
        taken = {**options, "algorithm": algorithm}
        while True:  # an option may lose its ground with another
            settings = settings_for(feeder, {k: x for k, x in taken.items() if k in OPTIONS})
            plant = record_from(PlantSettings, taken) if is_track else None
            request = Request(settings, feeder, plan_faults(feeder, settings), plant)
            if not (found := refusals(request).keys() & taken.keys()):
                return options.keys() - taken.keys()
            taken = {name: value for name, value in taken.items() if name not in found}

    if len(algorithms) < 2:
        return []
    left_out = refused(options["algorithm"]) - set.intersection(*map(refused, algorithms))
    return [name for name in options if name in left_out]


def _day_options(
    options: Mapping[str, Any], reading: Mapping[str, Any], seed: int
) -> dict[str, Any]:
    """The options that only a track has, made fit for a worker in another folder."""
    own = {name: value for name, value in options.items() if name in TRACK_OPTIONS}
    if isinstance(own.get("profile"), str):
        own["profile"] = str(Path(own["profile"]).absolute())
    if own.get("plant") is not None:
        own["plant"] = read_plant(own["plant"], ReadOptions(**reading, seed=seed))
    return own


def _portable(problem: Problem) -> dict[str, Any]:
    """The problem's options, for a worker that may be in another folder or on another machine."""
    settings = replace(problem.settings, engine="sim", faults=dict(problem.faults.document) or None)
    if settings.warm_start:
        load_run_result(settings.warm_start)
        settings = replace(settings, warm_start=str(Path(settings.warm_start).resolve()))
    # A study measures the method, so the sweep finishes none of its runs unasked.
    if settings.polish_after is None and applies_to("polish_after", settings.algorithm):
        settings = replace(settings, polish_after="never")
    return {name: getattr(settings, name) for name in ("algorithm", *settings.changed())}


def _notes(
    base: Settings, redrawn: bool, is_mixed: bool, selected: Mapping[str, Collection[str]]
) -> Iterator[str]:
    for name, met in selected.items():
        if len(met) > 1:
            yield (
                f"The other options select the {name}, as they do in run, so the runs use "
                f"{' and '.join(met)}. {_flag(name)} {EXACT_SWEEP[name]} holds it fixed."
            )
    if is_mixed:
        yield (
            "Load and PV move linearly under a controller and in steps under an algorithm, so "
            "compare each with its own central and Volt-VAr figures, or take short steps."
        )
    if redrawn:
        yield (
            "Each seed draws another feeder as well as other faults, so the spread mixes two "
            "effects. --feeder-seed N holds the feeder fixed."
        )
    if idle := [
        _flag(name) for name in base.changed() if name in FIXED_OPTIONS and name != "engine"
    ]:
        yield f"A study does not use the scenario's {', '.join(idle)}."
