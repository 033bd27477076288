"""From a table of lines and its loads to a feeder."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from scenarios.errors import InputError, counted, some_of
from scenarios.feeder import Feeder
from scenarios.files import suggest
from scenarios.formats.grids.loops import open_loops
from scenarios.formats.grids.network import (
    BASE_KVA,
    Branch,
    ExternalGrid,
    Generator,
    Network,
    NetworkBus,
)
from scenarios.formats.grids.radial import to_feeder
from scenarios.formats.grids.topology import trace_mesh
from scenarios.formats.lines.cells import Columns, Entry
from scenarios.formats.lines.headings import BUS_VALUES
from scenarios.formats.lines.substations import far_ends, find_substations
from scenarios.formats.lines.tables import line_headings, open_tables
from scenarios.formats.sheets import Book
from scenarios.formats.sheets.sheet import column_key
from scenarios.formats.table import DEFAULTS, looks
from scenarios.placement import assume_ratings
from scenarios.reading import ReadOptions
from scenarios.validation import RANGES, validate

UNITS = "the columns' units and the voltage are as the notes give them"

_YES = ("1", "true", "yes", "y", "x")
_NO = ("0", "false", "no", "n")
_CLOSED = ("closed", "close", "on", "in", "inservice", "nc", "normallyclosed", "active")
_OPEN = (
    "open",
    "opened",
    "off",
    "out",
    "outofservice",
    "normallyopen",
    "tie",
    "tieline",
    "tieswitch",
)
# The values of a bus that the network does not carry, and that are put on the feeder afterwards.
_LAID_ON = DEFAULTS.keys() - {
    "p_load_kw",
    "q_load_kvar",
    "p_shunt_kw",
    "q_shunt_kvar",
    "v_nom_kv",
    "v_set_pu",
}

BusValues = dict[str, dict[str, Any]]


def is_line_table(book: Book) -> bool:
    return bool(line_headings(book))


def read_lines(book: Book, reading: ReadOptions) -> Feeder:
    """A valid feeder, with notes on how its columns were understood."""
    line_columns, load_columns = tables = open_tables(book, reading)
    source, entries = book.source, line_columns.entries()
    lines = [each for each in entries if each.values.keys() & {"from", "to", "r", "x"}]
    _refuse(source, [f"{line.place}: {cause}" for line in lines for cause in _faults(line.values)])
    if not lines:
        raise InputError(f"{source}: there are no lines under the header")
    respelt = _spell_alike(lines)
    ends = [(line.values["from"], line.values["to"]) for line in lines]
    by_bus: BusValues = {name: {} for name in _in_order([name for pair in ends for name in pair])}
    names_buses = load_columns or "bus" in line_columns.meanings
    if "bus" in line_columns.meanings:
        _add_by_name(by_bus, entries, source)
    elif strays := [e for e in entries if "from" not in e.values and e.values.keys() & BUS_VALUES]:
        _refuse(
            source, [f"{each.place}: names no bus; delete it if it is a total" for each in strays]
        )
    if load_columns:
        _add_by_name(by_bus, load_columns.entries(), load_columns.sheet.source)

    notes = [note for each in tables if each for note in (each.understood(), *each.notes)]
    if respelt:
        notes.append(f"Taken as one bus, since only letter case differs: {some_of(respelt)}.")
    if reading.substation:
        substations = [
            _known(looks(name), by_bus, f"{source}: --substation") for name in reading.substation
        ]
    else:
        substations, reason = find_substations(ends, by_bus if names_buses else None, source)
        notes.append(
            f"The substation is bus {some_of(map(repr, substations))}, since {reason}; "
            "--substation names another."
        )
    # The rows that carry a load are the feeder as it was built, whatever is open now.
    order = sorted(
        range(len(lines)),
        key=lambda i: not lines[i].values.get("p_load_kw", lines[i].values.get("s_load")),
    )
    far = far_ends(ends, order, substations)
    if "bus" not in line_columns.meanings:
        notes += _add_to_far_ends(by_bus, lines, far, source)

    kv = _voltages_kv(by_bus, substations, line_columns, reading)
    network = Network(source, book.name, {}, [], [], [], notes=notes, units=UNITS)
    for name, values in by_bus.items():
        network.nodes[name] = _network_bus(name, values, kv[name], source)
    network.supplies += [ExternalGrid(f"bus {n}", n, _v_set_pu(by_bus[n])) for n in substations]
    branches = [_branch(line, kv[end], line_columns) for line, end in zip(lines, far, strict=True)]
    network.branches += [
        b for b, line in zip(branches, lines, strict=True) if _is_closed(line.values)
    ]
    _check_supply(network, branches, reading)
    if reading.open_loops:
        powers = ((name, values.get("p_pv_kw", 0.0)) for name, values in by_bus.items())
        pv = [Generator(0, name, p_kw, 0.0, p_kw) for name, p_kw in powers]
        network = replace(open_loops(replace(network, generators=pv)), generators=[])
    feeder = to_feeder(network, ReadOptions())
    if reading.substation:  # the user has chosen, so the other buses are another feeder's
        feeder = replace(feeder, unsupplied=())
    buses = tuple(
        replace(bus, **{k: value for k, value in by_bus[bus.name].items() if k in _LAID_ON})
        for bus in feeder.buses
    )
    return validate(assume_ratings(replace(feeder, buses=buses, reread=None), reading), source)


def _refuse(source: str, problems: Sequence[str]) -> None:
    if problems:
        raise InputError.listing(source, problems)


def _faults(line: Mapping[str, Any]) -> Iterator[str]:
    for name in ("from", "to"):
        if name not in line:
            yield f"the {name} bus is empty"
    for name in ("r", "x"):
        if name not in line and _is_closed(line):
            yield f"{name.upper()} is empty; write 0 if the line has none"
    if "from" in line and line["from"] == line.get("to"):
        yield f"the line starts and ends at bus {line['from']!r}"
    for name in ("r", "length", "s_max_kva", "ampacity"):
        if line.get(name, 0.0) < 0.0:
            yield f"{name} is negative"
    if line.get("tap") and not RANGES["tap"][0] <= line["tap"] <= RANGES["tap"][1]:
        yield f"the tap is {line['tap']:g}, not 0.5 to 2"
    for name in ("status", "open"):
        if name in line and column_key(line[name]) not in (*_YES, *_NO, *_CLOSED, *_OPEN, ""):
            yield f"the status {line[name][:40]!r} is not closed or open, 1 or 0"


def _is_closed(line: Mapping[str, Any]) -> bool:
    status, is_open, kind = (column_key(line.get(name, "")) for name in ("status", "open", "type"))
    if status:
        return status not in (*_NO, *_OPEN)
    return is_open not in (*_YES, *_OPEN) and kind not in _OPEN


def _spell_alike(lines: Sequence[Entry]) -> list[str]:
    """Make "Mill" and "MILL" one bus, unless the lines form a tree with the two apart."""
    names = dict.fromkeys(line.values[end] for line in lines for end in ("from", "to"))
    if len(names) == sum(_is_closed(line.values) for line in lines) + 1:
        return []
    first: dict[str, str] = {}
    meant = {name: first.setdefault(name.casefold(), name) for name in names}
    for line in lines:
        line.values.update({end: meant[line.values[end]] for end in ("from", "to")})
    return [f"{name!r} and {same!r}" for name, same in meant.items() if name != same]


def _in_order(names: Sequence[str]) -> list[str]:
    once = list(dict.fromkeys(names))
    return sorted(once, key=int) if all(n.isdecimal() and len(n) < 20 for n in once) else once


def _known(name: str, by_bus: BusValues, place: str) -> str:
    if name not in by_bus:
        raise InputError(f"{place}: no line ends at bus {name[:60]!r}{suggest(name, by_bus)}")
    return name


def _add_by_name(by_bus: BusValues, entries: Sequence[Entry], source: str) -> None:
    places: dict[str, str] = {}
    by_folded = {name.casefold(): name for name in by_bus}
    problems = []
    for entry in entries:
        values = {name: value for name, value in entry.values.items() if name in BUS_VALUES}
        if "from" not in entry.values and "type" in entry.values:
            values["type"] = entry.values["type"]
        name = entry.values.get("bus")
        if name is not None and name not in by_bus:
            name = by_folded.get(name.casefold(), name)
        if name is None:
            problems += [f"{entry.place}: names no bus; delete it if it is a total"] * bool(values)
        elif name not in by_bus:
            hint = suggest(name, by_bus) if len(problems) < 3 else ""
            problems.append(f"{entry.place}: no line ends at bus {name[:60]!r}{hint}")
        elif places.setdefault(name, entry.place) != entry.place:
            problems.append(f"{entry.place}: bus {name!r} is in {places[name]} too; add them up")
        else:
            by_bus[name] |= values
    _refuse(source, problems)


def _add_to_far_ends(
    by_bus: BusValues, lines: Sequence[Entry], far: Sequence[str], source: str
) -> list[str]:
    problems, turned = [], []
    for line, end in zip(lines, far, strict=True):
        values = {name: value for name, value in line.values.items() if name in BUS_VALUES}
        for name, value in values.items():
            earlier = by_bus[end].get(name)
            if value and earlier and (name != "v_nom_kv" or value != earlier):
                problems.append(f"{line.place}: bus {end!r} has its {name} from another row too")
            by_bus[end][name] = earlier or value
        if end != line.values["to"] and any(values.values()):
            turned.append(str(line.number))
    _refuse(source, problems)
    note = f"Row {some_of(turned)} runs towards the substation, so its load is put at its from bus."
    return [note] if turned else []


def _voltages_kv(
    by_bus: BusValues, substations: Sequence[str], columns: Columns, reading: ReadOptions
) -> dict[str, float]:
    source = columns.sheet.source
    own = {name: values["v_nom_kv"] for name, values in by_bus.items() if values.get("v_nom_kv")}
    lowest, highest = RANGES["v_nom_kv"]
    stated = columns.stated_base("kv") or own.get(substations[0])
    if stated is None and len(set(own.values())) == 1:
        stated = next(iter(own.values()))
    if reading.kv and stated and not math.isclose(reading.kv, stated):
        raise InputError(f"{source}: states {stated:g} kV, but --kv is {reading.kv:g}")
    if not (kv := reading.kv or stated):
        raise InputError(f"{source}: does not state its voltage; give it in kV with --kv")
    if odd := [value for value in (kv, *own.values()) if not lowest <= value <= highest]:
        raise InputError(f"{source}: {odd[0]:g} kV is outside {lowest:g} to {highest:g}")
    if len({kv, *own.values()}) > 1 and (lacking := by_bus.keys() - own.keys() - {*substations}):
        names = some_of(map(repr, sorted(lacking)))
        raise InputError(f"{source}: has several voltages, but none for bus {names}")
    return {name: own.get(name, kv) for name in by_bus}


def _network_bus(name: str, values: Mapping[str, Any], kv: float, source: str) -> NetworkBus:
    p_kw, q_kvar = values.get("p_load_kw"), values.get("q_load_kvar")
    if q_kvar is None and (values.get("s_load") or (p_kw and "power_factor" in values)):
        factor = values.get("power_factor", 0.0)
        if not 0.0 < factor <= 1.0:
            raise InputError(f"{source}: bus {name!r} needs a power factor above 0 and at most 1")
        p_kw = values["s_load"] * factor if p_kw is None else p_kw
        q_kvar = p_kw * math.tan(math.acos(factor))
    load_kva = complex(p_kw or 0.0, (q_kvar or 0.0) - values.get("q_generated", 0.0))
    q_shunt_kvar = values.get("q_shunt_kvar", 0.0) - values.get("capacitor", 0.0)
    return NetworkBus(name, kv, load_kva, complex(values.get("p_shunt_kw", 0.0), q_shunt_kvar))


def _v_set_pu(values: Mapping[str, float]) -> float:
    # Some tables fill the column of voltages with 0, for not solved yet.
    return values.get("v_set_pu", values.get("v_magnitude") or 1.0)


def _branch(line: Entry, far_kv: float, columns: Columns) -> Branch:
    """Ohms are those at the far bus's voltage, as in the feeder table."""
    values = line.values
    start, end = values["from"], values["to"]

    def per_unit(name: str, power: int) -> float:
        value: float = values.get(name, 0.0)
        if value and columns.meanings[name].per:
            if "length" not in values:
                raise InputError(f"{columns.sheet.source}: {line.place}: the length is empty")
            value *= values["length"]
        base_kva = columns.base_kva if columns.is_per_unit(name) else 1000.0 * far_kv**2
        return value * math.pow(BASE_KVA / (base_kva or 1.0), power)

    half = 1j * (per_unit("half_b", -1) or per_unit("b", -1) / 2.0)
    rating_kva = values.get("s_max_kva") or math.sqrt(3.0) * far_kv * values.get("ampacity", 0.0)
    return Branch(
        f"{line.place} ({start}–{end})",
        ("row", line.number),
        start,
        end,
        complex(per_unit("r", 1), per_unit("x", 1)),
        half,
        half,
        tap=values.get("tap") or 1.0,
        start_rating_kva=rating_kva or None,
        end_rating_kva=rating_kva or None,
    )


def _check_supply(network: Network, all_branches: list[Branch], reading: ReadOptions) -> None:
    """A bus without supply is a slip of the pen or another feeder, unless the user says not."""
    closed_keys = {branch.key for branch in network.branches}
    if idle := [branch.label for branch in all_branches if branch.key not in closed_keys]:
        network.notes.append(f"Left open: {counted(len(idle), 'line')}, {some_of(idle)}.")
    topology = trace_mesh(
        replace(network, branches=all_branches) if reading.substation else network
    )
    if unfed := [repr(name) for name in network.nodes if not topology.is_fed(name)]:
        raise InputError(
            f"{network.source}: no closed line leads from the substation to bus {some_of(unfed)}; "
            "mend the names, or give --substation once for each substation"
        )
