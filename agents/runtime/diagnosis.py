"""Finding what is wrong with a user's message or code, and saying so in a line."""

import inspect
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

from msgspec import Struct, structs

from agents.algorithm import MistakeError
from protocol.codec import OWN_PACKAGES, MalformedError, Message, decode, encode
from protocol.frames import MAX_FRAME_BYTES, MIN_FRAME_BYTES

_AWAITED_METHODS = ("solve", "set_up", "start", "run_until", "has_diverged")
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


def nan_field(message: Any) -> str | None:
    """The first field that holds a NaN, as `Kind.field`."""
    if not _holds_nan(message):
        return None
    names = getattr(message, "_fields", None) or getattr(message, "__struct_fields__", ())
    fields = [f".{name}" for name in names if _holds_nan(getattr(message, name))]
    return type(message).__name__ + "".join(fields[:1])


def _holds_nan(value: Any) -> bool:
    if isinstance(value, float):
        return value != value
    if isinstance(value, tuple | list):
        return any(map(_holds_nan, value))
    return isinstance(value, Struct) and _holds_nan(structs.astuple(value))


def check_travels(message: Message) -> None:
    """Raise MistakeError for a message that its receiver would reject, however often it is sent."""
    kind = type(message).__name__
    try:
        decode(data := encode(message))
    except MalformedError:
        raise MistakeError(
            f"it sent {message!r:.120}, whose fields are not of the types that {kind} declares"
        ) from None
    except (TypeError, OverflowError) as error:
        raise MistakeError(f"its message {kind} cannot travel: {error}") from None
    if len(data) > (most := MAX_FRAME_BYTES - MIN_FRAME_BYTES):
        raise MistakeError(
            f"its message {kind} has {len(data):,} bytes, and a frame holds {most:,}"
        )


def describe_error(error: BaseException, algorithm: object) -> str:
    """An exception, with the line of the user's that led to it."""
    place = place_of_error(error)
    if isinstance(error, TypeError) and not place:
        for name in _AWAITED_METHODS:
            if hasattr(algorithm, name) and not inspect.iscoroutinefunction(
                getattr(algorithm, name)
            ):
                return f"`{name}` must be written as `async def {name}`, with no `yield`"
    return f"it raised {type(error).__name__}{place}: {error!s:.300}".removesuffix(": ")


def place_of_error(error: BaseException) -> str:
    """The last line of the user's in a traceback, as ` at FILE:LINE`; empty if there is none."""
    return _last_place(traceback.walk_tb(error.__traceback__))


def place_of_wait(coroutine: Any) -> str:
    """The line of the user's at which a coroutine is suspended, as ` at FILE:LINE`."""
    return _last_place(_suspended_frames(coroutine))


def _suspended_frames(coroutine: Any) -> Iterator[tuple[FrameType, int]]:
    while frame := getattr(coroutine, "cr_frame", None):
        yield frame, frame.f_lineno
        coroutine = coroutine.cr_await


def _last_place(frames: Iterable[tuple[FrameType, int]]) -> str:
    place = ""
    for frame, line in frames:
        file, module = frame.f_code.co_filename, frame.f_globals.get("__name__", "")
        is_standard = file.startswith(_STANDARD_LIBRARY) and "-packages" not in file
        if not (is_standard or file == "<string>" or module.startswith(OWN_PACKAGES)):
            place = f" at {Path(file).name}:{line}"
    return place
