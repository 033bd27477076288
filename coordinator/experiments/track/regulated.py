"""The voltages that are left to regulators which act.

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

USUAL_TAP_STEP_PU = 0.00625
NO_V_MAX_PU = 1.5


def regulated_ids(feeder: Feeder, fed_ids: Collection[int]) -> set[int]:
    """The buses that regulators feed, and those so near that inverters add under a tap step."""
    found, reaches = set(fed_ids), reaches_pu(feeder, curtail=True, held_ids=fed_ids)
    for bus_id in feeder.downward_ids:
        if feeder.parent_ids[bus_id] in found and reaches[bus_id] < USUAL_TAP_STEP_PU:
            found.add(bus_id)
    return found


def left_to_regulators(feeder: Feeder, held: Setpoints, bus_ids: set[int]) -> Feeder:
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
