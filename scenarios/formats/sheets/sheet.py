"""Finding a table in a file by the names of its columns."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from scenarios.errors import InputError, some_of
from scenarios.files import read_bytes, restore_cell
from scenarios.formats.sheets.numbers import NumberStyle
from scenarios.formats.sheets.text import DELIMITERS, decode, split_line, split_rows
from scenarios.formats.sheets.workbook import MAX_CELLS, UNSAVED_FORMULA, Cell, read_workbook

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm")
MAX_BYTES = 64_000_000
MAX_ROWS = 1_000_000
MAX_ROWS_ABOVE_HEADER = 100

_ZIP_MARK = b"PK\x03\x04"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_PADDING = re.compile(r"^[\s\ufeff\u200b]++|(?<![\s\ufeff\u200b])[\s\ufeff\u200b]++$")


class Row(NamedTuple):
    """`number` is the one that an editor or spreadsheet shows. There is a cell for each column."""

    number: int
    cells: tuple[Cell, ...]


@dataclass(frozen=True)
class Sheet:
    """A table. `header` is as written, and `columns` gives the place of each known name in it."""

    source: str
    header: tuple[str, ...]
    columns: Mapping[str, int]
    rows: tuple[Row, ...]
    notes: tuple[str, ...]
    delimiter: str | None  # None in a workbook
    # The places whose cells show how the file writes numbers.
    number_places: tuple[int, ...]

    @property
    def other_columns(self) -> dict[int, str]:
        """The named columns that are not known, by place. A name with # before it is left out."""
        known = set(self.columns.values())
        named = ((place, name) for place, name in enumerate(self.header) if name)
        return {place: name for place, name in named if place not in known and name[0] != "#"}

    def text(self, row: Row, column: str | int) -> str:
        """A cell by its column's known name or place; "" if there is no such column."""
        cell = self._cell(row, column)
        if cell == UNSAVED_FORMULA:
            raise ValueError(f"{column}: {UNSAVED_FORMULA[2:-1]}")
        return restore_cell(cell) if isinstance(cell, str) else str(cell).removesuffix(".0")

    def number(self, row: Row, column: str | int) -> float | None:
        """None if empty. Raises ValueError with the column and the cause; NaN is let through."""
        cell = self._cell(row, column)
        if cell == "":
            return None
        text = self.text(row, column)
        try:
            return self._style.parse(text) if isinstance(cell, str) else float(cell)
        except (ValueError, OverflowError) as error:
            name = column if isinstance(column, str) else self.header[column]
            raise ValueError(f"{name}: {error}") from None

    def _cell(self, row: Row, column: str | int) -> Cell:
        place = self.columns.get(column) if isinstance(column, str) else column
        return "" if place is None else row.cells[place]

    @cached_property
    def _style(self) -> NumberStyle:
        cells = {row.cells[place] for row in self.rows for place in self.number_places}
        return NumberStyle.seen_in((c for c in cells if isinstance(c, str)), self.delimiter)


def read_sheet(
    path: str | Path,
    known: Collection[str],
    text_columns: Collection[str] = (),
    others_are_numbers: bool = False,
    max_rows: int = MAX_ROWS,
) -> Sheet:
    """Read the table under the row that names most of the `known` columns.

    Names match in any letter case, spacing and punctuation, so "P load (kW)" is p_load_kw. The
    decimal mark is learnt from the known columns that are not `text_columns`, and from all the
    unknown ones too if `others_are_numbers`.
    """
    source = str(path)
    by_key = {column_key(name): name for name in known}
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(_OLD_EXCEL_MARK):
        raise InputError(f"{source}: an old or password-protected workbook; save it as xlsx or CSV")
    find = _find_in_workbook if data.startswith(_ZIP_MARK) else _find_in_text
    lines, delimiter, notes = find(data, source, by_key)

    header_number, header_cells = next(lines)
    header = tuple(str(_trimmed(cell)) for cell in header_cells)
    columns: dict[str, int] = {}
    for place, written in enumerate(header):
        name = by_key.get(column_key(written))
        # Some programs put # before the whole header; elsewhere it switches a column off.
        if name is None or (place > 0 and written.startswith("#")):
            continue
        if columns.setdefault(name, place) != place:
            raise InputError(f"{source}: row {header_number}: the column {name} appears twice")

    rows, short_numbers = _data_rows(lines, header, delimiter, source, max_rows)
    if short_numbers:
        short = some_of(map(str, short_numbers))
        notes.append(f"Fewer cells than the header in row {short}; the last are taken as empty.")
    unnamed = [
        str(place + 1)
        for place, name in enumerate(header)
        if not name and any(row.cells[place] != "" for row in rows)
    ]
    if unnamed:
        notes.append(f"Ignored for having no heading: column {', '.join(unnamed[:10])}.")
    text_places = {columns[name] for name in text_columns if name in columns}
    places = range(len(header)) if others_are_numbers else columns.values()
    number_places = tuple(place for place in places if place not in text_places)
    return Sheet(source, header, columns, rows, tuple(notes), delimiter, number_places)


def column_key(name: str) -> str:
    """What is left of a column's name without case, spaces and punctuation."""
    folded = unicodedata.normalize("NFKC", name[:200]).casefold().replace("ω", "ohm")
    return "".join(filter(str.isalnum, folded))


def likely_meant(written: str, names: Iterable[str]) -> str | None:
    """The name of which `written` is a misspelling, or the same with no unit or another."""
    key = column_key(written)
    by_key = {column_key(name): name for name in names}
    if closest := difflib.get_close_matches(key, by_key, n=1, cutoff=0.8):
        return by_key[closest[0]]
    stems = {key, column_key(re.split(r"[\W_]+(?=[^\W_]+\W*$)", written[:200])[0])}
    for other_key, name in by_key.items():
        if sorted(key) == sorted(other_key):
            return name
        if name.count("_") > 1 and column_key(name.rsplit("_", 1)[0]) in stems:
            return name
    return None


_Lines = Iterator[tuple[int, Sequence[Cell]]]
_Found = tuple[_Lines, str | None, list[str]]


def _find_in_text(data: bytes, source: str, by_key: Mapping[str, str]) -> _Found:
    text, notes = decode(data, source)
    if not text.strip():
        raise InputError(f"{source}: the file is empty")
    lines = text.split("\n", MAX_ROWS_ABOVE_HEADER + 1)
    candidates = [
        (index, delimiter, split_line(line[:1_000_000], delimiter))
        for index, line in enumerate(lines[: MAX_ROWS_ABOVE_HEADER + 1])
        for delimiter in DELIMITERS
    ]
    index, delimiter, cells = max(candidates, key=lambda found: _score(found[2], by_key))
    if not _score(cells, by_key):
        raise _no_header(source, by_key)
    return split_rows("\n".join(lines[index:]), delimiter, index + 1, source), delimiter, notes


def _find_in_workbook(data: bytes, source: str, by_key: Mapping[str, str]) -> _Found:
    sheets = read_workbook(data, source)
    scores = {
        title: [_score(row, by_key) for row in rows[: MAX_ROWS_ABOVE_HEADER + 1]] or [0]
        for title, rows in sheets.items()
    }
    best = max(map(max, scores.values()), default=0)
    if not best:
        raise _no_header(source, by_key)
    titles = [title for title in sheets if max(scores[title]) > 0.6 * best]
    if len(titles) > 1:
        raise InputError(
            f"{source}: the sheets {', '.join(map(repr, titles))} each hold such a table; "
            "hide all but one"
        )
    index = scores[titles[0]].index(best)
    notes = [f"Read from the sheet {titles[0]!r}."] if len(sheets) > 1 else []
    return enumerate(sheets[titles[0]][index:], start=index + 1), None, notes


def _score(cells: Sequence[Cell], by_key: Mapping[str, str]) -> int:
    return len(by_key.keys() & {column_key(cell) for cell in cells if isinstance(cell, str)})


def _no_header(source: str, by_key: Mapping[str, str]) -> InputError:
    return InputError(
        f"{source}: no header was found. One of the first {MAX_ROWS_ABOVE_HEADER} rows must name "
        f"the columns ({', '.join(list(by_key.values())[:9])}), parted by commas, semicolons "
        "or tabs"
    )


def _data_rows(
    lines: _Lines, header: tuple[str, ...], delimiter: str | None, source: str, max_rows: int
) -> tuple[tuple[Row, ...], list[int]]:
    """The rows, and the numbers of those that a text file cuts short."""
    short_numbers = []
    rows: list[Row] = []
    problems: list[str] = []
    width = len(header)
    for number, written in lines:
        cells = tuple(map(_trimmed, written))
        if _is_blank_or_comment(cells) or cells == header:
            continue
        # In a text file, cells past the header mean that the others have shifted.
        if delimiter and any(cell != "" for cell in cells[width:]):
            problems.append(
                f"row {number}: {len(cells)} cells under a header of {width}; put quotation "
                f"marks round any name or number that holds {delimiter!r}"
            )
        if delimiter and any(header[len(cells) :]):
            short_numbers.append(number)
        rows.append(Row(number, cells[:width] + ("",) * (width - len(cells))))
        if len(rows) > max_rows or len(rows) * width > MAX_CELLS:
            raise InputError(f"{source}: more than {max_rows:,} rows or {MAX_CELLS:,} cells")
    if problems:
        raise InputError.listing(source, problems)
    if not rows:
        raise InputError(f"{source}: there are no rows under the header")
    return tuple(rows), short_numbers


def _is_blank_or_comment(cells: Sequence[Cell]) -> bool:
    """A row that starts with # is a comment, unless it holds a number: names may start so too."""
    filled = [str(cell) for cell in cells if cell != ""]
    if not filled:
        return True
    return filled[0][0] == "#" and not any(re.fullmatch(r"[-+\d.,]+", c) for c in filled[1:])


def _trimmed(cell: Cell) -> Cell:
    return _PADDING.sub("", cell) if isinstance(cell, str) else cell
