"""Commands that keep what a circuit's controls have set. Runs in the child process."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from scenarios.errors import some_of
from scenarios.formats.opendss import elements
from scenarios.formats.opendss.records import Mover, Relay, quoted
from scenarios.formats.opendss.script import Script

# The enabled elements of each class.
Names = Mapping[str, list[str]]

LEAST_ITERATIONS = 200
OF_SWITCHES = ("fuse", "relay", "recloser", "swtcontrol")
OF_NETWORK = ("regcontrol", "capcontrol", *OF_SWITCHES)
OF_INVERTERS = ("invcontrol", "expcontrol")
OF_DISPATCH = ("storagecontroller", "gendispatcher")
FROZEN = (*OF_NETWORK, *OF_DISPATCH)
IDLE_CURVE = "varmesh_idle"


def named(names: Names, kinds: Collection[str]) -> list[str]:
    """The enabled elements of these classes."""
    return [name for kind in names if kind in kinds for name in names[kind]]


def movers(dss: Any, names: Names) -> list[Mover]:
    """The regulators and the capacitor banks that have a control."""
    found = []
    for name in named(names, ("regcontrol", "capcontrol")):
        dss.Circuit.SetActiveElement(name)
        if name.lower().startswith("capcontrol."):
            found.append(Mover("capacitor", f"Capacitor.{dss.Properties.Value('capacitor')}", name))
            continue
        own_name = dss.Properties.Value("transformer")
        is_plain = dss.Circuit.SetActiveElement(f"Transformer.{own_name}") >= 0
        element = f"{'Transformer' if is_plain else 'AutoTrans'}.{own_name}"
        found.append(Mover("tap", element, name, _relay(dss, name, element)))
    return found


def _relay(dss: Any, control: str, element: str) -> Relay | None:
    """None for a regulator that looks at another bus, several phases or two directions."""
    dss.Circuit.SetActiveElement(control)
    value, own = dss.Properties.Value, dss.RegControls
    if value("bus") or not value("ptphase").isdecimal() or value("reversible") == "Yes":
        return None
    phase = int(value("ptphase"))
    own.Name(control.partition(".")[2])
    winding, amps, volts, band = (
        own.Winding(),
        own.CTPrimary(),
        own.ForwardVreg(),
        own.ForwardBand(),
    )
    settings = own.PTRatio(), (own.ForwardR() / amps, own.ForwardX() / amps)
    dss.Circuit.SetActiveElement(element)
    bus = dss.CktElement.BusNames()[winding - 1].partition(".")[0].lower()
    node = dss.CktElement.NodeOrder()[(winding - 1) * dss.CktElement.NumConductors() + phase - 1]
    return Relay(bus, node, *settings, (volts - band / 2.0, volts + band / 2.0))


def position(dss: Any, mover: Mover) -> int:
    """A regulator's tap from neutral, or the steps of a bank that are in service."""
    if mover.kind == "tap":
        dss.RegControls.Name(mover.control.partition(".")[2])
        return int(dss.RegControls.TapNumber())
    dss.Capacitors.Name(mover.element.partition(".")[2])
    return 0 if dss.CktElement.IsOpen(1, 0) else int(np.count_nonzero(dss.Capacitors.States()))


def holding(dss: Any, script: Script, names: Names) -> list[str]:
    """The commands that put each controlled tap, capacitor and switch where it is now."""
    commands = []
    for name in named(names, OF_NETWORK):
        dss.Circuit.SetActiveElement(name)
        kind, value = name.partition(".")[0].lower(), dss.Properties.Value
        if kind == "regcontrol":
            winding, transformer = value("tapwinding"), value("transformer")
            if dss.Circuit.SetActiveElement(target := f"Transformer.{transformer}") < 0:
                dss.Circuit.SetActiveElement(target := f"AutoTrans.{transformer}")
            script.command(f"edit {quoted(target)} wdg={winding}")
            commands.append(f"edit {quoted(target)} wdg={winding} tap={value('tap')}")
            continue
        target = f"Capacitor.{value('capacitor')}" if kind == "capcontrol" else value("switchedobj")
        if dss.Circuit.SetActiveElement(target) < 0:
            continue
        if kind == "capcontrol":
            commands.append(f"edit {quoted(target)} states={value('states')}")
        for terminal, conductors in enumerate(elements.closed(dss), start=1):
            for conductor, closed in enumerate(conductors[: dss.CktElement.NumPhases()], start=1):
                verb = "close" if closed else "open"
                commands.append(f"{verb} {quoted(target)} {terminal} {conductor}")
    return commands


def dispatch(dss: Any, names: Names) -> list[str]:
    """The commands that give storage and generators the powers that a control has set."""
    commands, value = [], dss.Properties.Value
    if named(names, ("storagecontroller", "invcontrol")):
        for name in names.get("storage", []):
            dss.Circuit.SetActiveElement(name)
            state = value("state").lower()
            power = "state=idling" if state == "idling" else f"kw={value('kw')}"
            commands.append(f"edit {quoted(name)} dispmode=external {power} kvar={value('kvar')}")
    if "gendispatcher" in names:
        for name in names.get("generator", []):
            dss.Circuit.SetActiveElement(name)
            commands.append(f"edit {quoted(name)} kw={value('kw')} kvar={value('kvar')}")
    return commands


def releasing_inverters(dss: Any, names: Names) -> list[str]:
    """The commands that free the inverters from their controls, once the others are disabled."""
    commands, value = [], dss.Properties.Value
    # A limit that Volt-Watt has set outlasts its control. Only a step of Volt-VAr lifts it.
    for name in names.get("invcontrol", []):
        dss.Circuit.SetActiveElement(name)
        if "vv_vw" in value("combimode").lower() or "voltwatt" in value("mode").lower():
            commands.append(f"edit {quoted(name)} enabled=yes mode=voltvar vvc_curve1={IDLE_CURVE}")
    disabling = [f"edit {quoted(name)} enabled=no" for name in named(names, OF_INVERTERS)]
    if commands:
        curve = f"new XYCurve.{IDLE_CURVE} npts=2 xarray=[0 9] yarray=[0 0]"
        solve = f"solve controlmode=static maxcontroliter={LEAST_ITERATIONS}"
        commands = [*disabling, curve, *commands, solve]
    commands += disabling
    # ExpControl makes room for its kvar by lowering %Pmpp.
    for name in names.get("pvsystem", []) if "expcontrol" in names else []:
        dss.Circuit.SetActiveElement(name)
        commands.append(f"edit {quoted(name)} %pmpp={value('%pmpp')}")
    return commands


def frozen_notes(names: Names, controls_act: bool, as_given: bool) -> Iterator[str]:
    if not controls_act:
        if idle := named(names, (*FROZEN, *OF_INVERTERS)):
            yield f"The script sets ControlMode=Off, so these do not act: {some_of(idle)}."
        return
    inverters = "under their own controls" if as_given else "at zero kvar"
    if named(names, OF_NETWORK):
        yield (
            "Taps, capacitors and switches are frozen where their controls settled "
            f"with the inverters {inverters}."
        )
    if dispatching := named(names, OF_DISPATCH):
        yield f"Storage and generators keep the powers that {some_of(dispatching)} settled on."
