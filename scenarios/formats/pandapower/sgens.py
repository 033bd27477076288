"""A net's static generators, with the limits that pandapower puts on them."""

import re
from collections.abc import Iterator
from typing import Any

from scenarios.formats.grids.network import Generator
from scenarios.formats.pandapower.tables import flow_option, given, in_service, records

# pandapower applies an sgen's limits first and its scaling second. Where that keeps an sgen from
# its setpoint, as when its scaling is 0, one of this name carries the rest.
CARRIER_NAME = "varmesh setpoint of sgen "

Limits = tuple[float | None, float | None]


def generators(net: Any) -> Iterator[Generator]:
    sgens = dict(records(in_service(net, "sgen")))
    carried = {owner: sgens.pop(index) for owner, index in carriers(net).items()}
    limits_mvar = reactive_limits_mvar(net)
    marked = marked_controllable(net)
    for index, sgen in sgens.items():
        p_mw, q_mvar = sgen["p_mw"], sgen["q_mvar"]
        if flow_option(net, "enforce_p_lims"):
            p_mw = clipped(p_mw, (given(sgen, "min_p_mw"), given(sgen, "max_p_mw")))
        if flow_option(net, "enforce_q_lims"):
            q_mvar = clipped(q_mvar, limits_mvar[index])
        given_mva = complex(p_mw, q_mvar) * sgen["scaling"]
        if carrier := carried.get(index):
            given_mva += complex(carrier["p_mw"], carrier["q_mvar"]) * carrier["scaling"]
        low_mvar, high_mvar = limits_mvar[index]
        yield Generator(
            key=index,
            bus=str(sgen["bus"]),
            p_kw=1000.0 * given_mva.real,
            q_kvar=1000.0 * given_mva.imag,
            peak_kw=1000.0 * abs(p_mw) * max(1.0, abs(sgen["scaling"])),
            rating_kva=given(sgen, "sn_mva", 1000.0),
            q_min_kvar=low_mvar and 1000.0 * low_mvar,
            q_max_kvar=high_mvar and 1000.0 * high_mvar,
            # False is also the default, so it means something only where some sgen is marked.
            controllable=not marked or index in marked,
        )


def marked_controllable(net: Any) -> set[int]:
    marks = net.sgen.get("controllable")
    return set() if marks is None else set(marks.index[marks.isin([True])].tolist())


def carriers(net: Any) -> dict[int, int]:
    """The index of each carrier, by that of the sgen whose setpoint it carries."""
    sgens = in_service(net, "sgen")
    found = {}
    for index, name in sgens["name"].items():
        owner = re.fullmatch(rf"{CARRIER_NAME}(\d+)", str(name))
        if owner and int(owner[1]) in sgens.index:
            found[int(owner[1])] = index
    return found


def reactive_limits_mvar(net: Any) -> dict[int, Limits]:
    """By index: from the capability curve at the present `p_mw`, or else from the columns."""
    curves = net.get("q_capability_characteristic")
    limits = {}
    for index, sgen in records(in_service(net, "sgen")):
        if curves is not None and sgen.get("reactive_capability_curve") is True:
            curve = curves.loc[sgen["id_q_capability_characteristic"]]
            for side in ("min", "max"):
                q_mvar = float(curve[f"q_{side}_characteristic"](sgen["p_mw"]))
                if q_mvar == q_mvar:
                    sgen[f"{side}_q_mvar"] = q_mvar
        limits[index] = given(sgen, "min_q_mvar"), given(sgen, "max_q_mvar")
    return limits


def clipped(value: float, limits: Limits) -> float:
    low, high = limits
    value = value if low is None else max(value, low)
    return value if high is None else min(value, high)
