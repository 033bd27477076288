"""The closed-form step against a solver."""

import cvxpy as cp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.rounds import local_problem, minimise
from agents.model.site import Site


def between(low, high):
    return st.integers(round(100 * low), round(100 * high)).map(lambda number: number / 100)


def often_zero(high):
    return st.just(0.0) | between(0.01, high)


signed, penalty = between(-3, 3), between(0.05, 20)
edges = st.builds(Edge, signed, signed, penalty, penalty, signed, signed)
sites = st.builds(
    Site,
    r=often_zero(2),
    g=between(0.1, 2) | between(-2, -0.1),
    ratio=between(0.8, 1.2),
    rise=between(-1, 1),
    load_kvar=signed,
    q_low_kvar=between(-3, 0.5),
    q_high_kvar=st.just(0.5) | between(0.5, 3),
    price=often_zero(3),
    weight=often_zero(5),
    u_min=between(-3, -0.1),
    u_max=between(0.1, 3),
)


def by_solver(site, up, down, pinned, with_voltage):
    q, u_parent, u = cp.Variable(), cp.Variable(), cp.Variable()
    flow, *flows = (cp.Variable() for _ in [up, *down])
    cost = site.r * flow**2 + site.price * cp.abs(q)
    holds = [flow == site.load_kvar - q + sum(flows), q >= site.q_low_kvar, q <= site.q_high_kvar]
    copies = [(flow, u_parent), *((each, u) for each in flows)]
    for edge, (flow_copy, u_copy) in zip([up, *down], copies, strict=True):
        cost += edge.rho_q / 2 * (flow_copy - edge.q_kvar + edge.dual_kvar) ** 2
        if with_voltage:
            cost += edge.rho_u / 2 * (u_copy - edge.u + edge.dual_u) ** 2
    if with_voltage:
        cost += site.weight / 2 * u**2
        holds += [u == site.u_after(u_parent, flow), u >= site.u_min, u <= site.u_max]
        holds += [u_parent == up.u - up.dual_u] if pinned else []
    problem = cp.Problem(cp.Minimize(cost), holds)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return problem.status, q.value, copies


@settings(derandomize=True, deadline=None, max_examples=200)
@given(sites, edges, st.lists(edges, max_size=4), st.booleans(), st.booleans())
def test_the_closed_form_is_the_minimum(site, up, down, pinned, with_voltage):
    status, expected_kvar, copies = by_solver(site, up, down, pinned, with_voltage)
    q_kvar, _, beliefs = minimise(local_problem(site, up, down, pinned), up, down, with_voltage)
    assert site.q_low_kvar <= q_kvar <= site.q_high_kvar
    if status.startswith("infeasible"):
        # Only a leaf on the substation can be unable to hold its own limits.
        assert pinned and not down
        return
    assert q_kvar == pytest.approx(expected_kvar, abs=2e-4)
    for belief, (flow, u) in zip(beliefs, copies, strict=True):
        assert belief.q_kvar == pytest.approx(flow.value, abs=2e-4)
        if with_voltage:
            assert belief.u == pytest.approx(u.value, abs=2e-4)
