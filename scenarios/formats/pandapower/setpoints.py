"""Setpoints written back into a pandapower net."""

from collections.abc import Mapping
from typing import Any

from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.formats.grids.inverters import share_setpoints
from scenarios.formats.pandapower.net import (
    CARRIER_NAME,
    carriers,
    import_pandapower,
    is_net,
    read_net,
)

ADDED_NAME = "varmesh assumed PV"


def apply_setpoints(
    net: Any, q_kvar_by_bus_name: Mapping[str, float], feeder: Feeder | None = None
) -> None:
    """Set the sgens' `q_mvar`, so that `runpp` gives the voltages and loss of the run.

    A bus's setpoint is shared among its sgens by their headroom. If the run assumed inverters or
    ratings, pass its `feeder`: the assumed inverters then become new sgens.
    """
    if not is_net(net):
        raise InputError(f"setpoints go into a pandapower net, not a {type(net).__name__}")
    network = read_net(net)
    pandapower = import_pandapower(network.source)
    q_kvar_by_bus = {str(name): q_kvar for name, q_kvar in q_kvar_by_bus_name.items()}
    shares = share_setpoints(network, q_kvar_by_bus, feeder)

    carrier_of = carriers(net)
    net.sgen["q_mvar"] = net.sgen["q_mvar"].astype(float)
    uncarried = {}
    for index, q_kvar in shares.q_kvar.items():
        scaling = net.sgen.at[index, "scaling"]
        if scaling:
            net.sgen.at[index, "q_mvar"] = q_kvar / 1000.0 / scaling
        if index in carrier_of:
            net.sgen.at[carrier_of[index], "q_mvar"] = 0.0 if scaling else q_kvar / 1000.0
            net.sgen.at[carrier_of[index], "scaling"] = 1.0
        elif q_kvar and not scaling:
            uncarried[index] = q_kvar / 1000.0
    if uncarried:
        pandapower.create_sgens(
            net,
            buses=net.sgen.loc[list(uncarried), "bus"].tolist(),
            p_mw=0.0,
            q_mvar=list(uncarried.values()),
            name=[f"{CARRIER_NAME}{index}" for index in uncarried],
        )
    if shares.added:
        pandapower.create_sgens(
            net,
            buses=[int(bus.name) for bus, _ in shares.added],
            p_mw=[bus.p_pv_kw / 1000.0 for bus, _ in shares.added],
            q_mvar=[q_kvar / 1000.0 for _, q_kvar in shares.added],
            sn_mva=[bus.s_inverter_kva / 1000.0 for bus, _ in shares.added],
            name=ADDED_NAME,
        )
