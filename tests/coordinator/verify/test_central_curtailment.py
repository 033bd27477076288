"""The central solve, the check and the verdict with curtailment and ratings."""

import json

import pytest

from coordinator.config.settings import Settings
from coordinator.verify.problem import Scope
from coordinator.verify.reference import Reference
from coordinator.verify.solve import LOCAL_SEARCH, RELAXATION, solve_central
from scenarios.errors import InputError
from tests.coordinator.verify.feeders import chain, check_setpoints, reference
from tests.support import DATA

IPOPT = json.loads((DATA / "curtailment-expected.json").read_text())
BOTH = Scope(curtail=True, hold_ratings=True)
EXPORTER = {"x_ohm": 0.0, "p_pv_kw": 80.0, "s_inverter_kva": 100.0}
RATED = chain({**EXPORTER, "s_max_kva": 30.0})


def reasons(feeder, q_kvar, curtailed_kw, scope=BOTH):
    optimum = solve_central(feeder, "distflow", scope=scope)
    options = {"scope": scope, "curtailed_kw": curtailed_kw}
    return "; ".join(check_setpoints(feeder, q_kvar, optimum, "distflow", **options).reasons)


@pytest.mark.parametrize(("price", "method"), [(1, RELAXATION), (10, LOCAL_SEARCH)])
def test_the_optimum_is_ipopts_and_says_what_is_proved(price, method):
    scope = BOTH._replace(curtail_price=price)
    optimum = solve_central(reference("sunny60-rated"), "distflow", scope=scope)
    expected_kw = IPOPT["sunny60-rated"][f"price_{price}"]["objective_kw"]
    assert optimum.objective_kw == pytest.approx(expected_kw, rel=1e-6)
    assert (optimum.method, optimum.proved) == (method, method == RELAXATION)
    assert optimum.lower_bound_kw <= optimum.objective_kw
    assert optimum.proved or "no setpoints can be more than" in optimum.note


@pytest.mark.parametrize(
    ("q_kvar", "curtailed_kw", "reason"),
    [
        (0.0, 49.1, ""),
        (0.0, 49.08, "to bus '1' carries 100.06 % of its rating"),
        (0.0, 49.3, "the objective is"),
        (0.0, 81.0, "gives up 81 kW, where it may give up 0 to 80 kW"),
        (0.0, -1.0, "gives up -1 kW"),
        (96.0, 49.1, "beyond its headroom of 95.1"),
        (0.0, float("nan"), "not a finite number"),
    ],
)
def test_the_check_finds_each_fault(q_kvar, curtailed_kw, reason):
    found = reasons(RATED, [0.0, q_kvar], [0.0, curtailed_kw])
    assert reason in found and bool(found) == bool(reason)


def test_curtailing_without_leave_fails():
    feeder = chain({**EXPORTER, "p_pv_kw": 10.0})
    assert "may give up 0 to 0 kW" in reasons(feeder, [0, 0], [0, 1], Scope(hold_ratings=True))


def test_any_point_of_a_flat_optimum_passes_but_none_beside_it():
    # Two inverters on one node share the curtailment as they please, unless one is a little dearer.
    twin = {**EXPORTER, "r_ohm": 0.0}
    feeder = chain({**EXPORTER, "s_max_kva": 30.0}, twin)
    assert reasons(feeder, [0, 0, 0], [0, 60, 69.1]) == ""
    feeder = chain({**EXPORTER, "s_max_kva": 30.0}, {**twin, "curtail_price": 1.001})
    assert reasons(feeder, [0, 0, 0], [0, 60, 69.1]).startswith("the inverters are")


@pytest.mark.parametrize(
    ("row", "helps", "words"),
    [
        (
            EXPORTER,
            True,
            "--curtail would help: the limits then hold on the exact power flow, for 27.5",
        ),
        ({**EXPORTER, "p_load_kw": 150.0}, False, "--curtail would not help"),
        ({"p_load_kw": 70.0}, False, "--curtail would not help"),
    ],
)
def test_an_infeasible_verdict_says_whether_curtailment_would_help(row, helps, words):
    found = Reference(Settings()).explain(chain(row))
    assert found.curtailment_helps is helps and words in found.message


def test_the_advice_holds_the_ratings_too():
    found = Reference(Settings(model="distflow", hold_ratings=True)).explain(RATED)
    assert "to bus '1' carries" in found.message and "for 49.1 kW" in found.message


def test_the_linear_model_is_refused():
    with pytest.raises(InputError, match="need the model distflow"):
        solve_central(RATED, scope=BOTH)
