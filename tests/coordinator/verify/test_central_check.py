import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from coordinator.verify.solve import solve_central
from tests.coordinator.verify.feeders import EXPECTED, MODELS, chain, check_setpoints, reference

INVERTER = {"p_load_kw": 20.0, "q_load_kvar": 4.0, "s_inverter_kva": 10.0}


def judge(feeder, q_kvar, model="lindistflow", tol=1e-3):
    check = check_setpoints(feeder, q_kvar, solve_central(feeder, model, soft=True), model, tol)
    json.dumps(asdict(check), allow_nan=False)
    assert check.passed == (not check.reasons)
    return check


def only_reason(check):
    (reason,) = check.reasons
    return reason


def test_the_reference_setpoints_pass_only_in_their_own_model():
    feeder, q_kvar = reference("paper6"), EXPECTED["paper6"]["lindistflow_optimum"]["q_kvar"]
    assert judge(feeder, q_kvar, tol=1e-5).passed
    exact = judge(feeder, q_kvar, "distflow")
    assert not exact.passed
    assert exact.limit_violation_pu == pytest.approx(0.95 - 0.9465951, abs=1e-6)


def test_buses_without_an_inverter_do_not_dilute_the_error():
    feeder = chain(INVERTER, {}, {}, {})
    assert judge(feeder, [0, 4.009, 0, 0, 0]).passed
    check = judge(feeder, [0, 4.02, 0, 0, 0])
    assert "from the optimum on average" in only_reason(check)
    errors = check.mean_error_kvar, check.inverter_error_kvar, check.max_error_kvar
    assert errors == pytest.approx((0.005, 0.02, 0.02), rel=1e-4)
    assert check.tolerance_kvar == pytest.approx(0.01)


def test_a_wrong_loss_fails():
    check = judge(chain(INVERTER), [0, 5.0], tol=1.0)
    assert "the loss is" in only_reason(check)
    assert check.loss_error == pytest.approx(1 / 400)


@pytest.mark.parametrize("extra", [{"q_price_kw_per_kvar": 0.004}, {"v_weight_kw": 1000.0}])
def test_the_objective_includes_prices_and_weights(extra):
    assert "the objective is" in only_reason(judge(chain(INVERTER | extra), [0, 4.0], tol=1.0))


def test_a_broken_limit_fails():
    feeder = chain(INVERTER | {"v_min_pu": 0.98})
    q_kvar = solve_central(feeder).q_kvar[1]
    assert judge(feeder, [0, q_kvar - 0.09], tol=1.0).passed
    check = judge(feeder, [0, q_kvar - 0.11], tol=1.0)
    assert "bus '1' is at 0.97989 pu" in only_reason(check)


def test_a_setpoint_beyond_the_headroom_fails():
    feeder = chain(INVERTER | {"s_inverter_kva": 3.0}, {})
    assert "bus '1' is set to 3.001" in only_reason(judge(feeder, [0, 3.001, 0]))
    assert "bus '2'" in only_reason(judge(feeder, [0, 3.0, 0.001]))
    assert "bus '0'" in only_reason(judge(feeder, [0.001, 3.0, 0]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("wild", [np.nan, np.inf, -1e6, 1e300])
def test_diverged_setpoints_fail_and_stay_plain_data(wild, model):
    assert not judge(chain(INVERTER | {"v_weight_kw": 1.0}), [0, wild], model).passed


def test_an_inaccurate_optimum_fails():
    feeder = chain(INVERTER)
    optimum = replace(solve_central(feeder), accurate=False, status="optimal_inaccurate")
    assert "optimal_inaccurate" in only_reason(check_setpoints(feeder, optimum.q_kvar, optimum))


def test_soft_limits_never_pass_but_give_the_excess_violation():
    feeder = chain(INVERTER | {"p_load_kw": 70.0})
    least, worse = judge(feeder, [0, 10.0]), judge(feeder, [0, 9.0])
    assert least.reasons[0] == "no setpoints meet the voltage limits"
    assert least.excess_violation_sq == pytest.approx(0.0, abs=1e-9)
    assert worse.excess_violation_sq == pytest.approx(0.002)


def test_no_loss_at_the_optimum_allows_a_small_error_only():
    feeder = chain({"q_load_kvar": 4.0, "s_inverter_kva": 10.0})
    assert judge(feeder, [0, 4.005]).passed
    assert not judge(feeder, [0, 4.05], tol=1.0).passed


@pytest.mark.parametrize("model", MODELS)
def test_any_of_several_optima_passes(model):
    feeder = chain(INVERTER, {"r_ohm": 0.0, "x_ohm": 0.0, "s_inverter_kva": 10.0})
    for share in (-6.0, 0.0, 1.5, 10.0):
        assert judge(feeder, [0, share, 4.0 - share], "lindistflow", 1e-5).passed
    total = sum(solve_central(feeder, model).q_kvar)
    assert judge(feeder, [0, 9.0, total - 9.0], model, 1e-5).passed
    off = judge(feeder, [0, 9.0, total - 8.9], model)
    assert not off.passed and off.inverter_error_kvar == pytest.approx(0.05, rel=1e-3)


def test_equal_local_optima_both_pass():
    # Without reactance only the current matters, so either sign lowers the voltage alike.
    feeder = chain({"x_ohm": 0.0, "p_pv_kw": 55.0, "s_inverter_kva": 200.0})
    q_kvar = solve_central(feeder, "distflow").q_kvar[1]
    assert abs(q_kvar) > 10.0
    assert judge(feeder, [0, q_kvar], "distflow").passed
    assert judge(feeder, [0, -q_kvar], "distflow").passed
    assert not judge(feeder, [0, 1.1 * q_kvar], "distflow").passed


def test_a_setpoint_outside_its_reactive_limits_fails():
    feeder = chain({"s_inverter_kva": 5.0, "q_min_kvar": 1.0, "q_max_kvar": 2.0})
    optimum = solve_central(feeder)
    assert optimum.q_kvar == pytest.approx([0.0, 1.0], abs=1e-6)
    assert "outside its range of 1 to 2" in check_setpoints(feeder, [0, 0.999], optimum).reasons[0]
