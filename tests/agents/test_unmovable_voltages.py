"""A voltage that no control can move may be outside its limits by as much as the check allows."""

import pytest

import varmesh
from scenarios.feeder import Bus, Feeder
from tests.support import DATA
from tests.three_phase.circuits import KINDS, read

slow = pytest.mark.slow
SWEEP = {"algorithm": "sweep", "model": "distflow"}
EVERY_SOLVER = [
    {"algorithm": "admm", "polish_after": "never"},
    {"algorithm": "sweep"},
    SWEEP,
    SWEEP | {"curtail": True, "hold_ratings": True},
    pytest.param({"algorithm": "admm-async", "polish_after": "never"}, marks=slow),
    pytest.param({"algorithm": "admm", "paper_settings": True}, marks=slow),
    pytest.param({"algorithm": "sweep", "max_inverters": 1}, marks=slow),
]


def substation_above_the_limit(by_pu):
    """A closed switch leads to the inverters, and a spur with next to no load has none."""
    inverter = {"p_load_kw": 9.0, "q_load_kvar": 4.0, "p_pv_kw": 2.0, "s_inverter_kva": 10.0}
    return Feeder((
        Bus("grid", v_nom_kv=1.0, v_set_pu=1.05 + by_pu),
        Bus("switch", "grid", 1e-5, 1e-4),
        Bus("spur", "grid", 1.0, 1.0, p_load_kw=1e-4),
        Bus("near", "switch", 1.0, 1.0, **inverter),
        Bus("far", "near", 1.0, 1.0, **inverter),
    ))  # fmt: skip


@pytest.mark.parametrize("options", EVERY_SOLVER)
def test_it_makes_nothing_infeasible_and_moves_no_inverter(options):
    result = varmesh.run(substation_above_the_limit(9e-5), engine="sim", **options)
    assert result.verified and result.limits_held, result.message
    assert result.check.limit_violation_pu == pytest.approx(9e-5, abs=1e-6)
    unlimited = varmesh.run(substation_above_the_limit(9e-5), engine="sim", v_max_pu=1.1, **options)
    expected = [bus.q_kvar for bus in unlimited.buses]
    assert [bus.q_kvar for bus in result.buses] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("options", EVERY_SOLVER[:4])
def test_beyond_what_the_check_allows_it_is_infeasible(options):
    result = varmesh.run(substation_above_the_limit(1.1e-4), engine="sim", **options)
    assert (result.status, result.exit_code) == ("infeasible", 3)
    assert {bus.limit_pu for bus in result.infeasibility.buses} == {1.05}


@pytest.mark.parametrize("options", EVERY_SOLVER[:4])
@pytest.mark.parametrize("pv_kw", [10.0, 9.0])
def test_only_an_inverter_with_range_is_held_to_the_limit_itself(options, pv_kw):
    export = {"p_load_kw": pv_kw, "p_pv_kw": pv_kw, "s_inverter_kva": 10.0}
    buses = Bus("grid", v_nom_kv=1.0, v_set_pu=1.05005), Bus("pv", "grid", 1.0, 1.0, **export)
    result = varmesh.run(Feeder(buses), engine="sim", **options)
    assert result.verified, result.message
    if pv_kw < 10.0 or "curtail" in options:
        assert result.buses[1].v_pu == pytest.approx(1.05, abs=2e-5)
    else:
        assert result.buses[1].v_pu == pytest.approx(1.05005, abs=1e-9)


def test_a_stiff_source_at_the_upper_limit_over_an_evening():
    # The second step also ends on the corner at which the load changes its model.
    profile = DATA / "inputs" / "dusk.csv"
    result = varmesh.track(KINDS / "source105.dss", profile=profile, engine="sim")
    assert (result.verified_steps, result.exit_code, result.limits_held) == (4, 0, True)
    assert result.setpoints_kvar["p"][2] == pytest.approx(1076, abs=0.5)


@slow
@pytest.mark.parametrize(("source_pu", "exit_code"), [(1.05008, 0), (1.0502, 3)])
@pytest.mark.parametrize("inverter", ["pmpp=1000 kva=4000", "pmpp=2000 kva=2000"])
def test_a_stiff_source_and_a_switch_on_three_phases(source_pu, exit_code, inverter, tmp_path):
    text = (KINDS / "source105.dss").read_text().replace("pmpp=1000 kva=4000", inverter)
    text = text.replace("pu=1.05 ", f"pu={source_pu} ").replace(
        "New Line.a bus1=sub", "New Line.s bus1=sub bus2=bar switch=y\nNew Line.a bus1=bar"
    )
    result = varmesh.run(read(tmp_path, text), engine="sim")
    assert result.exit_code == exit_code, result.message
