"""The stopping test: how far are the present setpoints from the optimum?

Residuals cannot tell, so the buses hold an audit. Each guesses which of its constraints bind. One
pass up and down the tree solves the problem exactly for that guess, and on the next pass up each
bus says whether the solution meets its own optimality conditions. If all do, the solution is the
optimum and the distance to it is known. If not, they correct the guess and try again.

The audit reads the setpoints and each bus's own data, never a belief, so a false belief cannot
make it pass.
"""

import math
from itertools import accumulate

from agents.algorithms.consensus.active_set import Guess, Point
from agents.algorithms.consensus.elimination import Response, Supply, through_line
from agents.algorithms.consensus.findings import Estimate, Findings, Verdict, total
from agents.algorithms.consensus.judge import SOFTEST, Judge
from agents.model.neighbourhood import Channel, Neighbourhood
from agents.model.site import Site
from agents.model.survey import Survey
from protocol.local import BusData


class Auditor:
    """One bus's part in the audits of one solve. Each audit starts from the last one's guess."""

    def __init__(self, net: Neighbourhood, survey: Survey, tol: float) -> None:
        # The last estimate for each line, in the order of `net.channels`.
        self.estimates: list[Estimate] = []
        self._net, self._survey, self._tol = net, survey, tol
        self._judge = Judge(tol, survey.here.feeder_depth)
        self._guess: Guess | None = None
        self._stiffness = SOFTEST

    async def audit(self, site: Site, bus: BusData, q_kvar: float) -> Verdict:
        """Every bus gets the same verdict."""
        parent = self._net.parent
        if parent is None:
            return await self._preside()
        self._guess = self._guess or Guess(site, bus, self._survey.here, q_kvar, self._tol)
        return await self._testify(parent, self._guess, site, bus.rating_kva, q_kvar)

    async def _preside(self) -> Verdict:
        net, judge = self._net, self._judge
        source = Point(0.0, 0.0, 0.0, self._survey.here.u)
        judge.begin(net.round)
        estimated = False
        while True:
            parts = await net.from_children(Findings)
            verdict = judge.decide(total(parts)) if estimated else judge.call_for_estimate()
            net.to_children(verdict)
            if verdict.ends_audit:
                return verdict
            if estimated := verdict.step is None:
                self.estimates = self._tell_children(parts, Response(), Supply(), source, source.u)

    async def _testify(
        self, parent: Channel, guess: Guess, site: Site, rating_kva: float, q_kvar: float
    ) -> Verdict:
        net = self._net
        point, present_u, verdict = None, 0.0, Verdict(self._stiffness)
        while True:
            parts = await net.from_children(Findings)
            findings = total(parts)
            children = findings.response
            flow_kvar = site.load_kvar - q_kvar + findings.flow_kvar
            if point:
                present = Point(q_kvar, flow_kvar, 0.0, present_u)
                findings = self._compare(findings, site, rating_kva, present, point)
                findings = self._weigh_springs(findings, guess, site, point)
                findings = _correct(findings, guess, point, q_kvar, verdict.careful)
            self._stiffness = verdict.stiffness
            own = guess.response(site, q_kvar, self._stiffness)
            parent.send(findings.with_line(flow_kvar, through_line(site, own.plus(children))))

            verdict = await parent.receive(Verdict)
            net.to_children(verdict)
            if verdict.ends_audit:
                return verdict
            if verdict.step is not None:
                for curve in guess.curves:
                    curve.step(verdict.step)
                point = None
                continue
            above = await parent.receive(Estimate)
            point = guess.solve(site, own, children, above.lam, above.u)
            present_u = site.u_after(above.present_u, flow_kvar)
            supply = Supply(above.z, above.s, above.y).after_line(site)
            self.estimates = [above, *self._tell_children(parts, own, supply, point, present_u)]

    def _tell_children(
        self, parts: list[Findings], own: Response, supply: Supply, point: Point, present_u: float
    ) -> list[Estimate]:
        responses = [part.response for part in parts]
        # Sums from either end, since taking a stiff spring out of the total would leave only noise.
        earlier = list(accumulate(responses, Response.plus, initial=own))
        later = list(accumulate(reversed(responses), Response.plus, initial=Response()))[::-1]
        estimates = []
        for index, (child, below) in enumerate(zip(self._net.children, responses, strict=True)):
            z, s, y = supply.shared_with(earlier[index].plus(later[index + 1]))
            m = below.voltage_price(point.lam, point.u)
            estimates.append(Estimate(point.lam, point.u, m, present_u, z, s, y, below.a, below.c))
            child.send(estimates[-1])
        return estimates

    def _compare(
        self, below: Findings, site: Site, rating_kva: float, present: Point, point: Point
    ) -> Findings:
        cost_kw = site.cost_kw(point.q_kvar, point.flow_kvar, point.u)
        excess_kw = site.cost_kw(present.q_kvar, present.flow_kvar, present.u) - cost_kw
        return below._replace(
            error_kvar=below.error_kvar + abs(present.q_kvar - point.q_kvar),
            rating_kva=below.rating_kva + rating_kva,
            excess_kw=below.excess_kw + excess_kw,
            cost_kw=below.cost_kw + cost_kw + site.r * self._survey.own.below.flow_kw**2,
            breach_u=max(below.breach_u, site.u_min - present.u, present.u - site.u_max),
        )

    def _weigh_springs(self, below: Findings, guess: Guess, site: Site, point: Point) -> Findings:
        stretch, headroom_kvar = guess.stretch(point), site.headroom_kvar
        strain_kw = 0.5 * self._stiffness * guess.unit_spring * stretch * stretch
        reach_kvar = below.reach_kvar + abs(site.load_kvar) + headroom_kvar
        reach_u = max(-site.u_min, site.u_max) if site.weight else 0.0
        ceiling_kw = site.cost_kw(headroom_kvar, reach_kvar, reach_u)
        return below._replace(
            yielding=below.yielding + (stretch > guess.slack_u),
            voltage_costs=below.voltage_costs + (guess.holds_voltage or site.weight > 0.0),
            strain_kw=below.strain_kw + strain_kw,
            ceiling_kw=below.ceiling_kw + ceiling_kw + 2.0 * guess.tether * headroom_kvar**2,
            reach_kvar=reach_kvar,
        )


def _correct(below: Findings, guess: Guess, point: Point, q_kvar: float, careful: bool) -> Findings:
    # A solution that has overflowed is on no piece, though every comparison with it is false.
    wrong = guess.count_wrong(point, q_kvar) + (not math.isfinite(sum(point)))
    fraction = below.fraction
    for curve in guess.curves:
        if careful:
            fraction = min(fraction, curve.fraction_to_corner())
        else:
            curve.jump()
    return below._replace(wrong=below.wrong + wrong, fraction=fraction)
