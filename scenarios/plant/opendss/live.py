"""A copy of the circuit that is solved once in each period, with its controls' own delays."""

import math

import numpy as np

from protocol.measurement import Measurement
from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.formats.opendss.records import Order, State, quoted
from scenarios.models import Outputs
from scenarios.plant.base import LivePlant
from scenarios.plant.opendss.copy import ScriptPlant
from scenarios.plant.opendss.simulator import Simulator
from scenarios.three_phase.powerflow import ThreePhaseFlow
from scenarios.tree import Vector

# Asking OpenDSS for the inverters' own limits is slow, so they are renewed this often,
# unless an inverter is curtailed.
PROBE_INTERVAL_S = 5.0
# The clock of a source's own day stands still in the warm-up, so its controls act this often.
WARM_UP_CONTROL_S = 30.0


class ScriptLivePlant(LivePlant):
    plant: ScriptPlant

    def __init__(self, plants: Simulator, plant: ScriptPlant) -> None:
        super().__init__(plant)
        self._plants, self._mirror = plants, plants.mirror
        self._devices = [*self._mirror.loads, *self._mirror.fixed]
        self._ratings_kva = np.array([x.data.rating_kva for x in plants.profile.feeder.settable])
        self._time_s = self._probe_due_s = self._control_due_s = -math.inf
        self._powers: tuple[object, ...] = ()
        self._probed_powers: tuple[object, ...] = ()
        self._curtailed_kw = np.zeros(len(self._ratings_kva))
        self._state = State()

    def advance(self, time_s: float, period_s: float, curtailed_kw: Vector, q_kvar: Vector) -> None:
        plants, commands = self._plants, []
        if self._time_s == -math.inf:
            super().advance(time_s, period_s, curtailed_kw, q_kvar)
            # The setpoint is a period old, and must not cost real power if the sun has risen.
            commands = [
                f"edit {quoted(x)} wattpriority=yes pfpriority=no" for x in plants.inverters
            ]
        self._time_s = time_s
        commands += [
            *self._new_powers(time_s, bool(curtailed_kw.any())),
            *self._curtailing(curtailed_kw),
        ]
        commands += self._timing(time_s, period_s)
        asked_kvar = q_kvar.clip(*self._limits_kvar).tolist()
        order = Order(self.plant.copy, commands, drawing=self._devices, giving=plants.inverters)
        order.q_kvar = asked_kvar
        was, self._state = self._state.positions, plants.ask(order)
        if self._state.positions != was:
            self.plant.take(self._state)
        self._read(self._state)

    def measure(self) -> list[Measurement] | None:
        meters, feeder = super().measure(), self.plant.feeder
        is_acting = "tap" in self._plants.conditions.acting and self._plants.circuit.controls_act
        for mover in self._plants.movers if meters and is_acting else ():
            bus_id = self.plant.position_bus_ids[mover.key]
            if meters and (relay := mover.relay) and relay.bus == feeder.buses[bus_id].name:
                phases = list(meters[bus_id].phases)
                own = phases[at := feeder.phases[bus_id].nodes.index(relay.node)]
                base_volts = 1000.0 * self._plants.circuit.base_kv[relay.bus]
                amps = 1000.0 * complex(own.p_kw, -own.q_kvar) / (own.v_pu * base_volts)
                unit_volts = base_volts / relay.pt_ratio
                seen_pu = abs(own.v_pu - complex(*relay.drop_ohm) * amps / unit_volts)
                low_pu, high_pu = (each / unit_volts for each in relay.band_volts)
                phases[at] = own._replace(relay_pu=(seen_pu, low_pu, high_pu))
                meters[bus_id] = meters[bus_id]._replace(phases=tuple(phases))
        return meters

    def moment(self) -> tuple[Feeder, Flow | None]:
        self._plants.probe(self._time_s)
        self.plant.take(self._state)
        return self.plant.feeder, self.flow

    def _new_powers(self, time_s: float, curtails: bool) -> list[str]:
        """The commands for load and sun, if those have moved. The limits are renewed if due."""
        plants, profile = self._plants, self._plants.profile
        tripped = plants.conditions.tripped(time_s)
        own_s = None if profile.own_start_s is None else max(time_s, profile.first_s)
        powers = (tripped, own_s, *(each.tobytes() for each in profile.multipliers_at(time_s)))
        is_due = time_s >= self._probe_due_s or curtails or powers[:1] != self._powers[:1]
        if is_due and powers != self._probed_powers:
            self._probe_due_s, self._probed_powers = time_s + PROBE_INTERVAL_S, powers
            plants.probe(time_s)
            self.plant.take(self._state if self._state.positions else self.plant.state)
            controls = [each.data for each in self.plant.feeder.settable]
            self._available_kw = np.array([each.p_pv_kw for each in controls])
            ranges = [each.curtailed_by(each.p_pv_kw).q_range_kvar for each in controls]
            self._limits_kvar = np.reshape(ranges, (-1, 2)).T
        has_moved, self._powers = powers != self._powers, powers
        return list(plants.commands.powers(time_s)) if has_moved else []

    def _curtailing(self, curtailed_kw: Vector) -> list[str]:
        if not (curtailed_kw.any() or self._curtailed_kw.any()):
            return []
        self._curtailed_kw = curtailed_kw.clip(0.0, self._available_kw)
        idle = Setpoints((0.0,) * len(curtailed_kw), tuple(self._curtailed_kw.tolist()))
        return list(self._plants.commands.setting(idle, self._available_kw.tolist()))

    def _timing(self, time_s: float, period_s: float) -> list[str]:
        plants, profile, mode = self._plants, self._plants.profile, "time"
        if profile.own_start_s is not None and time_s <= profile.first_s:
            period_s, mode = 0.0, "off"
            if time_s >= self._control_due_s:
                self._control_due_s, mode = time_s + WARM_UP_CONTROL_S, "static"
        mode = mode if plants.circuit.controls_act else "off"
        return [plants.commands.clock(time_s, period_s), f"set controlmode={mode}"]

    def _read(self, state: State) -> None:
        feeder, (p_kw, q_kvar) = self.plant.feeder, np.reshape(state.given, (-1, 2)).T
        available_kw = np.where(self._curtailed_kw > 0.0, self._available_kw, p_kw)
        headroom_kvar = np.sqrt((self._ratings_kva**2 - p_kw**2).clip(0.0))
        limits_kvar = self._limits_kvar.clip(-headroom_kvar, headroom_kvar)
        self.outputs, self.flow = Outputs(p_kw, q_kvar, available_kw, *limits_kvar), None
        if state.converged:
            grid, v_pu = feeder.grid, self._mirror.v_pu(state, self.plant.places)
            nominal_kva = self._mirror.by_leg(self._devices, state, v_pu)
            nominal_kva -= grid.inverter_shares @ (p_kw + 1j * q_kvar)
            self.flow = ThreePhaseFlow(feeder, p_kw, q_kvar, grid.state_at(v_pu, nominal_kva))
            vars(self.flow).update(loss_kw=state.loss_kw, bought_kw=state.bought_kw)
