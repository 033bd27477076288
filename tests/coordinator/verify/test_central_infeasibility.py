import itertools

import numpy as np
import pytest

from coordinator.verify.infeasibility import explain_infeasibility
from coordinator.verify.solve import solve_central
from tests.coordinator.verify.feeders import FLOWS, MODELS, chain, changed, odd_tree, reference

every_model = pytest.mark.parametrize("model", MODELS)


@every_model
def test_the_buses_out_of_reach_are_named_worst_first(model):
    feeder = reference("infeasible")
    best_pu = FLOWS[model](feeder, [bus.headroom_kvar for bus in feeder.local_data]).v_pu
    why = explain_infeasibility(feeder, model)
    assert not why.conflicting
    assert {bus.bus: bus.best_v_pu for bus in why.buses} == pytest.approx(
        {bus.name: v for bus, v in zip(feeder.buses, best_pu, strict=True) if v < 0.95}
    )
    assert (why.buses[0].side, why.buses[0].limit_pu) == ("lower", 0.95)
    assert f"{why.buses[0].bus!r} can reach at most {best_pu.min():.4f} pu" in why.message


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("limits", [(1.3, 1.4), (0.6, 0.7)])
def test_the_reach_is_that_of_the_best_corner(limits, seed):
    feeder = changed(odd_tree(7, seed, "negative_x"), v_min_pu=limits[0], v_max_pu=limits[1])
    feeder = changed(feeder, tap=1.005)
    corners = itertools.product(*({-b.headroom_kvar, b.headroom_kvar} for b in feeder.local_data))
    voltages = np.array([FLOWS["lindistflow"](feeder, q_kvar).v_pu for q_kvar in corners])
    best_pu = voltages.max(0) if limits[0] > 1.0 else voltages.min(0)
    found = {bus.bus: bus.best_v_pu for bus in explain_infeasibility(feeder).buses}
    assert found == pytest.approx({str(i): best_pu[i] for i in range(1, 7)})


def test_the_exact_reach_can_lie_inside_the_inverters_range():
    feeder = chain({"x_ohm": 0.05, "p_load_kw": 70.0, "s_inverter_kva": 150.0})
    highest = max(FLOWS["distflow"](feeder, [0, q]).v_pu[1] for q in np.linspace(0, 150, 301))
    (bus,) = explain_infeasibility(feeder, "distflow").buses
    assert bus.best_v_pu == pytest.approx(highest, abs=1e-6)


@every_model
def test_limits_that_conflict_are_named_together(model):
    feeder = chain(
        {"s_inverter_kva": 100.0, "v_max_pu": 1.0}, {}, {"p_load_kw": 15.0, "v_min_pu": 0.99}
    )
    assert not solve_central(feeder, model).feasible
    why = explain_infeasibility(feeder, model)
    assert why.conflicting and "not all together" in why.message
    assert {(bus.bus, bus.side) for bus in why.buses} == {("1", "upper"), ("3", "lower")}
    assert all((bus.best_v_pu > bus.limit_pu) == (bus.side == "lower") for bus in why.buses)


@every_model
def test_a_feeder_without_inverters(model):
    (bus,) = explain_infeasibility(chain({"p_pv_kw": 70.0, "s_inverter_kva": 70.0}), model).buses
    assert bus.side == "upper" and bus.best_v_pu == pytest.approx(bus.compromise_v_pu)


def test_collapse_and_feasibility_name_no_bus():
    collapsed = chain({"p_load_kw": 900.0, "s_inverter_kva": 5.0})
    assert "voltage collapse" in explain_infeasibility(collapsed, "distflow").message
    assert explain_infeasibility(reference("baran-wu-33")).buses == ()
    assert explain_infeasibility(chain()).buses == ()


@pytest.mark.parametrize("model", MODELS)
def test_the_best_voltage_is_that_at_the_inverters_own_limit(model):
    feeder = chain({"p_load_kw": 60.0, "s_inverter_kva": 40.0, "q_max_kvar": 2.0})
    (bus,) = explain_infeasibility(feeder, model).buses
    assert bus.best_v_pu == pytest.approx(FLOWS[model](feeder, [0.0, 2.0]).v_min_pu)
