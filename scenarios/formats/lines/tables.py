"""Finding the table of lines and that of loads, and settling their base."""

import math
from collections.abc import Iterator

from scenarios.errors import InputError, some_of
from scenarios.formats.lines.cells import TEXT_COLUMNS, Columns, is_blank
from scenarios.formats.lines.headings import line_column, load_column, without_twins
from scenarios.formats.sheets import Book, Sheet, open_book
from scenarios.formats.sheets.book import Heading, NameOf
from scenarios.reading import ReadOptions, flag
from scenarios.validation import MAX_BUSES

LOADS = {"p_load_kw", "s_load"}
_SOURCES = {"p_pv_kw", "q_generated", "capacitor", "s_inverter_kva"}


def line_headings(book: Book) -> list[Heading]:
    """One that lacks an end counts too, so that the message is about the right kind of table."""
    return [
        heading
        for heading in book.headings(line_column, two_rows=True)
        if (ends := len(heading.names & {"from", "to"})) == 2
        or (ends and heading.names >= {"r", "x"})
    ]


def open_tables(book: Book, reading: ReadOptions) -> tuple[Columns, Columns | None]:
    """The lines, and the loads if they are apart."""
    found = line_headings(book)
    heading = book.the_one([h for h in found if h.names >= {"r", "x"}] or found[:1])
    lines = _sheet(book, heading, line_column)
    _require(lines, {"from": "from", "to": "to", "r": "R (ohm)", "x": "X (ohm)"})
    _refuse_further_sheets(book)
    if reading.loads is None:
        loads = _find_loads(book, other_than=[h.title for h in found])
    elif (loads := _find_loads(other := open_book(reading.loads), [])) is None:
        raise other.no_header("bus, P (kW), Q (kvar)")

    has_loads = bool(LOADS & lines.columns.keys())
    if loads and has_loads:
        raise InputError(
            f"{book.source}: has loads in the rows of its lines, and {loads.source} has a table of "
            "loads too; keep one"
        )
    if not loads and not has_loads:
        raise InputError(
            f"{book.source}: has no loads, such as P (kW) and Q (kvar); its header has "
            f"{_header(lines)}. If they are in another file, give --loads FILE"
        )
    if "power_factor" not in (loads or lines).columns:
        _require(loads or lines, {"p_load_kw": "P (kW)", "q_load_kvar": "Q (kvar) or PF"})

    tables = [Columns(sheet, reading) for sheet in (lines, loads) if sheet]
    if problems := [*_settle_base(tables, reading), *_unused_options(tables, reading)]:
        raise InputError.listing(book.source, problems)
    return tables[0], tables[1] if loads else None


def _sheet(book: Book, heading: Heading, name_of: NameOf) -> Sheet:
    name_of = without_twins(heading.cells, name_of)
    return book.sheet(heading, name_of, TEXT_COLUMNS, max_rows=MAX_BUSES)


def _refuse_further_sheets(book: Book) -> None:
    for heading in book.headings(load_column, two_rows=True):
        if (
            "bus" in heading.names
            and heading.names & _SOURCES
            and not heading.names & {*LOADS, "r"}
        ):
            sheet = _sheet(book, heading, load_column)
            if not all(is_blank(sheet, sheet.columns[n]) for n in _SOURCES & sheet.columns.keys()):
                raise InputError(
                    f"{book.source}: the sheet {heading.title!r} holds generators or capacitors; "
                    "move them to columns beside the loads, or hide the sheet"
                )


def _find_loads(book: Book, other_than: list[str]) -> Sheet | None:
    found = [
        heading
        for heading in book.headings(load_column, two_rows=True)
        if heading.title not in other_than and "bus" in heading.names and LOADS & heading.names
        if "r" not in heading.names
    ]
    if not found:
        return None
    return _sheet(book, book.the_one(found), load_column)


def _require(sheet: Sheet, examples: dict[str, str]) -> None:
    if missing := [example for name, example in examples.items() if name not in sheet.columns]:
        raise InputError(
            f"{sheet.source}: missing column: {', '.join(missing)}; the header has {_header(sheet)}"
        )


def _header(sheet: Sheet) -> str:
    return some_of((repr(name[:40]) for name in sheet.header if name), 20)


def _settle_base(tables: list[Columns], reading: ReadOptions) -> Iterator[str]:
    if not any(each.needs_base(name) for each in tables for name in each.meanings):
        if reading.base_mva:
            yield "--base-mva is given, but no column is in per unit; add --impedance-unit pu"
        return
    given_kva = reading.base_mva and 1000.0 * reading.base_mva
    stated = [each.stated_base("kva") for each in tables]
    for each, stated_kva in zip(tables, stated, strict=True):
        each.base_kva = stated_kva or given_kva or next(filter(None, stated), None)
        if stated_kva and given_kva and not math.isclose(stated_kva, given_kva):
            yield f"its base is {stated_kva / 1e3:g} MVA, but --base-mva is {reading.base_mva:g}"
    if not tables[0].base_kva:
        yield "has columns in per unit, but no base; give it with --base-mva"


def _unused_options(tables: list[Columns], reading: ReadOptions) -> Iterator[str]:
    for option in ("power_unit", "impedance_unit"):
        value = getattr(reading, option)
        if value and not any(option in each.used_options for each in tables):
            yield f"{flag(option)} {value} is for columns without a unit, but each has another"
