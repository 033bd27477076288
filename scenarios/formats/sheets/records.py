"""From a pandas DataFrame or a list of dicts to rows of cells. pandas is never imported."""

import os
from collections.abc import Mapping
from datetime import date, time, timedelta
from numbers import Integral, Real
from typing import Any

from scenarios.errors import InputError
from scenarios.formats.sheets.workbook import MAX_CELLS, Cell

IN_MEMORY = "the table in memory"


def is_records(source: object) -> bool:
    return _is_frame(source) or isinstance(source, list | tuple)


def table_or_path(table: Any) -> str | list[dict[str, Cell]]:
    """The value of an option that takes a table, as plain data that a result can hold."""
    if isinstance(table, str | os.PathLike):
        return os.fspath(table)
    if not is_records(table):
        raise ValueError(f"must be a path, a DataFrame or a list of dicts, not {table!r:.60}")
    header, *rows = read_records(table)
    if len(set(header)) < len(header):
        raise ValueError("has two columns of one name")
    return [dict(zip(map(str, header), row, strict=True)) for row in rows]


def read_records(source: Any) -> list[list[Cell]]:
    """The header, and then the rows. An index that has a name, or holds times, is a column."""
    if _is_frame(source):
        header = list(source.columns)
        _refuse_vast(len(source) * len(header))
        rows = list(source.itertuples(index=False, name=None))
        index = source.index
        holds_times = index.dtype.kind in "mM" or "period" in str(index.dtype)
        for level, name in enumerate(index.names):
            if (name is not None or holds_times) and name not in header:
                header.append("time" if holds_times else name)
                values = index.get_level_values(level)
                rows = [(*row, value) for row, value in zip(rows, values, strict=True)]
    else:
        for number, record in enumerate(source):
            if not isinstance(record, Mapping):
                kind = type(record).__name__
                raise InputError(f"{IN_MEMORY}: row {number} is a {kind}, not a dict")
        header = list({key: None for record in source for key in record})
        _refuse_vast(len(source) * len(header))
        rows = [[record.get(key) for key in header] for record in source]
    if not rows:
        raise InputError(f"{IN_MEMORY}: there are no rows")
    return [list(map(str, header)), *(list(map(_cell, row)) for row in rows)]


def _is_frame(source: object) -> bool:
    return hasattr(type(source), "itertuples")


def _refuse_vast(cell_count: int) -> None:
    if cell_count > MAX_CELLS:
        raise InputError(f"{IN_MEMORY}: holds more than {MAX_CELLS:,} cells")


def _cell(value: Any) -> Cell:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, Real) and not isinstance(value, bool):
        # NaN is how pandas holds an empty cell.
        return int(value) if isinstance(value, Integral) else float(value) if value == value else ""
    if isinstance(value, timedelta):
        return value.total_seconds()
    return value.isoformat() if isinstance(value, date | time) else str(value)
