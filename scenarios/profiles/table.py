"""The profile table: `time`, the multipliers `load` and `pv`, and `load:BUS` or `pv:BUS`."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scenarios.errors import InputError, some_of
from scenarios.feeder import Bus, Feeder
from scenarios.files import suggest
from scenarios.formats.sheets import Book, Row, Sheet, open_book
from scenarios.formats.sheets.sheet import column_key
from scenarios.profiles.profile import MAX_STEPS, Profile
from scenarios.profiles.times import read_times, seconds_per_unit
from scenarios.tree import Vector

QUANTITIES = ("load", "pv")
MAX_MULTIPLIER = 1000.0
# A column that is mostly above this holds something other than multipliers.
MAX_USUAL_MULTIPLIER = 5.0

# After `pv` comes one mark and then the name, which may itself hold or be any mark.
_PER_BUS = re.compile(r"(load|pv)(?:\s*:|[_.\s])\s*(.+)", re.I | re.S)
_UNIT = re.compile(
    r"(.+?)[\s_]*[(\[]?(?:in\s)?(?:(%|percent|pct)|p\.?u\.?|factor|multiplier|scaling)[)\]]?",
    re.I | re.S,
)
_PLAIN_TIMES = ("time", "times", "timestamp")
_OTHER_WORDS = {"loads": "load", "demand": "load", "last": "load", "solar": "pv"}
_NUMBER_LIKE = re.compile(r"[+-]?[.,]?\d[\d.,eE+%\s-]*")
# A search for the nearest name reads every name, so only the first few columns get one.
_MAX_SUGGESTIONS = 3


class _Target(NamedTuple):
    """What a column scales."""

    quantity: str
    bus_id: int | None = None  # None: every bus without a column of its own


class _Column(NamedTuple):
    place: int
    unit: str | None  # "%", "pu", or None where the heading does not say


def read_profile(table: Any, feeder: Feeder, date_order: str | None = None) -> Profile:
    """A profile for this feeder from a CSV, TSV or xlsx file, a DataFrame or a list of dicts."""
    book = open_book(table)
    sheet, name = _find_sheet(book), Path(book.source).name
    remarks = _remarks(sheet)
    places = _find_columns(sheet, feeder, remarks)
    times = read_times(sheet, date_order)
    values = _read_multipliers(sheet, list(places.values()))
    notes = [f"{name}: {note}" for note in sheet.notes]
    notes += _check_sizes(sheet, places, values)
    values = np.column_stack([values, np.ones(len(values))])
    columns = {target: column for column, target in enumerate(places)}
    # The last column holds the ones, for a bus that no other column is for.
    load_columns, pv_columns = (
        np.array(
            [
                columns.get(_Target(quantity, bus_id), columns.get(_Target(quantity), -1))
                for bus_id in range(len(feeder))
            ]
        )
        for quantity in QUANTITIES
    )
    for quantity, chosen in zip(QUANTITIES, (load_columns, pv_columns), strict=True):
        if any(_has(feeder.buses[bus_id], quantity) for bus_id in np.flatnonzero(chosen < 0)):
            notes.append(f"{name} has no column {quantity}, so that multiplier is taken as 1.")
    if remarks:
        notes.append(f"Ignored columns of text: {some_of(repr(sheet.header[i]) for i in remarks)}.")
    if idle := [
        repr(sheet.header[column.place])
        for (quantity, bus_id), column in places.items()
        if bus_id is not None and not _has(feeder.buses[bus_id], quantity)
    ]:
        notes.append(f"Without effect, since the feeder has 0 there to multiply: {some_of(idle)}.")
    if not any(_has(bus, "pv") for bus in feeder.buses):
        notes.append("No bus has p_pv_kw, so the pv multiplier has no effect.")
    return Profile(
        name=name,
        feeder=feeder,
        times_s=times.times_s,
        durations_s=times.durations_s,
        labels=times.labels,
        multipliers=lambda step: (values[step, load_columns], values[step, pv_columns]),
        notes=tuple(notes),
    )


def _has(bus: Bus, quantity: str) -> bool:
    return bus.has_load if quantity == "load" else bus.has_pv


def _remarks(sheet: Sheet) -> list[int]:
    """The columns that cannot be misspelt multipliers: no such name, and not one number."""
    return [
        place
        for place, written in sheet.other_columns.items()
        if not any(quantity in column_key(written) for quantity in QUANTITIES)
        and not any(_NUMBER_LIKE.fullmatch(str(row.cells[place])) for row in sheet.rows)
    ]


def _find_sheet(book: Book) -> Sheet:
    def any_column(written: str) -> str | None:
        quantities = (each for each in QUANTITIES if written[:4].lower().startswith(each))
        return _time_column(written) or next(quantities, None)

    headings = [h for h in book.headings(any_column) if h.names & {"time", "date"}]
    if not headings:
        raise book.no_header("time, load, pv")
    heading = book.the_one([h for h in headings if len(h.names) > 0.6 * len(headings[0].names)])
    cells = (str(cell).strip() for cell in heading.cells)
    times = [
        cell
        for place, cell in enumerate(cells)
        if _time_column(cell) == "time" and not (place and cell.startswith("#"))
    ]
    # Beside a column that is plainly the time, one such as "local time" is a remark.
    times = [cell for cell in times if column_key(cell) in _PLAIN_TIMES] or times
    if len(times) > 1:
        raise InputError(
            f"{book.source}: there are several time columns: {some_of(times)}; keep one"
        )

    # A sheet matches names without their punctuation, so it would take `pv:+` for `pv`.
    def name_of(written: str) -> str | None:
        name = _time_column(written)
        return (
            None if name == "time" and column_key(written) not in map(column_key, times) else name
        )

    return book.sheet(heading, name_of, ["date"], others_are_numbers=True, max_rows=MAX_STEPS)


def _time_column(written: str) -> str | None:
    if column_key(written) in ("date", "datum"):
        return "date"
    return "time" if seconds_per_unit(written) else None


def _find_columns(sheet: Sheet, feeder: Feeder, remarks: list[int]) -> dict[_Target, _Column]:
    columns: dict[_Target, _Column] = {}
    problems: list[str] = []
    for place, written in sheet.other_columns.items():
        if place in remarks:
            continue
        target, unit = _meaning_of(written, feeder)
        if target is None:
            problems.append(_unknown(written, feeder, len(problems) < _MAX_SUGGESTIONS))
        elif columns.setdefault(target, _Column(place, unit)).place != place:
            twin = sheet.header[columns[target].place]
            problems.append(f"the columns {twin!r} and {written!r} mean the same; keep one")
    if not columns and not problems:
        problems.append("missing column: load or pv")
    if problems:
        raise InputError.listing(sheet.source, problems)
    return columns


def _meaning_of(written: str, feeder: Feeder) -> tuple[_Target | None, str | None]:
    """A bus's name comes before a unit, since a bus may be called anything."""
    target = _target_of(written, feeder)
    with_unit = _UNIT.fullmatch(written[:400])
    if with_unit is None or (target and target.bus_id is not None):
        return target, None
    return _target_of(with_unit[1], feeder), "%" if with_unit[2] else "pu"


def _target_of(written: str, feeder: Feeder) -> _Target | None:
    if per_bus := _PER_BUS.fullmatch(written):
        bus_id = feeder.ids.get(per_bus[2])
        return None if bus_id is None else _Target(per_bus[1].lower(), bus_id)
    key = column_key(written)
    return _Target(_OTHER_WORDS.get(key, key)) if key in (*QUANTITIES, *_OTHER_WORDS) else None


def _unknown(written: str, feeder: Feeder, with_suggestion: bool) -> str:
    if per_bus := _PER_BUS.fullmatch(written):
        hint = suggest(per_bus[2], feeder.ids) if with_suggestion else ""
        cause = f"the feeder has no bus {per_bus[2][:80]!r}"
        return f"column {written[:80]!r}: {cause}{hint or '; a column is load, pv or pv:BUS'}"
    hint = suggest(written, QUANTITIES) or "; beside time there are load, pv, load:BUS and pv:BUS."
    return f"unknown column {written[:80]!r}{hint} (Put # before its name to have it ignored.)"


def _read_multipliers(sheet: Sheet, columns: list[_Column]) -> Vector:
    values = np.empty((len(sheet.rows), len(columns)))
    problems = []
    for step, row in enumerate(sheet.rows):
        for index, column in enumerate(columns):
            try:
                values[step, index] = _multiplier(sheet, row, column)
            except ValueError as cause:
                problems.append(f"row {row.number}: {cause}")
    if problems:
        raise InputError.listing(sheet.source, problems)
    return values


def _multiplier(sheet: Sheet, row: Row, column: _Column) -> float:
    value, name = sheet.number(row, column.place, percent=True), sheet.header[column.place]
    if value is None:
        raise ValueError(f"{name} is empty; every step needs a value")
    if column.unit == "%" and not _has_percent_sign(row, column):
        value /= 100.0
    if not 0.0 <= value <= MAX_MULTIPLIER:
        raise ValueError(
            f"{name} is {value:g}, but it multiplies the feeder's own power and must be "
            f"0 to {MAX_MULTIPLIER:g}, not kW"
        )
    return value


def _has_percent_sign(row: Row, column: _Column) -> bool:
    return str(row.cells[column.place]).endswith(("%", "％"))


def _check_sizes(sheet: Sheet, columns: dict[_Target, _Column], values: Vector) -> list[str]:
    """Refuse a column in another unit. One bus may well grow manifold, so that gets a note."""
    problems, notes = [], []
    for (target, column), series in zip(columns.items(), values.T, strict=True):
        if not series.any() or all(_has_percent_sign(row, column) for row in sheet.rows):
            continue
        name, usual = (
            sheet.header[column.place],
            float(np.quantile(series[series > 0.0], 0.5, method="lower")),
        )
        if column.unit is None and usual > MAX_USUAL_MULTIPLIER:
            doubt = f"values such as {usual:g} in {name!r} look like percentages or kW"
            if target.bus_id is None:
                problems.append(
                    f"{doubt}, but they multiply the feeder's own power; head the column "
                    f"'{name} (%)', or '{name} (pu)' if they are multipliers"
                )
            else:
                notes.append(f"The {doubt}, and are taken as multipliers.")
        # A workbook holds what it shows as 50% as 0.5.
        elif column.unit == "%" and series.max() <= 0.015:
            problems.append(
                f"{name!r} never passes {100.0 * series.max():g}, so it looks like fractions and "
                "not percentages; take the % out of its heading"
            )
    if problems:
        raise InputError.listing(sheet.source, problems)
    return notes[:_MAX_SUGGESTIONS]
