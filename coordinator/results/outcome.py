"""How one step ended. A run is one step, and a track is one for each time of its profile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from coordinator.config.problem import Problem
from coordinator.results.checks import Check, Optimum
from coordinator.results.grid import GridState
from coordinator.results.result import Result
from coordinator.results.round_log import RoundLog
from coordinator.results.steps import Step
from coordinator.results.track import CENTRAL, TrackProgress, TrackResult
from protocol.control import Final, Handover, Status
from protocol.observer import FrameEvent
from protocol.setpoints import Setpoints
from scenarios.tree import Vector


class LostAgent(NamedTuple):
    bus: str
    cause: str

    def __str__(self) -> str:
        return f"The agent of bus {self.bus!r} was lost: {self.cause}."


@dataclass(frozen=True)
class Solve:
    """What the agents came to."""

    status: Status
    setpoints: Setpoints
    applied: Setpoints  # the same, but an agent that did not finish keeps its last ones
    asked: Setpoints  # as the algorithm gave them, before the kvar were cut to the ranges
    finals: dict[int, Final]
    elapsed_s: float = 0.0  # on the engine's clock
    lost: LostAgent | None = None
    positions: Mapping[str, int] = field(default_factory=dict)  # of the steppers that were decided

    @property
    def rounds(self) -> int:
        return max((final.rounds for final in self.finals.values()), default=0)

    @property
    def handover(self) -> Handover | None:
        return max((f.handover for f in self.finals.values() if f.handover), default=None)

    @property
    def polished(self) -> bool:
        return self.status == Status.CONVERGED and self.handover is not None


@dataclass(frozen=True)
class Comparison:
    """What the grid does at one moment under each controller."""

    algorithm: str
    own: GridState
    others: Mapping[str, GridState]  # by controller, but for those that have no setpoints

    @property
    def states(self) -> dict[str, GridState]:
        """Of all controllers, with the central one last."""
        states = {**self.others, self.algorithm: self.own}
        return dict(sorted(states.items(), key=lambda item: item[0] == CENTRAL))


@dataclass(frozen=True)
class Outcome(Comparison):
    """The same, with the agents' solve and its check."""

    solve: Solve
    optimum: Optimum  # of the problem that the agents were given
    check: Check | None

    @property
    def verified(self) -> bool:
        return self.solve.status == Status.CONVERGED and bool(self.check and self.check.passed)


class Run(NamedTuple):
    """A run's result with all that lies behind it."""

    problem: Problem
    result: Result
    outcome: Outcome
    round_log: RoundLog
    exchange: Sequence[FrameEvent] = ()  # of one link, from a trace


class Track(NamedTuple):
    """A track's result, with the outcome of its worst step."""

    problem: Problem
    result: TrackResult
    worst: Comparison | None
    voltages_pu: Mapping[int, Vector] = {}  # by bus under the agents, at some of the steps
    replay: str | None = None  # the script that goes through the steps, if one was asked for
    exchange: Sequence[FrameEvent] = ()


class StepNews(NamedTuple):
    """A step of a track that has just ended."""

    progress: TrackProgress
    step: Step
    outcome: Comparison
