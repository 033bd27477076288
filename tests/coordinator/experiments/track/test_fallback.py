import pytest

from tests.coordinator.experiments.track.steps import CLOUD, NOON, fed_back, minutes
from tests.coordinator.experiments.track.test_volt_var import on_the_curve
from tests.support import DATA
from varmesh.api import track

FALLBACK = {"algorithm": "sweep", "engine": "sim", "fallback": "volt-var"}


def assert_as_volt_var(result, step):
    own, curve = (result.controllers[name].series for name in ("sweep", "volt-var"))
    assert own.v_max_pu[step] == pytest.approx(curve.v_max_pu[step], abs=1e-6)
    assert own.loss_kw[step] == pytest.approx(curve.loss_kw[step], rel=1e-5)


def test_late_agents_follow_the_curve_on_the_real_grid(feeder):
    result = fed_back(feeder, NOON, CLOUD, delay=5000, fallback="volt-var")
    assert (result.series.fallback_inverters, result.exit_code) == ((4, 4), 1)
    assert "fell back on Volt-VAr in 2 of 2 steps" in result.message
    assert_as_volt_var(result, 0)
    assert_as_volt_var(result, 1)


def test_agents_that_are_cut_off_follow_it_until_the_link_heals(feeder):
    plan = {"partition": [{"bus": "c", "start_s": 55, "end_s": 100}]}
    result = fed_back(feeder, *[NOON] * 4, faults=plan, fallback="volt-var")
    assert result.series.fallback_inverters == (0, 4, 0, 0)
    assert_as_volt_var(result, 1)
    assert abs(result.series.limit_error_pu[3]) < 2e-4


def test_only_the_agents_that_missed_the_deadline_follow_it(feeder):
    prompt = track(feeder, minutes((1, 1)), **FALLBACK)
    # The substation's last order has passed three of the five lines when the minute is over.
    hops = 10 * prompt.series.rounds[0] - 1.5
    result = track(feeder, minutes((1, 1)), delay=60_000 / hops, **FALLBACK)
    assert (prompt.series.fallback_inverters, result.series.fallback_inverters) == ((0,), (2,))
    q_kvar = result.worst_step.controllers["sweep"].q_kvar
    assert q_kvar[:4] == prompt.worst_step.controllers["sweep"].q_kvar[:4]
    assert q_kvar[4:] == pytest.approx(on_the_curve(feeder, q_kvar)[4:], abs=1e-3)


def test_it_serves_three_phases_too():
    result = track(DATA / "opendss" / "hamlet.dss", minutes(NOON), max_rounds=1, **FALLBACK)
    assert result.series.fallback_inverters == (len(result.setpoints_kvar),)
    assert_as_volt_var(result, 0)
