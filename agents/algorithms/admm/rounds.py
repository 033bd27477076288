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
from typing import ClassVar, NamedTuple

from agents.algorithm import Residual
from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.local_step import solve_with_voltage, solve_without_voltage
from agents.algorithms.admm.schedule import ScheduledAdmm
from agents.model.site import Site
from protocol.codec import wire

# The absolute part of the residuals' tolerance, as a share of the rating and in U.
LEAST_SHARE, LEAST_U = 0.01, 0.001


@wire
class Belief(NamedTuple):
    """One end's copies of a line's shared variables."""

    q_kvar: float
    u: float


def minimise(
    site: Site, up: Edge, down: Sequence[Edge], pinned: bool, with_voltage: bool
) -> tuple[float, bool, list[Belief]]:
    """Step 1: the setpoint, whether a limit binds, and a belief for each line.

    `pinned` holds the parent's voltage.
    """
    give = kvar = rho_u = pull = 0.0
    for edge in down:
        give += 1.0 / edge.rho_q
        kvar += edge.q_kvar - edge.dual_kvar
        rho_u += edge.rho_u
        pull += edge.rho_u * (edge.u - edge.dual_u)
    target_kvar, u_parent = up.q_kvar - up.dual_kvar, up.u - up.dual_u
    if with_voltage:
        up_rho_u = math.inf if pinned else up.rho_u
        q_kvar, lam, flow_kvar, u_parent, u = solve_with_voltage(
            site, up.rho_q, target_kvar, up_rho_u, u_parent, give, kvar, rho_u, pull
        )
    else:
        q_kvar, lam, flow_kvar = solve_without_voltage(site, up.rho_q, target_kvar, give, kvar)
    beliefs = [Belief(flow_kvar, u_parent)]
    for edge in down:
        flow_kvar = edge.q_kvar - edge.dual_kvar - lam / edge.rho_q
        beliefs.append(Belief(flow_kvar, u if with_voltage else edge.u - edge.dual_u))
    return q_kvar, with_voltage and not site.u_min < u < site.u_max, beliefs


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

    # On the line from the parent, in the last round: between the two copies, and of the average.
    disagreement = movement = (0.0, 0.0)

    def residuals(self) -> tuple[float, float]:
        return abs(self.disagreement[0]), abs(self.movement[0])

    def residual_terms(self) -> tuple[Residual, ...]:
        """The primal x − z against z, and the dual ρ·Δz against y, for Q and for U."""
        if self.net.parent is None:
            return (Residual(math.inf if self.voltages_pending else 0.0, 0.0),) * 4
        up, least_kvar = self.edges[0], LEAST_SHARE * self.bus.rating_kva
        (apart_kvar, apart_u), (moved_kvar, moved_u) = self.disagreement, self.movement
        terms = (
            (0.5 * apart_kvar, up.q_kvar, least_kvar),
            (up.rho_q * moved_kvar, up.rho_q * up.dual_kvar, up.rho_q * least_kvar),
            (0.5 * apart_u, up.u, LEAST_U),
            (up.rho_u * moved_u, up.rho_u * up.dual_u, up.rho_u * LEAST_U),
        )
        return tuple(Residual(r * r, size * size + least * least) for r, size, least in terms)

    async def run_rounds(self, last_round: int) -> None:
        net, dead_end, relaxation = self.net, self.dead_end, self.relaxation
        if net.parent is None:
            await self._keep_time(last_round)
            return
        edges = [*self.edges, dead_end] if dead_end else self.edges
        up, *down = edges
        pinned = self.survey.own.above.from_substation
        # Neighbours lie at depths of opposite parity, and so never both wait in one round.
        turns = range(self.survey.here.depth % 2, last_round - 1, 2)
        bus, site = self.bus, self.site()
        while net.round < last_round:
            if bus is not self.bus:
                bus, site = self.bus, self.site()
            self.q_kvar, self.at_limit, beliefs = minimise(
                site, up, down, pinned, self.with_voltage
            )
            heard = await net.swap(beliefs, can_wait=net.round in turns)
            if pinned:
                heard[0] = beliefs[0]
            if dead_end:
                heard.append(Belief(-beliefs[1].q_kvar, beliefs[1].u))
            before_kvar, before_u = up.q_kvar, up.u
            for index, edge in enumerate(edges):
                average(edge, beliefs[index], heard[index], relaxation)
                update_multipliers(edge, beliefs[index], heard[index], relaxation)
            self.disagreement = beliefs[0].q_kvar - heard[0].q_kvar, beliefs[0].u - heard[0].u
            self.movement = up.q_kvar - before_kvar, up.u - before_u
            await net.end_round()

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
