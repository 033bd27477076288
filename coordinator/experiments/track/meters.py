"""What each agent is told at a step: its data on record, and what its own meter shows."""

import random
from collections.abc import Iterator, Sequence

from coordinator.config.fault_plan import MeterFault
from coordinator.config.problem import Problem
from protocol.local import ABSURD, FROZEN, BusData
from protocol.measurement import Measurement
from scenarios.feeder import Feeder
from scenarios.merging import merged_data, merged_readings
from scenarios.plant.base import Plant


class Meters:
    def __init__(self, problem: Problem, noise_pu: float) -> None:
        self._feeder, self._faults, self._noise_pu = problem.feeder, problem.faults.meters, noise_pu
        self._random = random.Random(f"meters, seed {problem.settings.seed}")
        self._fired: set[str] = set()
        self._shown: dict[int, Measurement | None] = {}

    def tell(self, plant: Plant, on_record: Feeder, time_s: float) -> list[BusData]:
        """Each bus's data `time_s` after the first step. Only `measured` is of the plant."""
        buses = merged_data(self._feeder, on_record.local_data)
        held_kvar, held_kw = plant.feeder.bus_totals(plant.setpoints)
        rows = buses, self.read(plant.measure(), time_s), held_kvar, held_kw or [0.0] * len(buses)
        return [
            bus._replace(measured=reading, held_kvar=kvar, held_curtailed_kw=kw)
            for bus, reading, kvar, kw in zip(*rows, strict=True)
        ]

    def idle_faults(self) -> Iterator[str]:
        for fault in self._faults:
            if fault.label not in self._fired:
                yield (
                    f"{fault.label} never fired: no step began in its window, whose seconds count "
                    "from the first step, or from a warm-up's start."
                )

    def read(self, real: Sequence[Measurement | None], time_s: float) -> list[Measurement | None]:
        """What the meters show, with their noise and faults."""
        real = merged_readings(self._feeder, real)
        readings = list(map(self._noisy, real) if self._noise_pu else real)
        for fault in self._faults:
            if fault.start_s <= time_s < fault.end_s:
                self._fired.add(fault.label)
                for bus_id in range(len(real)) if fault.bus_id is None else [fault.bus_id]:
                    readings[bus_id] = self._spoilt(bus_id, readings[bus_id], fault)
        self._shown = dict(enumerate(readings)) if self._faults else {}
        return readings

    def _noisy(self, real: Measurement | None) -> Measurement | None:
        if not (real and self._noise_pu):
            return real
        errors_pu = [self._random.gauss(0.0, self._noise_pu) for _ in real.phases]
        return real.with_errors(errors_pu, self._random.gauss(0.0, self._noise_pu))

    def _spoilt(
        self, bus_id: int, reading: Measurement | None, fault: MeterFault
    ) -> Measurement | None:
        if fault.kind == FROZEN:
            return self._shown.get(bus_id, reading)
        if fault.kind == ABSURD and reading:
            errors_pu = [fault.v_pu - each.v_pu for each in reading.phases]
            return reading.with_errors(errors_pu, 0.0)._replace(v_pu=fault.v_pu)
        return None
