"""From a source, a profile and options to all that tracking starts from."""

import hashlib
import re
import shlex
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from coordinator.config.options import flag_of, names_by_key, options_of, updated
from coordinator.config.problem import Problem, pose_problem
from coordinator.config.profile_settings import ProfileSettings
from coordinator.config.settings import OPTIONS, applies_to
from protocol.local import NEVER
from scenarios.errors import InputError
from scenarios.files import read_bytes
from scenarios.formats.sheets.sheet import MAX_BYTES
from scenarios.profiles import Profile, cloudy_day, read_profile
from scenarios.profiles.dates import clock_seconds
from scenarios.profiles.profile import DAY_S, DEFAULT_STEP_S
from scenarios.profiles.times import MIN_STEP_S

POLISH_AFTER_ROUNDS = 200


@dataclass(frozen=True)
class Task:
    problem: Problem
    profile: Profile
    profile_settings: ProfileSettings
    profile_sha256: str | None = None

    @property
    def agents_problem(self) -> Problem:
        """A step has little time, and needs setpoints whether or not the limits can be met."""
        settings = self.problem.settings
        settings = replace(settings, soft_limits=settings.algorithm_class.has_soft_limits)
        if applies_to("polish_after", settings.algorithm):
            rounds = settings.rules(0.0).polish_round(POLISH_AFTER_ROUNDS)
            settings = replace(settings, polish_after="never" if rounds == NEVER else rounds)
        return replace(self.problem, settings=settings)

    def replay_settings(self) -> dict[str, Any]:
        return {
            **self.problem.replay_settings(),
            **asdict(self.profile_settings),
            "profile_sha256": self.profile_sha256,
        }

    def command(self) -> str | None:
        """The command that gives the same result; None for an input given as an object."""
        if self.problem.source is None or isinstance(self.profile_settings.profile, list):
            return None
        words = ["varmesh", "track", self.problem.source]
        for name, described in options_of(ProfileSettings).items():
            if (value := getattr(self.profile_settings, name)) is not None:
                words += [f"--{flag_of(name, described)}", str(value)]
        return f"{shlex.join(words)} {self.problem.settings.flags()}".strip()


def pose_task(source: Any, options: Mapping[str, Any]) -> Task:
    """`options` holds those of a run, and the fields of `ProfileSettings`."""
    own_keys = names_by_key(ProfileSettings)
    own = updated(ProfileSettings(), {k: v for k, v in options.items() if k in own_keys}, "options")
    problem = pose_problem(source, {k: v for k, v in options.items() if k not in own_keys})
    settings = problem.settings
    if refused := [
        f"--{flag_of(name, OPTIONS[name])} is not for track: {OPTIONS[name].not_in_track}"
        for name in settings.changed()
        if OPTIONS[name].not_in_track
    ]:
        raise InputError.listing("options", refused)
    if own.profile is None:
        if own.date_order:
            raise InputError("--date-order is for the dates of a --profile")
        window_s = (0.0, DAY_S) if own.hours is None else _window_s(own.hours)
        day = cloudy_day(problem.feeder, settings.seed, own.step_s or DEFAULT_STEP_S, window_s)
        return Task(problem, day, own)
    if own.step_s is not None or own.hours is not None:
        raise InputError("--step and --hours shape the built-in day; a --profile has its own times")
    profile = read_profile(own.profile, problem.feeder, own.date_order)
    if not isinstance(own.profile, str):
        return Task(problem, profile, own)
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
