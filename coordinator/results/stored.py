"""Reading a `result.json`."""

from pathlib import Path
from typing import Any

import msgspec

from coordinator.results.result import RESULT_FORMAT, Result
from coordinator.results.track import TrackResult
from scenarios.errors import InputError
from scenarios.files import decode_unicode, read_bytes

MAX_RESULT_BYTES = 200_000_000


def load_result(path: str | Path) -> Result | TrackResult:
    """Read the `result.json` of a run or of a track."""
    data = read_bytes(path, MAX_RESULT_BYTES)
    try:
        document = msgspec.json.decode(decode_unicode(data), type=dict[str, Any])
        if (found := document.get("format", RESULT_FORMAT)) != RESULT_FORMAT:
            raise InputError(
                f"{path}: has format {found!r:.20}, and this varmesh reads {RESULT_FORMAT}"
            )
        if "controllers" in document:
            return msgspec.convert(document, TrackResult)
        return msgspec.convert(document, Result)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not a varmesh result: {error}") from None


def load_run_result(path: str | Path) -> Result:
    """Read the result that a run starts warm from."""
    if not isinstance(result := load_result(path), Result):
        raise InputError(f"{path}: is the result of a track, and --warm-start needs that of a run")
    return result
