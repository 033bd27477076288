"""Setpoints written back into a pandapower net."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.formats.grids.network import Generator
from scenarios.formats.grids.radial import to_feeder
from scenarios.formats.grids.shares import share_setpoints
from scenarios.formats.pandapower import sgens
from scenarios.formats.pandapower.checks import MODELLED
from scenarios.formats.pandapower.moments import NetOverTime
from scenarios.formats.pandapower.net import open_branches, read_net
from scenarios.formats.pandapower.steppers import write_positions
from scenarios.formats.pandapower.tables import import_pandapower, is_net
from scenarios.formats.pandapower.time_series import controllers
from scenarios.shapes import seconds_of_hour

ADDED_NAME = "varmesh assumed PV"


def apply_setpoints(
    net: Any,
    q_kvar_by_bus_name: Mapping[str, float],
    feeder: Feeder | None = None,
    p_kw_by_bus_name: Mapping[str, float] | None = None,
    positions: Mapping[str, int] | None = None,
) -> None:
    """Set the sgens' `q_mvar`, so that `runpp` gives the voltages and loss of the run.

    A bus's setpoint is shared among its sgens by their headroom. If the run assumed inverters or
    ratings or opened loops, pass its `feeder`: the assumed inverters then become new sgens, and
    the loops are opened. If it curtailed, pass the real powers too, which set `p_mw`.
    A feeder that was loaded `at` an hour makes the net that moment, without its time series.
    If it set taps or capacitors, pass the result's `positions`.
    """
    if not is_net(net):
        raise InputError(f"setpoints go into a pandapower net, not a {type(net).__name__}")
    if feeder and feeder.reading.at and feeder.net is not None:
        _move_to_hour(net, feeder, feeder.reading.at)
    network = read_net(net)
    pandapower = import_pandapower(network.source)
    q_kvar_by_bus, p_kw_by_bus = (
        {str(name): power for name, power in powers.items()}
        for powers in (q_kvar_by_bus_name, {} if p_kw_by_bus_name is None else p_kw_by_bus_name)
    )
    shares = share_setpoints(network, q_kvar_by_bus, p_kw_by_bus, feeder)

    open_branches(net, shares.opened)
    write_positions(net, positions or {})
    _set_real_powers(net, shares.p_kw)
    _set_reactive_powers(pandapower, net, shares.q_kvar)
    if shares.added:
        _add_inverters(pandapower, net, shares.added)


def _move_to_hour(net: Any, feeder: Feeder, hour: str) -> None:
    reading, time_s = replace(feeder.reading, at=None), seconds_of_hour(hour)
    moment = NetOverTime(
        replace(to_feeder(read_net(feeder.net), reading), net=feeder.net), [time_s]
    )
    for table in MODELLED:
        net[table] = moment.net[table]
    net.pop("profiles", None)
    net["controller"] = net.controller.drop(
        [each.index for each in controllers(net, "ConstControl")]
    )


def _set_real_powers(net: Any, p_kw_by_index: Mapping[int, float]) -> None:
    net.sgen["p_mw"] = net.sgen["p_mw"].astype(float)
    for index, p_kw in p_kw_by_index.items():
        p_mw = net.sgen.at[index, "p_mw"] = p_kw / 1000.0 / net.sgen.at[index, "scaling"]
        # `enforce_p_lims` would undo the curtailment.
        if "min_p_mw" in net.sgen and (net.sgen.at[index, "min_p_mw"] or 0.0) > p_mw:
            net.sgen.at[index, "min_p_mw"] = p_mw


def _set_reactive_powers(pandapower: Any, net: Any, q_kvar_by_index: Mapping[int, float]) -> None:
    carrier_of, limits_mvar = sgens.carriers(net), sgens.reactive_limits_mvar(net)
    net.sgen["q_mvar"] = net.sgen["q_mvar"].astype(float)
    uncarried = {}
    for index, q_kvar in q_kvar_by_index.items():
        scaling = net.sgen.at[index, "scaling"]
        wanted_mvar = q_kvar / 1000.0 / scaling if scaling else net.sgen.at[index, "q_mvar"]
        q_mvar = net.sgen.at[index, "q_mvar"] = sgens.clipped(wanted_mvar, limits_mvar[index])
        rest_mvar = q_kvar / 1000.0 - q_mvar * scaling
        if index in carrier_of:
            net.sgen.at[carrier_of[index], "q_mvar"] = rest_mvar
            net.sgen.at[carrier_of[index], "scaling"] = 1.0
        elif abs(rest_mvar) > 1e-12:
            uncarried[index] = rest_mvar
    if uncarried:
        pandapower.create_sgens(
            net,
            buses=net.sgen.loc[list(uncarried), "bus"].tolist(),
            p_mw=0.0,
            q_mvar=list(uncarried.values()),
            name=[f"{sgens.CARRIER_NAME}{index}" for index in uncarried],
        )


def _add_inverters(pandapower: Any, net: Any, added: Sequence[Generator]) -> None:
    pandapower.create_sgens(
        net,
        buses=[int(each.bus) for each in added],
        p_mw=[each.p_kw / 1000.0 for each in added],
        q_mvar=[each.q_kvar / 1000.0 for each in added],
        sn_mva=[(each.rating_kva or 0.0) / 1000.0 for each in added],
        name=ADDED_NAME,
        **({"controllable": True} if sgens.marked_controllable(net) else {}),
    )
