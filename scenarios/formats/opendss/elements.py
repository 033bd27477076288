"""Copying one element out of OpenDSS. Runs in the child process."""

from typing import Any

import numpy as np

from scenarios.formats.opendss.records import (
    FIXED_KVAR_MODELS,
    Complexes,
    Converter,
    Passive,
    phasors,
)

PASSIVES = ("line", "transformer", "autotrans", "reactor", "capacitor")
CONVERTERS = ("load", "generator", "storage", "pvsystem")
# The properties that a model needs besides the common ones.
NUMBERS = {
    "load": ("vlowpu", "cvrwatts", "cvrvars"),
    "generator": ("balanced",),
    "storage": ("balanced", "limitcurrent"),
    "pvsystem": (
        "balanced",
        "limitcurrent",
        "kva",
        "pmpp",
        "irradiance",
        "kvarmax",
        "kvarmaxabs",
        "%pmpp",
        "%cutin",
        "%cutout",
        "%pminnovars",
        "%pminkvarmax",
    ),
}
VARIABLE_LOAD, FIXED_LOAD = 0, 1


def passive(dss: Any, name: str) -> Passive:
    common, kind = _terminals(dss, name), name.partition(".")[0].lower()
    siemens, amps = dss.CktElement.YPrim(), dss.CktElement.NormalAmps()
    delta, lossy = [], kind != "vsource"
    if kind in ("transformer", "autotrans"):
        windings = dss.Properties.Value("conns").strip("[] ,").split(",")
        delta = [winding.strip() == "delta" for winding in windings]
    if kind == "autotrans":
        siemens = _with_series_winding_joined(siemens, common["nodes"], common["phases"])
    elif kind in ("reactor", "capacitor"):
        dss.PDElements.Name(name)
        lossy, amps = not dss.PDElements.IsShunt(), 0.0
    length = float(dss.Properties.Value("length")) if kind == "line" else 0.0
    return Passive(**common, siemens=siemens, lossy=lossy, amps=amps, delta=delta, length=length)


def converter(dss: Any, name: str, as_admittance: bool) -> Converter:
    common, value = _terminals(dss, name), dss.Properties.Value
    kind, _, own_name = name.lower().partition(".")
    element = Converter(
        **common,
        delta=value("conn") == "delta",
        kv=float(value("kv")),
        model=int(value("model")),
        v_min_pu=float(value("vminpu")),
        v_max_pu=float(value("vmaxpu")),
        drawn_amps=dss.CktElement.Currents(),
        numbers={key: _number(value(key)) for key in NUMBERS[kind]},
        as_admittance=as_admittance,
    )
    if kind == "pvsystem" and (curve := value("effcurve")):
        dss.XYCurves.Name(curve)
        element.efficiency = list(dss.XYCurves.XArray()), list(dss.XYCurves.YArray())
    if kind == "load":
        loads, solution = dss.Loads, dss.Solution
        loads.Name(own_name)
        factor = solution.LoadMult() if loads.Status() == VARIABLE_LOAD else 1.0
        element.own_growth = bool(solution.Year() and loads.Growth())
        if (year := solution.Year()) and not element.own_growth:
            factor *= (1.0 + solution.PctGrowth() / 100.0) ** (year - 1)
        element.p_kw = factor * loads.kW()
        fixed_kvar = element.model in FIXED_KVAR_MODELS and not as_admittance
        element.q_kvar = loads.kvar() * (1.0 if fixed_kvar else factor)
        element.numbers["kvar_below_vlow"] = factor if fixed_kvar else 1.0
        element.numbers |= {"kw": loads.kW(), "kvar": loads.kvar()}
        element.numbers["fixed"] = float(loads.Status() == FIXED_LOAD)
        element.zipv = list(loads.ZipV())
    return element


def drawn_kva(dss: Any, name: str) -> complex:
    """What an element draws. Its own `Powers` are tripled in a positive-sequence circuit."""
    dss.Circuit.SetActiveElement(name)
    volts, amps = phasors(dss.CktElement.Voltages()), phasors(dss.CktElement.Currents())
    return complex(np.vdot(amps, volts)) / 1000.0


def closed(dss: Any) -> list[list[bool]]:
    """For each conductor of each terminal of the active element."""
    element = dss.CktElement
    conductors = range(1, element.NumConductors() + 1)
    return [
        [not element.IsOpen(terminal, each) for each in conductors]
        if element.IsOpen(terminal, 0)
        else [True] * len(conductors)
        for terminal in range(1, element.NumTerminals() + 1)
    ]


def _terminals(dss: Any, name: str) -> dict[str, Any]:
    dss.Circuit.SetActiveElement(name)
    element = dss.CktElement
    order, count = element.NodeOrder(), element.NumConductors()
    return {
        "name": name,
        "buses": [bus.partition(".")[0].lower() for bus in element.BusNames()],
        "nodes": [order[start : start + count] for start in range(0, len(order), count)],
        "phases": element.NumPhases(),
        "closed": closed(dss),
    }


def _with_series_winding_joined(
    siemens: Complexes, nodes: list[list[int]], phases: int
) -> Complexes:
    """The far ends of the first winding lie on the second terminal's bus, so they move there."""
    size = sum(map(len, nodes))
    joined = np.eye(size)
    joined[phases : 2 * phases] = joined[2 * phases : 3 * phases]
    nodes[0][phases:] = [0] * phases
    y = joined.T @ phasors(siemens).reshape(size, size) @ joined
    return list(map(float, y.view(float).ravel()))


def _number(text: str) -> float:
    return float({"Yes": "1", "No": "0"}.get(text, text))
