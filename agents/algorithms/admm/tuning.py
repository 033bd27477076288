"""Where ADMM starts, and what it learns from an audit. The rounds themselves are in `admm`."""

from agents.algorithms.admm import penalties
from agents.algorithms.admm.edge import Edge
from agents.algorithms.consensus.audited import AuditedAlgorithm
from agents.algorithms.consensus.findings import Estimate, Verdict
from agents.model.neighbourhood import Neighbourhood
from agents.model.survey import Line, take_survey
from protocol.local import BusData, Rules

OVER_RELAXATION = 1.6
# After this many, the iteration is left alone, and so converges as plain ADMM does.
MOST_RETUNINGS = 40


class TunedConsensus(AuditedAlgorithm):
    """The state of ADMM at one bus."""

    def __init__(
        self, bus: BusData, rules: Rules, net: Neighbourhood, memory: tuple[float, ...]
    ) -> None:
        super().__init__(bus, rules, net, memory)
        # The paper's iteration, which an audit only watches.
        self.plain = rules.paper_settings or rules.rho_q is not None or rules.rho_u is not None
        self.relaxation = 1.0 if self.plain else OVER_RELAXATION
        self.init = rules.init or ("zero" if rules.paper_settings else "local")
        self.with_voltage = False
        # One for each of `net.channels`.
        self.edges: list[Edge] = []
        # The paper gives a feeder's last bus a line to nowhere, whose flow is to be zero.
        self.dead_end: Edge | None = None
        self.q_kvar = memory[0] if memory else 0.0
        self._warm = bool(memory) and not self.plain

    def remember(self) -> tuple[float, ...]:
        return (self.bus.clip(self.q_kvar),)

    async def start(self) -> None:
        """A warm start keeps only the setpoint, so no neighbour's state has to agree with it."""
        warm = self._warm
        if not warm:
            self.q_kvar = self.bus.local_setpoint_kvar if self.init == "local" else 0.0
        self.q_kvar = self.bus.clip(self.q_kvar)
        no_flow = self.init == "zero" and not warm
        self.survey = await take_survey(self.net, self.bus, None if no_flow else self.q_kvar, warm)
        self._warm = not self.plain
        self.edges = [
            Edge(line.below.flow_kvar, line.above.u, *penalties.initial(line, self.rules))
            for line in self._lines()
        ]
        if self.plain and not self.net.children:
            self.dead_end = Edge(0.0, self.survey.here.u, self.edges[0].rho_q, self.edges[0].rho_u)
        self.with_voltage = self.holds_limits and self.plain and self.init != "nov-first"

    async def bring_in_voltages(self) -> None:
        """Go on with voltages, from those that the present setpoints give."""
        self.survey = await take_survey(self.net, self.bus, self.bus.clip(self.q_kvar), False)
        for edge, line in zip(self.edges, self._lines(), strict=True):
            edge.u = line.above.u
        if self.dead_end:
            self.dead_end.u = self.survey.here.u
        self.with_voltage = True

    def adapt(self, verdict: Verdict, estimates: list[Estimate]) -> None:
        """Take penalties, multipliers and voltages from the audit, but never flows or setpoints."""
        if self.plain:
            return
        was_with_voltage = self.with_voltage
        self.with_voltage = self.holds_limits and verdict.voltage_matters
        for edge, line, estimate in zip(self.edges, self._lines(), estimates, strict=True):
            if verdict.exact and verdict.exact_audits <= MOST_RETUNINGS:
                self._retune(edge, line, estimate, verdict.slow_audits)
            elif self.with_voltage != was_with_voltage:
                edge.u, edge.dual_u = estimate.present_u, 0.0

    def _retune(self, edge: Edge, line: Line, estimate: Estimate, slow_audits: int) -> None:
        edge.rho_q, edge.rho_u = penalties.matched(line, estimate, slow_audits)
        sign = 1.0 if line is self.survey.own else -1.0
        edge.u = estimate.u
        edge.dual_kvar = sign * estimate.lam / edge.rho_q
        if not line.above.from_substation:
            edge.dual_u = -sign * estimate.voltage_price / edge.rho_u

    def _lines(self) -> list[Line]:
        survey = self.survey
        return [survey.own, *survey.children] if self.net.parent else survey.children
