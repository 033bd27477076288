"""The controllers that the agents are compared with. Nothing here reaches the agents."""

from collections.abc import Mapping
from types import MappingProxyType

from coordinator.experiments.track.regulated import StepProblems
from coordinator.experiments.track.task import Task
from coordinator.results.grid import GridState
from coordinator.results.track import AS_BUILT, CENTRAL, LOCAL, NONE, VOLT_VAR, VOLT_WATT
from coordinator.verify.reference import Reference
from protocol.setpoints import Setpoints
from scenarios.plant.base import Plant, Plants
from scenarios.steppers import moved
from scenarios.volt_var import settle_volt_var

# How often inverters on a curve answer taps that have moved, in one step.
MAX_TURNS = 10


class OtherControllers:
    """The baselines and the central optimum, each on its own plant."""

    def __init__(self, task: Task, central: Reference, plants: Plants) -> None:
        settings = task.problem.settings
        self.names = [
            NONE,
            LOCAL,
            VOLT_VAR,
            *([VOLT_WATT] if settings.curtail else []),
            AS_BUILT,
            CENTRAL,
        ]
        # Agents that run `none` or `local` take the place of that controller.
        own = (name for name in self.names if name != settings.algorithm)
        self._plants = {
            name: plants.open(name == AS_BUILT, is_commanded=name == CENTRAL) for name in own
        }
        self._curve, self._central = task.plant_settings.curve, central
        self.problems = StepProblems(plants, task.conditions, self._plants[CENTRAL])

    def names_with(self, algorithm: str) -> list[str]:
        """All controllers in the order of a result."""
        return [*self.names[:-1], algorithm, CENTRAL]

    def act(
        self, time_s: float, positions: Mapping[str, int] = MappingProxyType({})
    ) -> dict[str, GridState]:
        """What the grid does at this time under each of them that finds setpoints.

        The central optimum is that of the `positions` which the agents chose.
        """
        return {
            name: state_of(plant)
            for name, plant in self._plants.items()
            if self._step(name, time_s, positions if name == CENTRAL else {})
        }

    def _step(self, name: str, time_s: float, positions: Mapping[str, int]) -> bool:
        plant = self._plants[name]
        if name == AS_BUILT:
            plant.run_as_built(time_s)
            return True
        plant.advance(time_s)
        if name in (VOLT_VAR, VOLT_WATT):
            return self._follow_curves(plant, with_volt_watt=name == VOLT_WATT)
        setpoints: Setpoints | None
        if name == CENTRAL:
            setpoints = self._central.optimum(moved(self.problems.real(plant), positions)).setpoints
        else:
            setpoints = plant.feeder.local_policy if name == LOCAL else plant.feeder.idle
        if setpoints:
            plant.apply(setpoints, positions)
        return setpoints is not None

    def _follow_curves(self, plant: Plant, with_volt_watt: bool) -> bool:
        """Unlike the agents, these inverters answer at once, and so again if a tap moves."""
        for _ in range(MAX_TURNS):
            before = plant.positions
            if not (
                settled := settle_volt_var(
                    plant.feeder, plant.setpoints, self._curve, with_volt_watt
                )
            ):
                return False
            plant.apply(settled)
            if plant.positions == before:
                break
        return True


def state_of(plant: Plant) -> GridState:
    return GridState(plant.feeder, plant.setpoints, plant.flow(), plant.positions)
