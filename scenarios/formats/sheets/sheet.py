"""A table with its header, whose cells are read as text or as numbers."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from scenarios.files import restore_cell
from scenarios.formats.sheets.numbers import NumberStyle
from scenarios.formats.sheets.workbook import (
    UNSAVED_FORMULA,
    Cell,
)

MAX_BYTES = 64_000_000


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
    # The text of the rows above the header.
    titles: tuple[str, ...] = ()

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

    def number(self, row: Row, column: str | int, percent: bool = False) -> float | None:
        """None if empty. Raises ValueError with the column and the cause; NaN is let through."""
        cell = self._cell(row, column)
        if cell == "":
            return None
        text = self.text(row, column)
        try:
            if percent and text.endswith(("%", "％")):
                return self._style.parse(text[:-1].rstrip()) / 100.0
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
        texts = (cell.rstrip("%％ \xa0") for cell in cells if isinstance(cell, str))
        return NumberStyle.seen_in(texts, self.delimiter)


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
