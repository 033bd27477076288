"""NamedTuples as plain data with named fields, for files that must outlast a release."""

import math
import types
import typing
from typing import Any, TypeVar

R = TypeVar("R")

_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def to_fields(value: Any) -> Any:
    """JSON has no infinity, so a field that is infinite by default is then left out."""
    if hasattr(value, "_fields"):
        return {
            name: to_fields(each)
            for name, each in value._asdict().items()
            if not each == math.inf == value._field_defaults.get(name)
        }
    return [to_fields(each) for each in value] if isinstance(value, tuple) else value


def from_fields(kind: type[R], data: Any) -> R:
    """Raises ValueError with the path of the first field that is wrong."""
    record: R = _convert(kind, data, "")
    return record


def _convert(kind: Any, data: Any, path: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if data is None else _convert(arguments[0], data, path)
    if origin is tuple:
        _expect(isinstance(data, list), path, "a list", data)
        return tuple(_convert(arguments[0], x, f"{path}[{i}]") for i, x in enumerate(data))
    if kind in _EXPECTED:
        # Tools that rewrite JSON do not tell 2 from 2.0.
        if {kind, type(data)} == {int, float} and abs(data) < 1e300 and kind(data) == data:
            data = kind(data)
        _expect(type(data) is kind and data == data, path, _EXPECTED[kind], data)
        return data
    _expect(isinstance(data, dict), path, "an object", data)
    return data if origin is dict else _record(kind, data, f"{path}." if path else "")


def _record(kind: Any, data: dict[str, Any], prefix: str) -> Any:
    hints = typing.get_type_hints(kind)
    if unknown := [name for name in data if name not in hints]:
        raise ValueError(f"unknown field {prefix + unknown[0]!r:.80}")
    if missing := [name for name in hints if name not in data and name not in kind._field_defaults]:
        raise ValueError(f"{prefix}{missing[0]} is missing")
    return kind(**{name: _convert(hints[name], x, prefix + name) for name, x in data.items()})


def _expect(met: bool, path: str, expected: str, data: Any) -> None:
    if not met:
        raise ValueError(f"{path} must be {expected}, not {data!r:.40}")
