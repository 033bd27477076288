"""The profile table: `time`, the multipliers `load` and `pv`, and `load:BUS` or `pv:BUS`."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scenarios.errors import InputError, some_of
from scenarios.feeder import Bus, Feeder
from scenarios.files import suggest
from scenarios.formats.sheets import Row, Sheet, read_sheet
from scenarios.formats.sheets.sheet import column_key
from scenarios.profiles.profile import MAX_STEPS, Profile
from scenarios.profiles.times import read_times
from scenarios.tree import Vector

TIME_COLUMNS = ("time", "time_s", "timestamp")
QUANTITIES = ("load", "pv")
MAX_MULTIPLIER = 1000.0

# After `pv` comes one mark and then the name, which may itself hold or be any mark.
_PER_BUS = re.compile(r"(load|pv)(?:\s*:|[_.\s])\s*(.+)", re.I | re.S)
_NUMBER_LIKE = re.compile(r"[+-]?[.,]?\d[\d.,eE+%\s-]*")
# A search for the nearest name reads every name, so only the first few columns get one.
_MAX_SUGGESTIONS = 3


class _Target(NamedTuple):
    """What a column scales."""

    quantity: str
    bus_id: int | None = None  # None: every bus without a column of its own


def read_profile(path: str | Path, feeder: Feeder) -> Profile:
    """A profile for this feeder from a CSV, TSV or xlsx file."""
    # The sheet matches names without their punctuation, so it would take `pv:+` for `pv`.
    sheet = read_sheet(path, TIME_COLUMNS, others_are_numbers=True, max_rows=MAX_STEPS)
    remarks = _remarks(sheet)
    places = _find_columns(sheet, feeder, remarks)
    times = read_times(sheet, next(iter(sheet.columns)))
    values = _read_multipliers(sheet, list(places.values()))
    columns = {target: column for column, target in enumerate(places)}
    # A bus for which there is no column has nothing to scale, so any will do.
    load_columns, pv_columns = (
        np.array(
            [
                columns.get(_Target(quantity, bus_id), columns.get(_Target(quantity), 0))
                for bus_id in range(len(feeder))
            ]
        )
        for quantity in QUANTITIES
    )
    notes = [f"{Path(path).name}: {note}" for note in sheet.notes]
    if remarks:
        notes.append(f"Ignored columns of text: {some_of(repr(sheet.header[i]) for i in remarks)}.")
    if idle := [
        repr(sheet.header[place])
        for (quantity, bus_id), place in places.items()
        if bus_id is not None and not _has(feeder.buses[bus_id], quantity)
    ]:
        notes.append(f"Without effect, since the feeder has 0 there to multiply: {some_of(idle)}.")
    if not any(_has(bus, "pv") for bus in feeder.buses):
        notes.append("No bus has p_pv_kw, so the pv multiplier has no effect.")
    return Profile(
        name=Path(path).name,
        feeder=feeder,
        times_s=times.times_s,
        durations_s=times.durations_s,
        labels=times.labels,
        multipliers=lambda step: (values[step, load_columns], values[step, pv_columns]),
        notes=tuple(notes),
    )


def _has(bus: Bus, quantity: str) -> bool:
    return bool(bus.p_load_kw or bus.q_load_kvar) if quantity == "load" else bus.has_pv


def _remarks(sheet: Sheet) -> list[int]:
    """The columns that cannot be misspelt multipliers: no such name, and not one number."""
    return [
        place
        for place, written in sheet.other_columns.items()
        if not any(quantity in column_key(written) for quantity in QUANTITIES)
        and not any(_NUMBER_LIKE.fullmatch(str(row.cells[place])) for row in sheet.rows)
    ]


def _find_columns(sheet: Sheet, feeder: Feeder, remarks: list[int]) -> dict[_Target, int]:
    places: dict[_Target, int] = {}
    problems = []
    if len(sheet.columns) > 1:
        problems.append(f"there are several time columns: {', '.join(sheet.columns)}; keep one")
    for place, written in sheet.other_columns.items():
        if place in remarks:
            continue
        target = _target_of(written, feeder)
        if target is None:
            problems.append(_unknown(written, feeder, len(problems) < _MAX_SUGGESTIONS))
        elif places.setdefault(target, place) != place:
            twin = sheet.header[places[target]]
            problems.append(f"the columns {twin!r} and {written!r} mean the same; keep one")
    for quantity in () if problems else QUANTITIES:
        bus_ids = [bus_id for bus_id, bus in enumerate(feeder.buses) if _has(bus, quantity)]
        all_have_their_own = places and all(_Target(quantity, i) in places for i in bus_ids)
        if _Target(quantity) not in places and not all_have_their_own:
            problems.append(f"missing column: {quantity}; fill it with 1 to keep the feeder's own")
    if problems:
        raise InputError.listing(sheet.source, problems)
    return places


def _target_of(written: str, feeder: Feeder) -> _Target | None:
    if per_bus := _PER_BUS.fullmatch(written):
        bus_id = feeder.ids.get(per_bus[2])
        return None if bus_id is None else _Target(per_bus[1].lower(), bus_id)
    return _Target(key) if (key := column_key(written)) in QUANTITIES else None


def _unknown(written: str, feeder: Feeder, with_suggestion: bool) -> str:
    if per_bus := _PER_BUS.fullmatch(written):
        hint = suggest(per_bus[2], feeder.ids) if with_suggestion else ""
        cause = f"the feeder has no bus {per_bus[2][:80]!r}"
        return f"column {written[:80]!r}: {cause}{hint or '; a column is load, pv or pv:BUS'}"
    hint = suggest(written, QUANTITIES) or "; beside time there are load, pv, load:BUS and pv:BUS."
    return f"unknown column {written[:80]!r}{hint} (Put # before its name to have it ignored.)"


def _read_multipliers(sheet: Sheet, places: list[int]) -> Vector:
    values = np.empty((len(sheet.rows), len(places)))
    problems = []
    for step, row in enumerate(sheet.rows):
        for column, place in enumerate(places):
            try:
                values[step, column] = _multiplier(sheet, row, place)
            except ValueError as cause:
                problems.append(f"row {row.number}: {cause}")
    if problems:
        raise InputError.listing(sheet.source, problems)
    return values


def _multiplier(sheet: Sheet, row: Row, place: int) -> float:
    value, name = sheet.number(row, place), sheet.header[place]
    if value is None:
        raise ValueError(f"{name} is empty; every step needs a value")
    if not 0.0 <= value <= MAX_MULTIPLIER:
        raise ValueError(
            f"{name} is {value:g}, but it multiplies the feeder's own power and must be "
            f"0 to {MAX_MULTIPLIER:g}"
        )
    return value
