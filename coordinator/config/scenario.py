"""Scenario files: a feeder and options in TOML."""

import re
from pathlib import Path

from coordinator.config.options import updated
from coordinator.config.settings import Settings
from scenarios.errors import InputError
from scenarios.files import read_toml


def read_scenario(path: Path) -> tuple[str, Settings]:
    """The feeder's source and the options. Paths in the file are relative to its folder."""
    values = read_toml(path)
    source = values.pop("feeder", None)
    if not isinstance(source, str):
        raise InputError(f'{path}: name the feeder, as feeder = "case3" or feeder = "my.csv"')
    if source.lower().endswith(".toml"):
        raise InputError(f"{path}: feeder must be a case or a feeder file, not another scenario")
    settings = updated(Settings(), values, str(path))
    paths = {name: getattr(settings, name) for name in ("faults", "warm_start", "out")}
    beside = {name: path.parent / value for name, value in paths.items() if value}
    return (
        source if re.fullmatch(r"case\d+", source) else str(path.parent / source),
        updated(settings, beside, str(path)),
    )
