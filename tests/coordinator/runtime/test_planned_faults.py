"""A planned fault fires, or the result says why it did not; and what it costs is counted."""

import pytest

import varmesh
from agents.runtime.host import Host
from benchmarks.synthetic import random_tree
from tests.support import plan_file

TREE = random_tree(12, seed=3)


def simulate(faults=None, **options):
    return varmesh.run(TREE, **{"engine": "sim", "v_min": 0.9, "faults": faults, **options})


def idle(result):
    return [warning for warning in result.warnings if "never fired" in warning]


@pytest.mark.parametrize(
    ("section", "entry", "options", "advice"),
    [
        ("crash", {"at_s": 1}, {}, "set --delay, or give at_round"),
        ("crash", {"at_s": 100}, {"delay": 1}, "set a lower at_s"),
        ("crash", {"at_round": 9999}, {}, "set a lower at_round"),
        ("partition", {"start_s": 1, "end_s": 2}, {}, "set --delay, or give start_round"),
        ("link", {"start_round": 9999, "drop": 0.1}, {}, "set a lower start_round"),
        ("slow", {"start_s": 100, "round_ms": 1}, {"delay": 1}, "set a lower start_s"),
        ("lie", {"bias_kvar": 0}, {}, "a bias other than 0"),
        ("lie", {"bias_kvar": 1}, {"algorithm": "local"}, "has no rounds"),
    ],
)
def test_a_fault_that_never_fired_is_named(tmp_path, section, entry, options, advice):
    (warning,) = idle(
        simulate(plan_file(tmp_path, **{section: [{"bus": "4", **entry}]}), **options)
    )
    assert warning.startswith(f"[[{section}]] number 1 never fired")
    assert advice in warning


def test_of_two_entries_on_one_link_the_idle_one_is_named():
    plan = {
        "link": [{"delay_ms": 1, "start_s": 500}, {"delay_ms": 1}, {"end_round": 2, "drop": 0.1}]
    }
    assert [warning[:17] for warning in idle(simulate(plan))] == ["[[link]] number 1"]


@pytest.mark.parametrize(
    "options", [{}, {"barrier": "global"}, {"algorithm": "sweep"}, {"engine": "process"}], ids=str
)
def test_a_crash_after_a_round_fires_once_and_changes_no_bit(options):
    result = simulate({"crash": [{"bus": "4", "at_round": 3, "down_s": 0.1}]}, **options)
    assert (result.verified, result.faults.restarts, idle(result)) == (True, 1, [])
    clean = simulate(**options | {"engine": "sim"})
    assert result.setpoints_kvar == clean.setpoints_kvar
    assert result.rounds > clean.rounds


def test_windows_in_rounds():
    slow = {"slow": [{"bus": "4", "round_ms": 100, "start_round": 3, "end_round": 8}]}
    assert simulate(slow, stop="never", max_rounds=20).seconds.virtual == pytest.approx(0.5)
    cut = simulate({"partition": [{"bus": "4", "start_round": 5, "for_s": 3}]})
    assert (cut.verified, idle(cut)) == (True, [])
    times_s = {row.round: row.seconds for row in cut.history}
    assert times_s[4] == 0 < 3 < times_s[8]


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        ({"partition": {"start_round": 2, "end_round": 5}}, "give for_s"),
        ({"link": {"start_round": 5, "end_round": 5}}, "end_round must be after"),
        ({"crash": {"bus": "4", "at_s": 1, "at_round": 1}}, "give at_s or at_round"),
        ({"crash": {"bus": "4"}}, "at_s is missing"),
        ({"crashes": []}, "is not one of the sections"),
    ],
)
def test_a_plan_that_could_not_work_is_refused(plan, cause):
    with pytest.raises(varmesh.InputError, match=cause):
        simulate(plan)


@pytest.mark.parametrize("down", [{"down_s": 0.5}, {}], ids=["returns", "stays away"])
def test_the_messages_of_a_crashed_agent_count(monkeypatch, down):
    sent, send = [], Host._send
    monkeypatch.setattr(Host, "_send", lambda *arguments: (sent.append(1), send(*arguments)))
    result = simulate({"crash": [{"bus": "4", "at_s": 0.2, **down}]}, delay=10)
    assert result.faults.restarts == len(down)
    assert result.messages == len(sent)


def test_a_lie_reaches_the_method_and_the_polish_but_not_the_test():
    lie = {"lie": [{"bus": "4", "bias_kvar": 100}]}
    alone = simulate(lie, max_rounds=100, polish_after="never")
    assert (alone.status, alone.check.passed) == ("round_limit", False)
    polished = simulate(lie, polish_after=100)
    assert polished.handover.error_kvar == pytest.approx(alone.check.inverter_error_kvar, rel=1e-3)
    assert (polished.verified, polished.exit_code) == (False, 1)
