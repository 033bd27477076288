"""pandapower nets as networks.

pandapower itself works out each element's per-unit model, so tap changers, magnetising branches,
motors and wards mean here just what they mean in `runpp`. Switches and supply are traced here.
"""

import inspect
import json
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import InputError, some_of
from scenarios.formats.grids.network import (
    BASE_KVA,
    Branch,
    Breaker,
    ExternalGrid,
    Network,
    NetworkBus,
)
from scenarios.formats.pandapower import sgens
from scenarios.formats.pandapower.checks import BRANCH_ENDS, MODELLED, check_net, element_tables
from scenarios.formats.pandapower.notes import net_notes
from scenarios.formats.pandapower.tables import brief, flow_option, given, in_service, records
from scenarios.formats.pandapower.time_series import (
    controllers,
    copy_of,
    shapes_of,
    unloaded_controllers,
)

UNITS = "powers are in MW and Mvar, lengths in km and vn_kv in kV"


def read_net(net: Any, path: Path | None = None) -> Network:
    """The elements of a net that are in service. The net is left as it is."""
    name = path.stem if path else str(net.get("name") or "pandapower net")
    source = str(path) if path else name
    try:
        check_net(net, source)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            model = _per_unit_model(net)
        nodes = {node.name: node for node in _nodes(net, model)}
        branches = list(_branches(net, model, nodes))
        supplies = [supply for supply in _supplies(net) if supply.bus in nodes]
        generators = [each for each in sgens.generators(net) if each.bus in nodes]
        ties = [tie for tie in _ties(net) if tie.start in nodes and tie.end in nodes]
        notes = list(net_notes(net))
    except InputError:
        raise
    except Exception as error:  # a net is tables of anything, and pandapower's errors are various
        raise InputError(f"{source}: pandapower cannot model this net: {brief(error)}") from error
    if faulty := [branch.label for branch in branches if not _is_sound(branch)]:
        raise InputError(f"{source}: a parameter is missing or impossible in {some_of(faulty)}")
    return Network(source, name, nodes, branches, supplies, generators, ties, notes, units=UNITS)


def over_time(net: Any) -> dict[str, Any]:
    """The fields of its feeder that only some commands need."""
    with suppress(Exception):  # a series can hold anything, and `--day` then finds none
        shapes = shapes_of(net)
        is_needed = shapes or controllers(net) or unloaded_controllers(net)
        return {"net": copy_of(net) if is_needed else None, "shapes": shapes}
    return {}


def coordinates_of(net: Any) -> dict[str, tuple[float, float]]:
    found: dict[str, tuple[float, float]] = {}
    for index, text in net.bus.get("geo", {}).items():
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            x, y = map(float, json.loads(text)["coordinates"][:2])
            found |= {str(index): (x, y)} if math.isfinite(x + y) else {}
    return found


def open_branches(net: Any, branches: Iterable[Branch]) -> None:
    for branch in branches:
        if branch.breaker:
            net.switch.at[branch.breaker.key, "closed"] = False
        else:
            table, index = branch.key
            net[table].at[index, "in_service"] = False


def _per_unit_model(net: Any) -> Any:
    """A copy of the net with every bus on its own and no sgens, converted by pandapower."""
    # The public to_ppc drops the branches' conductance, so this takes the steps that runpp does.
    from pandapower.auxiliary import _add_ppc_options
    from pandapower.pd2ppc import _pd2ppc

    accepted = inspect.signature(_add_ppc_options).parameters
    model = copy_of(net)
    for table in element_tables(net):
        # The checks have made sure that the other kinds have no supply.
        counts = table in MODELLED and table != "sgen"
        model[table] = (in_service(net, table) if counts else net[table].iloc[:0]).copy()
    model.bus = net.bus.assign(in_service=True)
    model.gen = model.gen[model.gen["slack"].astype(bool)]
    model.switch = _closed_bus_switches(net).query("z_ohm > 0")
    model["_options"] = {}
    _add_ppc_options(
        model,
        mode="pf",
        calculate_voltage_angles=True,
        trafo_model=flow_option(net, "trafo_model", "t"),
        switch_rx_ratio=flow_option(net, "switch_rx_ratio", 2),
        consider_line_temperature=flow_option(net, "consider_line_temperature"),
        check_connectivity=False,
        enforce_q_lims=False,
        recycle=None,
        init_vm_pu="flat",
        init_va_degree="flat",
        **({"enforce_p_lims": False} if "enforce_p_lims" in accepted else {}),
    )
    model["_ppc"], _ = _pd2ppc(model)
    return model


def _nodes(net: Any, model: Any) -> Iterator[NetworkBus]:
    buses = in_service(net, "bus")
    rows = model._ppc["bus"][model._pd2ppc_lookups["bus"][buses.index]].real
    # pandapower sums a bus's loads by differences of a running total, which leaves noise.
    powers = (rows[:, 2:6] * 1000.0).round(9).tolist()
    z_shares = _impedance_shares(net)
    for (index, bus), (p_kw, q_kvar, g_kw, b_kvar) in zip(records(buses), powers, strict=True):
        lower_pu, upper_pu = given(bus, "min_vm_pu"), given(bus, "max_vm_pu")
        p_share, q_share = z_shares.get(index, (0.0, 0.0))
        z_load_kva = complex(p_share * p_kw, q_share * q_kvar)
        yield NetworkBus(
            str(index),
            float(bus["vn_kv"]),
            load_kva=complex(p_kw, q_kvar) - z_load_kva,
            z_load_kva=z_load_kva,
            shunt_kva=complex(g_kw, -b_kvar),
            # 0 and 2 are what pandapower fills in for no limit.
            v_min_pu=lower_pu or None,
            v_max_pu=upper_pu if upper_pu and upper_pu < 2.0 else None,
        )


def _impedance_shares(net: Any) -> dict[int, list[float]]:
    """By bus, the shares of its real and reactive demand that count as constant impedance.

    As in `runpp`, they are the means over its loads. Constant current is half power and half
    impedance, since V is near (1 + V²) / 2.
    """
    if not flow_option(net, "voltage_depend_loads", True):
        return {}
    by_bus = defaultdict(list)
    for _, load in records(in_service(net, "load")):
        by_bus[load["bus"]].append(
            [_percent(load, "z", power) + _percent(load, "i", power) / 2.0 for power in "pq"]
        )
    return {bus: (np.mean(percents, axis=0) / 100.0).tolist() for bus, percents in by_bus.items()}


def _percent(load: dict[str, Any], kind: str, power: str) -> float:
    # Early versions of pandapower 3 have one column for both powers.
    return given(load, f"const_{kind}_{power}_percent") or given(load, f"const_{kind}_percent") or 0


def _branches(net: Any, model: Any, nodes: dict[str, NetworkBus]) -> Iterator[Branch]:
    from pandapower.pypower import idx_brch as column

    opened: dict[tuple[str, int], set[str]] = defaultdict(set)
    breakers: dict[tuple[str, int], Breaker] = {}
    stays_charged = not flow_option(net, "neglect_open_switch_branches")
    for index, switch in records(net.switch):
        key = {"l": "line", "t": "trafo"}.get(switch["et"], ""), switch["element"]
        if switch["closed"]:
            breakers.setdefault(key, Breaker(index, str(switch["bus"]) if stays_charged else None))
        else:
            opened[key].add(str(switch["bus"]))

    scale = 1000.0 * model._ppc["baseMVA"] / BASE_KVA
    for table, end_columns in {**BRANCH_ENDS, "switch": ("bus", "element")}.items():
        first, last = model._pd2ppc_lookups["branch"].get(table, (0, 0))
        rows = model._ppc["branch"][first:last].real.tolist()
        for (index, element), row in zip(records(model[table]), rows, strict=True):
            ends = [str(element[end]) for end in end_columns]
            # In runpp a line to a bus that is out of service stays charged; nothing else does.
            if table != "line" and not all(end in nodes for end in ends):
                continue
            if opened[table, index] and not stays_charged:
                continue
            start, end = (e if e in nodes and e not in opened[table, index] else None for e in ends)
            charging = complex(row[column.BR_G], row[column.BR_B])
            lopsided = complex(row[column.BR_G_ASYM], row[column.BR_B_ASYM])
            yield Branch(
                f"{table} {index}",
                (table, index),
                start,
                end,
                complex(row[column.BR_R], row[column.BR_X]) / scale,
                charging * scale / 2.0,
                (charging + lopsided) * scale / 2.0,
                row[column.TAP] or 1.0,
                row[column.SHIFT],
                *_ratings_kva(table, element, [nodes.get(end) for end in ends]),
                Breaker(index) if table == "switch" else breakers.get((table, index)),
            )


def _ratings_kva(
    table: str, element: dict[str, Any], ends: list[NetworkBus | None]
) -> tuple[float | None, float | None]:
    """The currents at which `loading_percent` is 100, as kVA at each bus's nominal voltage."""
    if table == "trafo":
        sn_kva = 1000.0 * element["sn_mva"]
        kva_per_kv = [sn_kva / element[f"vn_{side}_kv"] for side in ("hv", "lv")]
    else:
        current_a = given(element, "in_ka" if table == "switch" else "max_i_ka", 1000.0)
        kva_per_kv = [math.sqrt(3.0) * (current_a or 0.0)] * 2
    factors = given(element, "df"), given(element, "parallel")
    factor = math.prod(each for each in factors if each is not None)
    start, end = (
        factor * rating * bus.v_nom_kv if bus and factor * rating > 0.0 else None
        for rating, bus in zip(kva_per_kv, ends, strict=True)
    )
    return start, end


def _is_sound(branch: Branch) -> bool:
    total = branch.impedance + branch.start_admittance + branch.end_admittance
    finite = math.isfinite(total.real + total.imag + branch.shift_degrees)
    return finite and 1e-3 < branch.tap < 1e3


def _supplies(net: Any) -> Iterator[ExternalGrid]:
    # A slack gen is an external grid by another name.
    for table in ("ext_grid", "gen"):
        for index, element in records(in_service(net, table)):
            if element.get("slack", True) or table == "ext_grid":
                yield ExternalGrid(f"{table} {index}", str(element["bus"]), float(element["vm_pu"]))


def _closed_bus_switches(net: Any) -> Any:
    return net.switch[(net.switch["et"] == "b") & net.switch["closed"].astype(bool)]


def _ties(net: Any) -> Iterator[Branch]:
    for index, switch in records(_closed_bus_switches(net)):
        if not switch["z_ohm"] > 0.0:
            ends = str(switch["bus"]), str(switch["element"])
            yield Branch(f"switch {index}", ("switch", index), *ends, breaker=Breaker(index))
