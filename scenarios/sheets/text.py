"""From the bytes of a text file to its rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import pairwise

from scenarios.errors import InputError
from scenarios.files import decode_unicode

DELIMITERS = (",", ";", "\t", "|")
WESTERN = "cp1252"
CODE_PAGES = (WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
CODE_PAGES_OF_ASIA = ("cp932", "gbk", "cp949", "cp950", "cp874")


def decode(data: bytes, source: str) -> tuple[str, list[str]]:
    """The text with plain line endings, and a note if its code page had to be guessed."""
    notes = []
    try:
        text = decode_unicode(data)
    except UnicodeDecodeError:
        text, note = _decode_code_page(data, source)
        notes.append(note)
    # DOS programs end a file with Ctrl-Z.
    text = text.rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{source}: this is not a text table; save it as CSV or xlsx")
    return re.sub(r"\r\r\n|\r\n?", "\n", text), notes


def _decode_code_page(data: bytes, source: str) -> tuple[str, str]:
    from charset_normalizer import from_bytes

    # Numbers say nothing about the language, and would drown the few words that do.
    fields = re.split(rb"[,;\t\r\n]+", data)
    words = list(dict.fromkeys(field for field in fields if not field.isascii()))[:500]
    sample = b" ".join(words)
    matches = from_bytes(sample, cp_isolation=[*CODE_PAGES, *CODE_PAGES_OF_ASIA])
    least_chaos = min((match.chaos for match in matches), default=0.0)
    tidy = [name for m in matches if m.chaos <= least_chaos for name in m.could_be_from_charset]
    # A few words often fit several pages equally well; the most widely used then wins.
    encodings = sorted(tidy or [WESTERN], key=lambda name: name != WESTERN)
    encoding = min(encodings, key=lambda name: _oddities(sample.decode(name, "replace")))
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(
            f"{source}: the text is in no known encoding; save it as UTF-8 CSV or as xlsx"
        ) from None
    example = b"".join(words[:1]).decode(encoding, "replace")[:40]
    return text, (
        f"The file is not Unicode and was read as code page {encoding}. "
        f"If {example!r} looks wrong, save it as UTF-8."
    )


def _oddities(text: str) -> int:
    """What a wrong code page leaves inside words: a symbol, or a capital after a small letter."""
    return sum(
        (one.islower() and other.isupper() and not other.isascii())
        or (one in "£¥³¹¾¼¿¯" and other.islower())
        for one, other in pairwise(text)
    )


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line, leniently: enough to tell whether it is the header."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def split_rows(
    text: str, delimiter: str, first_number: int, source: str
) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of the line that it starts on."""
    # A quote that is never closed swallows the rows after it, and then this line too.
    end_mark = "\x00"
    lines = io.StringIO(f"{text}\n{end_mark}")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = first_number
    try:
        for cells in reader:
            if cells == [end_mark]:
                return
            if cells and cells[-1].endswith(end_mark):
                raise InputError(f"{source}: row {number}: a quotation mark is never closed")
            yield number, cells
            number = first_number + reader.line_num
    except csv.Error:
        raise InputError(
            f"{source}: row {number}: a cell is too long; is a quotation mark never closed?"
        ) from None
