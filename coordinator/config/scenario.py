"""Scenario files: a feeder and options in TOML."""

import re
from pathlib import Path
from typing import Any

from agents.algorithms import AlgorithmError, installed_reference
from coordinator.config.options import accepted
from coordinator.config.profile_settings import TRACK_OPTIONS, split_off_track_options
from coordinator.config.settings import OPTIONS, Settings
from scenarios.errors import InputError
from scenarios.files import read_toml


def is_scenario(source: Any) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".toml"


def read_scenario(path: Path) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The feeder's source, a run's options and a track's. Paths are relative to the file."""
    values = read_toml(path)
    source = values.pop("feeder", None)
    if not isinstance(source, str):
        raise InputError(f'{path}: name the feeder, as feeder = "case3" or feeder = "my.csv"')
    if source.lower().endswith(".toml"):
        raise InputError(f"{path}: feeder must be a case or a feeder file, not another scenario")
    of_track = split_off_track_options(values, str(path))
    given = accepted(Settings, values, str(path))
    try:
        installed_reference(given.get("algorithm", Settings.algorithm))
    except AlgorithmError as cause:
        raise InputError(f"{path}: algorithm {cause}") from None
    for chosen, described in (given, OPTIONS), (of_track, TRACK_OPTIONS):
        for name, value in chosen.items():
            if described[name].path and not isinstance(value, str):
                raise InputError(f"{path}: {name} must be text, the path of a file")
            if described[name].path and value:
                chosen[name] = _beside(path, value) if name == "plant" else str(path.parent / value)
    return _beside(path, source), given, of_track


def _beside(path: Path, source: str) -> str:
    return source if re.fullmatch(r"case\d+", source) else str(path.parent / source)
