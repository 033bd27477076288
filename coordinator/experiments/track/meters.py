"""What each agent is told at a step: its data on record, and what its own meter shows."""

import random
from collections.abc import Iterator, Sequence

from coordinator.config.fault_plan import MeterFault
from coordinator.results.grid import real_power_kw
from protocol.local import ABSURD, FROZEN, BusData, Terminals
from scenarios.feeder import Feeder, Values
from scenarios.powerflow import measure


class Meters:
    def __init__(self, faults: Sequence[MeterFault], noise_pu: float, seed: int) -> None:
        self._faults, self._noise_pu = faults, noise_pu
        self._random = random.Random(f"meters, seed {seed}")
        self._fired: set[str] = set()
        self._shown: dict[int, Terminals | None] = {}

    def tell(
        self,
        model: Feeder,
        plant: Feeder,
        held_kvar: Values,
        held_kw: Values | None,
        time_s: float,
    ) -> list[BusData]:
        """With these setpoints and curtailed kW in force, `time_s` after the first step.

        Of the plant, only `measured` gets into the answer.
        """
        buses, held_kw = model.local_data, held_kw or [0.0] * len(model)
        readings = self._read(measure(plant, held_kvar, real_power_kw(plant, held_kw)), time_s)
        return [
            bus._replace(measured=reading, held_kvar=kvar, held_curtailed_kw=kw)
            for bus, reading, kvar, kw in zip(buses, readings, held_kvar, held_kw, strict=True)
        ]

    def idle_faults(self) -> Iterator[str]:
        for fault in self._faults:
            if fault.label not in self._fired:
                yield (
                    f"{fault.label} never fired: no step began in its window, whose seconds count "
                    "from the first step."
                )

    def _read(self, real: Sequence[BusData], time_s: float) -> list[Terminals | None]:
        readings = [self._noisy(bus.measured) for bus in real]
        for fault in self._faults:
            if fault.start_s <= time_s < fault.end_s:
                self._fired.add(fault.label)
                for bus_id in range(len(real)) if fault.bus_id is None else [fault.bus_id]:
                    readings[bus_id] = self._spoilt(bus_id, readings[bus_id], fault)
        self._shown = dict(enumerate(readings))
        return readings

    def _noisy(self, real: Terminals | None) -> Terminals | None:
        if not (real and self._noise_pu):
            return real
        return real._replace(
            v_pu=self._random.gauss(real.v_pu, self._noise_pu),
            v_parent_pu=self._random.gauss(real.v_parent_pu, self._noise_pu),
        )

    def _spoilt(
        self, bus_id: int, reading: Terminals | None, fault: MeterFault
    ) -> Terminals | None:
        if fault.kind == FROZEN:
            return self._shown.get(bus_id, reading)
        if fault.kind == ABSURD and reading:
            return reading._replace(v_pu=fault.v_pu)
        return None
