"""Where ADMM starts, and when it brings in the voltages. The rounds themselves are in `rounds`.

Unless the user has fixed the penalties, these are added to the paper's method: penalties from the
impedances, which then adapt, over-relaxation, a start from the local policy, and voltages only once
they matter.
"""

from abc import abstractmethod
from typing import NamedTuple

from agents.algorithm import IterativeAlgorithm
from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.penalties import Adaptation, penalties_of, update_rounds
from agents.model.neighbourhood import Neighbourhood
from agents.model.survey import SurveyedLine, take_survey
from protocol.codec import wire
from protocol.local import BusData, Rules

OVER_RELAXATION = 1.8
# The paper's choice for the start `nov-first`.
ROUNDS_WITHOUT_VOLTAGE = 50
# The setpoints go on moving, so the limits are looked at again after this many times the rounds.
LOOK_AGAIN_FACTOR = 3


@wire
class Multipliers(NamedTuple):
    """The parent's, for one line."""

    dual_kvar: float
    dual_u: float


class ScheduledAdmm(IterativeAlgorithm):
    """The state of ADMM at one bus."""

    def __init__(
        self, bus: BusData, rules: Rules, net: Neighbourhood, memory: tuple[float, ...]
    ) -> None:
        super().__init__(bus, rules, net, memory)
        self.relaxation = 1.0 if rules.own_tuning else OVER_RELAXATION
        self.init = rules.init or ("zero" if rules.paper_settings else "local")
        self.with_voltage = False
        self.at_limit = False  # this bus's own copy of its voltage was, in the last round
        # One for each of `net.channels`.
        self.edges: list[Edge] = []
        # The paper gives a feeder's last bus a line to nowhere, whose flow is to be zero.
        self.dead_end: Edge | None = None
        self._look_round = ROUNDS_WITHOUT_VOLTAGE
        self._adaptations: list[Adaptation] = []
        self.update_rounds: list[int] = []  # after which the penalties are still to adapt
        # The step of a solve that has not ended. Its state depends on when it was cut short.
        self._unfinished_step: int | None = None
        # The state that this solve began with, and whether the next one goes back to it.
        self._began_with, self._wound_up = (self.edges, 0.0, False), False

    @abstractmethod
    async def run_rounds(self, last_round: int) -> None: ...

    @property
    def voltages_pending(self) -> bool:
        """The limits have not been looked at yet."""
        waits = self.holds_limits and not self.with_voltage
        return waits and self._look_round == ROUNDS_WITHOUT_VOLTAGE

    async def set_up(self) -> None:
        """Go on from the last problem's setpoints and multipliers if every bus still has them."""
        net, bus, plain = self.net, self.bus, self.rules.own_tuning
        if self._wound_up:
            self.edges, self.q_kvar, self.at_limit = self._began_with
        self._began_with, self._wound_up = (self.edges, self.q_kvar, self.at_limit), False
        warm = bool(self.edges) and not plain and self._unfinished_step != net.step
        self._unfinished_step, self._look_round = net.step, ROUNDS_WITHOUT_VOLTAGE
        cold_kvar = bus.local_setpoint_kvar if self.init == "local" else bus.clip(0.0)
        # Reactive power that the inverter cannot give still makes a start with no flow.
        surveyed_kvar = bus.q_linear_kvar if self.init == "zero" else cold_kvar
        matters = (warm and self.at_limit) or bool(net.parent and bus.v_weight_kw)
        self.q_kvar, earlier = bus.clip(self.q_kvar), self.edges
        held = self.survey.as_held(bus) if warm else bus
        self.survey = await take_survey(
            net, held, self.q_kvar if warm else surveyed_kvar, warm, matters
        )
        if self.survey.here.all_warm:
            self.with_voltage = self.holds_limits and self.survey.here.voltage_matters
        else:
            if self.survey.here.any_warm:
                self.survey = await take_survey(net, bus, surveyed_kvar)
            self.q_kvar, earlier = cold_kvar, []
            self.with_voltage = self.holds_limits and plain and self.init != "nov-first"
        self.at_limit = False
        self.edges = [
            Edge(line.below.draw.flow_kvar, line.above.u, *penalties_of(line, self.rules))
            for line in self._lines()
        ]
        if earlier:
            await self._keep_multipliers(earlier)
        # Without the barrier, a line's ends do not hold the same numbers to adapt by.
        self.update_rounds = update_rounds() if self.synchronous and not plain else []
        self._adaptations = list(map(Adaptation, self.edges))
        if plain and not net.children:
            self.dead_end = Edge(0.0, self.survey.here.u, self.edges[0].rho_q, self.edges[0].rho_u)

    def on_infeasible(self) -> None:
        """Multipliers grow without bound here, and would take as long to come down again."""
        self._wound_up = True

    def on_end(self) -> None:
        self._unfinished_step = None

    def adapt_penalties(self) -> None:
        """After each of `update_rounds`."""
        del self.update_rounds[0]
        for each in self._adaptations:
            each.update(self.with_voltage)

    async def run_until(self, last_round: int) -> None:
        while self.holds_limits and not self.with_voltage and self._look_round < last_round:
            await self.run_rounds(self._look_round)
            self._look_round *= LOOK_AGAIN_FACTOR
            await self._bring_in_voltages_if_needed()
        await self.run_rounds(last_round)

    async def _bring_in_voltages_if_needed(self) -> None:
        """They start from those that the present setpoints give."""
        net, bus = self.net, self.survey.as_held(self.bus)
        wanted = self.init == "nov-first" or bool(net.parent and bus.v_weight_kw)
        self.survey = await take_survey(net, bus, self.q_kvar, voltage_matters=wanted)
        self.with_voltage = self.survey.here.voltage_matters
        for edge, line in zip(self.edges, self._lines(), strict=True):
            edge.u, edge.dual_u = line.above.u, 0.0
        if self.dead_end:
            self.dead_end.u = self.survey.here.u

    async def _keep_multipliers(self, earlier: list[Edge]) -> None:
        """Both ends take the parent's, since a late step may have left them a round apart."""
        net, first_child = self.net, len(self.edges) - len(self.net.children)
        for child, edge, was in zip(
            net.children, self.edges[first_child:], earlier[first_child:], strict=True
        ):
            edge.dual_kvar = was.dual_kvar * (was.rho_q / edge.rho_q)
            edge.dual_u = was.dual_u * (was.rho_u / edge.rho_u) * self.with_voltage
            child.send(Multipliers(edge.dual_kvar, edge.dual_u))
        if net.parent:
            dual_kvar, dual_u = await net.parent.receive(Multipliers)
            self.edges[0].dual_kvar, self.edges[0].dual_u = -dual_kvar, -dual_u

    def _lines(self) -> list[SurveyedLine]:
        survey = self.survey
        return [survey.own, *survey.children] if self.net.parent else survey.children
