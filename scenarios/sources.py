"""One way in for every kind of feeder source, and one way back for its setpoints."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from scenarios.cases import paper_case
from scenarios.errors import InputError, some_of
from scenarios.feeder import Feeder
from scenarios.formats import sheets
from scenarios.formats.grids.radial import to_feeder
from scenarios.formats.lines import is_line_table, read_lines
from scenarios.formats.matpower import case as matpower
from scenarios.formats.pandapower.files import holds_net, load_net, save_net
from scenarios.formats.pandapower.moments import at_hour
from scenarios.formats.pandapower.net import coordinates_of, over_time, read_net
from scenarios.formats.pandapower.setpoints import apply_setpoints
from scenarios.formats.pandapower.steppers import finder
from scenarios.formats.pandapower.tables import is_net
from scenarios.formats.table import is_bus_table, read_table, write_table
from scenarios.loaded import with_options
from scenarios.placement import place_inverters
from scenarios.reading import ReadOptions
from scenarios.steppers import KINDS, moved, with_steppers
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.validation import validate

__all__ = ["apply_setpoints", "load_feeder", "write_back"]

_MATPOWER_SUFFIXES = (".m", ".mat")
_NEVER_SCRIPTS = (*_MATPOWER_SUFFIXES, ".csv", ".tsv", ".json", ".xlsx", ".xlsm")
_SNIFFED_BYTES = 100_000
_SCRIPT_LINE = re.compile(
    rb"""^[ \t]*+(?:new[ \t]++(?:object[ \t]*+=[ \t]*+)?["']?circuit\.|"""
    rb"""(?:redirect|compile)[ \t]++[^\n,;\t]*\.\w)""",
    re.IGNORECASE | re.MULTILINE,
)
_KINDS = (
    "case1 to case7, a table (.csv, .tsv, .xlsx), pandapower .json, MATPOWER .m or .mat, or "
    "OpenDSS .dss"
)
_ADVICE = {
    **dict.fromkeys((".xls", ".ods", ".numbers"), "save the table as .xlsx or .csv"),
    **dict.fromkeys((".p", ".pkl", ".pickle"), "loading a pickle can run code; save it by to_json"),
}


def load_feeder(source: Any, reading: ReadOptions | None = None) -> Feeder:
    """A valid feeder from a case's name, a path, a table in memory, a net or a Feeder."""
    reading = reading or ReadOptions()
    if isinstance(source, ThreePhaseFeeder) or _is_script(source):
        from scenarios.formats.opendss.reader import load_three_phase

        return load_three_phase(source, reading)
    if isinstance(source, Feeder):
        feeder = with_options(source, reading)
    else:
        feeder = replace(_read(source, reading), placement=reading)
    feeder = validate(place_inverters(feeder, reading)) if reading.pv_share else feeder
    return at_hour(feeder, reading.at) if reading.at and not isinstance(source, Feeder) else feeder


def write_back(
    source_path: str | Path,
    q_kvar_by_bus_name: Mapping[str, float],
    out_dir: str | Path,
    feeder: Feeder | None = None,
    p_kw_by_bus_name: Mapping[str, float] | None = None,
    positions: Mapping[str, int] | None = None,
) -> Path | None:
    """Write the source in its own format with the setpoints applied; None if it is not a file.

    If the run had reading options, pass its `feeder`; if it curtailed, the real powers too.
    A table of lines comes back as a feeder table.
    """
    source = Path(source_path)
    if _is_script(source):
        raise InputError(f"{source}: a bus may have several inverters; run with `out` instead")
    suffix = source.suffix.lower()
    path = Path(out_dir) / f"{source.stem}_setpoints{'.xlsx' if suffix == '.xlsm' else suffix}"
    p_kw_by_bus = p_kw_by_bus_name or {}
    if holds_net(source):
        net = load_net(source)
        apply_setpoints(net, q_kvar_by_bus_name, feeder, p_kw_by_bus, positions)
        save_net(net, path)
    elif suffix in sheets.SUFFIXES:
        table = _table_with_setpoints(source, q_kvar_by_bus_name, p_kw_by_bus, feeder)
        write_table(moved(with_steppers(table, KINDS), positions or {}), path)
    elif suffix in _MATPOWER_SUFFIXES:
        matpower.write_case(source, q_kvar_by_bus_name, p_kw_by_bus, feeder, path)
    else:
        return None
    return path


def _is_script(source: Any) -> bool:
    """Whether it is an OpenDSS script, which many keep as .txt or under another ending."""
    if not isinstance(source, str | os.PathLike):
        return False
    suffix = Path(source).suffix.lower()
    if suffix == ".dss":
        return True
    if suffix in _NEVER_SCRIPTS or not os.path.isfile(source):  # noqa: PTH113, it never raises
        return False
    with suppress(OSError), Path(source).open("rb") as file:
        # Without its NUL bytes and its mark, UTF-16 is near enough to ASCII.
        head = file.read(_SNIFFED_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
        return bool(_SCRIPT_LINE.search(head.replace(b"\r", b"\n")))
    return False


def _read(source: Any, reading: ReadOptions) -> Feeder:
    if is_net(source):
        return _from_net(source, None, reading)
    if sheets.is_records(source):
        return _read_any_table(source, reading)
    if isinstance(source, str) and (case := re.fullmatch(r"case(\d)", source)):
        reading.refuse_format_options(source, "a built-in case")
        return paper_case(int(case[1]), reading.seed)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "a source is a case's name, a path, a DataFrame, a list of dicts, a pandapower net or "
            f"a Feeder, not a {type(source).__name__}"
        )
    path = Path(source)
    suffix = path.suffix.lower()
    if holds_net(path):
        return _from_net(load_net(path), path, reading)
    if suffix in sheets.SUFFIXES:
        return _read_any_table(path, reading)
    if suffix in _MATPOWER_SUFFIXES:
        network = matpower.read_case(matpower.load_case(path), path)
        reading.refuse_format_options(network.source, "a MATPOWER case", but=["open_loops"])
        return to_feeder(network, reading)
    advice = _ADVICE.get(suffix, f"a feeder is {_KINDS}")
    raise InputError(f"{path}: {_what_is_wrong(path)}; {advice}")


def _from_net(net: Any, path: Path | None, reading: ReadOptions) -> Feeder:
    network = read_net(net, path)
    reading.refuse_format_options(network.source, "a pandapower net", but=["open_loops", "at"])
    feeder = replace(to_feeder(network, reading), coordinates=coordinates_of(net), **over_time(net))
    return replace(feeder, find_steppers=finder(net, feeder))


def _read_any_table(table: Any, reading: ReadOptions) -> Feeder:
    book = sheets.open_book(table)
    read = read_lines if not is_bus_table(book) and is_line_table(book) else read_table
    return read(book, reading)


def _what_is_wrong(path: Path) -> str:
    # Unlike Path's, these never raise, whatever the name.
    if os.path.isdir(path):  # noqa: PTH112
        return "this is a folder"
    return "unknown kind of file" if os.path.exists(path) else "no such file"  # noqa: PTH110


def _table_with_setpoints(
    source: Path,
    q_kvar_by_bus: Mapping[str, float],
    p_kw_by_bus: Mapping[str, float],
    feeder: Feeder | None,
) -> Feeder:
    table = _read_any_table(source, feeder.reading if feeder else ReadOptions())
    if unknown := [repr(n) for n in {**q_kvar_by_bus, **p_kw_by_bus} if n not in table.ids]:
        raise InputError(f"{source}: has no bus named {some_of(unknown)}")
    as_run = {bus.name: bus for bus in feeder.buses} if feeder else {}
    buses = []
    for bus in table.buses:
        run = as_run.get(bus.name, bus)
        # A substation's own inverter is never dispatched.
        p_kw = p_kw_by_bus.get(bus.name, run.p_pv_kw) if bus.parent else run.p_pv_kw
        if not -1e-6 <= p_kw <= run.p_pv_kw * (1.0 + 1e-6) + 1e-6:
            available = f"the 0 to {run.p_pv_kw:g} kW available"
            raise InputError(f"{source}: bus {bus.name!r}: {p_kw:g} kW is not within {available}")
        buses.append(
            replace(
                bus,
                p_pv_kw=min(max(p_kw, 0.0), run.p_pv_kw),
                s_inverter_kva=run.s_inverter_kva,
                q_min_kvar=run.q_min_kvar,
                q_max_kvar=run.q_max_kvar,
                q_set_kvar=q_kvar_by_bus.get(bus.name, bus.q_set_kvar),
            )
        )
    return validate(table.with_buses(buses))
