"""What a pandapower net may hold. Anything else in service is refused by name."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from scenarios.errors import InputError, some_of
from scenarios.formats.pandapower.files import OBJECT_TABLES
from scenarios.formats.pandapower.sgens import reactive_limits_mvar
from scenarios.formats.pandapower.tables import flow_option, in_service
from scenarios.validation import MAX_BUSES

BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
_BY_PHASE = ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar")
# The tables that are modelled, each with the columns that must hold numbers.
MODELLED = {
    "bus": ("vn_kv",),
    "ext_grid": ("vm_pu",),
    "gen": ("vm_pu",),
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "motor": ("pn_mech_mw", "cos_phi", "efficiency_percent", "loading_percent", "scaling"),
    "asymmetric_load": (*_BY_PHASE, "scaling"),
    "asymmetric_sgen": (*_BY_PHASE, "scaling"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km", "parallel"),
    "trafo": (
        "sn_mva",
        "vn_hv_kv",
        "vn_lv_kv",
        "vk_percent",
        "vkr_percent",
        "pfe_kw",
        "i0_percent",
        "shift_degree",
        "parallel",
    ),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"),
}
_REFUSALS = {
    "gen": "a voltage-controlled generator cannot be modelled; replace it by an sgen",
    "trafo3w": "a three-winding transformer cannot be modelled; use three two-winding ones",
    "xward": "an extended ward controls voltage and cannot be modelled; replace it by a ward",
}


def element_tables(net: Any) -> list[str]:
    return [
        table
        for table, content in net.items()
        if "in_service" in getattr(content, "columns", ())
        and not (table in OBJECT_TABLES or table.startswith(("_", "res_")))
    ]


def check_net(net: Any, source: str) -> None:
    if len(net.bus) > MAX_BUSES:
        raise InputError(f"{source}: {len(net.bus):,} buses is more than the limit, {MAX_BUSES:,}")
    problems = [
        f"{table} {some_of(map(str, indices))}: {cause}"
        for table, indices, cause in (*_faults(net), *_unmodelled(net))
        if len(indices)
    ]
    for key in ("f_hz", "sn_mva"):
        if not (isinstance(value := net.get(key), Real) and 0.0 < float(value) < np.inf):
            problems.append(f"the net's {key} is {value!r:.40}, not a number above zero")
    if flow_option(net, "tdpf"):
        problems.append("the option tdpf, for lines that warm up, cannot be modelled; turn it off")
    if in_service(net, "ext_grid").empty and in_service(net, "gen").empty:
        problems.append("no external grid is in service, so nothing feeds the net")
    if problems:
        raise InputError.listing(source, problems)


def _faults(net: Any) -> Iterator[tuple[str, Any, str]]:
    from pandas import to_numeric

    for table, columns in MODELLED.items():
        elements = in_service(net, table)
        yield table, net[table].index[net[table].index.duplicated()], "the index is used twice"
        for column in columns:
            values = to_numeric(elements[column], errors="coerce").astype(float)
            yield table, elements.index[~np.isfinite(values)], f"{column} is not a finite number"
            if column in ("vn_kv", "parallel", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent"):
                yield table, elements.index[values <= 0.0], f"{column} is not above zero"
        for column in BRANCH_ENDS.get(table, () if table == "bus" else ("bus",)):
            known = elements[column].isin(net.bus.index)
            yield table, elements.index[~known], f"{column} is not in the bus table"
    trafos = in_service(net, "trafo")
    too_resistive = trafos["vkr_percent"] > trafos["vk_percent"]
    yield "trafo", trafos.index[too_resistive], "vkr_percent is above vk_percent"
    limits = reactive_limits_mvar(net).items()
    crossed = [
        i for i, (low, high) in limits if None not in (low, high) and (low or 0) > (high or 0)
    ]
    yield "sgen", crossed, "min_q_mvar is above max_q_mvar"
    switches = net.switch
    astray = (switches["et"] == "b") & ~switches["element"].isin(net.bus.index)
    astray |= ~switches["bus"].isin(net.bus.index)
    yield "switch", switches.index[astray], "its bus is not in the bus table"


def _unmodelled(net: Any) -> Iterator[tuple[str, Any, str]]:
    for table in element_tables(net):
        elements = in_service(net, table)
        if table == "gen":
            elements = elements[~elements["slack"].astype(bool)]
        elif table in MODELLED:
            continue
        cause = "this kind of element cannot be modelled; take it out of service"
        yield table, _with_supply(net, elements), _REFUSALS.get(table, cause)

    links = in_service(net, "impedance")
    lopsided = (links["rft_pu"] != links["rtf_pu"]) | (links["xft_pu"] != links["xtf_pu"])
    yield "impedance", links.index[lopsided], "it differs in the two directions"


def _with_supply(net: Any, elements: Any) -> Any:
    """The index of those that take part in the power flow, or might."""
    buses = elements.filter(regex=r"^(?:(?:from|to|hv|mv|lv)_)?bus$")
    if buses.empty:
        return elements.index
    from pandapower.topology import unsupplied_buses

    dead = unsupplied_buses(net) | set(net.bus.index.difference(in_service(net, "bus").index))
    return elements.index[~buses.isin(dead).all(axis=1)]
