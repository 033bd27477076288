"""From a source, a profile and options to all that tracking starts from."""

import hashlib
import math
import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from coordinator.config.options import Option, flag_of, options_of
from coordinator.config.problem import Problem, pose_track_problem
from coordinator.config.profile_settings import (
    PlantSettings,
    ProfileSettings,
    record_from,
)
from coordinator.config.settings import FEEDER_OPTIONS
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.files import read_bytes
from scenarios.formats.sheets.sheet import MAX_BYTES
from scenarios.plant.base import Conditions, Trip
from scenarios.plant.model_error import load_plant, with_longer_lines
from scenarios.profiles import Profile, cloudy_day, own_day, read_profile
from scenarios.profiles.dates import clock_seconds
from scenarios.profiles.profile import DEFAULT_STEP_S
from scenarios.profiles.times import MIN_STEP_S
from scenarios.reading import ReadOptions
from scenarios.shapes import DAY_S

USUAL_SAMPLES, MOST_SAMPLES_PER_STEP = 240, 12
MAX_PERIODS = 10**8


@dataclass(frozen=True)
class Task:
    problem: Problem
    profile: Profile
    profile_settings: ProfileSettings
    profile_sha256: str | None = None
    # None unless the plant is told apart from the model. Its lines are not yet any longer.
    plant: Feeder | None = None

    @property
    def plant_settings(self) -> PlantSettings:
        return self.problem.plant_settings or PlantSettings()

    @cached_property
    def conditions(self) -> Conditions:
        own, settings = self.plant_settings, self.problem.settings
        real = None if own.plant is None else self.plant
        profile, origin_s = self.profile, self.plan_origin_s
        if settings.is_online:
            profile = profile.sampled(self.samples_per_step)
        trips = (
            Trip(x.controls, origin_s + x.start_s, origin_s + x.end_s)
            for x in self.problem.faults.trips
        )
        error, acting = own.model_error or 0.0, own.acting(settings)
        return Conditions(
            profile, real, error, settings.seed, acting, tuple(trips), settings.chosen_kinds
        )

    @property
    def plan_origin_s(self) -> float:
        """The profile's time from which a fault plan's seconds count."""
        return self.profile.times_s[0] - (self.plant_settings.warm_up_s or 0.0)

    @property
    def samples_per_step(self) -> int:
        """How often the controllers that one on line is compared with act."""
        most = MOST_SAMPLES_PER_STEP // (2 if self.problem.feeder.three_phase else 1)
        return min(max(USUAL_SAMPLES // len(self.profile), 1), most)

    def own_options(self) -> Iterator[tuple[str, Any, Option]]:
        """The name, value and description of each option that a run does not have."""
        for record in self.profile_settings, self.plant_settings:
            for name, described in options_of(record).items():
                yield name, getattr(record, name), described

    def replay_settings(self) -> dict[str, Any]:
        plant, real = self.plant_settings, self.plant
        if real and plant.model_error and not real.origin:
            real = with_longer_lines(real, plant.model_error, self.problem.settings.seed)
        return {
            **self.problem.replay_settings(),
            **asdict(self.profile_settings),
            "profile_sha256": self.profile_sha256,
            **asdict(plant if isinstance(plant.plant, str) else replace(plant, plant=None)),
            "plant_sha256": real.sha256 if real else None,
        }

    def command(self) -> str | None:
        """The command that gives the same result; None for an input given as an object."""
        if self.problem.source is None:
            return None
        words = ["varmesh", "track", self.problem.source]
        for name, value, described in self.own_options():
            if value is None or value is False:
                continue
            if not isinstance(value, str | int | float):
                return None
            words += [f"--{flag_of(name, described)}", *[str(value)] * (value is not True)]
        return f"{shlex.join(words)} {self.problem.settings.flags()}".strip()


def pose_task(source: Any, options: Mapping[str, Any]) -> Task:
    """`options` holds those of a run, and the fields of `ProfileSettings` and `PlantSettings`."""
    return task_of(*pose_track_problem(source, options))


def task_of(problem: Problem, of_track: Mapping[str, Any]) -> Task:
    own, real = record_from(ProfileSettings, of_track), record_from(PlantSettings, of_track)
    profile, digest = _profile(problem, own)
    periods = (math.fsum(profile.durations_s) + (real.warm_up_s or 0.0)) / problem.rules.period_s
    if problem.settings.is_online and periods > MAX_PERIODS:
        raise InputError(
            f"that is {periods:,.0f} periods, and the limit is {MAX_PERIODS:,}; take a longer "
            "--period or fewer --hours"
        )
    return Task(problem, profile, own, digest, _plant(problem, real))


def _plant(problem: Problem, own: PlantSettings) -> Feeder | None:
    settings = problem.settings
    if not own.has_plant:
        return None
    plant = replace(problem.feeder, notes=())
    if own.plant is not None:
        reading = ReadOptions(**{name: getattr(settings, name) for name in FEEDER_OPTIONS})
        plant = load_plant(own.plant, problem.feeder, reading)
    return plant


def _profile(problem: Problem, own: ProfileSettings) -> tuple[Profile, str | None]:
    """Read the profile, and hash its file if it has one."""
    settings, day = problem.settings, problem.plant_settings and problem.plant_settings.day
    if own.profile is None:
        if own.date_order:
            raise InputError("--date-order is for the dates of a --profile")
        window_s = (0.0, DAY_S) if own.hours is None else _window_s(own.hours)
        if day:
            return own_day(problem.feeder, day, own.step_s, window_s, settings.is_online), None
        return cloudy_day(
            problem.feeder, settings.seed, own.step_s or DEFAULT_STEP_S, window_s
        ), None
    if day:
        raise InputError("--day follows the source's own shapes, and --profile others; give one")
    if own.step_s is not None or own.hours is not None:
        raise InputError(
            "--step and --hours are for the built-in day and --day; a --profile has its own times"
        )
    profile = read_profile(own.profile, problem.feeder, own.date_order)
    if not isinstance(own.profile, str):
        return profile, None
    digest = hashlib.sha256(read_bytes(Path(own.profile), MAX_BYTES)).hexdigest()
    return profile, digest


def _window_s(hours: str) -> tuple[float, float]:
    match [
        3600.0 * float(end) if re.fullmatch(r"\d{1,2}(\.\d+)?", end) else clock_seconds(end)
        for end in map(str.strip, re.split("[-–]", hours))
    ]:
        case [float(start_s), float(end_s)] if start_s + MIN_STEP_S <= end_s <= DAY_S:
            return start_s, end_s
    raise InputError(f"--hours {hours!r:.60}: write a part of one day, as 10-14 or 11:30-12:15")
