"""A problem as the coordinator of a deployment gets it, with what a track needs on its host."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from coordinator.config.problem import (
    Problem,
    asks_for_track,
    pose_problem,
    pose_track_problem,
    take_track_options,
)
from coordinator.config.settings import FEEDER_OPTIONS
from scenarios.files import read_bytes
from scenarios.formats.sheets.sheet import MAX_BYTES
from scenarios.formats.table import table_content
from scenarios.plant.model_error import read_plant
from scenarios.reading import ReadOptions

PLANT_FILE = "plant.csv"


class Portable(NamedTuple):
    problem: Problem
    run_options: dict[str, Any]  # as they were given
    # The options that only `track` has, which name the copies in `files`. None for a run.
    track: dict[str, Any] | None
    files: dict[str, str | bytes]
    read: list[str]  # the originals of those copies

    @property
    def needs_source(self) -> bool:
        """Whether the plant is more than the feeder's buses: a script, or a net that moves."""
        problem, plant = self.problem, self.problem.plant_settings
        if not plant:
            return False
        moves = problem.feeder.net is not None and (plant.day or plant.acting(problem.settings))
        return bool(moves or problem.feeder.origin)


def pose_portable(source: str, options: Mapping[str, Any]) -> Portable:
    """An option that only `track` has, or a controller, makes it a track."""
    take_track_options(source, run_options := dict(options))
    if not asks_for_track(source, options):
        return Portable(pose_problem(source, run_options), run_options, None, {}, [])
    problem, track = pose_track_problem(source, options)
    files: dict[str, str | bytes] = {}
    read = [track[name] for name in ("profile", "plant") if name in track]
    if path := track.get("profile"):
        track["profile"] = name = f"profile{Path(path).suffix.lower()}"
        files[name] = read_bytes(path, MAX_BYTES)
    if path := track.get("plant"):
        reading = ReadOptions(**{name: getattr(problem.settings, name) for name in FEEDER_OPTIONS})
        track["plant"] = PLANT_FILE
        files[PLANT_FILE] = table_content(read_plant(path, reading), PLANT_FILE)
    return Portable(problem, run_options, track, files, read)
