"""A result with all that lies behind it, for the report and the experiments."""

from dataclasses import dataclass

from coordinator.config.problem import Problem
from coordinator.results.checks import Optimum
from coordinator.results.result import HistoryRow, Result
from coordinator.results.trace import Trace
from scenarios.feeder import BusValues


@dataclass(frozen=True)
class Run:
    problem: Problem
    optimum: Optimum
    result: Result
    trace: Trace

    @property
    def setpoints(self) -> BusValues:
        """The result's kvar and curtailed kW by bus, as `flow_at` takes them."""
        feeder, result = self.problem.feeder, self.result
        if not feeder.three_phase:
            return [bus.q_kvar for bus in result.buses], [bus.curtailed_kw for bus in result.buses]
        curtailed_kw = [each.available_kw - each.p_kw for each in result.inverters]
        return feeder.by_bus([each.q_kvar for each in result.inverters], curtailed_kw)

    @property
    def history(self) -> tuple[HistoryRow, ...]:
        return self.result.history
