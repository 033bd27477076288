"""Where the plant and the agents' model of it are set side by side."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coordinator.results.grid import GridState
from coordinator.results.outcome import Solve
from coordinator.results.steps import Watch
from coordinator.results.track import Readings
from protocol.control import Correction
from protocol.local import BusData
from scenarios.feeder import Feeder
from scenarios.models import flow_at
from scenarios.plant.base import Plant
from scenarios.powerflow import linear_flow


class CorrectedLimits:
    """The limits that each agent last set itself, which make the problem that it is checked on."""

    def __init__(self, agent_ids: Sequence[int]) -> None:
        """`agent_ids` has, for each bus, the agent whose limits it takes."""
        self._agent_ids = agent_ids
        self._latest: dict[int, Correction] = {}

    def applied_to(self, model: Feeder, solve: Solve) -> Feeder:
        self._latest |= {i: f.correction for i, f in solve.finals.items() if f.correction}
        if not self._latest:
            return model
        buses = list(model.buses)
        for bus_id, agent_id in enumerate(self._agent_ids):
            if own := self._latest.get(agent_id):
                buses[bus_id] = replace(buses[bus_id], v_min_pu=own.v_min_pu, v_max_pu=own.v_max_pu)
        return model.with_buses(buses)


def eased_ids(solve: Solve) -> set[int]:
    """The agents that could meet only a part of their correction."""
    return {i for i, final in solve.finals.items() if final.correction and final.correction.eased}


def ignored_meters(solve: Solve) -> dict[int, str]:
    """What was wrong with each meter that its agent ignored, by bus."""
    corrections = ((i, final.correction) for i, final in sorted(solve.finals.items()))
    return {i: each.ignored for i, each in corrections if each and each.ignored}


def readings_of(
    plant: Plant, exact: bool, told: Sequence[BusData], ignored: dict[int, str]
) -> Readings:
    """The measured and the modelled voltages, before the agents' new setpoints are applied."""
    model, held = plant.on_record, plant.setpoints
    flow = flow_at(model, held) if exact else linear_flow(model, held.q_kvar)
    return Readings(
        measured_v_pu=tuple(
            bus.measured.v_pu if bus.measured and bus_id not in ignored else None
            for bus_id, bus in enumerate(told)
        ),
        modelled_v_pu=tuple(flow.mean_v_pu.tolist()) if flow else (None,) * len(model),
    )


def watch_of(state: GridState, readings: Readings, ignored_count: int) -> Watch:
    """The bus that ends the step furthest past a limit, or else nearest to one."""
    if not (flow := state.flow):
        return Watch(None, None, None, None, ignored_count)
    errors_pu = np.maximum(flow.limits_pu[0] - flow.held_pu, flow.held_pu - flow.limits_pu[1])
    at = flow.held_bus_ids[int(errors_pu.argmax())]
    voltages_pu = readings.measured_v_pu[at], readings.modelled_v_pu[at]
    return Watch(state.feeder.buses[at].name, *voltages_pu, float(errors_pu.max()), ignored_count)
