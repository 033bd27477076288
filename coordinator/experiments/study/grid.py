"""The runs of a study: every combination of some options' values, for some seeds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from coordinator.config.options import Option, flag_of, options_of
from coordinator.config.problem import open_source, pose_problem
from coordinator.config.settings import OUTPUT_OPTIONS, Settings, applies_to
from scenarios.errors import InputError
from scenarios.files import suggest

MAX_RUNS = 10_000
# A study sets these itself.
FIXED_OPTIONS = ("engine", "workers", *OUTPUT_OPTIONS)


@dataclass(frozen=True)
class Cell:
    """One run. `options` holds all that it needs, and `varied` its place in the grid."""

    source: str
    varied: dict[str, Any]
    seed: int
    options: dict[str, Any]


def parse_axes(texts: Sequence[str]) -> dict[str, list[Any]]:
    """From `drop=0,0.1` and the like to the values of each field of `Settings`."""
    described = {
        flag_of(name, each): (name, each)
        for name, each in options_of(Settings).items()
        if name not in (*FIXED_OPTIONS, "seed")
    }
    axes: dict[str, list[Any]] = {}
    for text in texts:
        flag, equals, values = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"--vary {text!r}: write it as OPTION=VALUE,VALUE")
        if flag.replace("_", "-") not in described:
            hint = "; use --seeds" if flag == "seed" else suggest(flag, described)
            raise InputError(f"--vary {text!r}: {flag!r} is no option that can vary{hint}")
        name, option = described[flag.replace("_", "-")]
        if name in axes:
            raise InputError(f"--vary {text!r}: {flag} is varied twice")
        try:
            axes[name] = list(dict.fromkeys(_parse(option, v.strip()) for v in values.split(",")))
        except ValueError as cause:
            raise InputError(f"--vary {text!r}: {flag} {cause}") from None
    return axes


def plan_cells(
    source: str, options: Mapping[str, Any], axes: Mapping[str, Sequence[Any]], seeds: int
) -> list[Cell]:
    """Every run, already checked, so that a bad combination does not surface an hour in."""
    if (count := seeds * math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"the study has {count:,} runs, and the limit is {MAX_RUNS:,}")
    feeder_source, _, base = open_source(source, options)
    shared = {name: getattr(base, name) for name in base.changed() if name not in FIXED_OPTIONS}
    cells = []
    for values in product(*axes.values()):
        varied = dict(zip(axes, values, strict=True))
        chosen = {**shared, **varied, "engine": "sim"}
        if "algorithm" in varied:
            chosen = {k: v for k, v in chosen.items() if applies_to(k, varied["algorithm"])}
        pose_problem(feeder_source, chosen)
        for seed in range(base.seed, base.seed + seeds):
            cells.append(Cell(str(feeder_source), varied, seed, {**chosen, "seed": seed}))
    return cells


def _parse(option: Option, text: str) -> Any:
    value: Any = {"true": True, "false": False}.get(text, text) if option.kind is bool else text
    if option.kind in (int, float):
        try:
            value = option.kind(text)
        except ValueError:
            return option.checked(text)  # which says what was expected
    return option.checked(value)
