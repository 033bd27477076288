"""The loop that the paper's methods share: set up, run rounds, audit, and run some more."""

from abc import abstractmethod

from agents.algorithm import Algorithm
from agents.algorithms.consensus.audit import Auditor
from agents.algorithms.consensus.findings import Estimate, Verdict
from agents.algorithms.consensus.judge import rounds_between_audits
from agents.model.site import Site, site_of
from agents.model.survey import Survey
from protocol.control import Status


class AuditedAlgorithm(Algorithm):
    survey: Survey

    @abstractmethod
    async def start(self) -> None:
        """Take the survey and set the starting point."""

    @abstractmethod
    async def run_until(self, last_round: int) -> None:
        """Run rounds until this one has ended."""

    def adapt(self, verdict: Verdict, estimates: list[Estimate]) -> None:
        """Learn from an audit that did not end the solve."""

    async def has_diverged(self) -> bool:
        """Asked before each audit. Every bus must give the same answer."""
        return False

    def site(self) -> Site:
        return site_of(self.bus, self.survey.own.below.flow_kw, self.holds_limits)

    async def solve(self) -> Status:
        net, rules = self.net, self.rules
        if not net.channels:
            return Status.CONVERGED
        await self.start()
        feeder = self.survey.here
        auditor = Auditor(net, self.survey, rules.tol)
        # Warm setpoints come without their multipliers, which an audit supplies.
        audit_round = 0 if feeder.warm else rounds_between_audits(feeder.feeder_depth, 0)
        while True:
            await self.run_until(min(audit_round, rules.max_rounds))
            if await self.has_diverged():
                return Status.DIVERGED
            verdict = await auditor.audit(self.site(), self.bus, self.bus.clip(self.q_kvar))
            if verdict.status:
                return Status(verdict.status)
            if net.round >= rules.max_rounds:
                return Status.ROUND_LIMIT
            self.adapt(verdict, auditor.estimates)
            audit_round = verdict.next_audit_round
