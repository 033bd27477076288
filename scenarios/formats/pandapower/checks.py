"""What a pandapower net may hold. Anything else in service is refused by name."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from scenarios.errors import InputError, some_of
from scenarios.validation import MAX_BUSES

BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
# The tables that are modelled, each with the columns that must hold numbers.
MODELLED = {
    "bus": ("vn_kv",),
    "ext_grid": ("vm_pu",),
    "gen": ("vm_pu",),
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "motor": ("pn_mech_mw", "cos_phi", "efficiency_percent", "loading_percent", "scaling"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "parallel"),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"),
}
_REFUSALS = {
    "trafo3w": "a three-winding transformer cannot be modelled; use three two-winding ones",
    "asymmetric_load": "an unbalanced load cannot be modelled; replace it by a load",
    "asymmetric_sgen": "an unbalanced generator cannot be modelled; replace it by an sgen",
    "xward": "an extended ward controls voltage and cannot be modelled; replace it by a ward",
}
# These have an in_service column, yet take no part in a power flow.
_NOT_ELEMENTS = ("controller", "protection")


def in_service(net: Any, table: str) -> Any:
    return net[table][net[table]["in_service"].astype(bool)]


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
    switches = net.switch
    astray = (switches["et"] == "b") & ~switches["element"].isin(net.bus.index)
    astray |= ~switches["bus"].isin(net.bus.index)
    yield "switch", switches.index[astray], "its bus is not in the bus table"


def _unmodelled(net: Any) -> Iterator[tuple[str, Any, str]]:
    for table, content in net.items():
        is_element = "in_service" in getattr(content, "columns", ()) and table not in _NOT_ELEMENTS
        if is_element and table not in MODELLED and not table.startswith(("_", "res_")):
            cause = "this kind of element cannot be modelled; take it out of service"
            yield table, in_service(net, table).index, _REFUSALS.get(table, cause)

    gens = in_service(net, "gen")
    yield (
        "gen",
        gens.index[~gens["slack"].astype(bool)],
        "a voltage-controlled generator cannot be modelled; replace it by an sgen",
    )
    if (net.get("user_pf_options") or {}).get("voltage_depend_loads", True):
        shares = in_service(net, "load").filter(regex=r"^const_[zi]_").fillna(0.0)
        yield (
            "load",
            shares.index[(shares != 0.0).any(axis=1)],
            "a voltage-dependent load cannot be modelled; set its const_z and const_i shares to 0, "
            "and use a shunt for constant impedance",
        )
    links = in_service(net, "impedance")
    lopsided = (links["rft_pu"] != links["rtf_pu"]) | (links["xft_pu"] != links["xtf_pu"])
    yield "impedance", links.index[lopsided], "it differs in the two directions"
