"""The grid as it is, over time. Each controller has its own, and agents only `measure` it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from protocol.measurement import Measurement
from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.models import measure


class Plant(ABC):
    feeder: Feeder  # the present moment, as it is
    on_record: Feeder  # the same moment, as the agents' own data have it

    @abstractmethod
    def advance(self, time_s: float) -> None:
        """Let load and sun move on to this time of the profile. The setpoints stay."""

    @abstractmethod
    def apply(self, setpoints: Setpoints) -> None: ...

    @property
    @abstractmethod
    def setpoints(self) -> Setpoints:
        """Those in force, which are idle at first, within the present ranges."""

    @abstractmethod
    def flow(self) -> Flow | None:
        """The present operating point; None if the voltage has collapsed."""

    def measure(self) -> Sequence[Measurement | None]:
        """What an exact meter shows at each bus."""
        flow = self.flow()
        return measure(flow, self.setpoints) if flow else [None] * len(self.feeder)
