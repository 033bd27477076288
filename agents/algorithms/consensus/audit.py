"""The stopping test: how far are the present setpoints from the optimum?

Residuals cannot tell, so the buses hold an audit. Each guesses which of its constraints bind. One
pass up and down the tree solves the problem exactly for that guess, and on the next pass up each
bus says whether the solution meets its own optimality conditions. If all do, the solution is the
optimum and the distance to it is known. If not, they correct the guess and try again.

The audit reads the setpoints and each bus's own data, never a belief, so a false belief cannot
make it pass.
"""

import math
from typing import NamedTuple

from agents.algorithms.consensus import active_set
from agents.algorithms.consensus.active_set import AT_LOWER_LIMIT, AT_UPPER_LIMIT, BETWEEN_LIMITS
from agents.algorithms.consensus.elimination import Response, back_through_line, through_line
from agents.algorithms.consensus.findings import Findings, Judge, Verdict
from agents.algorithms.consensus.site import Site
from agents.algorithms.consensus.survey import Survey, voltage_stiffness
from agents.neighbourhood import Neighbourhood
from protocol.codec import wire
from protocol.local import BusData

# Relative to the least resistance: an estimate falls short of the optimum by about this share.
TETHER = 1e-5
# Relative to the feeder's own stiffness, and the factor by which a spring that yields is raised.
SPRING, STIFFER = 1e8, 1e3
# How closely the optimality conditions must hold, relative to the tolerance of the run.
SLACK_OF_RATING, SLACK_U, LEAST_SLACK_U = 1e-4, 1e-6, 1e-13
# A third of the 1e-4 pu that a verified run may be outside a limit, in squared voltage.
VOLTAGE_MARGIN_U = 6e-5


@wire
class Estimate(NamedTuple):
    """The solution for the present guess, at the parent's end of one line."""

    lam: float
    u: float
    voltage_price: float
    # By how much λ rises for each kvar that is asked of the feeder above, or the subtree below.
    slope_above: float
    slope_below: float
    breach_u: float  # by how much the parent's voltage is outside a limit that is not held
    # The last guess needed no correction, so a spring that still yields is too soft.
    settled: bool


class Point(NamedTuple):
    """The same solution at this bus."""

    q_kvar: float
    flow_kvar: float
    lam: float
    u: float


class Auditor:
    """One bus's part in the audits of one solve."""

    def __init__(self, net: Neighbourhood, survey: Survey, tol: float, limit: int) -> None:
        self.limit = limit
        self._next_limit = False
        # The last estimate for each line, in the order of `net.channels`.
        self.estimates: list[Estimate] = []
        self._net, self._survey, self._tol = net, survey, tol
        self._inverter: int | None = None
        here = survey.here
        self._tether = TETHER * here.least_r
        self._softest_spring = SPRING * voltage_stiffness(here.r, here.x, here.least_r)
        self._spring = self._softest_spring
        self._slack_u = max(SLACK_U * min(tol, 1e-3), LEAST_SLACK_U)
        self._judge = Judge(tol, here.feeder_depth, here.u)

    async def audit(self, site: Site, bus: BusData, q_kvar: float, limit: int) -> Verdict:
        """`limit` is where the iteration itself holds this bus's voltage."""
        net = self._net
        self._judge.begin(net.round)
        if self._inverter is None:
            self._inverter = active_set.inverter_state(site, q_kvar)
        if self._next_limit:
            self.limit, self._next_limit = limit, False
        point, settled = None, False
        while True:
            parts = await net.from_children(Findings)
            responses = [part.response for part in parts]
            children = Response()
            for response in responses:
                children = children.plus(response)
            if net.parent:
                findings = self._examine(site, bus, q_kvar, point, settled, parts)
                at_bus = children.plus(self._own_response(site, q_kvar))
                net.parent.send(findings.with_response(through_line(site, at_bus)))
                verdict = await net.parent.receive(Verdict)
            else:
                verdict = self._judge.decide(Findings.total(parts))
            net.to_children(verdict)
            if verdict.next_audit_round:
                break
            if net.parent:
                above = await net.parent.receive(Estimate)
                point = self._point(site, at_bus, children, above)
                settled, self.estimates = above.settled, [above]
                slope = max(above.slope_above + 2.0 * site.r, self._tether)
                self._tell_children(
                    point.lam,
                    point.u,
                    at_bus.a + 1.0 / slope,
                    responses,
                    settled,
                    0.0 if self.limit else max(site.u_min - point.u, point.u - site.u_max),
                )
            else:
                self.estimates = []
                self._tell_children(
                    0.0, self._survey.here.u, math.inf, responses, self._judge.settled, 0.0
                )
        if verdict.guess_afresh > 1:
            self._next_limit = True
        if not verdict.exact:
            self._spring = self._softest_spring
        if verdict.guess_afresh:
            self._inverter = None
        return verdict

    def _own_response(self, site: Site, q_kvar: float) -> Response:
        assert self._inverter is not None
        inverter = active_set.inverter_response(site, self._inverter, q_kvar, self._tether)
        return inverter.plus(active_set.voltage_response(site, self.limit, self._spring))

    def _point(self, site: Site, at_bus: Response, children: Response, above: Estimate) -> Point:
        assert self._inverter is not None
        flow_kvar, lam, u = back_through_line(site, at_bus, above.lam, above.u)
        if active_set.is_free(self._inverter):
            # From the balance, since the tether would magnify the rounding error in λ.
            return Point(site.load_kvar + children.flow_kvar(lam, u) - flow_kvar, flow_kvar, lam, u)
        return Point(active_set.held_kvar(site, self._inverter), flow_kvar, lam, u)

    def _tell_children(
        self,
        lam: float,
        u: float,
        give: float,
        responses: list[Response],
        settled: bool,
        breach_u: float,
    ) -> None:
        for child, response in zip(self._net.children, responses, strict=True):
            slope_above = 1.0 / max(give - response.a, 1e-12 * give)
            slope_below = 1.0 / response.a if response.a else math.inf
            estimate = Estimate(
                lam, u, response.voltage_price(lam, u), slope_above, slope_below, breach_u, settled
            )
            child.send(estimate)
            self.estimates.append(estimate)

    def _examine(
        self,
        site: Site,
        bus: BusData,
        q_kvar: float,
        point: Point | None,
        settled: bool,
        parts: list[Findings],
    ) -> Findings:
        below = Findings.total(parts)
        if point is None:
            return below
        assert self._inverter is not None
        flow_kvar = site.load_kvar - q_kvar + below.flow_kvar
        flow_kw = self._survey.own.below.flow_kw
        u_low, u_high = site.u_min, site.u_max
        if site.weight:
            u_low, u_high = max(u_low, point.u), min(u_high, point.u)
        reach_kvar = below.reach_kvar + abs(site.load_kvar) + site.headroom_kvar
        reach_u = max(-site.u_min, site.u_max) if site.weight else 0.0

        slack_kvar = SLACK_OF_RATING * min(self._tol, 1e-3) * bus.rating_kva
        state = active_set.corrected_inverter(
            site,
            self._inverter,
            point.q_kvar,
            point.lam,
            slack_kvar,
            slack_kvar * self._survey.here.least_r,
        )
        wrong_inverters, self._inverter = int(state != self._inverter), state

        breach = max(site.u_min - point.u, point.u - site.u_max)
        released = engaged = yielding = 0
        forced_kw = 0.0
        held = self.limit != BETWEEN_LIMITS
        if held:
            stretch = self.limit * (point.u - active_set.limit_u(site, self.limit))
            if stretch < 0.0:
                self.limit, released = BETWEEN_LIMITS, 1
            else:
                forced_kw = self._spring * stretch * stretch
                yielding = int(stretch > self._slack_u)
                if yielding and settled:
                    self._spring *= STIFFER
            breach = 0.0
        elif breach > self._slack_u:
            engaged = 1
            side = AT_LOWER_LIMIT if point.u < site.u_min else AT_UPPER_LIMIT
            worst_below = below.over if side == AT_UPPER_LIMIT else below.under
            if breach > worst_below and breach >= self.estimates[0].breach_u:
                self.limit = side
        took = not held and self.limit != BETWEEN_LIMITS
        return below._replace(
            wrong_inverters=below.wrong_inverters + wrong_inverters,
            released=below.released + released,
            breached=below.breached + engaged,
            yielding=below.yielding + yielding,
            voltage_costs=below.voltage_costs + int(held or site.weight > 0.0),
            under=max(below.under, breach if took and self.limit < 0 else 0.0),
            over=max(below.over, breach if took and self.limit > 0 else 0.0),
            error_kvar=below.error_kvar + abs(q_kvar - point.q_kvar),
            rating_kva=below.rating_kva + bus.rating_kva,
            flow_kvar=flow_kvar,
            u_low=site.u_before(max(u_low - VOLTAGE_MARGIN_U, below.u_low), flow_kvar),
            u_high=site.u_before(min(u_high + VOLTAGE_MARGIN_U, below.u_high), flow_kvar),
            loss_kw=below.loss_kw + site.r * (flow_kw**2 + point.flow_kvar * point.flow_kvar),
            excess_kw=below.excess_kw + site.r * (flow_kvar**2 - point.flow_kvar * point.flow_kvar),
            reach_kvar=reach_kvar,
            ceiling_kw=below.ceiling_kw
            + site.r * reach_kvar**2
            + site.price * site.headroom_kvar
            + site.weight * reach_u**2,
            forced_kw=below.forced_kw + forced_kw,
        )
