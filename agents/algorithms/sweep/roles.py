"""The two roles in a round trip, whichever rule sets the length of the step."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

from agents.algorithms.sweep.messages import CommonDown, CommonUp, SweepDown, SweepUp

Up = TypeVar("Up", SweepUp, CommonUp)
Down = TypeVar("Down", SweepDown, CommonDown)


class Follower(ABC, Generic[Up, Down]):
    """What every bus does, the substation included. It is cold until it recalls a memory."""

    up: type[Up]
    down: type[Down]
    failure: Up  # the report of a bus whose arithmetic broke down

    @abstractmethod
    def report(self, below: Sequence[Up]) -> Up:
        """The whole subtree's report, from those of the children."""

    @abstractmethod
    def follow(self, above: Down) -> Down:
        """Carry out the order, and return what the children need for that."""

    def setpoints(self) -> Sequence[tuple[float, float]]:
        """Each inverter's curtailed kW and its kvar."""
        return ()

    def residuals(self) -> tuple[float, float]:
        return 0.0, 0.0

    def remember(self, finished: bool) -> tuple[float, ...]:
        """Where this bus stands, or nothing if that is no place to start from."""
        return ()

    def recall(self, memory: tuple[float, ...]) -> None:
        """Start from an earlier point. Numbers that cannot be one leave the bus cold."""


class Steering(ABC, Generic[Up, Down]):
    """The substation's decisions, taken from the sums that reach it and from nothing else."""

    @abstractmethod
    def decide(self, total: Up) -> Down: ...
