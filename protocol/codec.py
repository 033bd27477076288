"""Typed messages to msgpack and back.

A message is a NamedTuple marked with `@wire`. It travels as `[name, fields]`, and decoding checks
every field against its annotation, so the code that receives it can trust its types. A
`Struct` with `array_like` travels the same way, and is quicker to make and to read.
"""

from collections.abc import Callable, Iterable
from itertools import count
from typing import Any, Generic, TypeVar

from msgspec import MsgspecError, Raw, Struct, msgpack

PROTOCOL_VERSION = 3

Message = tuple[Any, ...] | Struct
M = TypeVar("M", bound=Message)

_PAIR = "+"
_PAIRING_BYTES = len(_PAIR) + 1  # and the start of its list
OWN_PACKAGES = ("protocol.", "agents.")
_DECODE_ERRORS = (MsgspecError, LookupError, RecursionError, UnicodeDecodeError)
_kinds: dict[str, type] = {}
_names: dict[type, str] = {}
# By the bytes that a message starts with, up to the end of its name. Each is made at first use,
# since an agent meets few of the kinds.
_decoders: dict[bytes, Callable[[bytes], tuple[str, Message]]] = {}
# msgpack keeps the length of a short string in the low bits of its first byte.
_NAME_START, _NAME_LENGTH_BITS = 2, 0x1F


class Pair(Struct, Generic[M], array_like=True, gc=False):
    """Two rounds' messages to one neighbour, as one. Its name is theirs with `_PAIR` added."""

    first: M
    second: M
    second_hops: int


class MalformedError(ValueError):
    """A peer sent bytes that are no message. Never a fault of the receiver."""


class VersionError(MalformedError):
    def __init__(self, version: int) -> None:
        super().__init__(
            f"the peer speaks protocol version {version} and this varmesh speaks "
            f"{PROTOCOL_VERSION}; install the same release on every host"
        )


def wire(kind: type[M]) -> type[M]:
    """Let a NamedTuple travel.

    Fields are scalars, `X | None`, tuples, and other NamedTuples, which need no mark of their own.
    """
    if kind in _names:
        return kind
    name = kind.__name__
    if is_users(kind):
        # A user's message may share its name with any other, and a notebook may define it again.
        name = first = f"{kind.__module__}.{kind.__qualname__}"
        for number in count(2):
            if name not in _kinds:
                break
            name = f"{first}#{number}"
    elif name in _kinds:
        raise TypeError(f"two messages are called {name}")
    _kinds[name], _names[kind] = kind, name
    return kind


def is_users(kind: object) -> bool:
    """Whether a kind of message is defined outside varmesh."""
    return not (isinstance(kind, type) and kind.__module__.startswith(OWN_PACKAGES))


def messages_of(module_name: str) -> list[type]:
    """The kinds of message that a module defines."""
    return [kind for kind in _kinds.values() if kind.__module__ == module_name]


def _plain_float(value: object) -> float:
    if isinstance(value, float):  # numpy's, for one
        return float(value)
    raise TypeError(f"a message cannot hold a {type(value).__name__}")


_pack = msgpack.Encoder(enc_hook=_plain_float).encode
_pack_anything = msgpack.Encoder(enc_hook=lambda x: getattr(x, "tolist", bool)()).encode
_split_message = msgpack.Decoder(tuple[str, Raw]).decode
_split_batch = msgpack.Decoder(list[bytes]).decode


def encode(message: Message) -> bytes:
    try:
        if type(message) is Pair:
            return _pack((_names[type(message.first)] + _PAIR, message))
        return _pack((_names[type(message)], message))
    except KeyError:
        message = message.first if type(message) is Pair else message
        raise TypeError(f"mark {type(message).__name__} with @wire to send it") from None


def name_of(message: Message) -> str:
    """Its class's, with `+` for a pair."""
    return name_of(message.first) + _PAIR if type(message) is Pair else type(message).__name__


def payload_bytes(message: Message) -> int:
    """The size of a message's fields in msgpack, without its name. A pair counts as its two."""
    try:
        if type(message) is Pair:
            return len(_pack_anything(message.first)) + len(_pack_anything(message.second))
        return len(_pack_anything(message))
    except (TypeError, ValueError, OverflowError, RecursionError):
        return 0  # in `sim`, a user's algorithm may hand over what could never travel


def naming_bytes(message: Message) -> int:
    """What `encode` adds to `payload_bytes`."""
    if type(message) is Pair:
        hops_bytes = len(_pack(message.second_hops))
        return _name_bytes[type(message.first)] + _PAIRING_BYTES + hops_bytes
    return _name_bytes[type(message)]


class _NameBytes(dict[type, int]):
    def __missing__(self, kind: type) -> int:
        return self.setdefault(kind, len(_start_of(_names.get(kind, kind.__name__))))


_name_bytes = _NameBytes()


def decode(data: bytes) -> Message:
    try:
        start = data[: _NAME_START + (data[1] & _NAME_LENGTH_BITS)]
        return (_decoders.get(start) or _decoder_of(_split_message(data)[0]))(data)[1]
    except _DECODE_ERRORS as error:
        raise MalformedError(f"not a message: {error!r:.200}") from None


def encode_batch(messages: Iterable[Message]) -> bytes:
    """Several messages behind one version byte, for the link to the coordinator."""
    return bytes([PROTOCOL_VERSION]) + _pack([encode(message) for message in messages])


def decode_batch(data: bytes) -> list[Message]:
    if data and data[0] != PROTOCOL_VERSION:
        raise VersionError(data[0])
    try:
        encoded = _split_batch(data[1:])
    except _DECODE_ERRORS as error:
        raise MalformedError(f"not a batch: {error!r:.200}") from None
    return [decode(item) for item in encoded]


def prepare_decoders() -> None:
    """Make them all now, so that processes forked from this one share them."""
    for name, kind in _kinds.items():
        _decoder_of(name)
        if issubclass(kind, Struct):  # the quick kind, which algorithms swap in pairs
            _decoder_of(name + _PAIR)


def _start_of(name: str) -> bytes:
    return _pack((name, None))[:-1]


def _decoder_of(name: str) -> Callable[[bytes], tuple[str, Message]]:
    if (start := _start_of(name)) not in _decoders:
        kind: Any = _kinds[name.removesuffix(_PAIR)]
        kind = Pair[kind] if name.endswith(_PAIR) else kind
        _decoders[start] = msgpack.Decoder(tuple[str, kind]).decode
    return _decoders[start]
