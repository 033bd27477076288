"""The grid as it is, over time. Each controller has its own, and agents only `measure` it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

from protocol.measurement import Measurement
from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.models import measure
from scenarios.profiles import Profile


class Conditions(NamedTuple):
    """What all the copies of a plant have in common."""

    profile: Profile  # of the feeder on record
    real: Feeder | None = None  # from `--plant`
    model_error: float = 0.0
    seed: int = 0
    acting: frozenset[str] = frozenset()  # tap or capacitor, if the source's controls move those


class Plant(ABC):
    """One controller's copy of the grid."""

    feeder: Feeder  # the present moment, as it is
    on_record: Feeder  # the same moment, as the agents' own data have it
    positions: Mapping[str, int] = {}  # of tap:NAME and capacitor:NAME
    position_bus_ids: Mapping[str, int] = {}  # where each is measured
    clipped_kw = 0.0  # the PV power that the inverters' ratings cut off

    _setpoints: Setpoints | None = None
    _is_in_range = False

    def advance(self, time_s: float) -> None:
        """Let load and sun move on to this time of the profile. Nothing else moves."""
        self._is_in_range = False
        self._move_to(time_s)

    def apply(self, setpoints: Setpoints) -> None:
        """Set the inverters, and then let the source's controls act."""
        self._setpoints, self._is_in_range = setpoints, True
        self._answer()

    def run_as_built(self, time_s: float) -> None:
        """Take a whole step with the inverters as the source has them."""
        self.advance(time_s)
        self.apply(self.feeder.nearest(self.feeder.as_given))

    @property
    def setpoints(self) -> Setpoints:
        """Those in force, which are idle at first, within the present ranges."""
        if not (self._setpoints and self._is_in_range):
            self._setpoints = self.feeder.nearest(self._setpoints or self.feeder.idle)
            self._is_in_range = True
        return self._setpoints

    def measure(self) -> Sequence[Measurement | None]:
        """What an exact meter shows at each bus."""
        if not (flow := self.flow()):
            return [None] * len(self.feeder)
        meters = measure(flow, self.setpoints)
        for name, bus_id in self.position_bus_ids.items():
            positions = (*meters[bus_id].positions, (name, self.positions[name]))
            meters[bus_id] = meters[bus_id]._replace(positions=positions)
        return meters

    @abstractmethod
    def flow(self) -> Flow | None:
        """The present operating point; None if the voltage has collapsed."""

    @abstractmethod
    def _move_to(self, time_s: float) -> None:
        """Bring `feeder` and `on_record` to this time."""

    @abstractmethod
    def _answer(self) -> None:
        """Let the controls answer new setpoints."""


class Plants(ABC):
    """Makes the copies of one plant. As a context, it ends them on leaving."""

    judge = "the exact power flow"  # whose figures the flows are
    notes: Sequence[str] = ()
    outdated_notes: tuple[str, ...] = ()  # the beginnings of the feeder's that do not hold here

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:  # noqa: B027, since most have nothing to end
        pass

    @abstractmethod
    def open(self, as_built: bool = False) -> Plant:
        """Another copy. With `as_built`, the inverters' own controls stay."""

    def warnings(self) -> Sequence[str]:
        """What to mind about the steps so far."""
        return ()

    def replay(self, steps: Iterable[Setpoints]) -> str | None:
        """A script for the source's own simulator that goes through these steps, if it has one."""
        return None
