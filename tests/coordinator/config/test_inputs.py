"""Options, scenarios and fault plans."""

import shlex

import numpy as np
import pytest

import varmesh
from coordinator.config.problem import pose_problem
from tests.support import BARAN_WU, plan_file
from varmesh.cli.run import run


def refusal(source=BARAN_WU, **options):
    with pytest.raises(varmesh.InputError) as caught:
        pose_problem(source, options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"dorp": 0.1}, "did you mean drop"),
        ({"drop": 1.5}, "drop must be at most 1"),
        ({"drop": float("nan")}, "finite"),
        ({"drop": "0.1"}, "must be a number"),
        ({"max_rounds": 2.5}, "whole number"),
        ({"seed": True}, "whole number"),
        ({"seed": 10**400}, "finite"),
        ({"tol": 0}, "above 0"),
        ({"delay": 1, "delay_ms": 2}, "twice"),
        ({"algorithm": "newton"}, "one of admm"),
        ({"v_min": 1.1}, "must be below"),
        ({"model": "distflow", "algorithm": "admm"}, "use --algorithm sweep"),
        ({"soft_limits": True}, "use --algorithm sweep"),
        ({"alpha": 0.1}, "is for dual-ascent"),
        ({"algorithm": "admm-async", "barrier": "global"}, "without a barrier"),
        ({"algorithm": "dual-ascent", "q_price": 0.1}, "cannot weigh"),
        ({"weight_change": "17:5"}, "BUS:ROUND:KW"),
        ({"weight_change": "x:5:1"}, "no bus 'x'"),
        ({"weight_change": "17:5:nan"}, "weight"),
    ],
)
def test_a_bad_option_is_named(options, expected):
    assert expected in refusal(**options)


def test_all_bad_options_are_reported_together():
    assert "3 problems" in refusal(drop=2, jitter=-1, colour="red")


def test_numpy_numbers_are_numbers():
    settings = pose_problem("case1", {"seed": np.int64(3), "drop": np.float32(0.5)}).settings
    assert (type(settings.seed), type(settings.drop)) == (int, float)


def test_a_scenario_finds_its_files_and_yields_to_flags(tmp_path):
    (tmp_path / "feeder.csv").write_bytes(BARAN_WU.read_bytes())
    plan_file(tmp_path, slow=[{"bus": 3, "round_ms": 2}])
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(
        'feeder = "feeder.csv"\nfaults = "faults.toml"\nmax-rounds = 7\nv_min = 0.9\ndelay = 4\n'
    )
    problem = pose_problem(scenario, {"delay_ms": 0, "max_rounds": None})
    assert (problem.settings.max_rounds, problem.settings.delay_ms) == (7, 0)
    assert problem.feeder.local_data[5].v_min_pu == 0.9
    assert problem.faults.slowdowns[0].round_s == 0.002


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("seed = 1", "name the feeder"),
        ('feeder = "scenario.toml"', "not another scenario"),
        ('feeder = "case1"\nalgorithim = "sweep"', "did you mean algorithm"),
        ('feeder = "case1"\n[drop]', "must be a number"),
        ('feeder = "case1"\nseed = ', "not valid TOML"),
    ],
)
def test_a_bad_scenario_is_named(tmp_path, text, expected):
    (tmp_path / "scenario.toml").write_text(text)
    message = refusal(tmp_path / "scenario.toml")
    assert "scenario.toml" in message
    assert expected in message


@pytest.mark.parametrize(
    ("sections", "expected"),
    [
        ({"lnik": [{}]}, "not one of the sections"),
        ({"link": [{}, {"dorp": 1}]}, "[[link]] number 2: unknown key 'dorp'; did you mean drop"),
        ({"link": [{"from": "3", "to": "9"}]}, "no line joins"),
        ({"partition": [{"between": ["3"]}]}, "two buses"),
        ({"partition": [{"bus": "99"}]}, "no bus '99'"),
        ({"partition": [{"start_s": 2, "end_s": 1}]}, "after start_s"),
        ({"crash": [{"bus": "3"}]}, "at_s is missing"),
    ],
)
def test_a_bad_fault_plan_is_named(tmp_path, sections, expected):
    assert expected in refusal(faults=plan_file(tmp_path, **sections))


def test_the_replay_flags_give_the_same_settings():
    options = {"drop": 0.1, "paper_settings": True, "weight_changes": ["1:2:3", "2:5:0.5"]}
    settings = pose_problem("case1", options).settings
    given = run.make_context("run", ["case1", *shlex.split(settings.flags())]).params
    del given["as_json"]
    assert pose_problem(given.pop("source"), given).settings == settings
