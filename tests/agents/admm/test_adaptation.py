"""ADMM's penalties adapt, within bounds, unless the user has fixed them."""

import pytest

import varmesh
from agents.algorithms.admm import penalties, schedule
from agents.algorithms.admm.edge import Edge
from benchmarks.synthetic import random_tree


def adapted(moves):
    """An edge whose flow and multiplier move by these pairs between updates."""
    edge = Edge(0.0, 0.0, rho_q=4.0, rho_u=3.0)
    adaptation = penalties.Adaptation(edge)
    adaptation.update(with_voltage=False)
    for kvar, price in moves:
        edge.q_kvar += kvar
        edge.dual_kvar += price / edge.rho_q
        adaptation.update(with_voltage=False)
    return edge


def test_a_penalty_moves_by_the_rule_and_the_multiplier_is_kept():
    edge = adapted([(1.0, 4.5)])  # √(2 · 4.5 / 4) = 1.5
    assert (edge.rho_q, edge.rho_q * edge.dual_kvar, edge.rho_u) == pytest.approx((6, 4.5, 3))


@pytest.mark.parametrize(
    ("move", "once", "at_last"), [((0, 1), 8, 4000), ((1, 0), 2, 4 / 15), ((0, 0), 4, 4)]
)
def test_each_update_and_all_together_are_bounded(move, once, at_last):
    assert (adapted([move]).rho_q, adapted([move] * 30).rho_q) == pytest.approx((once, at_last))


def test_adapting_saves_rounds_and_leaves_fixed_penalties_alone(monkeypatch):
    def both():
        feeder, fixed = random_tree(100, seed=2), {"stop": "never", "max_rounds": 40, "rho_q": 2}
        return varmesh.run(feeder, engine="sim"), varmesh.run(feeder, engine="sim", **fixed)

    adapting, fixed = both()
    monkeypatch.setattr(schedule, "update_rounds", list)
    plain, fixed_again = both()
    assert adapting.verified and adapting.rounds < 0.8 * plain.rounds
    assert fixed.setpoints_kvar == fixed_again.setpoints_kvar
