"""The voltage limits that the central solve holds. `protocol.reach` says where they are wider."""

import numpy as np

from protocol.local import NO_PARENT
from protocol.reach import as_held, line_reach_pu, swing_of
from scenarios.feeder import Feeder
from scenarios.tree import Vector


def held_limits_pu(feeder: Feeder, curtail: bool) -> Vector:
    """The lower and the upper limits, in bus order."""
    data, parent_ids = feeder.local_data, feeder.parent_ids
    swings = [complex(*swing_of(bus, curtail)) for bus in data]
    for bus_id in reversed(feeder.downward_ids):
        if parent_ids[bus_id] != NO_PARENT:
            swings[parent_ids[bus_id]] += swings[bus_id]
    reaches_pu = [0.0] * len(feeder)
    for bus_id in feeder.downward_ids:
        bus, swing, parent_id = data[bus_id], swings[bus_id], parent_ids[bus_id]
        above_pu = 0.0 if parent_id == NO_PARENT else reaches_pu[parent_id]
        reaches_pu[bus_id] = above_pu + line_reach_pu(bus, swing.real, swing.imag)
    return np.array([(bus.v_min_pu, bus.v_max_pu) for bus in map(as_held, data, reaches_pu)]).T
