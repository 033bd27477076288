from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.synthetic import random_tree
from protocol.setpoints import Setpoints
from scenarios.feeder import Bus, Feeder
from scenarios.powerflow import exact_flow
from scenarios.volt_var import settle_volt_var


def on_the_curve(feeder, q_kvar):
    """The standard's curve, written out anew, at the voltages that `q_kvar` causes."""
    setpoints = []
    for bus, v_pu in zip(feeder.local_data, exact_flow(feeder, q_kvar).v_pu, strict=True):
        share = min(max(0.98 - v_pu, 0), 0.06) / 0.06 - min(max(v_pu - 1.02, 0), 0.06) / 0.06
        setpoints.append(bus.clip(0.44 * share * bus.rating_kva))
    return setpoints


def with_ratings(feeder, factor):
    return feeder.with_buses(
        replace(bus, s_inverter_kva=bus.s_inverter_kva * factor) for bus in feeder.buses
    )


@pytest.mark.parametrize(
    ("v_pu", "q_kvar"),
    [(0.9, 44), (0.92, 44), (0.95, 22), (0.98, 0), (1.02, 0), (1.05, -22), (1.08, -44), (1.1, -44)],
)
def test_an_inverter_on_a_stiff_grid_shows_the_default_curve(v_pu, q_kvar):
    stiff = Feeder((Bus("0", v_nom_kv=10, v_set_pu=v_pu), Bus("1", "0", s_inverter_kva=100)))
    assert settle_volt_var(stiff, stiff.idle).q_kvar == pytest.approx([0, q_kvar], abs=1e-4)


def test_reactive_power_has_priority():
    sunny = Bus("1", "0", p_pv_kw=96, s_inverter_kva=100)
    stiff = Feeder((Bus("0", v_nom_kv=10, v_set_pu=1.08), sunny))
    q_kvar, curtailed_kw = settle_volt_var(stiff, stiff.idle)
    assert q_kvar == pytest.approx([0, -44], abs=1e-4)
    assert curtailed_kw == pytest.approx([0, 96 - (100**2 - 44**2) ** 0.5], abs=1e-4)


def test_it_settles_where_plain_iteration_swings_for_ever(feeder):
    strong = with_ratings(feeder, 2.5)
    q_kvar = [0.0] * len(strong)
    for _ in range(100):
        q_kvar, before_kvar = on_the_curve(strong, q_kvar), q_kvar
    assert abs(q_kvar[5] - before_kvar[5]) > 10

    q_kvar = settle_volt_var(strong, strong.idle).q_kvar
    assert q_kvar[5] < -5
    assert q_kvar == pytest.approx(on_the_curve(strong, q_kvar), abs=1e-3)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(3, 40), st.integers(0, 999), st.floats(1, 30), st.sampled_from([-1e9, 0, 1e9]))
def test_it_settles_on_any_tree_from_any_start(bus_count, seed, factor, start_kvar):
    tree = with_ratings(random_tree(bus_count, seed), factor)
    q_kvar = settle_volt_var(tree, Setpoints((start_kvar,) * bus_count)).q_kvar
    allowed_kvar = 1e-6 * max(bus.rating_kva for bus in tree.local_data)
    assert q_kvar == pytest.approx(on_the_curve(tree, q_kvar), abs=allowed_kvar)
