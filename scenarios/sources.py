"""One way in for every kind of feeder source, and one way back for its setpoints."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from scenarios.cases import paper_case
from scenarios.errors import InputError, some_of
from scenarios.feeder import Feeder
from scenarios.files import write_atomically
from scenarios.formats import sheets
from scenarios.formats.grids.radial import to_feeder
from scenarios.formats.matpower import case as matpower
from scenarios.formats.pandapower import net as pandapower_net
from scenarios.formats.pandapower.setpoints import apply_setpoints
from scenarios.formats.table import read_table, write_table
from scenarios.placement import assume_ratings, place_inverters
from scenarios.reading import Reading
from scenarios.validation import validate

__all__ = ["apply_setpoints", "load_feeder", "write_back"]

_MATPOWER_SUFFIXES = (".m", ".mat")
_KINDS = "case1 to case7, a table (.csv, .tsv, .xlsx), pandapower .json, or MATPOWER .m or .mat"
_ADVICE = {
    **dict.fromkeys((".xls", ".ods", ".numbers"), "save the table as .xlsx or .csv"),
    **dict.fromkeys((".p", ".pkl", ".pickle"), "loading a pickle can run code; save it by to_json"),
}


def load_feeder(source: Any, reading: Reading | None = None) -> Feeder:
    """A valid feeder from a paper case's name, a path, a pandapower net or a Feeder."""
    reading = reading or Reading()
    if isinstance(source, Feeder):
        if not (reading.sets_ratings or reading.pv_share):
            return validate(source)
        feeder = validate(assume_ratings(source, reading))
    elif pandapower_net.is_net(source):
        feeder = to_feeder(pandapower_net.read_net(source), reading)
    elif isinstance(source, str) and (case := re.fullmatch(r"case(\d)", source)):
        feeder = paper_case(int(case[1]), reading.seed)
    elif isinstance(source, str | os.PathLike):
        feeder = _read_file(Path(source), reading)
    else:
        raise InputError(
            f"a source is a case's name, a path, a pandapower net or a Feeder, not a "
            f"{type(source).__name__}"
        )
    feeder = replace(feeder, placement=reading)
    return validate(place_inverters(feeder, reading)) if reading.pv_share else feeder


def write_back(
    source_path: str | Path,
    q_kvar_by_bus_name: Mapping[str, float],
    out_dir: str | Path,
    feeder: Feeder | None = None,
) -> Path | None:
    """Write the source in its own format with the setpoints applied; None if it is not a file.

    If the run assumed inverters or ratings, pass its `feeder`.
    """
    source = Path(source_path)
    suffix = source.suffix.lower()
    path = Path(out_dir) / f"{source.stem}_setpoints{'.xlsx' if suffix == '.xlsm' else suffix}"
    if suffix in sheets.SUFFIXES:
        write_table(_table_with_setpoints(source, q_kvar_by_bus_name, feeder), path)
    elif suffix in _MATPOWER_SUFFIXES:
        matpower.write_case(source, q_kvar_by_bus_name, feeder, path)
    elif suffix == ".json":
        net = pandapower_net.load_json(source)
        apply_setpoints(net, q_kvar_by_bus_name, feeder)
        pandapower = pandapower_net.import_pandapower(str(source))
        # Results saved with the net belong to the old setpoints.
        pandapower.reset_results(net)
        net.converged = False
        write_atomically(path, pandapower.to_json(net))
    else:
        return None
    return path


def _read_file(path: Path, reading: Reading) -> Feeder:
    suffix = path.suffix.lower()
    if suffix in sheets.SUFFIXES:
        return read_table(path, reading)
    if suffix in _MATPOWER_SUFFIXES:
        network = matpower.read_case(matpower.load_case(path), path)
    elif suffix == ".json":
        network = pandapower_net.read_net(pandapower_net.load_json(path), path)
    else:
        advice = _ADVICE.get(suffix, f"a feeder is {_KINDS}")
        raise InputError(f"{path}: {_what_is_wrong(path)}; {advice}")
    return to_feeder(network, reading)


def _what_is_wrong(path: Path) -> str:
    # Unlike Path's, these never raise, whatever the name.
    if os.path.isdir(path):  # noqa: PTH112
        return "this is a folder"
    return "unknown kind of file" if os.path.exists(path) else "no such file"  # noqa: PTH110


def _table_with_setpoints(
    source: Path, q_kvar_by_bus: Mapping[str, float], feeder: Feeder | None
) -> Feeder:
    table = read_table(source, feeder.reading if feeder else None)
    if unknown := [repr(name) for name in q_kvar_by_bus if name not in table.ids]:
        raise InputError(f"{source}: has no bus named {some_of(unknown)}")
    as_run = {bus.name: bus for bus in feeder.buses} if feeder else {}
    buses = (
        replace(
            bus,
            p_pv_kw=as_run.get(bus.name, bus).p_pv_kw,
            s_inverter_kva=as_run.get(bus.name, bus).s_inverter_kva,
            q_set_kvar=q_kvar_by_bus.get(bus.name, bus.q_set_kvar),
        )
        for bus in table.buses
    )
    return validate(table.with_buses(buses))
