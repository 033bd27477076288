"""pandapower nets as networks.

pandapower itself works out each element's per-unit model, so tap changers, magnetising branches,
motors and wards mean here just what they mean in `runpp`. Switches and supply are traced here.
"""

import copy
import inspect
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import InputError, counted, some_of
from scenarios.files import decode_unicode, read_bytes
from scenarios.formats.grids.network import (
    BASE_KVA,
    Branch,
    ExternalGrid,
    Generator,
    Network,
    NetworkBus,
)
from scenarios.formats.pandapower.checks import BRANCH_ENDS, check_net, in_service

MAX_JSON_BYTES = 500_000_000
# An sgen whose scaling is 0 can carry no setpoint, so one of this name carries it instead.
CARRIER_NAME = "varmesh setpoint of sgen "


def import_pandapower(source: str) -> Any:
    try:
        import pandapower
    except ImportError as error:
        raise InputError(
            f"{source}: pandapower grids need an extra: pip install 'varmesh[pandapower]' ({error})"
        ) from None
    return pandapower


def is_net(source: object) -> bool:
    """Whether this is a pandapower net, told without importing pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def load_json(path: Path) -> Any:
    """A net saved by `pandapower.to_json`, read with pandapower's safety checks on."""
    try:
        text = decode_unicode(read_bytes(path, MAX_JSON_BYTES))
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text, so not a net saved by to_json") from None
    not_a_net = InputError(f"{path}: not a pandapower net; save one with pandapower.to_json")
    if not text.lstrip().startswith("{") or '"bus"' not in text:
        raise not_a_net
    pandapower = import_pandapower(str(path))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = pandapower.from_json_string(text, convert=True)
    except Exception as error:  # the loader passes on whatever its decoders raise
        raise InputError(f"{path}: pandapower cannot load this file: {_brief(error)}") from None
    if not is_net(net):
        raise not_a_net
    return net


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
        generators = [generator for generator in _generators(net) if generator.bus in nodes]
        ties = [(a, b) for a, b in _ties(net) if a in nodes and b in nodes]
        notes = list(_notes(net))
    except InputError:
        raise
    except Exception as error:  # a net is tables of anything, and pandapower's errors are various
        raise InputError(f"{source}: pandapower cannot model this net: {_brief(error)}") from error
    if faulty := [branch.label for branch in branches if not _is_sound(branch)]:
        raise InputError(f"{source}: a parameter is missing or impossible in {some_of(faulty)}")
    return Network(source, name, nodes, branches, supplies, generators, ties, notes)


def carriers(net: Any) -> dict[int, int]:
    """The index of each carrier, by that of the sgen whose setpoint it carries."""
    sgens = in_service(net, "sgen")
    found = {}
    for index, name in sgens["name"].items():
        owner = re.fullmatch(rf"{CARRIER_NAME}(\d+)", str(name))
        if owner and int(owner[1]) in sgens.index:
            found[int(owner[1])] = index
    return found


def _per_unit_model(net: Any) -> Any:
    """A copy of the net with every bus on its own and no sgens, converted by pandapower."""
    # The public to_ppc drops the branches' conductance, so this takes the steps that runpp does.
    from pandapower.auxiliary import _add_ppc_options
    from pandapower.pd2ppc import _pd2ppc

    accepted = inspect.signature(_add_ppc_options).parameters
    model = copy.copy(net)
    for key, value in net.items():
        # SimBench's profiles outweigh the grid many times over.
        model[key] = None if key == "profiles" else copy.deepcopy(value)
    for table in ("load", "storage", "motor", "ward", "shunt", "line", "trafo", "impedance"):
        model[table] = in_service(net, table).copy()
    model.bus["in_service"] = True
    model.sgen = model.sgen.iloc[:0]
    model.switch = _closed_bus_switches(net).query("z_ohm > 0")
    options = net.get("user_pf_options") or {}
    model["_options"] = {}
    _add_ppc_options(
        model,
        mode="pf",
        calculate_voltage_angles=True,
        trafo_model=options.get("trafo_model", "t"),
        switch_rx_ratio=options.get("switch_rx_ratio", 2),
        consider_line_temperature=options.get("consider_line_temperature", False),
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
    for (index, bus), (p_kw, q_kvar, g_kw, b_kvar) in zip(_records(buses), powers, strict=True):
        lower_pu, upper_pu = _given(bus, "min_vm_pu"), _given(bus, "max_vm_pu")
        yield NetworkBus(
            str(index),
            float(bus["vn_kv"]),
            load_kva=complex(p_kw, q_kvar),
            shunt_kva=complex(g_kw, -b_kvar),
            # 0 and 2 are what pandapower fills in for no limit.
            v_min_pu=lower_pu or None,
            v_max_pu=upper_pu if upper_pu and upper_pu < 2.0 else None,
        )


def _branches(net: Any, model: Any, nodes: dict[str, NetworkBus]) -> Iterator[Branch]:
    from pandapower.pypower import idx_brch as column

    opened: dict[tuple[str, int], set[str]] = defaultdict(set)
    for _, switch in _records(net.switch[~net.switch["closed"].astype(bool)]):
        table = {"l": "line", "t": "trafo"}.get(switch["et"], "")
        opened[table, switch["element"]].add(str(switch["bus"]))

    scale = 1000.0 * model._ppc["baseMVA"] / BASE_KVA
    for table, end_columns in {**BRANCH_ENDS, "switch": ("bus", "element")}.items():
        first, last = model._pd2ppc_lookups["branch"].get(table, (0, 0))
        rows = model._ppc["branch"][first:last].real.tolist()
        for (index, element), row in zip(_records(model[table]), rows, strict=True):
            ends = [str(element[end]) for end in end_columns]
            # In runpp a line to a bus that is out of service stays charged; nothing else does.
            if table != "line" and not all(end in nodes for end in ends):
                continue
            start, end = (e if e in nodes and e not in opened[table, index] else None for e in ends)
            charging = complex(row[column.BR_G], row[column.BR_B])
            lopsided = complex(row[column.BR_G_ASYM], row[column.BR_B_ASYM])
            yield Branch(
                f"{table} {index}",
                start,
                end,
                complex(row[column.BR_R], row[column.BR_X]) / scale,
                charging * scale / 2.0,
                (charging + lopsided) * scale / 2.0,
                row[column.TAP] or 1.0,
                row[column.SHIFT],
            )


def _is_sound(branch: Branch) -> bool:
    total = branch.impedance + branch.start_admittance + branch.end_admittance
    finite = math.isfinite(total.real + total.imag + branch.shift_degrees)
    return finite and 1e-3 < branch.tap < 1e3


def _supplies(net: Any) -> Iterator[ExternalGrid]:
    # The checks have refused every gen but a slack, which is an external grid by another name.
    for table in ("ext_grid", "gen"):
        for index, element in _records(in_service(net, table)):
            yield ExternalGrid(f"{table} {index}", str(element["bus"]), float(element["vm_pu"]))


def _generators(net: Any) -> Iterator[Generator]:
    sgens = dict(_records(in_service(net, "sgen")))
    carried = {owner: sgens.pop(index) for owner, index in carriers(net).items()}
    for index, sgen in sgens.items():
        holders = [sgen, carried[index]] if index in carried else [sgen]
        yield Generator(
            key=index,
            bus=str(sgen["bus"]),
            p_kw=sum(1000.0 * held["p_mw"] * held["scaling"] for held in holders),
            q_kvar=sum(1000.0 * held["q_mvar"] * held["scaling"] for held in holders),
            peak_kw=1000.0 * abs(sgen["p_mw"]) * max(1.0, abs(sgen["scaling"])),
            rating_kva=_given(sgen, "sn_mva", 1000.0),
            q_min_kvar=_given(sgen, "min_q_mvar", 1000.0),
            q_max_kvar=_given(sgen, "max_q_mvar", 1000.0),
        )


def _closed_bus_switches(net: Any) -> Any:
    return net.switch[(net.switch["et"] == "b") & net.switch["closed"].astype(bool)]


def _ties(net: Any) -> Iterator[tuple[str, str]]:
    for _, switch in _records(_closed_bus_switches(net)):
        if not switch["z_ohm"] > 0.0:
            yield str(switch["bus"]), str(switch["element"])


def _notes(net: Any) -> Iterator[str]:
    if len(idle := net.bus.index.difference(in_service(net, "bus").index)):
        yield (
            f"Left out, with all that stands on them: {counted(len(idle), 'bus')} out of service "
            f"({some_of(map(str, idle), 20)})."
        )
    if count := len(in_service(net, "storage")):
        yield f"Held at the given power: {counted(count, 'storage unit')}."
    if count := len(in_service(net, "controller")):
        yield f"Not run: {counted(count, 'controller')}. Taps and setpoints stay as given."
    curves = in_service(net, "sgen").get("reactive_capability_curve")
    if curves is not None and (count := int(curves.eq(True).sum())):
        yield f"Not used: the reactive capability curves of {counted(count, 'generator')}."
    options = set(net.get("user_pf_options") or ())
    if unused := options & {"tdpf", "neglect_open_switch_branches", "enforce_p_lims"}:
        yield f"Not used: the power flow options {some_of(sorted(unused))}."


def _records(table: Any) -> Iterator[tuple[int, dict[str, Any]]]:
    return zip(table.index.tolist(), table.to_dict("records"), strict=True)


def _given(element: dict[str, Any], column: str, scale: float = 1.0) -> float | None:
    value = element.get(column)
    return scale * value if isinstance(value, int | float) and math.isfinite(value) else None


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
