"""The problem of a step in which the source's own controls act.

An inverter that absorbs kvar to lower the voltage just behind a regulator only makes the regulator
raise it again, and the two then drive each other to their ends. So where such a voltage begins a
step too high, that step's problem has no upper limit on it. The plant is judged by all.
"""

from collections.abc import Collection
from dataclasses import replace

from coordinator.verify.limits import reaches_pu
from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder
from scenarios.models import flow_at
from scenarios.plant.base import Conditions, Plant, Plants

USUAL_TAP_STEP_PU = 0.00625
NO_V_MAX_PU = 1.5


class StepProblems:
    """Poses each step's problem on any copy of the plant.

    The source's positions suit its own load, and not the first step's. So that step is decided on
    a copy whose controls have settled there, with the inverters idle.
    """

    def __init__(self, plants: Plants, conditions: Conditions, any_copy: Plant) -> None:
        moved = {
            key: bus_id
            for key, bus_id in any_copy.position_bus_ids.items()
            if key.partition(":")[0] in conditions.acting_on(is_commanded=True)
        }
        fed_ids = {bus_id for key, bus_id in moved.items() if key.startswith("tap:")}
        self._regulated_ids = _regulated_ids(conditions.profile.feeder, fed_ids)
        self._settled, self._first_s = (
            plants.open(is_commanded=True) if moved else None,
            conditions.profile.times_s[0],
        )

    def advance(self, time_s: float) -> None:
        if time_s > self._first_s:
            self._settled = None
        if self._settled:
            self._settled.advance(time_s)
            self._settled.apply(self._settled.setpoints)

    def seen(self, plant: Plant) -> Plant:
        """The copy on which the step is decided."""
        return self._settled or plant

    def on_record(self, plant: Plant) -> Feeder:
        seen = self.seen(plant)
        return _left_to_regulators(seen.on_record, seen.setpoints, self._regulated_ids)

    def real(self, plant: Plant) -> Feeder:
        seen = self.seen(plant)
        return _left_to_regulators(seen.feeder, seen.setpoints, self._regulated_ids)


def _regulated_ids(feeder: Feeder, fed_ids: Collection[int]) -> set[int]:
    """The buses that regulators feed, and those so near that inverters add under a tap step."""
    found, reaches = set(fed_ids), reaches_pu(feeder, curtail=True, held_ids=fed_ids)
    for bus_id in feeder.downward_ids:
        if feeder.parent_ids[bus_id] in found and reaches[bus_id] < USUAL_TAP_STEP_PU:
            found.add(bus_id)
    return found


def _left_to_regulators(feeder: Feeder, held: Setpoints, bus_ids: set[int]) -> Feeder:
    """The feeder without the upper limits that these buses break at the `held` setpoints."""
    if not (bus_ids and (flow := flow_at(feeder, held))):
        return feeder
    pairs = zip(flow.held_bus_ids, flow.held_pu > flow.limits_pu[1], strict=True)
    left = bus_ids & {bus_id for bus_id, is_above in pairs if is_above}
    if not left:
        return feeder
    return feeder.with_buses(
        replace(bus, v_max_pu=NO_V_MAX_PU) if bus_id in left else bus
        for bus_id, bus in enumerate(feeder.buses)
    )
