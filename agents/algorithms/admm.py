"""Consensus ADMM."""

import math
from typing import NamedTuple

from agents.algorithms.consensus import penalties
from agents.algorithms.consensus.audit import Estimate
from agents.algorithms.consensus.audited import AuditedAlgorithm
from agents.algorithms.consensus.edge import Edge
from agents.algorithms.consensus.findings import P, Verdict
from agents.algorithms.consensus.local_step import solve_with_voltage, solve_without_voltage
from agents.algorithms.consensus.site import Site
from agents.algorithms.consensus.survey import Survey, take_survey
from protocol.codec import wire


@wire
class Belief(NamedTuple):
    """One end's copies of a line's shared variables."""

    q_kvar: float
    u: float


def minimise(site, up, down, pinned):
    give = kvar = rho_u = pull = 0.0
    for edge in down:
        give += 1.0 / edge.rho_q
        kvar += edge.q_kvar - edge.dual_kvar
        rho_u += edge.rho_u
        pull += edge.rho_u * (edge.u - edge.dual_u)
    q_kvar, lam, flow_kvar, u_parent, u = solve_with_voltage(
        site,
        up.rho_q,
        up.q_kvar - up.dual_kvar,
        math.inf if pinned else up.rho_u,
        up.u - up.dual_u,
        give,
        kvar,
        rho_u,
        pull,
    )
    beliefs = [Belief(flow_kvar, u_parent)]
    for edge in down:
        beliefs.append(Belief(edge.q_kvar - edge.dual_kvar - lam / edge.rho_q, u))
    return q_kvar, u, beliefs


def minimise_nov(site, up, down, pinned):
    give = kvar = 0.0
    for edge in down:
        give += 1.0 / edge.rho_q
        kvar += edge.q_kvar - edge.dual_kvar
    q_kvar, lam, flow_kvar = solve_without_voltage(
        site, up.rho_q, up.q_kvar - up.dual_kvar, give, kvar
    )
    beliefs = [Belief(flow_kvar, up.u)]
    for edge in down:
        beliefs.append(Belief(edge.q_kvar - edge.dual_kvar - lam / edge.rho_q, edge.u))
    return q_kvar, 0.0, beliefs


def average(edge, own, heard, relaxation):
    edge.q_kvar += relaxation * (0.5 * (own.q_kvar + heard.q_kvar) - edge.q_kvar)
    edge.u += relaxation * (0.5 * (own.u + heard.u) - edge.u)


def update_multipliers(edge, own, heard, relaxation):
    edge.dual_kvar += relaxation * 0.5 * (own.q_kvar - heard.q_kvar)
    edge.dual_u += relaxation * 0.5 * (own.u - heard.u)


class Admm(AuditedAlgorithm):
    weighs_preferences = True
    beliefs = (Belief,)

    async def start(self) -> Survey:
        rules, bus = self.rules, self.bus
        self.plain = rules.paper_settings or rules.rho_q is not None
        init = rules.init or ("zero" if rules.paper_settings else "local")
        q_kvar = {"zero": None, "local": bus.local_setpoint_kvar}.get(init, 0.0)
        survey = await take_survey(self.net, bus, q_kvar, False)
        self.lines = ([survey.own] if self.net.parent else []) + survey.children
        self.edges = []
        for line in self.lines:
            if self.plain:
                rho = (
                    penalties.paper_rho_q(rules.rho_q or 1, line.below.v_nom_kv),
                    penalties.paper_rho_u(rules.rho_u or 1, line.below.v_nom_kv),
                )
            else:
                rho = penalties.surveyed_rho_q(line), penalties.surveyed_rho_u(line)
            self.edges.append(Edge(line.below.flow_kvar, line.above.u, *rho))
        self.phantom = None
        if self.plain and not survey.children and P.get("phantom", 1):
            e = self.edges[0]
            self.phantom = Edge(0.0, survey.here.u, e.rho_q * P.get("phq", 1), e.rho_u)
        self.with_voltage = self.plain and self.holds_limits
        self.relaxation = 1.0 if self.plain else P.get("relax", 1.6)
        return survey

    async def run_until(self, last_round: int) -> None:
        net, edges, relaxation = self.net, self.edges, self.relaxation
        up, down = edges[0], edges[1:] + ([self.phantom] if self.phantom else [])
        pinned = self.survey.own.above.from_substation and P.get("pin", 1)
        bus = None
        step = minimise if self.with_voltage else minimise_nov
        while net.round < last_round:
            if bus is not self.bus:
                bus, site = self.bus, self.site()
            if net.parent:
                self.q_kvar, u, beliefs = step(site, up, down, pinned)
                self.limit = (u >= site.u_max) - (u <= site.u_min)
            else:
                beliefs = [
                    Belief(edge.q_kvar - edge.dual_kvar, self.survey.here.u) for edge in edges
                ]
            for channel, belief in zip(net.channels, beliefs):
                channel.send(belief)
            for channel, edge, own in zip(net.channels, edges, beliefs):
                heard = await channel.receive(Belief)
                if pinned and edge is up:
                    heard = own
                average(edge, own, heard, relaxation)
                update_multipliers(edge, own, heard, relaxation)
            if self.phantom:
                own = beliefs[-1]
                heard = Belief(-own.q_kvar, own.u)
                average(self.phantom, own, heard, relaxation)
                update_multipliers(self.phantom, own, heard, relaxation)
            await net.end_round()

    def adapt(self, verdict: Verdict, estimates: list[Estimate]) -> None:
        if self.plain:
            return
        was = self.with_voltage
        self.with_voltage = verdict.voltage_matters and self.holds_limits
        for i, (edge, line, estimate) in enumerate(zip(self.edges, self.lines, estimates)):
            if verdict.reseed:
                edge.retune(
                    penalties.matched_rho_q(line, estimate),
                    penalties.surveyed_rho_u(line) * P.get("u1", 0.01),
                )
                sign = 1.0 if i == 0 and self.net.parent else -1.0
                edge.dual_kvar = sign * estimate.lam / edge.rho_q
                edge.dual_u = (
                    0.0
                    if line.above.from_substation
                    else -sign * estimate.voltage_price / edge.rho_u
                )
                edge.u = estimate.u
