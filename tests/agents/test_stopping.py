"""The tests that end ADMM only watch it, and a hand-over to the sweep is never hidden."""

import csv

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import varmesh
from agents.model.draw import side_by_side, with_bus
from agents.model.site import site_of
from benchmarks.synthetic import random_tree
from tests.coordinator.verify.feeders import ODDITIES, odd_tree
from tests.support import BARAN_WU, DATA
from varmesh.cli import main

ITERATIVE = ["admm", "admm-nov", "admm-async", "dual-ascent"]


def simulate(source=BARAN_WU, **options):
    return varmesh.run(source, engine="sim", **options)


@pytest.mark.parametrize(
    ("algorithm", "v_min"), [("admm", 0.9), ("admm", 0.95), ("admm-nov", 0.9), ("dual-ascent", 0.9)]
)
def test_the_exact_test_changes_no_bit(algorithm, v_min):
    watched = simulate(algorithm=algorithm, v_min=v_min)
    assert (watched.verified, watched.polished) == (True, False)
    alone = simulate(algorithm=algorithm, v_min=v_min, stop="never", max_rounds=watched.rounds)
    assert alone.setpoints_kvar == watched.setpoints_kvar
    assert alone.cost.method.messages == watched.cost.method.messages


def test_the_limit_binds_in_one_of_those_feeders_alone():
    free, bound = (simulate(algorithm="sweep", v_min=v_min) for v_min in (0.9, 0.95))
    assert 0.91 < free.v_min_pu < bound.v_min_pu - 0.002


@pytest.mark.parametrize("algorithm", ITERATIVE)
def test_stop_never_sends_no_test_and_uses_every_round(algorithm):
    result = simulate(algorithm=algorithm, stop="never", max_rounds=200)
    assert (result.status, result.exit_code, result.rounds) == ("round_limit", 1, 200)
    assert (result.cost.stopping.messages, result.cost.stopping.hops) == (0, 0)
    assert result.cost.method.messages == result.messages


@pytest.mark.parametrize("algorithm", ITERATIVE)
def test_the_residuals_stop_an_easy_run(algorithm):
    result = simulate(algorithm=algorithm, stop="residuals", v_min=0.9)
    assert result.verified
    # One message up each line and one down, in each test.
    assert result.cost.stopping.messages % 64 == 0 < result.cost.stopping.messages


def test_the_check_says_when_the_residuals_stop_too_soon():
    result = simulate(stop="residuals", paper_settings=True)
    assert (result.status, result.verified, result.exit_code) == ("converged", False, 1)
    assert "too soon" in result.message


def test_where_no_limit_binds_the_test_takes_two_round_trips():
    result = simulate(DATA / "paper2.csv")
    assert result.cost.stopping.hops == 2 * 2 * 100


@pytest.mark.parametrize("algorithm", ITERATIVE)
def test_a_polish_is_booked_and_said(algorithm):
    result = simulate(algorithm=algorithm, polish_after=5)
    assert (result.verified, result.polished, result.handover.round) == (True, True, 5)
    parts = vars(result.cost).values()
    assert all(part.messages and part.hops for part in parts)
    assert sum(part.messages for part in parts) == result.messages
    assert f"{algorithm} did not finish: after 5 rounds" in result.message
    if algorithm != "admm-async":
        stopped = simulate(algorithm=algorithm, stop="never", max_rounds=5)
        assert result.handover.error_kvar == pytest.approx(stopped.check.inverter_error_kvar, 1e-3)


@pytest.mark.parametrize(
    ("options", "polished"),
    [
        ({}, True),
        ({"polish_after": "never"}, False),
        ({"paper_settings": True}, False),
        ({"rho_q": 1.0}, False),
        ({"stop": "residuals"}, False),
        ({"paper_settings": True, "polish_after": 20}, True),
    ],
)
def test_by_default_half_of_the_rounds_are_kept_for_a_polish(options, polished):
    result = simulate(max_rounds=40, **options)
    assert (result.polished, result.verified) == (polished, polished)
    assert result.handover.round == 20 if polished else result.rounds == 40


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--polish-after 5 --stop never", "needs --stop exact"),
        ("--polish-after 50 --max-rounds 50", "must be below --max-rounds"),
        ("--polish-after soon", "a whole number or never"),
        ("--polish-after never --algorithm sweep", "--polish-after is for"),
        ("--stop never --algorithm local", "--stop is for"),
    ],
)
def test_an_option_that_could_not_work_is_refused(flags, cause):
    done = CliRunner().invoke(main, ["run", "case1", *flags.split()])
    assert (done.exit_code, cause in done.output) == (2, True)


def test_the_papers_settings_work_without_the_barrier():
    options = {"algorithm": "admm-async", "v_min": 0.9}
    papers = simulate(paper_settings=True, **options)
    assert papers.verified
    assert papers.setpoints_kvar != simulate(**options).setpoints_kvar


@pytest.mark.parametrize("algorithm", ["admm", "sweep"])
def test_max_rounds_bounds_all_the_solves_of_a_selection(algorithm):
    result = simulate(algorithm=algorithm, max_inverters=3, max_rounds=20)
    assert (result.status, result.rounds) == ("round_limit", 20)


def test_max_rounds_bounds_the_attempts_around_a_crash():
    plan = {"crash": [{"bus": "5", "at_round": 20, "down_s": 1}]}
    assert simulate(stop="never", max_rounds=60, faults=plan).rounds == 60


def test_the_history_tells_when_the_setpoints_came_within_tolerance(tmp_path):
    result = simulate(random_tree(12, seed=3), delay_ms=10, out=tmp_path)
    inverters = sum(bus.headroom_kvar > 0 for bus in result.buses)
    allowed_kvar = result.check.tolerance_kvar * inverters / 11
    last_off = max(i for i, row in enumerate(result.history) if row.d_kvar > allowed_kvar)
    first_within = result.history[last_off + 1]
    assert vars(result.to_tolerance) == {
        "round": first_within.round,
        "seconds": first_within.seconds,
    }
    with (tmp_path / "history.csv").open() as file:
        times_s = [float(row["seconds"]) for row in csv.DictReader(file)]
    assert times_s == sorted(times_s)
    assert 0.01 * result.rounds <= times_s[-1] <= result.seconds.virtual
    assert simulate(stop="never", max_rounds=3).to_tolerance is None


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.integers(2, 15), st.integers(0, 999), st.sets(st.sampled_from(sorted(ODDITIES)), max_size=3)
)
def test_one_pass_up_gives_the_cost_and_the_breach(size, seed, oddities):
    feeder = odd_tree(size, seed, *sorted(oddities))
    data, draws, u = feeder.local_data, {}, {}
    q_kvar = [bus.clip((i % 3 - 1) * 0.7 * bus.headroom_kvar) for i, bus in enumerate(data)]
    for i in reversed(feeder.downward_ids):
        below = side_by_side([draws[child] for child in feeder.child_ids[i]])
        draws[i] = below if i in feeder.substation_ids else with_bus(below, data[i], q_kvar[i])
    cost_kw, breached = 0.0, False
    for i in feeder.downward_ids:
        flow_kw, flow_kvar, site = *draws[i][:2], site_of(data[i], draws[i].flow_kw)
        if i in feeder.substation_ids:
            u[i] = data[i].v_set_pu ** 2 - 1
            continue
        u[i] = site.u_after(u[feeder.parent_ids[i]], flow_kvar)
        cost_kw += site.cost_kw(q_kvar[i], flow_kvar, u[i]) + site.r * flow_kw**2
        breached |= not site.u_min <= u[i] <= site.u_max
    roots = feeder.substation_ids
    assert sum(draws[i].cost_kw_at(u[i]) for i in roots) == pytest.approx(cost_kw, abs=1e-9)
    assert any(draws[i].breach_at(u[i]) for i in roots) == breached
