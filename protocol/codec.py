"""Typed messages to msgpack and back.

A message is a NamedTuple marked with `@wire`. It travels as `[class name, fields]`, and decoding
checks every field against its annotation, so the code that receives it can trust its types.
"""

import types
import typing
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeVar

import msgpack
from msgpack import unpackb

PROTOCOL_VERSION = 1

Message = tuple[Any, ...]
M = TypeVar("M", bound=Message)
Builder = Callable[[Any], Any]

_UNPACK_ERRORS = (ValueError, TypeError, KeyError, msgpack.UnpackException)
_kinds: dict[str, type] = {}
# The types of each kind's fields, from its first use.
_layouts: dict[str, tuple[Any, tuple[Any, ...]]] = {}


class MalformedError(ValueError):
    """A peer sent bytes that are no message. Never a fault of the receiver."""


class VersionError(MalformedError):
    def __init__(self, version: int) -> None:
        super().__init__(
            f"the peer speaks protocol version {version} and this varmesh speaks "
            f"{PROTOCOL_VERSION}; install the same release on every host"
        )


def wire(kind: type[M]) -> type[M]:
    """Let a NamedTuple travel. Fields: scalars, `X | None`, `tuple[X, ...]` and NamedTuples."""
    if _kinds.setdefault(kind.__name__, kind) is not kind:
        raise TypeError(f"two messages are called {kind.__name__}")
    return kind


def encode(message: Message, pack: Callable[[Any], bytes] = msgpack.packb) -> bytes:
    """A caller that keeps a `msgpack.Packer` saves the making of one for each message."""
    return pack((type(message).__name__, message))


def decode(data: bytes) -> Message:
    try:
        name, fields = unpackb(data, use_list=False)
        kind, layout = _layouts.get(name) or _learn_layout(name)
        # Flat records of exactly the right types are nearly all of the traffic.
        flat = type(fields) is tuple and tuple(map(type, fields)) == layout
        message: Message = tuple.__new__(kind, fields) if flat else _builder(kind)(fields)
    except _UNPACK_ERRORS as error:
        raise MalformedError(f"not a message: {error!r}") from None
    return message


def encode_batch(messages: Iterable[Message]) -> bytes:
    """Several messages behind one version byte, for the link to the coordinator."""
    return bytes([PROTOCOL_VERSION]) + msgpack.packb([encode(message) for message in messages])


def decode_batch(data: bytes) -> list[Message]:
    if data and data[0] != PROTOCOL_VERSION:
        raise VersionError(data[0])
    try:
        encoded = _checked(unpackb(data[1:]), list)
    except _UNPACK_ERRORS as error:
        raise MalformedError(f"not a batch: {error!r}") from None
    return [decode(item) for item in encoded]


def _learn_layout(name: str) -> tuple[Any, tuple[Any, ...]]:
    kind = _kinds[name]
    return _layouts.setdefault(name, (kind, tuple(typing.get_type_hints(kind).values())))


@cache
def _builder(annotation: Any) -> Builder:
    """A function that turns unpacked data into the annotated type, or raises TypeError."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        present = _builder(arguments[0])
        return lambda value: None if value is None else present(value)
    if origin is tuple:
        item = _builder(arguments[0])
        return lambda value: tuple(map(item, _checked(value, tuple)))
    if annotation is float:
        return lambda value: value if type(value) is float else float(_checked(value, int))
    if annotation in (int, bool, str, bytes):
        return lambda value: _checked(value, annotation)
    return _record_builder(annotation)


def _record_builder(kind: Any) -> Builder:
    annotations = tuple(typing.get_type_hints(kind).values())
    builders = tuple(map(_builder, annotations))

    def build(fields: Any) -> Any:
        if tuple(map(type, _checked(fields, tuple))) == annotations:
            return tuple.__new__(kind, fields)
        return kind(*(each(value) for each, value in zip(builders, fields, strict=True)))

    return build


def _checked(value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}, got {type(value).__name__}")
    return value
