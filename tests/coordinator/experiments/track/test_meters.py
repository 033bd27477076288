import pytest

from scenarios.errors import InputError
from tests.coordinator.experiments.track.steps import CLOUD, EVENING, NOON, fed_back
from varmesh.api import run

DAY = NOON, NOON, CLOUD, (0.4, 1.05), NOON, NOON


def with_meter(feeder, steps=DAY, noise=None, **fault):
    return fed_back(feeder, *steps, faults={"meter": [fault]}, noise=noise)


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "frozen"},
        {"kind": "absurd"},
        {"kind": "absurd", "v_pu": 7200},
        {"kind": "absurd", "v_pu": 1.15},
    ],
    ids=str,
)
def test_a_bad_measurement_steers_no_more_than_a_missing_one(feeder, fault):
    where = {"bus": "e", "start_s": 120, "end_s": 300}
    result = with_meter(feeder, **where, **fault)
    missing = with_meter(feeder, **where, kind="missing")
    assert result.setpoints_kvar == missing.setpoints_kvar
    assert result.series.ignored_meters == (0, 0, 1, 1, 1, 0)
    assert result.series.measured_v_pu[3] is None
    assert result.warnings == (
        f"The measurement at bus 'e' was {fault['kind']} in 3 of 6 steps, first at 00:02:00, and "
        "was ignored.",
    )
    assert result.verified


def test_a_bus_without_a_meter_follows_its_parent(feeder):
    result = with_meter(feeder, [EVENING] * 4, bus="e", kind="missing")
    blind = with_meter(feeder, [EVENING], kind="missing")
    assert abs(result.series.limit_error_pu[3]) < blind.series.limit_error_pu[0] / 10


def test_with_no_sane_meter_at_all_the_agents_follow_their_model(feeder):
    result = with_meter(feeder, [NOON] * 2, kind="absurd", v_pu=1.3)
    plain = fed_back(feeder, NOON, NOON, feedback=False)
    assert result.series.ignored_meters == (7, 7)
    assert result.setpoints_kvar["e"] == pytest.approx(plain.setpoints_kvar["e"])


def test_a_wrong_meter_at_the_substation_discredits_no_other(feeder):
    result = with_meter(feeder, [NOON] * 2, bus="station", kind="absurd", v_pu=1.08)
    assert result.setpoints_kvar == fed_back(feeder, NOON, NOON).setpoints_kvar


def test_a_noisy_meter_that_repeats_itself_is_frozen_on_a_steady_feeder_too(feeder):
    result = with_meter(feeder, [NOON] * 3, 0.001, bus="station", kind="frozen", start_s=60)
    assert result.series.ignored_meters == (0, 1, 1)


def test_a_fault_that_changes_nothing_gets_a_warning(feeder):
    plan = {"meter": [{"kind": "missing", "start_s": 61}]}
    unread, idle = fed_back(feeder, NOON, NOON, faults=plan, feedback=False).warnings
    assert unread.startswith("Without --feedback no built-in algorithm reads a meter")
    assert idle.startswith("[[meter]] number 1 never fired")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"bus": "e"}, "kind is missing"),
        ({"kind": "stuck"}, "must be one of missing, frozen, absurd"),
        ({"kind": "frozen", "bus": "f"}, "no bus 'f'"),
        ({"kind": "frozen", "v_pu": 1}, "what an absurd meter shows"),
        ({"kind": "frozen", "start_s": 5, "end_s": 5}, "end_s must be after"),
    ],
)
def test_a_bad_entry_is_refused(feeder, fault, message):
    with pytest.raises(InputError, match=message):
        with_meter(feeder, **fault)


def test_a_single_solve_refuses_meter_faults(feeder):
    with pytest.raises(InputError, match="are for track"):
        run(feeder, faults={"meter": [{"kind": "missing"}]})
