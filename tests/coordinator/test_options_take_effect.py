"""An option has the same effect in run, track and study, or the result says why it has none."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import pytest

import varmesh
from benchmarks.synthetic import random_tree
from coordinator.experiments.study.runner import process_pool
from tests.support import DATA
from tests.three_phase.circuits import read
from varmesh.plugins import Algorithm, Status, wire

FEEDER = DATA / "inputs" / "three-buses.csv"
PROFILE = [{"time": 0, "load": 1}, {"time": 60, "load": 0.5}]


def at_work(result):
    return [bus for bus, q_kvar in result.setpoints_kvar.items() if q_kvar]


def test_max_inverters_holds_where_soft_limits_break_the_limits():
    options = {"model": "distflow", "engine": "sim", "soft_limits": True, "v_min_pu": 0.99}
    result = varmesh.run(FEEDER, max_inverters=1, **options)
    assert (at_work(result), result.status, result.exit_code) == (["2"], "infeasible", 3)
    assert "can reach at most 0.9736 pu" in result.message  # which takes all three
    assert "chose 1 of 3" in result.notes[0]


@pytest.mark.parametrize("limit", [0, 2])
@pytest.mark.parametrize("model", ["lindistflow", "distflow"])
def test_max_inverters_holds_on_any_feeder_that_is_out_of_reach(model, limit):
    tree = random_tree(14, seed=limit)
    tree = tree.with_buses(replace(bus, v_min_pu=1.04) if bus.parent else bus for bus in tree.buses)
    options = {"algorithm": "sweep", "model": model, "engine": "sim", "soft_limits": True}
    result = varmesh.run(tree, max_inverters=limit, **options)
    assert (len(at_work(result)), result.exit_code) == (limit, 3)


def test_a_failed_run_says_that_no_inverters_were_chosen():
    result = varmesh.run(FEEDER, algorithm="sweep", engine="sim", max_inverters=1, v_min_pu=0.99)
    assert "use 3 inverters of one substation in spite of --max-inverters 1" in result.notes[0]


def policy(share):
    @wire
    class Share(NamedTuple):
        share: float

    class Policy(Algorithm):
        optimises = False

        async def solve(self):
            told = await self.net.broadcast(Share, lambda: Share(share))
            self.q_kvar = told.share * self.bus.headroom_kvar
            return Status.CONVERGED

    return Policy


@pytest.mark.parametrize("options", [{"hold_ratings": True}, {"algorithm": policy(2.0)}])
def test_track_gives_the_warnings_of_run(options):
    (warning,) = varmesh.run(FEEDER, engine="sim", **options).warnings
    tracked = varmesh.track(FEEDER, profile=PROFILE, engine="sim", **options)
    assert tracked.warnings == (warning,)


@pytest.mark.slow
def test_track_too_warns_of_a_line_that_is_held_to_a_default_rating(tmp_path):
    script = """new circuit.farm basekv=12.47 bus1=grid
    new line.main bus1=grid bus2=end r1=0.05 x1=0.08 r0=0.1 x0=0.2
    new pvsystem.farm bus1=end kv=12.47 pmpp=12000 kva=13000
    set voltagebases=[12.47]
    calcvoltagebases
    """
    feeder, options = read(tmp_path, script), {"curtail": True, "hold_ratings": True}
    (warning,) = varmesh.run(feeder, engine="sim", **options).warnings
    assert "NormAmps" in warning
    assert warning in varmesh.track(feeder, profile=PROFILE, engine="sim", **options).warnings


@pytest.mark.parametrize(
    "pool",
    [
        nullcontext,
        lambda: ThreadPoolExecutor(2),
        pytest.param(lambda: process_pool(1), marks=pytest.mark.slow),
    ],
)
def test_a_study_runs_each_of_several_classes_of_one_name(pool):
    kinds = [policy(0.1), policy(0.5), policy(0.9)]
    with pool() as executor:
        vary = {"algorithm": [*kinds, kinds[1]]}
        rows = varmesh.study(FEEDER, vary, seeds=1, delay_ms=1, executor=executor).rows
    alone = [varmesh.run(FEEDER, algorithm=kind, engine="sim").loss_kw for kind in kinds]
    assert [row["loss_kw"] for row in rows] == alone
    assert [row["algorithm"].rpartition(".")[2] for row in rows] == [
        "Policy",
        "Policy#2",
        "Policy#3",
    ]


@pytest.mark.parametrize(
    ("name", "values"), [("curtail", [False, True]), ("model", ["lindistflow", "distflow"])]
)
def test_a_varied_option_selects_the_sweep_as_in_run(name, values):
    study = varmesh.study(FEEDER, {name: values}, seeds=1)
    runs = [varmesh.run(FEEDER, engine="sim", **{name: value}) for value in values]
    assert [(r["loss_kw"], r["rounds"]) for r in study.rows] == [
        (r.loss_kw, r.rounds) for r in runs
    ]
    assert "use admm and sweep" in study.notes[0]
    with pytest.raises(varmesh.InputError, match="use --algorithm sweep"):
        varmesh.study(FEEDER, {name: values}, algorithm="admm")
