import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.local import NO_PARENT
from scenarios.errors import VoltageCollapseError
from scenarios.feeder import Bus, Feeder
from scenarios.models import flow_at
from scenarios.powerflow import exact_flow, linear_flow
from scenarios.sources import load_feeder
from tests.support import DATA

EXPECTED = json.loads((DATA / "expected.json").read_text())


@st.composite
def forests(draw):
    """Shuffled rows with several substations, taps, shunts and voltage levels, and setpoints."""
    count = draw(st.integers(3, 12))
    buses = [Bus("0", v_nom_kv=20.0, v_set_pu=1.02), Bus("1", v_nom_kv=10.0, v_set_pu=0.99)]
    power = st.floats(-200.0, 200.0)
    for bus_id in range(2, count):
        buses.append(
            Bus(
                name=str(bus_id),
                parent=str(draw(st.integers(0, bus_id - 1))),
                r_ohm=draw(st.floats(0.0, 1.0)),
                x_ohm=draw(st.floats(-0.2, 1.0)),
                p_load_kw=draw(power),
                q_load_kvar=draw(power),
                v_nom_kv=draw(st.sampled_from([None, 10.0, 20.0])),
                tap=draw(st.floats(0.97, 1.03)),
                p_shunt_kw=draw(power),
                q_shunt_kvar=draw(power),
                p_no_load_kw=draw(st.floats(0.0, 5.0)),
            )
        )
    return Feeder(tuple(draw(st.permutations(buses)))), [draw(power) for _ in buses]


def assert_equations_hold(feeder, q_kvar, flow, exact):
    loss_kw = 0.0
    for i, bus in enumerate(feeder.local_data):
        v_sq, p, q, parent = flow.v_pu[i] ** 2, flow.p_kw[i], flow.q_kvar[i], feeder.parent_ids[i]
        r, x = bus.r_pu_per_kw, bus.x_pu_per_kvar
        v_sent = bus.v_set_pu**2 if parent == NO_PARENT else bus.ratio_sq * flow.v_pu[parent] ** 2
        current_sq, v_shunt = ((p * p + q * q) / v_sent, v_sq) if exact else (0.0, 1.0)
        children = list(feeder.child_ids[i])
        p_own = bus.p_net_kw + (bus.p_shunt_kw + bus.p_no_load_kw) * v_shunt
        q_own = bus.q_load_kvar - q_kvar[i] + bus.q_shunt_kvar * v_shunt
        drop = 2 * (r * p + x * q) - (r * r + x * x) * current_sq
        assert v_sq == pytest.approx(v_sent - drop, abs=1e-10)
        assert p == pytest.approx(r * current_sq + p_own + flow.p_kw[children].sum(), abs=1e-7)
        assert q == pytest.approx(x * current_sq + q_own + flow.q_kvar[children].sum(), abs=1e-7)
        loss_kw += r * (current_sq if exact else p * p + q * q) + bus.p_no_load_kw * v_shunt
    assert flow.loss_kw == pytest.approx(loss_kw, abs=1e-7)


def with_load_times(feeder, factor):
    return feeder.with_buses(
        replace(bus, p_load_kw=factor * bus.p_load_kw, q_load_kvar=factor * bus.q_load_kvar)
        for bus in feeder.buses
    )


@pytest.mark.parametrize("name", [name for name in EXPECTED if "no_control" in EXPECTED[name]])
def test_reference_feeders_match_pandapower(name):
    feeder = load_feeder(DATA / f"{name}.csv")
    flow = exact_flow(feeder, np.zeros(len(feeder)))
    for key, value in EXPECTED[name]["no_control"].items():
        assert getattr(flow, key) == pytest.approx(value, abs=2e-6)


@given(forests())
@settings(derandomize=True, deadline=None, max_examples=40)
def test_both_models_satisfy_their_equations(case):
    feeder, q_kvar = case
    assert_equations_hold(feeder, q_kvar, exact_flow(feeder, q_kvar), exact=True)
    assert_equations_hold(feeder, q_kvar, linear_flow(feeder, q_kvar), exact=False)


@pytest.mark.parametrize("share_of_nose", [0.0, 0.5, 0.99, 0.999999])
def test_one_line_follows_the_upper_branch_to_the_nose(share_of_nose):
    feeder = Feeder((Bus("a", v_nom_kv=1.0), Bus("b", "a", 1.0, 0.0, 250.0 * share_of_nose)))
    v_pu = (1.0 + math.sqrt(1.0 - share_of_nose)) / 2.0
    assert exact_flow(feeder, [0.0, 0.0]).v_min_pu == pytest.approx(v_pu, abs=1e-10)


def test_a_tree_with_taps_and_shunts_is_solved_up_to_its_nose():
    feeder = load_feeder(DATA / "baran-wu-33.csv")
    feeder = feeder.with_buses(
        replace(bus, tap=0.999, q_shunt_kvar=-20.0, p_no_load_kw=3.0) if bus.parent else bus
        for bus in feeder.buses
    )
    idle = [0.0] * len(feeder)
    solved, collapsed = 1.0, 10.0
    while collapsed - solved > 1e-8:
        middle = (solved + collapsed) / 2.0
        if flow_at(with_load_times(feeder, middle), feeder.idle):
            solved = middle
        else:
            collapsed = middle
    flows = [exact_flow(with_load_times(feeder, solved - gap), idle) for gap in (0.0, 1e-6)]
    assert_equations_hold(with_load_times(feeder, solved), idle, flows[0], exact=True)
    # Only at the nose does the voltage fall so steeply with load.
    assert (flows[1].v_min_pu - flows[0].v_min_pu) / 1e-6 > 50.0


def test_collapse_names_the_weakest_bus():
    feeder = with_load_times(load_feeder(DATA / "baran-wu-33.csv"), 5.0)
    with pytest.raises(VoltageCollapseError, match=r"voltage collapse.*bus '17'"):
        exact_flow(feeder, [0.0] * 33)
    assert flow_at(feeder, feeder.idle) is None


def test_a_very_deep_chain_needs_no_recursion():
    count = 20_000
    chain = (Bus(str(i), str(i - 1), 1e-3, 0.0, 100.0 * (i == count)) for i in range(1, count + 1))
    flow = exact_flow(Feeder((Bus("0", v_nom_kv=10.0), *chain)), np.zeros(count + 1))
    assert flow.v_min_pu == pytest.approx((1.0 + math.sqrt(1.0 - 4 * 0.02)) / 2.0, abs=1e-10)


def test_loading_is_current_against_the_rating_and_follows_curtailment():
    rated = Bus("rated", "root", 4.0, 3.0, p_pv_kw=900.0, s_inverter_kva=1e3, s_max_kva=500.0)
    feeder = Feeder((rated, Bus("root", v_nom_kv=10.0), Bus("unrated", "root", 1.0, 1.0)))
    flow = exact_flow(feeder, [300.0, 0.0, 0.0], p_kw=[400.0, 0.0, 0.0])
    assert flow.max_loading_percent == pytest.approx(100.0 / flow.v_pu[0])
    assert np.isnan(flow.loading_percent).tolist() == [False, True, True]
    assert exact_flow(feeder.with_buses(feeder.buses[1:]), [0.0, 0.0]).loading_percent is None
