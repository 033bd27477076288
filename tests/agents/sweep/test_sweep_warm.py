"""`--warm-start`: quicker from nearby, and right from anywhere."""

import json
import random
from dataclasses import replace

import pytest

from agents.algorithms.sweep.full_step.bus import SUMS
from benchmarks.synthetic import random_tree
from tests.agents.sweep.solving import best_possible, both_models, optimal, q_kvar, sweep
from tests.coordinator.verify.feeders import odd_tree, reference

BARAN_WU = reference("baran-wu-33")


@pytest.fixture
def saved(tmp_path):
    def save(result, change=lambda bus: None):
        document = json.loads(result.to_json())
        for bus in document["buses"]:
            change(bus)
        path = tmp_path / "result.json"
        path.write_text(json.dumps(document))
        return path

    return save


def loaded(feeder, factor):
    return feeder.with_buses(
        replace(bus, p_load_kw=factor * bus.p_load_kw, q_load_kvar=factor * bus.q_load_kvar)
        for bus in feeder.buses
    )


@both_models
@pytest.mark.parametrize(("factor", "most_trips"), [(1.0, 2), (0.99, 4)])
def test_a_nearby_optimum_takes_a_few_round_trips(saved, factor, most_trips, model):
    start = saved(optimal(BARAN_WU, model))
    assert optimal(loaded(BARAN_WU, factor), model, warm_start=start).rounds <= most_trips


@both_models
@pytest.mark.parametrize(("before", "after"), [(0.2, 1), (1, 0.2), (1, 1.6), (1.6, 1), (1.6, 1.5)])
def test_a_far_start_gives_the_same_answer(saved, before, after, model):
    start = saved(best_possible(loaded(BARAN_WU, before), model))
    warm = best_possible(loaded(BARAN_WU, after), model, warm_start=start)
    assert warm.status == ("infeasible" if after > 1 else "converged")


@pytest.mark.parametrize("seed", range(6))
def test_the_other_model_and_other_prices_and_weights_are_a_safe_start(saved, seed):
    start = saved(sweep(odd_tree(15, seed, "prices", "weights"), "lindistflow"))
    optimal(random_tree(15, seed), warm_start=start)


def test_a_stretch_of_buses_that_reaches_its_limit_costs_about_a_cold_start(saved):
    sunny = reference("paper7")
    shaded = sunny.with_buses(replace(bus, p_pv_kw=0.5 * bus.p_pv_kw) for bus in sunny.buses)
    assert optimal(sunny, warm_start=saved(optimal(shaded))).rounds <= optimal(sunny).rounds + 2


def test_a_run_that_met_its_round_limit_can_be_continued(saved):
    start = saved(sweep(BARAN_WU, max_rounds=8))
    assert optimal(BARAN_WU, warm_start=start).rounds <= 6


def test_one_bus_without_a_memory_makes_all_start_cold(saved):
    cold = optimal(BARAN_WU)
    start = saved(cold, lambda bus: bus["memory"].clear() if bus["bus"] == "9" else None)
    warm = optimal(BARAN_WU, warm_start=start)
    assert (q_kvar(warm), warm.rounds) == (q_kvar(cold), cold.rounds + 1)


@both_models
@pytest.mark.parametrize("junk", [0.0, -1.0, 1e-300, 1e12, -1e300])
def test_a_damaged_memory_costs_only_time(saved, junk, model):
    feeder, rng = random_tree(8, seed=1), random.Random(junk)

    def damage(bus):
        # The voltage and the sums stay, or the bus would just start cold.
        kept = (0, *range(SUMS.start, SUMS.stop))
        for index in range(len(bus["memory"])):
            if index not in kept and rng.random() < 0.3:
                bus["memory"][index] = junk

    optimal(feeder, model, warm_start=saved(optimal(feeder, model), damage))
