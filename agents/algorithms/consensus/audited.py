"""The loop that the paper's methods share: set up, run rounds, audit, and run some more."""

from abc import abstractmethod
from typing import ClassVar

from agents.algorithm import Algorithm
from agents.algorithms.consensus.active_set import BETWEEN_LIMITS
from agents.algorithms.consensus.audit import Auditor, Estimate
from agents.algorithms.consensus.findings import Verdict, first_audit_round
from agents.algorithms.consensus.site import Site, site_of
from agents.algorithms.consensus.survey import Survey
from protocol.control import Status


class AuditedAlgorithm(Algorithm):
    # The messages of a round, whose `q_kvar` a lying bus falsifies.
    beliefs: ClassVar[tuple[type, ...]] = ()

    survey: Survey
    # Where the iteration holds this bus's voltage.
    limit = BETWEEN_LIMITS

    @abstractmethod
    async def start(self) -> Survey:
        """Survey the feeder and set the starting point."""

    @abstractmethod
    async def run_until(self, last_round: int) -> None:
        """Run rounds until this one has ended."""

    def adapt(self, verdict: Verdict, estimates: list[Estimate]) -> None:
        """Learn from an audit that did not end the solve."""

    async def has_diverged(self) -> bool:
        return False

    def site(self) -> Site:
        return site_of(self.bus, self.survey.own.below.flow_kw, self.holds_limits)

    async def solve(self) -> Status:
        if not self.net.channels:
            return Status.CONVERGED
        self.survey = await self.start()
        auditor = self.auditor = Auditor(self.net, self.survey, self.rules.tol, BETWEEN_LIMITS)
        audit_round = first_audit_round(self.survey.here.feeder_depth)
        while True:
            await self.run_until(min(audit_round, self.rules.max_rounds))
            if await self.has_diverged():
                return Status.DIVERGED
            verdict = await auditor.audit(
                self.site(), self.bus, self.bus.clip(self.q_kvar), self.limit
            )
            if verdict.status:
                return Status(verdict.status)
            if self.net.round >= self.rules.max_rounds:
                return Status.ROUND_LIMIT
            self.adapt(verdict, auditor.estimates)
            audit_round = verdict.next_audit_round
