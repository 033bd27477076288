"""The grid as it is, over time. Each controller has its own, and agents only `measure` it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

from protocol.measurement import Measurement
from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.models import Outputs, measure
from scenarios.profiles import Profile
from scenarios.tree import Vector


class Trip(NamedTuple):
    """Inverters that give nothing for a part of the profile's time."""

    controls: tuple[int, ...]  # by their places in `Feeder.settable`
    start_s: float
    end_s: float


class Conditions(NamedTuple):
    """What all the copies of a plant have in common."""

    profile: Profile  # of the feeder on record
    real: Feeder | None = None  # from `--plant`
    model_error: float = 0.0
    seed: int = 0
    acting: frozenset[str] = frozenset()  # tap or capacitor, if the source's controls move those
    trips: tuple[Trip, ...] = ()
    chosen: frozenset[str] = frozenset()  # the kinds that the agents set in their own copy

    def acting_on(self, is_commanded: bool) -> frozenset[str]:
        return self.acting - self.chosen if is_commanded else self.acting

    def tripped(self, time_s: float) -> frozenset[int]:
        return frozenset(i for x in self.trips if x.start_s <= time_s < x.end_s for i in x.controls)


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

    def apply(self, setpoints: Setpoints, positions: Mapping[str, int] | None = None) -> None:
        """Set the inverters and these steppers, and then let the source's controls act."""
        self._setpoints, self._is_in_range = setpoints, True
        self._answer(positions or {})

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
        meters = measure(flow, Outputs.at(self.feeder, self.setpoints))
        return with_positions(meters, self.positions, self.position_bus_ids)

    @abstractmethod
    def flow(self) -> Flow | None:
        """The present operating point; None if the voltage has collapsed."""

    @abstractmethod
    def _move_to(self, time_s: float) -> None:
        """Bring `feeder` and `on_record` to this time."""

    @abstractmethod
    def _answer(self, positions: Mapping[str, int]) -> None:
        """Move to these positions, and let the controls answer new setpoints."""


class LivePlant:
    """A plant that is solved once in each period. Subclasses do so without making feeders."""

    flow: Flow | None
    outputs: Outputs

    def __init__(self, plant: Plant) -> None:
        self.plant = plant

    @property
    def positions(self) -> Mapping[str, int]:
        return self.plant.positions

    def advance(self, time_s: float, period_s: float, curtailed_kw: Vector, q_kvar: Vector) -> None:
        """Solve the grid at this time, with each inverter as near to its setpoints as it can be."""
        plant, asked = self.plant, Setpoints(tuple(q_kvar.tolist()), tuple(curtailed_kw.tolist()))
        plant.advance(time_s)
        plant.apply(plant.feeder.nearest(asked))
        self.flow, self.outputs = plant.flow(), Outputs.at(plant.feeder, plant.setpoints)

    def measure(self) -> list[Measurement] | None:
        if not self.flow:
            return None
        meters = measure(self.flow, self.outputs)
        return with_positions(meters, self.positions, self.plant.position_bus_ids)

    def moment(self) -> tuple[Feeder, Flow | None]:
        """The present moment in full, which takes longer."""
        return self.plant.feeder, self.flow


def with_positions(
    meters: list[Measurement], positions: Mapping[str, int], bus_ids: Mapping[str, int]
) -> list[Measurement]:
    for name, bus_id in bus_ids.items():
        own = (*meters[bus_id].positions, (name, positions[name]))
        meters[bus_id] = meters[bus_id]._replace(positions=own)
    return meters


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
    def open(self, as_built: bool = False, is_commanded: bool = False) -> Plant:
        """Another copy. With `as_built`, the inverters' own controls stay.

        One that `is_commanded` takes the positions of the feeder's steppers from `apply` alone.
        """

    def open_live(self) -> "LivePlant":
        """A copy for a controller, which is solved in every period."""
        return LivePlant(self.open())

    def warnings(self) -> Sequence[str]:
        """What to mind about the steps so far."""
        return ()

    def replay(self, steps: Iterable[tuple[Setpoints, Mapping[str, int]]]) -> str | None:
        """A script for the source's own simulator that goes through these steps, if it has one."""
        return None
