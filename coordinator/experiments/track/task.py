"""From a source, a profile and options to all that tracking starts from."""

import hashlib
import re
import shlex
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from coordinator.config.options import flag_of, option, options_of, updated
from coordinator.config.problem import Problem, pose_problem
from scenarios.errors import InputError
from scenarios.files import read_bytes
from scenarios.formats.sheets.sheet import MAX_BYTES
from scenarios.profiles import Profile, cloudy_day, read_profile
from scenarios.profiles.profile import DAY_S, DEFAULT_STEP_S
from scenarios.profiles.times import MIN_STEP_S, clock_seconds

# Options of a run that tracking refuses, with the reason.
_REFUSED = {
    "warm_start": "each step starts from the one before it",
    "weight_changes": "it counts the rounds of a single solve",
    "max_inverters": "it chooses inverters for a single operating point",
}


@dataclass(frozen=True)
class ProfileSettings:
    profile: str | None = option(None, str)
    step_s: float | None = option(None, float, flag="step", at_least=MIN_STEP_S, at_most=DAY_S)
    hours: str | None = option(None, str)


@dataclass(frozen=True)
class Task:
    problem: Problem
    profile: Profile
    profile_settings: ProfileSettings
    profile_sha256: str | None = None

    def replay_settings(self) -> dict[str, Any]:
        return {
            **self.problem.replay_settings(),
            **asdict(self.profile_settings),
            "profile_sha256": self.profile_sha256,
        }

    def command(self) -> str | None:
        """The command that gives the same result; None for a feeder given as an object."""
        if self.problem.source is None:
            return None
        words = ["varmesh", "track", self.problem.source]
        for name, described in options_of(ProfileSettings).items():
            if (value := getattr(self.profile_settings, name)) is not None:
                words += [f"--{flag_of(name, described)}", str(value)]
        return f"{shlex.join(words)} {self.problem.settings.flags()}".strip()


def pose_task(source: Any, options: Mapping[str, Any]) -> Task:
    """`options` holds those of a run, and the fields of `ProfileSettings`."""
    own_keys = {"step", *(each.name for each in fields(ProfileSettings))}
    own = updated(ProfileSettings(), {k: v for k, v in options.items() if k in own_keys}, "options")
    problem = pose_problem(source, {k: v for k, v in options.items() if k not in own_keys})
    settings = problem.settings
    described = options_of(settings)
    if refused := [
        f"--{flag_of(name, described[name])} is not for track: {_REFUSED[name]}"
        for name in settings.changed()
        if name in _REFUSED
    ]:
        raise InputError.listing("options", refused)
    if own.profile is None:
        window_s = (0.0, DAY_S) if own.hours is None else _window_s(own.hours)
        day = cloudy_day(problem.feeder, settings.seed, own.step_s or DEFAULT_STEP_S, window_s)
        return Task(problem, day, own)
    if own.step_s is not None or own.hours is not None:
        raise InputError("--step and --hours shape the built-in day; a --profile has its own times")
    profile = read_profile(own.profile, problem.feeder)
    digest = hashlib.sha256(read_bytes(Path(own.profile), MAX_BYTES)).hexdigest()
    return Task(problem, profile, own, digest)


def _window_s(hours: str) -> tuple[float, float]:
    match [
        3600.0 * float(end) if re.fullmatch(r"\d{1,2}(\.\d+)?", end) else clock_seconds(end)
        for end in map(str.strip, re.split("[-–]", hours))
    ]:
        case [float(start_s), float(end_s)] if start_s + MIN_STEP_S <= end_s <= DAY_S:
            return start_s, end_s
    raise InputError(f"--hours {hours!r:.60}: write a part of one day, as 10-14 or 11:30-12:15")
