"""Scenario files: a feeder and options in TOML."""

import re
from pathlib import Path
from typing import Any

from agents.algorithms import AlgorithmError, installed_reference
from coordinator.config.options import accepted
from coordinator.config.settings import OPTIONS, Settings
from scenarios.errors import InputError
from scenarios.files import read_toml


def read_scenario(path: Path) -> tuple[str, dict[str, Any]]:
    """The feeder's source and the options given. Paths in the file are relative to its folder."""
    values = read_toml(path)
    source = values.pop("feeder", None)
    if not isinstance(source, str):
        raise InputError(f'{path}: name the feeder, as feeder = "case3" or feeder = "my.csv"')
    if source.lower().endswith(".toml"):
        raise InputError(f"{path}: feeder must be a case or a feeder file, not another scenario")
    given = accepted(Settings, values, str(path))
    try:
        installed_reference(given.get("algorithm", Settings.algorithm))
    except AlgorithmError as cause:
        raise InputError(f"{path}: algorithm {cause}") from None
    for name, value in given.items():
        if OPTIONS[name].path and not isinstance(value, str):
            raise InputError(f"{path}: {name} must be text, the path of a file")
        if OPTIONS[name].path and value:
            given[name] = str(path.parent / value)
    return source if re.fullmatch(r"case\d+", source) else str(path.parent / source), given
