"""The voltage limits that the central solve holds. `protocol.reach` says where they are wider."""

from collections.abc import Collection

import numpy as np

from protocol.local import NO_PARENT
from protocol.reach import as_held, line_reach_pu, swing_of
from scenarios.feeder import Feeder
from scenarios.tree import Vector


def held_limits_pu(feeder: Feeder, curtail: bool) -> Vector:
    """The lower and the upper limits, in bus order."""
    held = map(as_held, feeder.local_data, reaches_pu(feeder, curtail))
    return np.array([(bus.v_min_pu, bus.v_max_pu) for bus in held]).T


def reaches_pu(feeder: Feeder, curtail: bool, held_ids: Collection[int] = ()) -> list[float]:
    """How far the inverters can move each voltage, if those of `held_ids` stay as they are."""
    data, parent_ids = feeder.local_data, feeder.parent_ids
    swings = [complex(*swing_of(bus, curtail)) for bus in data]
    for bus_id in reversed(feeder.downward_ids):
        if parent_ids[bus_id] != NO_PARENT:
            swings[parent_ids[bus_id]] += swings[bus_id]
    reaches = [0.0] * len(feeder)
    for bus_id in (each for each in feeder.downward_ids if each not in held_ids):
        bus, swing, parent_id = data[bus_id], swings[bus_id], parent_ids[bus_id]
        above_pu = 0.0 if parent_id == NO_PARENT else reaches[parent_id]
        reaches[bus_id] = above_pu + line_reach_pu(bus, swing.real, swing.imag)
    return reaches
