"""Dataclass fields that describe and check themselves.

One declaration serves the command line, scenario files, fault plans and the Python API.
"""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, TypeVar

from scenarios.errors import InputError
from scenarios.files import suggest

T = TypeVar("T")

_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclass(frozen=True)
class Option:
    kind: type
    help: str = ""
    flag: str | None = None  # where it differs from the field's name
    metavar: str | None = None
    choices: Collection[str] | None = None
    at_least: float = -math.inf
    above: float = -math.inf
    at_most: float = math.inf
    repeats: bool = False

    def checked(self, value: Any) -> Any:
        """The value as this option's type. Raises ValueError with the cause."""
        if not self.repeats:
            return self._checked_one(value)
        return tuple(map(self._checked_one, value if isinstance(value, list | tuple) else [value]))

    def _checked_one(self, value: Any) -> Any:
        if self.kind is str and isinstance(value, os.PathLike):
            value = os.fspath(value)
        if self.metavar == "BUS" and type(value) is int:
            value = str(value)
        accepted: Any = {int: Integral, float: Real}.get(self.kind, self.kind)
        if not isinstance(value, accepted) or isinstance(value, bool) != (self.kind is bool):
            raise ValueError(f"must be {_EXPECTED[self.kind]}, not {value!r:.60}")
        if self.choices is not None and value not in self.choices:
            raise ValueError(f"must be one of {', '.join(self.choices)}, not {value!r:.60}")
        if self.kind in (int, float):
            self._check_range(value)
        return self.kind(value)

    def _check_range(self, value: float) -> None:
        if not abs(value) < 2**63:
            raise ValueError(f"must be a finite number of at most 18 digits, not {value!s:.30}")
        if value < self.at_least:
            raise ValueError(f"must be at least {self.at_least:g}, not {value}")
        if value <= self.above:
            raise ValueError(f"must be above {self.above:g}, not {value}")
        if value > self.at_most:
            raise ValueError(f"must be at most {self.at_most:g}, not {value}")


def option(default: Any, kind: type, help: str = "", **details: Any) -> Any:
    """A dataclass field. Pass `dataclasses.MISSING` as the default of a required one."""
    return field(default=default, metadata={"option": Option(kind, help, **details)})


def options_of(record: Any) -> dict[str, Option]:
    return {each.name: each.metadata["option"] for each in fields(record)}


def flag_of(name: str, described: Option) -> str:
    return described.flag or name.replace("_", "-")


def checked_values(record: Any, values: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The values under their field names, and every problem. A key may be a name or a flag."""
    described = options_of(record)
    names = {flag_of(name, each).replace("-", "_"): name for name, each in described.items()}
    names |= {name: name for name in described}
    checked: dict[str, Any] = {}
    problems, given = [], set()
    for key, value in values.items():
        name = names.get(key.replace("-", "_"))
        if name is None:
            problems.append(f"unknown key {key!r:.60}{suggest(key, list(names))}")
        elif name in given:
            problems.append(f"{key} is given twice, under two spellings")
        elif value is not None:
            given.add(name)
            try:
                checked[name] = described[name].checked(value)
            except ValueError as cause:
                problems.append(f"{key} {cause}")
    required = [each.name for each in fields(record) if each.default is MISSING]
    return checked, problems + [f"{name} is missing" for name in required if name not in given]


def updated(record: T, values: Mapping[str, Any], source: str) -> T:
    """A copy of a record with these values, which come from `source`."""
    checked, problems = checked_values(record, values)
    if problems:
        raise InputError.listing(source, problems)
    return replace(record, **checked)  # type: ignore[type-var]
