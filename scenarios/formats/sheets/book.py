"""Finding the tables in a file by the names of their columns."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from scenarios.errors import InputError, some_of
from scenarios.files import read_bytes
from scenarios.formats.sheets.records import IN_MEMORY, is_records, read_records
from scenarios.formats.sheets.sheet import MAX_BYTES, Row, Sheet, column_key
from scenarios.formats.sheets.text import DELIMITERS, decode, split_line, split_rows
from scenarios.formats.sheets.workbook import MAX_CELLS, ZIP_MARK, Cell, read_workbook

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm")
MAX_ROWS = 1_000_000
MAX_ROWS_ABOVE_HEADER = 100

_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_PADDING = re.compile(r"^[\s\ufeff\u200b]++|(?<![\s\ufeff\u200b])[\s\ufeff\u200b]++$")
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?\d[-+\d.,eE]*")

# Gives the known name of a column, from its heading as written.
NameOf = Callable[[str], str | None]
_Lines = Iterator[tuple[int, Sequence[Cell]]]


class Heading(NamedTuple):
    """The one or two rows of a sheet that name the most columns. A text file has one sheet."""

    title: str
    delimiter: str | None
    first: int
    height: int
    cells: Sequence[Cell]
    names: frozenset[str]


@dataclass(frozen=True)
class Book:
    """A file or a table in memory, opened once: its `text`, or else the rows of its `sheets`."""

    source: str
    name: str
    text: str = ""
    sheets: Mapping[str, list[list[Cell]]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    # Of the first row. In memory it is -1, the header's, so that rows go by their positions.
    first_number: int = 1

    def headings(self, name_of: NameOf, two_rows: bool = False) -> list[Heading]:
        """The best heading of each sheet that has one, the best first.

        With `two_rows`, a row without numbers under a heading is part of it, as its units are.
        """
        best: dict[str, Heading] = {}
        for (title, delimiter), rows in self._tops.items():
            for first, row in enumerate(rows):
                ways = [(1, row)]
                if two_rows and first + 1 < len(rows) and _are_words(row, rows[first + 1]):
                    pairs = zip_longest(row, rows[first + 1], fillvalue="")
                    ways.insert(0, (2, [f"{upper} {lower}".strip() for upper, lower in pairs]))
                for height, cells in ways:
                    found = (name_of(cell) for cell in cells if cell and isinstance(cell, str))
                    names = frozenset(filter(None, found))
                    if len(names) > (len(best[title].names) if title in best else 0):
                        best[title] = Heading(title, delimiter, first, height, cells, names)
        return sorted(best.values(), key=lambda heading: -len(heading.names))

    def the_one(self, headings: Sequence[Heading]) -> Heading:
        if len(headings) > 1:
            titles = [repr(t) for t in self.sheets if any(h.title == t for h in headings)]
            raise InputError(
                f"{self.source}: the sheets {', '.join(titles)} each hold such a table; "
                "hide all but one"
            )
        return headings[0]

    def find(self, known: Collection[str], **details: Any) -> Sheet:
        """The table that names most of the `known` columns. `details` are those of `sheet`."""
        name_of = by_key(known)
        if not (headings := self.headings(name_of)):
            raise self.no_header(", ".join(islice(known, 9)))
        rivals = [each for each in headings if len(each.names) > 0.6 * len(headings[0].names)]
        return self.sheet(self.the_one(rivals), name_of, **details)

    def no_header(self, columns: str) -> InputError:
        return InputError(
            f"{self.source}: no header was found. One of the first {MAX_ROWS_ABOVE_HEADER} rows "
            f"must name the columns ({columns}), parted by commas, semicolons or tabs"
        )

    def sheet(
        self,
        heading: Heading,
        name_of: NameOf,
        text_columns: Collection[str] = (),
        others_are_numbers: bool = False,
        max_rows: int = MAX_ROWS,
    ) -> Sheet:
        """The table under a heading.

        The decimal mark is learnt from the known columns that are not `text_columns`, and from
        all the unknown ones too if `others_are_numbers`.
        """
        source, delimiter, lines = self.source, heading.delimiter, self._lines(heading)
        header_number, cells = list(islice(lines, heading.height))[-1]
        header = tuple(str(_trimmed(c)) for c in (cells if heading.height == 1 else heading.cells))
        columns: dict[str, int] = {}
        for place, written in enumerate(header):
            name = name_of(written)
            # Some programs put # before the whole header; elsewhere it switches a column off.
            if name is None or (place > 0 and written.startswith("#")):
                continue
            if columns.setdefault(name, place) != place:
                raise InputError(
                    f"{source}: row {header_number}: the column {name} appears twice, as "
                    f"{header[columns[name]][:40]!r} and {written[:40]!r}"
                )

        notes = list(self.notes)
        if len(self.sheets) > 1:
            notes.append(f"Read from the sheet {heading.title!r}.")
        rows, short_numbers = _data_rows(lines, header, delimiter, source, max_rows)
        if short_numbers:
            short = some_of(map(str, short_numbers))
            notes.append(
                f"Fewer cells than the header in row {short}; the last are taken as empty."
            )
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
        above = self._tops[heading.title, delimiter][: heading.first]
        titles = tuple(" ".join(map(str, row)) for row in above)
        return Sheet(source, header, columns, rows, tuple(notes), delimiter, number_places, titles)

    @cached_property
    def _tops(self) -> dict[tuple[str, str | None], Sequence[Sequence[Cell]]]:
        """The rows that may hold a header, by sheet and delimiter."""
        count = 1 if self.first_number < 0 else MAX_ROWS_ABOVE_HEADER + 1
        if not self.text:
            return {(title, None): rows[:count] for title, rows in self.sheets.items()}
        lines = [line[:1_000_000] for line in self.text.split("\n", count)[:count]]
        return {("", mark): [split_line(line, mark) for line in lines] for mark in DELIMITERS}

    def _lines(self, heading: Heading) -> _Lines:
        number = self.first_number + heading.first
        if heading.delimiter is None:
            return enumerate(self.sheets[heading.title][heading.first :], start=number)
        text = self.text.split("\n", heading.first)[-1]
        return split_rows(text, heading.delimiter, number, self.source)


def open_book(table: Any) -> Book:
    """From a path, a DataFrame or a list of dicts."""
    if is_records(table):
        return Book(IN_MEMORY, "table", sheets={"": read_records(table)}, first_number=-1)
    if not isinstance(table, str | os.PathLike):
        kind = type(table).__name__
        raise InputError(f"a table is a path, a DataFrame or a list of dicts, not a {kind}")
    source, name, data = str(table), Path(table).stem, read_bytes(Path(table), MAX_BYTES)
    if data.startswith(_OLD_EXCEL_MARK):
        raise InputError(f"{source}: an old or password-protected workbook; save it as xlsx or CSV")
    if data.startswith(ZIP_MARK):
        return Book(source, name, sheets=read_workbook(data, source))
    text, notes = decode(data, source)
    if not text.strip():
        raise InputError(f"{source}: the file is empty")
    return Book(source, name, text, notes=tuple(notes))


def read_sheet(table: Any, known: Collection[str], **details: Any) -> Sheet:
    """The table under the row that names most of the `known` columns; see `Book.sheet`."""
    return open_book(table).find(known, **details)


def by_key(known: Iterable[str]) -> NameOf:
    """Names match in any letter case, spacing and punctuation, so "P load (kW)" is p_load_kw."""
    names = {column_key(name): name for name in known}
    return lambda written: names.get(column_key(written))


def _are_words(*rows: Sequence[Cell]) -> bool:
    return all(
        any(row) and not any(_NUMBER_LIKE.fullmatch(str(cell).strip()) for cell in row)
        for row in rows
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
