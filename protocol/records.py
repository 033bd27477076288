"""NamedTuples as plain data with named fields, for files that must outlast a release.

msgspec reads a NamedTuple only from a list. So each gets a Struct with the same fields, which
msgspec checks, and which is then turned into the NamedTuple.
"""

import math
import operator
import re
import types
import typing
from collections.abc import Mapping
from functools import reduce
from typing import Annotated, Any, TypeVar

import msgspec

R = TypeVar("R")
# The lowest and highest value of a number, by the name of its field.
Ranges = Mapping[str, tuple[float, float]]

# What no option can exceed. A field may be infinite only if its default or its range is.
LARGEST = 2**63 - 1

_WORDS = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "array": "a list",
    "object": "an object",
}


def to_fields(value: Any) -> Any:
    """JSON has no infinity, so a field that is infinite by default is then left out."""
    if hasattr(value, "_fields"):
        return {
            name: to_fields(each)
            for name, each in value._asdict().items()
            if not each == math.inf == value._field_defaults.get(name)
        }
    return [to_fields(each) for each in value] if isinstance(value, tuple) else value


def from_fields(kind: type[R], data: Any, ranges: Ranges) -> R:
    """Raises ValueError with the path of the first field that is wrong."""
    try:
        record: R = _as_tuples(msgspec.convert(data, _struct_for(kind, ranges)))
    except msgspec.ValidationError as error:
        raise ValueError(_in_plain_words(str(error), data)) from None
    return record


def _struct_for(kind: Any, ranges: Ranges) -> type[msgspec.Struct]:
    fields = []
    for name, hint in typing.get_type_hints(kind).items():
        default = kind._field_defaults.get(name, msgspec.NODEFAULT)
        usual = (
            -math.inf if default == -math.inf else -LARGEST,
            math.inf if default == math.inf else LARGEST,
        )
        fields.append((name, _bounded(hint, ranges.get(name, usual), ranges), default))
    return msgspec.defstruct(
        kind.__name__, fields, namespace={"_kind": kind}, forbid_unknown_fields=True
    )


def _bounded(hint: Any, limits: tuple[float, float], ranges: Ranges) -> Any:
    """The annotation with limits on its numbers, and Structs in place of its NamedTuples."""
    if hint in (int, float):
        # NaN fails any limit, so an open range keeps its lower one.
        lowest, highest = max(limits[0], -1e308), limits[1]
        upper = None if highest == math.inf else hint(highest)
        return Annotated[hint, msgspec.Meta(ge=hint(lowest), le=upper)]
    if hasattr(hint, "_fields"):
        return _struct_for(hint, ranges)
    origin = typing.get_origin(hint)
    parts = tuple(_bounded(part, limits, ranges) for part in typing.get_args(hint))
    if origin in (types.UnionType, typing.Union):
        return reduce(operator.or_, parts)
    return origin[parts] if origin else hint


def _as_tuples(value: Any) -> Any:
    if kind := getattr(value, "_kind", None):
        return kind(*map(_as_tuples, msgspec.structs.astuple(value)))
    return tuple(map(_as_tuples, value)) if type(value) is tuple else value


def _in_plain_words(error: str, data: Any) -> str:
    """From "Expected `float`, got `str` - at `$.bus.x`" to "bus.x must be a number, not 'a'"."""
    cause, path = error, ""
    if located := re.fullmatch(r"(.*) - at `\$\.([\w.\[\]]+)`", error, re.DOTALL):
        cause, path = located.groups()
    prefix = f"{path}." if path else ""
    if found := re.fullmatch(r"Object missing required field `(\w+)`", cause):
        return f"{prefix}{found[1]} is missing"
    if found := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        return f"unknown field {prefix + found[1]!r:.80}"
    for step in re.findall(r"\w+", path):
        data = data[int(step) if isinstance(data, list) else step]
    if found := re.match(r"Expected `(\w+)[^`]*`(?: ([<>])= (\S+)| (of length \d+))?", cause):
        expected, side, limit, length = _WORDS.get(found[1], found[1]), *found.groups()[1:]
        if side and data == data:
            expected = f"at {'least' if side == '>' else 'most'} {float(limit):g}"
        return f"{path} must be {expected}{f' {length}' if length else ''}, not {data!r:.40}"
    return f"{path}: {cause.lower()}"
