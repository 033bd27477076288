"""What the tests against pandapower share."""

import copy
import functools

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


def assert_agrees_with_runpp(net):
    feeder = varmesh.load(net)
    flow = varmesh.flow(feeder)
    assert_runpp_gives(net, feeder, flow.v_pu, flow.loss_kw)
    return feeder
