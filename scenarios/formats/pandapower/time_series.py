"""What changes over time in a net: SimBench's profiles, and what `ConstControl` writes."""

import copy
import json
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import numpy as np

from scenarios.formats.pandapower.files import UNLOADED
from scenarios.formats.pandapower.tables import in_service
from scenarios.shapes import Shapes

QUARTER_HOUR_S = 900.0
HOURLY_ROWS = (24, 8760, 8784)
# Each table and column that SimBench scales, with its tables of profiles and their names' ending.
_PROFILED = (
    ("load", "p_mw", ("load",), "_pload"),
    ("load", "q_mvar", ("load",), "_qload"),
    ("sgen", "p_mw", ("renewables", "powerplants"), ""),
    ("storage", "p_mw", ("storage",), ""),
)


def copy_of(net: Any) -> Any:
    """A copy that shares only the profiles, which outweigh the grid many times over."""
    twin = copy.copy(net)
    for key, value in net.items():
        twin[key] = value if key == "profiles" else copy.deepcopy(value)
    twin.controller["object"] = list(map(copy.copy, net.controller["object"]))
    return twin


def controllers(net: Any, *kinds: str) -> list[Any]:
    """Those in service of these classes or their subclasses, in pandapower's order."""
    table = in_service(net, "controller")
    keys = zip(map(level_of, table["level"]), map(level_of, table["order"]), strict=True)
    ordered = (
        each for _, each in sorted(zip(keys, table["object"], strict=True), key=lambda x: x[0])
    )
    return [x for x in ordered if not kinds or {k.__name__ for k in type(x).__mro__} & {*kinds}]


def level_of(value: Any) -> float:
    return float(np.min(value))


def unloaded_controllers(net: Any) -> int:
    table = net.get(UNLOADED, {}).get("controller", ())
    return len(json.loads(table["_object"])["index"] if isinstance(table, dict) else table)


def shapes_of(net: Any) -> Shapes | None:
    """The length of a row, and of the shortest series."""
    profiles = [table for *_, table, _ in _profiled(net)]
    written = [each.data_source.df for each in _writers(net)]
    if not (rows := min(map(len, (*profiles, *written)), default=0)):
        return None
    if profiles:
        return Shapes(QUARTER_HOUR_S, rows * QUARTER_HOUR_S, first_date=_first_date(profiles[0]))
    if rows > 1 and isinstance(first := written[0].index[0], datetime):
        step_s = (written[0].index[1] - first).total_seconds()
        return Shapes(step_s, rows * step_s, first_date=first.date()) if step_s > 0 else None
    step_s, unit = (
        (3600.0, "an hour") if rows in HOURLY_ROWS else (QUARTER_HOUR_S, "a quarter hour")
    )
    note = f"The net's time series have no times, so each row is taken as {unit}."
    return Shapes(step_s, rows * step_s, notes=(note,))


def write_row(net: Any, base: Any, row: int) -> None:
    """Give the net one row of its time series. `base` is the same net as it was given."""
    for table, column, profiles, names in _profiled(base):
        shares = profiles[names.to_list()].iloc[row].to_numpy(float)
        net[table][column] = net[table][column].astype(float)
        net[table].loc[names.index, column] = base[table].loc[names.index, column] * shares
    for each in _writers(net):
        each.time_step(net, each.data_source.df.index[row])


def missing_profiles(net: Any) -> Iterator[str]:
    """The profiles that elements name, and that the net lacks."""
    for table, _, sources, ending in _PROFILED if isinstance(net.get("profiles"), dict) else ():
        known = {name for each in sources for name in net.profiles.get(each, ())}
        named = in_service(net, table).get("profile")
        yield from () if named is None else sorted({*(named.dropna().astype(str) + ending)} - known)


def _profiled(net: Any) -> Iterator[tuple[str, str, Any, Any]]:
    """A table, its column, a table of profiles, and the names there of some of its elements'."""
    for table, column, sources, ending in (
        _PROFILED if isinstance(net.get("profiles"), dict) else ()
    ):
        for profiles in (net.profiles[each] for each in sources if each in net.profiles):
            if "profile" in net[table]:
                names = net[table]["profile"].dropna().astype(str) + ending
                if len(names := names[names.isin(profiles.columns)]):
                    yield table, column, profiles, names


def _writers(net: Any) -> list[Any]:
    return [x for x in controllers(net, "ConstControl") if hasattr(x.data_source, "df")]


def _first_date(profiles: Any) -> date | None:
    with suppress(KeyError, ValueError):
        first = profiles["time"].iloc[0]
        return (
            first
            if isinstance(first, datetime)
            else datetime.strptime(str(first), "%d.%m.%Y %H:%M")
        ).date()
    return None
