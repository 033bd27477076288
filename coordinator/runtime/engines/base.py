"""What a session needs from an engine."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from protocol.control import Command, Report
from protocol.membership import LinkOrders


class Joined(NamedTuple):
    """These agents are up and remember nothing: at the start, or back after a crash."""

    bus_ids: tuple[int, ...]


class Gone(NamedTuple):
    """These agents will not be back."""

    bus_ids: tuple[int, ...]
    cause: str


Event = Report | Joined | Gone


class Engine(ABC):
    # Whether `now_s` is simulated.
    virtual: bool
    restarts = 0

    @property
    @abstractmethod
    def now_s(self) -> float:
        """Time since all agents first joined."""

    @abstractmethod
    def send(self, commands: Iterable[Command]) -> None: ...

    @abstractmethod
    def poll(self, until_s: float) -> list[Event]:
        """Go on until something happens or `until_s`, but only for a moment of real time."""

    @abstractmethod
    def crash(self, bus_id: int, down_s: float) -> None:
        """Kill an agent and let it return after a while, which may be infinite."""

    @abstractmethod
    def restart(self, bus_id: int) -> bool:
        """Let a crashed agent return now. False if it is not down, or has been given up."""

    @abstractmethod
    def order_links(self, orders: Iterable[LinkOrders]) -> None:
        """Each holds until its bus is given the next, also for an agent that starts later."""

    def last_reports(self) -> list[Event]:
        """The newest counts, if the engine can have them without waiting."""
        return []

    @abstractmethod
    def pid(self, bus_id: int) -> int | None: ...

    def raised_at(self, bus_id: int) -> Exception | None:
        """What a user's algorithm has raised at this bus, if that ran in this process."""
        return None

    @abstractmethod
    def close(self) -> None:
        """End every agent."""
