"""A lie has a window, works on controllers, and shows in the lines whose ends disagree."""

import pytest

import varmesh
from benchmarks.synthetic import random_tree
from examples.gradient import Gradient

TREE = random_tree(30, seed=3)
LIAR = "7"
ITS_LINES = {(x.parent, x.name) for x in TREE.buses if x.parent and LIAR in (x.parent, x.name)}
PROFILE = [{"time": 0, "load": 1, "pv": 1}, {"time": 20, "load": 0.5, "pv": 0.6}]


def lying(bias_kvar=20, **window):
    return {"lie": [{"bus": LIAR, "bias_kvar": bias_kvar, **window}]}


def named(result):
    return {(line.parent, line.bus) for line in result.disputed_lines}


def simulate(**options):
    return varmesh.run(TREE, **{"engine": "sim", "v_min": 0.9, "max_rounds": 200, **options})


@pytest.mark.parametrize("algorithm", ["admm", "admm-async", "sweep", "dual-ascent"])
def test_the_lines_in_dispute_are_the_liars(algorithm):
    result = simulate(algorithm=algorithm, faults=lying())
    assert named(result) and named(result) <= ITS_LINES
    assert any("kept disagreeing" in warning for warning in result.warnings)
    assert not named(simulate(algorithm=algorithm, drop=0.2, delay=3))


def test_once_a_lie_has_ended_the_run_is_verified():
    options = {"algorithm": "admm-async", "polish_after": "never", "max_rounds": 600}
    result = simulate(faults=lying(start_round=5, end_round=200), **options)
    assert result.verified and not named(result)
    assert result.rounds > 200 > simulate(**options).rounds


def test_a_controller_can_lie_and_honest_ones_agree_while_they_move():
    options = {"algorithm": "admm-online", "engine": "sim", "delay": 80, "drop": 0.1}
    honest, lied_to = (
        varmesh.track(TREE, PROFILE, faults=x, **options) for x in (None, lying(400))
    )
    assert (named(honest), named(lied_to)) == (set(), ITS_LINES)
    assert lied_to.controllers["admm-online"].loss_kwh > honest.controllers["admm-online"].loss_kwh


@pytest.mark.parametrize("stop", ["never", "exact"])
def test_a_plug_in_that_names_no_beliefs_is_told_so(stop):
    class Silent(Gradient):
        beliefs = ()

    result = simulate(algorithm=Silent, faults=lying(), max_rounds=5, stop=stop)
    assert any("in its attribute `beliefs`" in warning for warning in result.warnings)


def test_controllers_that_are_still_starting_name_no_line():
    options = {"algorithm": "admm-online", "engine": "sim", "delay": 80, "drop": 0.2}
    assert not named(varmesh.track("case1", [{"time": s, "pv": 1} for s in (0, 14)], **options))
