"""The paper's consensus ADMM, on trees.

Each line has two shared variables: the flow Q into it, and U = v² − 1 at its parent's end. Each of
its two buses keeps a copy x of both, and a multiplier y, stored divided by the penalty ρ. With z
for a shared variable, one bus does this in each round:

1. Minimise     r·Q² + weight·U²/2 + price·|q| + Σ ρ/2·(x − z + y)²     over q and its copies,
   subject to   Q = load − q + Σ Q_child                    q_low ≤ q ≤ q_high
                U = ratio·U_parent + rise − 2·x_line·Q      u_min ≤ U ≤ u_max
   and swap copies with the neighbours.
2. Average      z ← z + γ·((x + x_neighbour)/2 − z)
3. Update       y ← y + γ·(x − x_neighbour)/2

The paper has γ = 1, where step 3 is its y ← y + x − z. What the defaults add to these steps is in
`schedule`, and the tests that end them are in `agents.stopping`.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

from msgspec import Struct

from agents.algorithm import Residual
from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.local_step import LocalProblem
from agents.algorithms.admm.schedule import ScheduledAdmm
from agents.model.site import Site
from protocol.codec import wire
from protocol.sums import total

# The absolute part of the residuals' tolerance, as a share of the rating and in U.
LEAST_SHARE, LEAST_U = 0.01, 0.001

SHARED_OPTIONS = (*ScheduledAdmm.takes_options, "rho_q", "init", "paper_settings")


@wire
class Belief(Struct, array_like=True, gc=False):
    """One end's copies of a line's shared variables."""

    q_kvar: float
    u: float


def local_problem(
    site: Site, up: Edge, down: Sequence[Edge], pinned: bool, slope: float = 0.0
) -> LocalProblem:
    """`pinned` holds the parent's voltage."""
    give, rho_u = total(1.0 / edge.rho_q for edge in down), total(edge.rho_u for edge in down)
    return LocalProblem(site, up.rho_q, math.inf if pinned else up.rho_u, give, rho_u, slope)


def minimise(
    problem: LocalProblem, up: Edge, down: Sequence[Edge], with_voltage: bool
) -> tuple[float, bool, list[Belief]]:
    """Step 1: the setpoint, whether a limit binds, and a belief for each line."""
    kvar = pull = 0.0
    for edge in down:
        kvar += problem.sum_by_bus(edge.q_kvar - edge.dual_kvar)
        if with_voltage:
            pull += problem.sum_by_bus(edge.rho_u * (edge.u - edge.dual_u))
    target_kvar, u_parent = up.q_kvar - up.dual_kvar, up.u - up.dual_u
    if with_voltage:
        q_kvar, lam, flow_kvar, u_parent, u = problem.solve_with_voltage(
            target_kvar, u_parent, kvar, pull
        )
    else:
        q_kvar, lam, flow_kvar = problem.solve_without_voltage(target_kvar, kvar)
    beliefs = [Belief(flow_kvar, u_parent)]
    for edge in down:
        flow_kvar = edge.q_kvar - edge.dual_kvar - problem.by_line(lam) / edge.rho_q
        own_u = problem.by_line(u) if with_voltage else edge.u - edge.dual_u
        beliefs.append(Belief(flow_kvar, own_u))
    return q_kvar, with_voltage and (u <= problem.u_min) | (u >= problem.u_max), beliefs


def average(edge: Edge, own: Belief, heard: Belief, relaxation: float) -> None:
    """Step 2."""
    edge.q_kvar += relaxation * (0.5 * (own.q_kvar + heard.q_kvar) - edge.q_kvar)
    edge.u += relaxation * (0.5 * (own.u + heard.u) - edge.u)


def update_multipliers(edge: Edge, own: Belief, heard: Belief, relaxation: float) -> None:
    """Step 3."""
    edge.dual_kvar += relaxation * 0.5 * (own.q_kvar - heard.q_kvar)
    edge.dual_u += relaxation * 0.5 * (own.u - heard.u)


class Admm(ScheduledAdmm):
    """The substation only keeps time: its voltage is fixed, and it supplies any flow for free."""

    weighs_preferences = True
    beliefs: ClassVar[tuple[type, ...]] = (Belief,)
    takes_options = (*SHARED_OPTIONS, "rho_u", "max_inverters", "no_arrays")

    # On the line from the parent: the two ends' copies, and the shared Q and U before that round.
    last_swap: tuple[Belief, Belief, float, float] | None = None

    def changes(self) -> tuple[float, float, float, float]:
        """How far apart the copies of Q and of U were in the last round, and how far they moved."""
        if self.last_swap is None:
            return 0.0, 0.0, 0.0, 0.0
        own, theirs, before_kvar, before_u = self.last_swap
        up = self.edges[0]
        return (
            own.q_kvar - theirs.q_kvar,
            own.u - theirs.u,
            up.q_kvar - before_kvar,
            up.u - before_u,
        )

    def residuals(self) -> tuple[float, float]:
        apart_kvar, _, moved_kvar, _ = self.changes()
        return abs(apart_kvar), abs(moved_kvar)

    def line_flows_kvar(self) -> Sequence[float]:
        """The substation has no copy."""
        return [edge.q_kvar for edge in self.edges] if self.net.parent else ()

    def residual_terms(self) -> tuple[Residual, ...]:
        """The primal x − z against z, and the dual ρ·Δz against y, for Q and for U."""
        if self.net.parent is None:
            return (Residual(math.inf if self.voltages_pending else 0.0, 0.0),) * 4
        up, least_kvar = self.edges[0], LEAST_SHARE * self.bus.rating_kva
        apart_kvar, apart_u, moved_kvar, moved_u = self.changes()
        terms = (
            (0.5 * apart_kvar, up.q_kvar, least_kvar),
            (up.rho_q * moved_kvar, up.rho_q * up.dual_kvar, up.rho_q * least_kvar),
            (0.5 * apart_u, up.u, LEAST_U),
            (up.rho_u * moved_u, up.rho_u * up.dual_u, up.rho_u * LEAST_U),
        )
        return tuple(Residual(r * r, size * size + least * least) for r, size, least in terms)

    async def run_rounds(self, last_round: int) -> None:
        net, dead_end, relaxation = self.net, self.dead_end, self.relaxation
        if net.run_on_arrays:
            await net.run_on_arrays(last_round)
            return
        if net.parent is None:
            await self._keep_time(last_round)
            return
        edges = [*self.edges, dead_end] if dead_end else self.edges
        up, *down = edges
        pinned = self.survey.own.above.from_substation
        # Neighbours lie at depths of opposite parity, and so never both wait in one round.
        parity, numbered = self.survey.here.depth % 2, list(enumerate(edges))
        bus, problem = self.bus, local_problem(self.site(), up, down, pinned)
        while net.round < last_round:
            if bus is not self.bus:
                bus, problem = self.bus, local_problem(self.site(), up, down, pinned)
            self.q_kvar, self.at_limit, beliefs = minimise(problem, up, down, self.with_voltage)
            heard = await net.swap(beliefs, net.round % 2 == parity and net.round < last_round - 1)
            if pinned:
                heard[0] = beliefs[0]
            if dead_end:
                heard.append(Belief(-beliefs[1].q_kvar, beliefs[1].u))
            self.last_swap = beliefs[0], heard[0], up.q_kvar, up.u
            for index, edge in numbered:
                own, theirs = beliefs[index], heard[index]
                average(edge, own, theirs, relaxation)
                update_multipliers(edge, own, theirs, relaxation)
            await net.end_round()
            if self.update_rounds and net.round == self.update_rounds[0]:
                self.adapt_penalties()
                problem = local_problem(self.site(), up, down, pinned)

    async def _keep_time(self, last_round: int) -> None:
        net = self.net
        while net.round < last_round:
            net.to_children(Belief(0.0, self.survey.here.u))
            await net.from_children(Belief)
            await net.end_round()


class AdmmNoV(Admm):
    """The paper's ADMM-noV, on the flows alone. Its answer may break a voltage limit."""

    holds_limits = False
    weighs_preferences = False
    takes_options = (*SHARED_OPTIONS, "no_arrays")
