"""What a reader of a net should be told: all that is left out, held fixed or approximated."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from scenarios.errors import counted, some_of
from scenarios.formats.pandapower.tables import flow_option, given, in_service, records
from scenarios.formats.pandapower.time_series import shapes_of, unloaded_controllers


def net_notes(net: Any) -> Iterator[str]:
    if len(idle := net.bus.index.difference(in_service(net, "bus").index)):
        yield (
            f"Left out, with all that stands on them: {counted(len(idle), 'bus')} out of service "
            f"({some_of(map(str, idle), 20)})."
        )
    if count := len(in_service(net, "storage")):
        yield f"Held at the given power: {counted(count, 'storage unit')}."
    if count := len(in_service(net, "controller")) + unloaded_controllers(net):
        yield f"Not run: {counted(count, 'controller')}. Taps and setpoints stay as given."
    with suppress(Exception):  # as in `over_time`
        if shapes_of(net):
            yield "The net's time series are not used; --at and track --day use them."
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if count := len(in_service(net, table)):
            yield f"Summed over the phases and held fixed, as in runpp: {counted(count, table)}."
    curves = in_service(net, "sgen").get("reactive_capability_curve")
    if curves is not None and (count := int(curves.isin([True]).sum())):
        yield (
            f"The reactive capability curves of {counted(count, 'generator')} "
            + (
                "give their limits at the given real power."
                if "q_capability_characteristic" in net
                else "are not used, as in runpp: the net has no q_capability_characteristic."
            )
        )
    if idle := [str(i) for i, trafo in records(in_service(net, "trafo")) if _has_idle_tap(trafo)]:
        yield (
            f"As in runpp, the tap position of trafo {some_of(idle)} is ignored, since it has no "
            "tap_changer_type."
        )
    if flow_option(net, "trafo_loading", "current") != "current":
        yield "The loading of a transformer is that of its current, whatever trafo_loading says."
    if flow_option(net, "voltage_depend_loads", True):
        yield from _load_notes(net)


def _has_idle_tap(trafo: dict[str, Any]) -> bool:
    return trafo.get("tap_dependency_table") is not True and any(
        given(trafo, f"{tap}_pos") not in (None, given(trafo, f"{tap}_neutral") or 0.0)
        and f"{tap}_changer_type" in trafo
        and str(trafo[f"{tap}_changer_type"]) not in ("Ratio", "Symmetrical", "Ideal")
        for tap in ("tap", "tap2")
    )


def _load_notes(net: Any) -> Iterator[str]:
    loads = in_service(net, "load")
    of_current, dependent = (
        loads[(loads.filter(regex=pattern).fillna(0.0) != 0.0).any(axis=1)]
        for pattern in ("^const_i_", "^const_[zi]_")
    )
    if count := len(of_current):
        yield (
            f"The constant-current share of {counted(count, 'load')} is taken as half constant "
            "impedance and half constant power."
        )
    if shared := sorted(set(dependent["bus"]) & set(in_service(net, "sgen")["bus"])):
        yield (
            f"The sgens at bus {some_of(map(str, shared))} give constant power. runpp lets them "
            "depend on the voltage as the loads there do, and so will differ."
        )
