"""The controllers that the agents are compared with. Nothing here reaches the agents."""

from collections.abc import Callable

from coordinator.config.settings import Settings
from coordinator.experiments.track.volt_var import settle_volt_var, settle_volt_watt
from coordinator.results.grid import GridState
from coordinator.results.track import CENTRAL, LOCAL, NONE, VOLT_VAR, VOLT_WATT
from coordinator.verify.reference import Reference
from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder
from scenarios.plant.base import Plant


class OtherControllers:
    """The baselines and the central optimum, each on its own plant."""

    def __init__(
        self, settings: Settings, central: Reference, open_plant: Callable[[], Plant]
    ) -> None:
        self._policies: dict[str, Callable[[Feeder], Setpoints | None]] = {
            NONE: lambda feeder: feeder.idle,
            LOCAL: lambda feeder: feeder.local_policy,
            VOLT_VAR: self._volt_var,
            **({VOLT_WATT: self._volt_watt} if settings.curtail else {}),
            CENTRAL: lambda feeder: central.optimum(feeder).setpoints,
        }
        self.names = list(self._policies)
        # Agents that run `none` or `local` take the place of that controller.
        self._plants = {name: open_plant() for name in self.names if name != settings.algorithm}
        self._on_curve: Setpoints | None = None

    def act(self, time_s: float) -> dict[str, GridState]:
        """What the grid does at this time under each of them that finds setpoints."""
        states = {}
        for name, plant in self._plants.items():
            plant.advance(time_s)
            if setpoints := self._policies[name](plant.feeder):
                states[name] = state_after(plant, setpoints)
        return states

    def _volt_var(self, feeder: Feeder) -> Setpoints | None:
        settled = settle_volt_var(feeder, self._on_curve or feeder.idle)
        self._on_curve = settled or self._on_curve
        return settled

    def _volt_watt(self, feeder: Feeder) -> Setpoints | None:
        return settle_volt_watt(feeder, self._on_curve or feeder.idle)


def state_after(plant: Plant, setpoints: Setpoints) -> GridState:
    plant.apply(setpoints)
    return GridState(plant.feeder, setpoints, plant.flow())
