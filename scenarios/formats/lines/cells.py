"""The rows of a table of lines or loads, as text and as numbers in the feeder table's units."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from scenarios.errors import InputError, some_of
from scenarios.formats.lines import headings
from scenarios.formats.lines.headings import KM, KVA, PER_UNIT, Meaning, meaning_of
from scenarios.formats.sheets import Row, Sheet
from scenarios.formats.table import looks
from scenarios.reading import ReadOptions, flag

TEXT_COLUMNS = ("from", "to", "bus", "status", "open", "type")
SERIES = ("r", "x")
CHARGING = ("b", "half_b")
_POWERS = (
    *("p_load_kw", "q_load_kvar", "s_load", "p_pv_kw", "q_generated", "capacitor", "p_shunt_kw"),
    *("s_inverter_kva", "q_min_kvar", "q_max_kvar", "s_max_kva"),
)
_FACTORS = {
    **dict.fromkeys((*_POWERS, "base"), headings.POWERS),
    **dict.fromkeys(SERIES, headings.OHM),
    **dict.fromkeys(CHARGING, headings.SIEMENS),
    "length": KM,
    "ampacity": headings.AMPERE,
    "v_nom_kv": headings.KV,
}
_TOTAL = re.compile(r"(?:(?:grand )?totals?|sum|summe|gesamt)(?: loads?| demand)?\W{0,3}", re.I)
_SPELT = {"w": "W", "kw": "kW", "mw": "MW", "va": "VA", "kva": "kVA", "mva": "MVA", "mvar": "Mvar"}
_SPELT |= {"kv": "kV", "v": "V", "a": "A", "ka": "kA", "mohm": "mΩ"}
_WORDS = {
    "from": "one end",
    "to": "the other end",
    "r": "resistance",
    "x": "reactance",
    "b": "charging",
    "half_b": "half the charging",
    "p_load_kw": "real load",
    "q_load_kvar": "reactive load",
    "s_load": "apparent load",
    "p_pv_kw": "PV power",
    "q_generated": "fixed reactive generation",
    "s_inverter_kva": "inverter rating",
    "s_max_kva": "line rating",
    "v_nom_kv": "nominal voltage",
    "v_magnitude": "the substation's voltage",
}


class Entry(NamedTuple):
    """A row's filled cells by their meanings. `place` starts a message about it."""

    place: str
    number: int
    values: dict[str, Any]


class Columns:
    """The meaning and unit of each column of a sheet. Refuses a unit that cannot be known."""

    def __init__(self, sheet: Sheet, reading: ReadOptions) -> None:
        self.sheet, self._reading = sheet, reading
        self.notes = list(sheet.notes)
        self.used_options: set[str] = set()
        self.meanings: dict[str, Meaning] = {}
        self.base_kva: float | None = None
        written = {
            name: (meaning_of(sheet.header[place]) or Meaning(name))._replace(name=name)
            for name, place in sheet.columns.items()
        }
        problems = list(self._settle_units(written))
        for place, heading in list(sheet.other_columns.items())[:1000]:
            if headings.looks_electrical(heading) and not is_blank(self.sheet, place):
                problems.append(
                    f"the column {heading[:60]!r} is not understood, and could change the power "
                    "flow; rename it, or put # before its name to have it ignored"
                )
        if problems:
            raise InputError.listing(sheet.source, problems)
        if sheet.other_columns:
            self.notes.append(
                f"Ignored columns: {some_of(map(repr, sheet.other_columns.values()), 20)}."
            )

    def is_per_unit(self, name: str) -> bool:
        return name in self.meanings and self.meanings[name].unit in PER_UNIT

    def stated_base(self, unit: str) -> float | None:
        """The base in kVA or kV, from a heading, a column or a title that says "base"."""
        stated = [m.base_kva if unit == "kva" else m.base_kv for m in self.meanings.values()]
        if unit == "kva" and "base" in self.meanings:
            stated += [entry.values.get("base") for entry in self.entries(["base"])]
        stated += (base for title in self.sheet.titles if (base := _base_in(title, unit)))
        if len(values := {value for value in stated if value}) > 1:
            listed = " and ".join(f"{value:g}" for value in sorted(values)[:3])
            raise InputError(f"{self.sheet.source}: states several bases, {listed} {_SPELT[unit]}")
        return next(iter(values), None)

    def entries(self, names: Sequence[str] | None = None) -> list[Entry]:
        """Impedances and charging in per unit stay so. A row of totals is left out."""
        entries, problems = [], []
        for row in self.sheet.rows:
            first = next(str(cell) for cell in row.cells if cell != "")
            if _TOTAL.fullmatch(first) and not self._has_both_ends(row):
                if names is None:
                    self.notes.append(f"Row {row.number} is taken for a total, and left out.")
                continue
            values = {}
            for name in self.meanings if names is None else names:
                try:
                    if (value := self._value(row, self.meanings[name])) not in (None, ""):
                        values[name] = value
                except ValueError as cause:
                    problems.append(f"row {row.number}: {cause}")
            entries.append(Entry(f"row {row.number}", row.number, values))
        if problems:
            raise InputError.listing(self.sheet.source, problems)
        return entries

    def understood(self) -> str:
        """The note on how each column was read."""
        parts = []
        for name, meaning in self.meanings.items():
            unit = (
                ""
                if meaning.unit in (None, "own")
                else _SPELT.get(meaning.unit or "", meaning.unit)
            )
            per = f"/{meaning.per}" if meaning.per else ""
            base = (
                f" of {self.base_kva / 1e3:g} MVA"
                if self.base_kva and self.needs_base(name)
                else ""
            )
            what = _WORDS.get(name, name.replace("_", " "))
            parts.append(
                f"{self._heading(name)} as {what}{f' in {unit}{per}{base}' if unit else ''}"
            )
        return f"Read {', '.join(parts)}."

    def needs_base(self, name: str) -> bool:
        return self.is_per_unit(name) and name in (*_POWERS, *SERIES, *CHARGING)

    def _settle_units(self, written: dict[str, Meaning]) -> Iterator[str]:
        unitless = []
        for name, meaning in written.items():
            option = "impedance_unit" if name in SERIES else "power_unit" if name in _POWERS else ""
            given = option and getattr(self._reading, option)
            if given and _scale(meaning.unit or given.lower()) == _scale(given.lower()):
                self.used_options.add(option)
            if meaning.unit is None and name in _FACTORS:
                if name not in (*SERIES, "p_load_kw") and is_blank(
                    self.sheet, self.sheet.columns[name]
                ):
                    if name in ("q_min_kvar", "q_max_kvar"):
                        self.meanings[name] = meaning  # a limit of 0 binds, in any unit
                    continue
                unit = given.lower() if given else self._usual_unit(name, written)
                if unit is None and name in ("s_max_kva", "ampacity", "length"):
                    self.notes.append(
                        f"The column {self._heading(name)} has no unit, and is not used."
                    )
                    continue
                if unit is None:
                    unitless.append(name)
                meaning = meaning._replace(unit=unit)
            self.meanings[name] = meaning
        if powers := [self._heading(name) for name in unitless if name in _POWERS]:
            yield (
                f"the powers in {some_of(powers)} have no unit, so they could be W, kW, MW or per "
                f"unit; write it in the header, as P (kW), or give {flag('power_unit')}"
            )
        for name in (name for name in unitless if name not in _POWERS):
            yield f"the column {self._heading(name)} needs its unit in the header"
        if "length" not in self.meanings and any(m.per for m in self.meanings.values()):
            yield "the impedances are per length, so a column such as Length (km) is needed"

    def _usual_unit(self, name: str, written: dict[str, Meaning]) -> str | None:
        """Impedances are in ohms unless their neighbour or an option says otherwise."""
        series = [written[each].unit for each in SERIES if each in written]
        unit = next(filter(None, series), (self._reading.impedance_unit or "ohm").lower())
        if name in SERIES:
            return unit
        return unit if name in CHARGING and unit in PER_UNIT else None

    def _value(self, row: Row, meaning: Meaning) -> str | float | None:
        name, place = meaning.name, self.sheet.columns[meaning.name]
        if name in TEXT_COLUMNS:
            return looks(self.sheet.text(row, place))
        # Printed tables put a dash where a tie line has no load.
        if self.sheet.text(row, place) in ("-", "–", "—", "--"):
            return None
        if (value := self.sheet.number(row, place)) is None:
            return None
        if not abs(value) < 1e15:
            raise ValueError(f"{self._heading(name)} is {value}")
        unit = meaning.unit or ""
        if unit in PER_UNIT:
            value *= PER_UNIT[unit] * (self.base_kva or 1.0 if name in _POWERS else 1.0)
        else:
            value *= _FACTORS.get(name, {}).get(unit, 1.0)
        return value / KM[meaning.per] if meaning.per else value

    def _has_both_ends(self, row: Row) -> bool:
        places = self.sheet.columns
        return all(end in places and row.cells[places[end]] != "" for end in ("from", "to"))

    def _heading(self, name: str) -> str:
        return repr(" ".join(self.sheet.header[self.sheet.columns[name]][:60].split()))


def is_blank(sheet: Sheet, place: int) -> bool:
    return all(re.fullmatch(r"[-–—0.,']*", str(row.cells[place])) for row in sheet.rows)


def _base_in(title: str, unit: str) -> float | None:
    """From "Base: 100 MVA, 12.66 kV" or "Base MVA = 100, base kV = 12.66"."""
    text = title[:1000].casefold()
    if "base" not in text:
        return None
    number = r"(?P<number>\d{1,9}(?:\.\d{1,9}|,\d\d?(?!\d))?)"
    # Either all the numbers stand after their units, or all before them.
    unit_first = re.search(r"base\W{0,3}[km]va?\b|\b[km]va?\W{0,3}base\W{1,5}\d", text)
    units = "(?P<unit>[km]va)" if unit == "kva" else "(?P<unit>kv)"
    after = rf"{units}(?:\W{{0,3}}base)?\W{{1,5}}{number}"
    found = re.search(after if unit_first else rf"(?<![\d.,]){number}\s{{0,3}}{units}\b", text)
    if found is None:
        return None
    return float(found["number"].replace(",", ".")) * KVA.get(found["unit"], 1.0)


def _scale(unit: str) -> tuple[bool, float]:
    return unit in PER_UNIT, (headings.POWERS | headings.OHM | PER_UNIT).get(unit, 1.0)
