"""Whatever a feeder allows, its net can do: within every limit, and with the same power flow."""

import math
import random

import pandapower as pp
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import varmesh
from scenarios.powerflow import exact_flow
from tests.scenarios.formats.nets import assert_runpp_gives, assert_same_loadings, copy_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def substation():
    net = pp.create_empty_network()
    pp.create_buses(net, 6, [110.0, *[20.0] * 5])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    return net


def random_net(rng):
    def draw(count, *choices):
        return [rng.choice(choices) for _ in range(count)]

    net = copy_of(substation)
    net.trafo["tap_pos"] = rng.randint(-2, 2)
    parents = [rng.randrange(1, bus) for bus in range(2, 6)]
    pp.create_lines(net, parents, range(2, 6), draw(4, 1.0, 6.0), "NA2XS2Y 1x95 RM/25 12/20 kV")
    net.line = net.line.assign(df=draw(4, 1.0, 0.7), parallel=draw(4, 1, 2))
    net.line["in_service"] = [True, *draw(3, *[True] * 7, False)]
    pp.create_loads(net, range(2, 6), draw(4, 0.2, 1.0), draw(4, -0.6, 0.1, 0.6))
    pp.create_sgens(net, draw(6, 1, 2, 3, 4, 5), draw(6, 0.0, 0.3, 0.5, 0.5))
    net.sgen = net.sgen.assign(
        q_mvar=draw(6, 0.0, 0.0, 0.05),
        sn_mva=draw(6, math.nan, 0.5, 0.6, 1.0),
        scaling=draw(6, 0.0, 0.4, 1.0, 1.0, 1.1),
        min_q_mvar=draw(6, math.nan, -0.4, -0.1, 0.0),
        max_q_mvar=draw(6, math.nan, 0.4, 0.2, 0.0),
        in_service=draw(6, True, True, True, False),
        controllable=draw(6, False, rng.random() < 0.4),
    )
    pp.set_user_pf_options(net, enforce_q_lims=rng.random() < 0.5)
    return net


def solved(feeder, rng):
    result = varmesh.run(
        feeder, algorithm="sweep", model="distflow", engine="sim", v_min=0.9, v_max=1.1
    )
    assert result.verified
    return result.setpoints_kvar, None, [bus.v_pu for bus in result.buses]


def curtailed_to_an_extreme(feeder, rng):
    p_kw, q_kvar = {}, {}
    for bus in feeder.local_data:
        p_kw[bus.name] = bus.p_pv_kw * rng.choice((0.0, 0.6, 1.0))
        headroom_kvar = math.sqrt(bus.rating_kva**2 - p_kw[bus.name] ** 2)
        q_kvar[bus.name] = rng.choice(bus._replace(headroom_kvar=headroom_kvar).q_range_kvar)
    return q_kvar, p_kw, exact_flow(feeder, [*q_kvar.values()], [*p_kw.values()]).v_pu


def assert_written_back_within_limits(seed, choose):
    rng = random.Random(seed)
    net = random_net(rng)
    before = net.sgen.copy()
    factor = rng.choice((None, None, 1.2))
    feeder = varmesh.load(net, rating_factor=factor, pv_share=rng.choice((None, 1.0)))
    q_kvar, p_kw, v_pu = choose(feeder, rng)
    varmesh.apply_setpoints(net, q_kvar, feeder, p_kw)
    flow = exact_flow(feeder, [*q_kvar.values()], p_kw and [*p_kw.values()])
    assert_runpp_gives(net, feeder, v_pu, flow.loss_kw)
    assert_same_loadings(net, feeder, flow)

    for index, old in before.iterrows():
        new = net.sgen.loc[index]
        parts = (net.sgen.index == index) | (net.sgen.name == f"varmesh setpoint of sgen {index}")
        p_mw, q_mvar = net.res_sgen[parts][["p_mw", "q_mvar"]].sum()
        if not old.in_service or (before.controllable.any() and not old.controllable):
            assert (new.p_mw, new.q_mvar) == (old.p_mw, old.q_mvar)
            continue
        assert 0.0 <= new.p_mw <= old.p_mw
        # A generator that nothing rates keeps what it was given, even beyond its limits.
        if (new.q_mvar, parts.sum()) != (old.q_mvar, 1):
            for q in q_mvar, new.q_mvar:
                assert not q < old.min_q_mvar - 1e-9
                assert not q > old.max_q_mvar + 1e-9
            assumed_mva = old.p_mw * max(old.scaling, 1.0) * (factor or 0.0)
            rating_mva = max(old.sn_mva, assumed_mva, old.p_mw * old.scaling)
            assert not math.hypot(p_mw, q_mvar) > rating_mva + 1e-9


CHOICES = pytest.mark.parametrize("choose", [solved, curtailed_to_an_extreme])


@CHOICES
@given(seed=st.integers(0, 10**6))
@settings(derandomize=True, deadline=None, phases=[Phase.generate], max_examples=3)
def test_setpoints_are_written_back_within_every_limit(seed, choose):
    assert_written_back_within_limits(seed, choose)


@pytest.mark.slow
@CHOICES
@given(seed=st.integers(0, 10**6))
@settings(derandomize=True, deadline=None, phases=[Phase.generate], max_examples=50)
def test_on_many_more_nets(seed, choose):
    assert_written_back_within_limits(seed, choose)
