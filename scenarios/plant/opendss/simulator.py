"""One child process with a copy of the circuit for each controller.

Copy 0 has no control, and tells what the loads draw and the inverters can give at each time.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import cast

from protocol.setpoints import Setpoints
from scenarios.errors import InputError, PlantLostError, counted, some_of
from scenarios.feeder import Feeder
from scenarios.formats.opendss.bench import PATIENT
from scenarios.formats.opendss.clock import sun_for_placed
from scenarios.formats.opendss.edits import AGREEMENT_PU
from scenarios.formats.opendss.reader import to_feeder
from scenarios.formats.opendss.records import Order, ScriptJob, State, quoted
from scenarios.formats.opendss.sandbox import Child
from scenarios.formats.opendss.script import MAX_FILE_BYTES
from scenarios.plant.base import Conditions, Plants
from scenarios.plant.model_error import length_factors
from scenarios.plant.opendss.commands import Commands
from scenarios.plant.opendss.mirror import REAL, Mirror, Variants
from scenarios.shapes import PLACED_NOTE
from scenarios.steppers import setting_commands
from scenarios.three_phase.feeder import ThreePhaseFeeder

PROBE = 0
_KINDS = {"tap": "regulators", "capacitor": "capacitor controls"}


class Simulator(Plants):
    judge = "OpenDSS"

    def __init__(self, conditions: Conditions, interrupted: Callable[[], bool]) -> None:
        self.conditions, self.profile = conditions, conditions.profile
        feeder = cast(ThreePhaseFeeder, self.profile.feeder)
        assert feeder.origin
        self._origin, path = feeder.origin, Path(feeder.origin.path)
        self.inverters = [f"PVSystem.{each.name}" for each in feeder.settable]
        self._copies = 1
        self._probed_s: float | None = None
        self._available_kw: dict[float, list[float]] = {}  # by time, for the replay
        self.clipped_kw = self.difference_pu = 0.0
        self.unsettled_s: set[float] = set()
        with ExitStack() as stack:
            self._child = stack.enter_context(Child(path, interrupted))
            circuit = self._child.ask(ScriptJob(str(path), list(self._origin.additions))).circuit
            assert circuit
            if to_feeder(path, circuit, self._origin.additions).phases != feeder.phases:
                raise InputError(f"{path}: has changed since the feeder was loaded; load it again")
            self.circuit, self.mirror = circuit, Mirror(feeder, circuit, path)
            self._lengths = dict(self._real_lengths(feeder))
            self.commands = Commands(conditions, circuit, list(self._lengths.values()))
            self._child.ask(Order(PROBE, self.commands.mode(), solves=False))
            self._smooth(PROBE)
            self._ending = stack.pop_all()
        self.real_lines: Variants = tuple((name, REAL) for name in self._lengths)
        self.movers = [x for x in circuit.movers if x.element.lower() in self.mirror.bus_ids]
        self.notes, self.outdated_notes = list(self._notes()), tuple(self._outdated_notes())

    def __exit__(self, *_: object) -> None:
        self._ending.close()

    def _smooth(self, copy: int) -> None:
        if self.profile.rows and self.profile.own_start_s is not None:
            self._child.ask(Order(copy, [], solves=False, smooths_shapes=True))

    def ask(self, order: Order) -> State:
        try:
            state = self._child.ask(order).state
        except InputError as error:
            raise PlantLostError(str(error)) from None
        assert state
        return state

    def probe(self, time_s: float) -> None:
        """Bring the mirror to this time, unless another copy has done so."""
        if time_s != self._probed_s:
            moment = list(self.commands.moment(time_s))
            state = self.ask(Order(PROBE, moment, drawing=self.mirror.loads, probed=self.inverters))
            self.mirror.move_to(state)
            self._probed_s, self.clipped_kw = time_s, math.fsum(each[3] for each in state.probed)
            if self.profile.rows:  # such a day has no replay, and may have any number of times
                self._available_kw.clear()
            self._available_kw[time_s] = [each[0] for each in state.probed]

    def setting(self, setpoints: Setpoints, time_s: float) -> Iterator[str]:
        if time_s not in self._available_kw:
            self.probe(time_s)
        return self.commands.setting(setpoints, self._available_kw[time_s])

    def warnings(self) -> Sequence[str]:
        warnings = []
        if self.unsettled_s:
            warnings.append(
                f"In {counted(len(self.unsettled_s), 'step')} the script's controls did not settle "
                "under some controller. The figures are those of their last iteration."
            )
        if self.difference_pu > AGREEMENT_PU:
            warnings.append(
                f"The agents' equations differ from OpenDSS by up to {self.difference_pu:.2g} pu "
                "at their setpoints, as when a generator holds its voltage. The figures are "
                "OpenDSS's."
            )
        return warnings

    def replay(self, steps: Iterable[tuple[Setpoints, Mapping[str, int]]]) -> str | None:
        origin, commands, is_timed = (
            self._origin,
            self.commands,
            self.profile.own_start_s is not None,
        )
        lines = [
            "! Written by varmesh: the source, and each step at the agents' setpoints.",
            "! Afterwards Show Meters gives the energy bought and lost.",
            *("clear", f"redirect {quoted(origin.path)}", *origin.additions),
            *(*commands.opening(as_built=False, is_commanded=True), commands.controlling, PATIENT),
            *(() if self.circuit.has_meter else self._meters()),
            "reset meters",
        ]
        size = 0
        for time_s, step_s, (setpoints, positions) in zip(
            self.profile.times_s, self.profile.durations_s, steps, strict=False
        ):
            own = [*commands.moment(time_s, step_s), *self.setting(setpoints, time_s)]
            own += [*setting_commands(self.profile.feeder, positions), "solve"]
            lines += own if is_timed else [*own, f"set stepsize={step_s!r}", "sample"]
            if (size := size + sum(map(len, own))) > MAX_FILE_BYTES:
                return None
        return "\n".join([*lines, ""])

    def _meters(self) -> Iterator[str]:
        """One where each branch leaves the source's bus."""
        joints = self.mirror.joints
        heads = [x for x in joints.values() if x.parent and joints[x.parent].parent is None]
        for number, each in enumerate((each for x in heads for each in x.feeding), start=1):
            terminal = 1 + next((i for i, x in enumerate(each.buses) if not joints[x].parent), 0)
            yield f"new EnergyMeter.varmesh{number} element={quoted(each.name)} terminal={terminal}"

    def _real_lengths(self, feeder: Feeder) -> Iterator[tuple[str, str]]:
        """Each line's name, and the command that makes it longer than on record."""
        if error := self.conditions.model_error:
            factors = length_factors(len(feeder), error, self.conditions.seed)
            for bus, factor in zip(feeder.buses, factors, strict=True):
                for each in (x for x in self.mirror.joints[bus.name].feeding if x.length):
                    yield (
                        each.name.lower(),
                        f"edit {quoted(each.name)} length={factor * each.length!r}",
                    )

    def _notes(self) -> Iterator[str]:
        kinds = [kind for kind in _KINDS if any(each.kind == kind for each in self.movers)]
        kinds = [x for x in kinds if x not in self.conditions.chosen]
        acting = [_KINDS[kind] for kind in kinds if kind in self.conditions.acting]
        if acting and self.circuit.controls_act:
            when = (
                "with their own delays"
                if self.profile.rows
                else "after the inverters, in each step"
            )
            yield f"The script's {' and '.join(acting)} act {when}."
        for kind in (kind for kind in kinds if kind not in self.conditions.acting):
            yield (
                f"The {_KINDS[kind]} are frozen where they settled at the script's own load; "
                f"--{kind}s own lets them act."
            )
        if self.profile.own_start_s is not None:
            if sun_for_placed(self._origin.additions):
                yield PLACED_NOTE
        elif steady := self.mirror.fixed:
            yield (
                f"The profile does not scale {some_of(steady)}: each keeps the power that it has "
                "in the script, at night too. Under --day it follows its own shape."
            )

    def _outdated_notes(self) -> Iterator[str]:
        if self.conditions.acting or self.conditions.chosen:
            yield "Taps, capacitors and switches are frozen"
        if self.profile.own_start_s is not None:
            yield from ("The load shapes of", "The script ends in Mode")
            yield from ("Storage and generators keep", "Held at the kvar")
