"""Running the sweep, and judging it ten times as strictly as a run does by default."""

import pytest

import varmesh
from tests.coordinator.verify.feeders import MODELS

MOST_TRIPS = {"lindistflow": 45, "distflow": 90}
both_models = pytest.mark.parametrize("model", MODELS)


def sweep(source, model="distflow", **options):
    defaults = {"algorithm": "sweep", "engine": "sim", "tol": 1e-4}
    return varmesh.run(source, model=model, **defaults | options)


def optimal(source, model="distflow", **options):
    result = sweep(source, model, **options)
    assert result.verified, result.message
    assert result.check.limit_violation_pu < 1e-5
    assert result.rounds <= MOST_TRIPS[model]
    return result


def best_possible(source, model="distflow", **options):
    """The optimum, or the least violation where the central solve finds no better."""
    result = sweep(source, model, soft_limits=True, **options)
    if result.infeasibility:
        assert (result.status, result.exit_code) == ("infeasible", 3)
        assert result.check.excess_violation_sq < 1e-6
    else:
        assert result.verified, result.message
    return result


def q_kvar(result):
    return [bus.q_kvar for bus in result.buses]
