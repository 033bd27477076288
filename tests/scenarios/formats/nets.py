"""What the tests against pandapower share."""

import copy
import functools
from itertools import permutations

import numpy as np
import pandapower as pp
import pytest

import varmesh


@functools.cache
def _built(builder):
    return builder()


def copy_of(builder):
    return copy.deepcopy(_built(builder))


def assert_runpp_gives(net, feeder, v_pu, loss_kw):
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    live = net.res_bus.vm_pu.dropna()
    losses = (net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "impedance"))
    switch_loss_mw = (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.z_ohm > 0].sum()
    assert [bus.name for bus in feeder.buses] == [str(index) for index in live.index]
    np.testing.assert_allclose(v_pu, live, atol=1e-8, rtol=0)
    assert loss_kw == pytest.approx(1000.0 * (sum(losses) + switch_loss_mw), rel=1e-6)


def assert_same_loadings(net, feeder, flow):
    """Each line of the feeder is as loaded as the worst of the branches that it stands for."""

    def site(name):
        bus = feeder.buses[feeder.ids[name]]
        return bus.parent if bus.parent and not (bus.r_ohm or bus.x_ohm) else name

    expected = np.full(len(feeder), np.nan)
    for table, ends in ("line", ["from_bus", "to_bus"]), ("trafo", ["hv_bus", "lv_bus"]):
        opened = net.switch.query(f"et == '{table[0]}' and not closed").element
        closed = net[table][net[table].in_service].drop(opened, errors="ignore")
        for index, *pair in closed[ends].astype(str).itertuples():
            if set(pair) <= feeder.ids.keys() and closed.get("max_i_ka", {}).get(index, 0) < 9999:
                for near, far in permutations(map(site, pair)):
                    if feeder.buses[i := feeder.ids[far]].parent == near:
                        loading = net[f"res_{table}"].loading_percent[index]
                        expected[i] = np.fmax(expected[i], loading)
    found = np.nan if flow.loading_percent is None else flow.loading_percent
    np.testing.assert_allclose(found, expected, atol=1e-5, rtol=1e-7)


def assert_agrees_with_runpp(net):
    feeder = varmesh.load(net)
    flow = varmesh.flow(feeder)
    assert_runpp_gives(net, feeder, flow.v_pu, flow.loss_kw)
    assert_same_loadings(net, feeder, flow)
    return feeder
