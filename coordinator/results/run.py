"""A result with all that lies behind it, for the report and the experiments."""

from dataclasses import dataclass

from coordinator.config.problem import Problem
from coordinator.results.checks import Optimum
from coordinator.results.result import HistoryRow, Result
from coordinator.results.trace import Trace


@dataclass(frozen=True)
class Run:
    problem: Problem
    optimum: Optimum
    result: Result
    trace: Trace

    @property
    def history(self) -> tuple[HistoryRow, ...]:
        return self.result.history
