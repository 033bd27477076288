"""One controller's copy of the circuit.

It is solved at the new time with nothing moving, which is what the meters read, and again with the
new setpoints and the controls acting. Time passes for storage only between steps, so a step ends
just as one plain `Solve` would.
"""

from collections.abc import Mapping, Sequence

from protocol.measurement import Measurement
from protocol.setpoints import Setpoints
from scenarios.flow import Flow
from scenarios.formats.opendss.records import Order, State
from scenarios.models import flow_at
from scenarios.plant.base import Plant
from scenarios.plant.opendss.mirror import Powers, solved_flow
from scenarios.plant.opendss.simulator import Simulator
from scenarios.steppers import found_at, setting_commands
from scenarios.three_phase.feeder import ThreePhaseFeeder


class ScriptPlant(Plant):
    feeder: ThreePhaseFeeder
    _flow: Flow | None

    def __init__(self, plants: Simulator, copy: int, places: list[int], state: State) -> None:
        self._plants, self.copy, self.places, self._mirror = plants, copy, places, plants.mirror
        self._time_s: float | None = None
        self.fixed_kva: Powers = ()
        self._is_measured = False
        self.position_bus_ids = {
            x.key: self._mirror.bus_ids[x.element.lower()] for x in plants.movers
        }
        self.take(state)

    def flow(self) -> Flow | None:
        if self.state.converged and not self._flow:
            v_pu = self._mirror.v_pu(self.state, self.places)
            self._flow = solved_flow(self.feeder, self.setpoints, self.state, v_pu)
        return self._flow

    def measure(self) -> Sequence[Measurement | None]:
        self._is_measured = True
        return super().measure()

    def run_as_built(self, time_s: float) -> None:
        plants, commands = self._plants, self._plants.commands
        plants.probe(time_s)
        self._time_s = time_s
        moment = commands.moment(time_s, self._step_s)
        self._solve([*moment, commands.controlling], giving=plants.inverters)
        pairs = zip(self.feeder.inverters, self.state.given, strict=True)
        shares = [(round(each.available_kw - kw, 9), q_kvar) for each, (kw, q_kvar) in pairs]
        self._setpoints, self._is_in_range = Setpoints.of([tuple(shares)]), True

    @property
    def _step_s(self) -> float:
        profile = self._plants.profile
        return profile.durations_s[profile.step_at(self._time_s or 0.0)]

    def _move_to(self, time_s: float) -> None:
        plants, passing = self._plants, []
        if self._time_s is not None and plants.profile.own_start_s is not None:
            passing = [f"set stepsize={self._step_s!r}", "cleanup"]
        plants.probe(time_s)
        self._time_s, self.clipped_kw = time_s, plants.clipped_kw
        self.take(self.state)  # for the new ranges
        setting = plants.setting(self.setpoints, time_s)
        commands = [*passing, *plants.commands.moment(time_s), *setting, "set controlmode=off"]
        # Only a whole solve brings the circuit's own load level and price to the new time.
        self._solve([*commands, "solve"] if self._mirror.fixed else commands)

    def _answer(self, positions: Mapping[str, int]) -> None:
        plants, setpoints = self._plants, self.setpoints
        moves = setting_commands(plants.profile.feeder, positions)
        self._solve(
            [*plants.setting(setpoints, self._time_s or 0.0), *moves, plants.commands.controlling]
        )
        if self._is_measured and (flow := self.flow()) and (own := flow_at(self.feeder, setpoints)):
            plants.difference_pu = max(plants.difference_pu, abs(own.held_pu - flow.held_pu).max())

    def _solve(self, commands: list[str], giving: Sequence[str] | None = None) -> None:
        """With `giving`, the inverters of which to tell the power, it is a whole step."""
        fixed = self._mirror.fixed
        order = Order(self.copy, commands, drawing=fixed, giving=list(giving or ()))
        if (
            giving is None
            and self._time_s is not None
            and self._plants.profile.own_start_s is not None
        ):
            order.within_step_s = self._step_s
        state = self._plants.ask(order)
        if not state.settled:
            self._plants.unsettled_s.add(self._time_s or 0.0)
        if fixed and state.converged:
            self.fixed_kva = self._mirror.nominal(
                fixed, state, self._mirror.v_pu(state, self.places)
            )
        self.take(state)

    def take(self, state: State) -> None:
        """Make the feeders those of OpenDSS's state."""
        self.state, mirror, plants = state, self._mirror, self._plants
        self._flow = None
        at = dict(zip((x.control for x in plants.circuit.movers), state.positions, strict=True))
        self.positions = {each.key: at[each.control] for each in plants.movers}
        variants = {each.element.lower(): at[each.control] for each in plants.movers}
        for passive in (each for each in state.passives if each.name.lower() in variants):
            mirror.learn(passive, variants[passive.name.lower()])
        moved = tuple(variants.items())
        self.on_record, self.feeder = (
            found_at(mirror.feeder((*moved, *lines), self.fixed_kva), self.positions)
            for lines in ((), plants.real_lines)
        )
