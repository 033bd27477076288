"""Reading and writing files, with failures as messages that a user can act on."""

import codecs
import csv
import difflib
import io
import json
import os
import re
import stat
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from scenarios.errors import InputError

MAX_TOML_BYTES = 4_000_000
MAX_TOML_DEPTH = 16

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Apostrophes already there count too, or adding one could not be undone.
_FORMULA = re.compile(r"'*+(?![+-]?\d++(?:\.\d++)?\Z)(?:[\t\r]|\s*+[=+\-@])")
# A dotted key nests without brackets, and tomllib takes quadratic time over a long one.
_DEEP_KEY = re.compile(
    rf"""(?:^|[{{,])[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{MAX_TOML_DEPTH}}}""",  # noqa: E501
    re.MULTILINE,
)


def write_atomically(path: str | Path, data: str | bytes, private: bool = False) -> None:
    """Write a whole file or leave the old one, making its folder if need be. Text is UTF-8.

    It replaces whatever is there. Among a user's files, write through `scenarios.outputs`.
    """
    content = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    try:
        if is_stream(Path(path)):
            # Renaming over /dev/stdout or a pipe would replace it rather than write to it.
            with Path(path).open("ab") as stream:
                stream.write(content)
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.parent / draft_name()
        mode = 0o600 if private else 0o666
        try:
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.write(content)
            draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()
    except FileExistsError as error:
        raise InputError(f"{path}: cannot be written: {error.filename} is not a folder") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be written: {reason_of(error)}") from None


def draft_name() -> str:
    """A fresh name for a file or folder that is still being written."""
    return f".varmesh-{os.urandom(8).hex()}.tmp"


def is_stream(path: Path) -> bool:
    """Whether this is a pipe, a device, or a link to wherever standard output leads."""
    with suppress(OSError, ValueError):
        if path.is_char_device() or path.is_fifo():
            return True
        return path.is_symlink() and os.path.samestat(path.stat(), os.fstat(1))
    return False


def read_bytes(path: str | Path, max_bytes: int) -> bytes:
    """The content of a regular file of at most `max_bytes`."""
    try:
        status = Path(path).stat()
        regular = stat.S_ISREG(status.st_mode)
        if regular and status.st_size <= max_bytes:
            return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file{_suggest_file(Path(path))}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {reason_of(error)}") from None
    if regular:
        raise InputError(f"{path}: the file is larger than the limit of {max_bytes / 1e6:g} MB")
    kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or device"
    raise InputError(f"{path}: this is {kind}, not a regular file")


def same_file(path: Path, other: str | Path) -> bool:
    """False if either does not exist."""
    try:
        return path.samefile(other)
    except (OSError, ValueError):
        return False


def decode_unicode(data: bytes) -> str:
    """Text from UTF-8, UTF-16 or UTF-32. Raises UnicodeDecodeError on anything else."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None:
        # Without a mark, UTF-16 shows by the zero half of each Latin character.
        even, odd = data[0:400:2], data[1:400:2]
        if odd.count(0) > len(odd) / 2:
            encoding = "utf-16-le"
        elif even.count(0) > len(even) / 2:
            encoding = "utf-16-be"
    return data.decode(encoding or "utf-8").lstrip("\ufeff")


def read_toml(path: str | Path) -> dict[str, Any]:
    """A TOML file of at most MAX_TOML_BYTES, nested at most MAX_TOML_DEPTH deep."""
    data = read_bytes(path, MAX_TOML_BYTES)
    try:
        text = re.sub(r"\r+\n?", "\n", decode_unicode(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    too_deep = InputError(f"{path}: values are nested more than {MAX_TOML_DEPTH} deep")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    level: list[Any] = [document]
    for _ in range(MAX_TOML_DEPTH):
        inner = (x for held in level for x in (held.values() if isinstance(held, dict) else held))
        level = [value for value in inner if isinstance(value, dict | list)]
    if level:
        raise too_deep
    return document


def csv_text(header: Sequence[str], rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    """A CSV file's text. None is an empty cell, and no text will run as a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow(protect_cell(cell) if isinstance(cell, str) else cell for cell in row)
    return text.getvalue()


def toml_lines(values: Mapping[str, Any]) -> str:
    """A line of TOML for each value but None."""
    return "".join(f"{key} = {quoted(x)}\n" for key, x in values.items() if x is not None)


def quoted(value: object) -> str:
    """JSON is also TOML and YAML, but for one control character that they do not take raw."""
    text = json.dumps(value, ensure_ascii=False, default=lambda numpys: numpys.item())
    return text.replace("\x7f", "\\u007f")


def protect_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def restore_cell(text: str) -> str:
    """Undo `protect_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: "; did you mean X?", or nothing."""
    by_folded = {choice.casefold(): choice for choice in choices}
    closest = difflib.get_close_matches(word.casefold()[:200], by_folded, n=1)
    if not closest:
        return ""
    meant = by_folded[closest[0]]
    return f"; did you mean {meant if meant.isprintable() else repr(meant)}?"


def _suggest_file(path: Path) -> str:
    try:
        names = [other.name for other in path.parent.iterdir() if other.suffix == path.suffix]
    except OSError:
        return ""
    closest = difflib.get_close_matches(path.name, names[:1000], n=1, cutoff=0.85)
    return f"; did you mean {closest[0]}?" if closest else ""


def reason_of(error: Exception) -> str:
    """The system's words for a failure, to end a message with."""
    return (getattr(error, "strerror", None) or str(error)).lower()
