"""Dataclass fields that describe and check themselves.

One declaration serves the command line, scenario files, fault plans and the Python API.
"""

import math
import os
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, TypeVar

import msgspec

from scenarios.errors import InputError
from scenarios.files import suggest

T = TypeVar("T")

_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


class BadOptionsError(InputError):
    source: str
    problems: list[str]  # each begins with the key as it was given, if that is known


@dataclass(frozen=True)
class Option:
    kind: type
    help: str = ""
    group: str = ""  # its heading in `--help`
    flag: str | None = None  # where it differs from the field's name
    metavar: str | None = None
    unset: str = ""  # what a default of None means, for `--help`
    # The values that it takes.
    choices: Collection[str] | None = None
    at_least: float = -math.inf
    above: float = -math.inf
    at_most: float = math.inf
    words: tuple[str, ...] = ()  # that may stand in place of a number
    repeats: bool = False
    path: bool = False  # in a scenario, relative to that file
    inline: type | None = None  # Python may give the file's content as this instead
    check: Callable[[Any], Any] | None = None  # in place of all that; raises ValueError
    # Where it applies.
    per_algorithm: bool = False  # only to those that have it in `takes_options`
    # Away from its default, it gives these values to other options that were not given.
    selects: Mapping[str, Any] = field(default_factory=dict)
    selects_at: Any = None  # if it does so at one value alone

    def checked(self, value: Any) -> Any:
        """The value as this option's type. Raises ValueError with the cause."""
        if self.check:
            return self.check(value)
        if not self.repeats:
            return self._checked_one(value)
        return tuple(map(self._checked_one, value if isinstance(value, list | tuple) else [value]))

    def parsed(self, text: str) -> Any:
        """The same for one value that was typed, as after a flag or in a variable."""
        value: Any = text
        if self.kind is not str:
            with suppress(ValueError):
                value = (
                    msgspec.convert(text, bool, strict=False)
                    if self.kind is bool
                    else self.kind(text)
                )
        return self.checked(value)

    def _checked_one(self, given: Any) -> Any:
        if self.inline and isinstance(given, self.inline):
            return given
        value = os.fspath(given) if isinstance(given, os.PathLike) else given
        if getattr(value, "shape", None) == ():  # one of numpy's scalars
            value = value.item()
        if self.metavar == "BUS" and type(value) is int:
            value = str(value)
        if isinstance(value, str) and value in self.words:
            return value
        if self.kind in (int, float) and type(value) in (int, self.kind):
            self._check_range(value)
        try:
            value = msgspec.convert(value, self.kind)
        except msgspec.ValidationError:
            expected = " or ".join((_EXPECTED[self.kind], *self.words))
            raise ValueError(f"must be {expected}, not {given!r:.60}") from None
        if self.choices is not None and value not in self.choices:
            raise ValueError(f"must be one of {', '.join(self.choices)}, not {value!r:.60}")
        return value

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


def names_by_key(record: Any) -> dict[str, str]:
    """A key may be a field's name or its flag, with `_` for `-`."""
    described = options_of(record)
    names = {flag_of(name, each).replace("-", "_"): name for name, each in described.items()}
    return names | {name: name for name in described}


def checked_values(record: Any, values: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The values under their field names, and every problem. A key may be a name or a flag."""
    described, names = options_of(record), names_by_key(record)
    checked: dict[str, Any] = {}
    problems, given = [], set()
    for key, value in values.items():
        name = names.get(str(key).replace("-", "_"))
        if name is None:
            problems.append(f"unknown key {key!r:.60}{suggest(str(key), list(names))}")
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


def accepted(record: Any, values: Mapping[str, Any], source: str) -> dict[str, Any]:
    """The values under their field names. They come from `source`, which an error names."""
    checked, problems = checked_values(record, values)
    if problems:
        error = BadOptionsError.listing(source, problems)
        error.source, error.problems = source, problems
        raise error
    return checked


def updated(record: T, values: Mapping[str, Any], source: str) -> T:
    """A copy of a record with these values."""
    return replace(record, **accepted(record, values, source))  # type: ignore[type-var]
