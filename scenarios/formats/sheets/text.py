"""From the bytes of a text file to its rows of cells."""

import csv
import io
import re
from collections.abc import Iterator

from scenarios.errors import InputError
from scenarios.files import decode_unicode
from scenarios.formats.sheets.code_pages import decode_code_page

DELIMITERS = (",", ";", "\t", "|")


def decode(data: bytes, source: str, strays: str = "") -> tuple[str, list[str]]:
    """The text with plain line endings, and a note if its code page had to be guessed.

    The characters in `strays` are dropped.
    """
    notes = []
    try:
        text = decode_unicode(data)
    except UnicodeDecodeError:
        text, note = decode_code_page(data, source)
        notes.append(note)
    # DOS programs end a file with Ctrl-Z.
    text = text.rstrip("\x1a\x00").translate(dict.fromkeys(map(ord, strays)))
    if "\x00" in text:
        raise InputError(f"{source}: this is not a text table; save it as CSV or xlsx")
    return re.sub(r"\r\r\n|\r\n?", "\n", text), notes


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
