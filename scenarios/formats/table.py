"""The feeder table: one row for each bus, with the fields of `Bus` as its columns."""

import io
import re
import unicodedata
from collections import defaultdict
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from protocol.local import RatedEnd
from scenarios.errors import InputError, some_of
from scenarios.feeder import FIRST_FIELDS, Bus, Feeder
from scenarios.files import csv_text, protect_cell, write_atomically
from scenarios.formats.sheets import Book, Row, Sheet
from scenarios.formats.sheets.book import by_key
from scenarios.formats.sheets.sheet import column_key, likely_meant
from scenarios.placement import assume_ratings
from scenarios.reading import ReadOptions
from scenarios.validation import MAX_BUSES, BusProblem, validate

NAME_COLUMNS = ("bus", "parent")
DEFAULTS = {field.name: field.default for field in fields(Bus)[len(NAME_COLUMNS) :]}
COLUMNS = (*NAME_COLUMNS, *DEFAULTS)
STANDARD_COLUMNS = COLUMNS[: COLUMNS.index("v_nom_kv") + 1]
REQUIRED_COLUMNS = (*NAME_COLUMNS, "r_ohm", "x_ohm", "p_load_kw", "q_load_kvar", "v_nom_kv")


def is_bus_table(book: Book) -> bool:
    return any(heading.names >= {*NAME_COLUMNS} for heading in book.headings(by_key(COLUMNS)))


def read_table(book: Book, reading: ReadOptions) -> Feeder:
    """A valid feeder, with the voltage and ratings that `reading` supplies."""
    sheet = book.find(COLUMNS, text_columns=(*NAME_COLUMNS, "rated_ends"), max_rows=MAX_BUSES)
    notes = [*sheet.notes, *_check_columns(sheet, reading)]
    reading.refuse_format_options(sheet.source, "a table of buses and their parents", but=["kv"])
    if sheet.other_columns:
        notes.append(f"Ignored columns: {some_of(map(repr, sheet.other_columns.values()), 20)}.")

    buses: list[Bus] = []
    problems: list[BusProblem] = []
    rows = sheet.rows[1:] if _repeats_the_units(sheet, sheet.rows[0]) else sheet.rows
    for row in rows:
        bus, faults = _read_bus(sheet, row)
        if reading.kv and bus.parent is None:
            if bus.v_nom_kv not in (None, reading.kv):
                faults.append(f"v_nom_kv is {bus.v_nom_kv:g}, but --kv is {reading.kv:g}")
            bus = replace(bus, v_nom_kv=reading.kv)
        problems += [(len(buses), fault) for fault in faults]
        buses.append(bus)
    feeder = Feeder(_mend_parents(buses), book.name, tuple(notes))
    feeder = assume_ratings(feeder, reading)
    return validate(feeder, sheet.source, [row.number for row in rows], problems)


def write_table(feeder: Feeder, path: str | Path) -> None:
    write_atomically(path, table_content(feeder, path))


def table_content(feeder: Feeder, path: str | Path) -> str | bytes:
    """CSV, or TSV or xlsx by the suffix. Reading it gives the same feeder."""
    if feeder.three_phase:
        raise InputError(f"{feeder.name}: has three phases, and a feeder table holds only one")
    suffix = Path(path).suffix.lower()
    if suffix in (".dss", ".json", ".m", ".mat", ".toml", ".xls", ".xlsm", ".ods"):
        raise InputError(f"{path}: a feeder table is written as .csv, .tsv or .xlsx")
    header = [
        column
        for column in COLUMNS
        if column in STANDARD_COLUMNS or any(_is_given(bus, column) for bus in feeder.buses)
    ]
    rows = [[_cell(bus, column) for column in header] for bus in feeder.buses]
    if suffix == ".xlsx":
        return _workbook_bytes(header, rows)
    text = csv_text(header, rows, delimiter="\t" if suffix in (".tsv", ".tab") else ",")
    # Excel takes a file without the mark to be in the local code page.
    return text if text.isascii() else f"\ufeff{text}"


def _check_columns(sheet: Sheet, reading: ReadOptions) -> list[str]:
    """Refuse a misspelt or missing column. One that release 0.1.0 ignored only gets a note."""
    absent = [column for column in COLUMNS if column not in sheet.columns]
    later = [column for column in absent if column not in ("bus", *FIRST_FIELDS)]
    absent = [column for column in absent if column not in later]
    problems, notes = [], []
    for written in list(sheet.other_columns.values())[:1000]:
        if meant := likely_meant(written, absent):
            absent.remove(meant)
            problems.append(
                f"unknown column {written!r}; did you mean {meant}? "
                "(Put # before its name to have it ignored.)"
            )
        elif meant := likely_meant(written, later):
            notes.append(f"The column {written!r} has no effect; did you mean {meant}?")
    required = [column for column in REQUIRED_COLUMNS if column != "v_nom_kv" or not reading.kv]
    if missing := [column for column in required if column in absent]:
        found = some_of((repr(name[:40]) for name in sheet.header if name), 20)
        other = ". A table of lines has from and to instead" if "parent" in missing else ""
        problems.append(f"missing column: {', '.join(missing)}; the header has {found}{other}")
    if problems:
        raise InputError.listing(sheet.source, problems)
    return notes


def _repeats_the_units(sheet: Sheet, row: Row) -> bool:
    """A row of units is skipped only if they are the columns' own: MW must not pass for kW."""
    return all(
        column_key(str(row.cells[place])) in ("", column.partition("_")[2].rpartition("_")[2])
        for column, place in sheet.columns.items()
    )


def _read_bus(sheet: Sheet, row: Row) -> tuple[Bus, list[str]]:
    values: dict[str, Any] = {}
    faults = []
    for column in sheet.columns:
        try:
            value = _read_cell(sheet, row, column)
        except ValueError as error:
            faults.append(str(error))
            continue
        if (
            value is None
            and column in ("r_ohm", "x_ohm")
            and row.cells[sheet.columns["parent"]] != ""
        ):
            faults.append(f"{column} is empty; write 0 if the line has none")
        elif value not in (None, ""):
            values[column] = value
    return Bus(values.pop("bus", ""), **values), faults


def _read_cell(sheet: Sheet, row: Row, column: str) -> Any:
    if column in NAME_COLUMNS:
        return sheet.text(row, column)
    if column == "rated_ends":
        ends = filter(str.strip, sheet.text(row, column).split("/"))
        try:
            return tuple(RatedEnd._make(map(float, end.split())) for end in ends)
        except (TypeError, ValueError):
            raise ValueError("rated_ends: write each as SHARE KW KVAR, with / between") from None
    value = sheet.number(row, column)
    # A rating of 0 is how most programs say that there is none.
    return None if column == "s_max_kva" and value == 0.0 else value


def _mend_parents(buses: list[Bus]) -> tuple[Bus, ...]:
    """Give a parent that names no bus the one name that looks the same, if there is one."""
    names = {bus.name for bus in buses}
    if all(bus.parent is None or bus.parent in names for bus in buses):
        return tuple(buses)
    alike = defaultdict(list)
    for name in names:
        alike[looks(name)].append(name)
    return tuple(
        replace(bus, parent=alike[looks(bus.parent)][0])
        if bus.parent and bus.parent not in names and len(alike[looks(bus.parent)]) == 1
        else bus
        for bus in buses
    )


def looks(name: str) -> str:
    """What names that only a program can tell apart have in common."""
    # pandas writes the parent 7 as 7.0, because the substation's empty cell makes it a float.
    whole = re.fullmatch(r"(-?\d+)[.,]0+", name)
    return whole[1] if whole else " ".join(unicodedata.normalize("NFC", name).split())


def _is_given(bus: Bus, column: str) -> bool:
    """Whether an empty cell would mean something else."""
    if column == "q_price_kw_per_kvar":
        return bus.has_q_price
    return bool(getattr(bus, column) != DEFAULTS[column])


def _cell(bus: Bus, column: str) -> str | float | None:
    if column in NAME_COLUMNS:
        return bus.name if column == "bus" else bus.parent
    value = getattr(bus, column)
    if not _is_given(bus, column) and (bus.parent is None or column not in STANDARD_COLUMNS):
        return None
    if column == "rated_ends":
        return " / ".join(" ".join(repr(float(x)) for x in end) for end in value)
    return value if value is None else int(value) if value == int(value) else float(value)


def _workbook_bytes(header: list[str], rows: list[list[str | float | None]]) -> bytes:
    from openpyxl import Workbook

    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("feeder")
    sheet.append(header)
    for row in rows:
        sheet.append([protect_cell(cell) if isinstance(cell, str) else cell for cell in row])
    content = io.BytesIO()
    workbook.save(content)
    return content.getvalue()
