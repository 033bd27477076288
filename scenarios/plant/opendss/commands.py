"""What OpenDSS is told, in a track and in the script that replays it."""

import re
from collections.abc import Iterator, Sequence

from protocol.setpoints import Setpoints
from scenarios.formats.opendss.clock import set_clock, sun_for_placed
from scenarios.formats.opendss.edits import set_inverter
from scenarios.formats.opendss.records import FIXED_KVAR_MODELS, Circuit, quoted
from scenarios.plant.base import Conditions
from scenarios.shapes import DAY_S

MAX_CONTROL_ITERATIONS = 500
# The classes that the commands of `Origin.freezing` are about, by what those hold still.
_HOLDING = {
    "tap": ("regcontrol", "transformer", "autotrans"),
    "capacitor": ("capcontrol", "capacitor"),
    "dispatch": ("storagecontroller", "storage", "gendispatcher", "generator"),
    "inverter": ("invcontrol", "expcontrol", "pvsystem", "xycurve", "solve"),
}


class Commands:
    def __init__(self, conditions: Conditions, circuit: Circuit, lengths: Sequence[str]) -> None:
        """`lengths` make the lines as long as they really are."""
        self._profile = conditions.profile
        self._conditions, self._circuit, self._lengths = conditions, circuit, lengths
        feeder = self._profile.feeder
        assert feeder.origin
        self._origin, self._start_s = feeder.origin, self._profile.own_start_s
        self.converters = [each for each in circuit.converters if each.buses[0] in feeder.ids]
        by_name = {each.name: each.numbers for each in circuit.converters}
        self._inverters = [(x.name, by_name[f"PVSystem.{x.name}"]) for x in feeder.settable]
        self.controlling = f"set controlmode={'static' if circuit.controls_act else 'off'}"

    def mode(self, is_script_mode: bool = False) -> list[str]:
        """Enter the mode of the track. A change of mode also resets the capacitor controls."""
        shapes = self._profile.feeder.shapes if self._start_s is not None else None
        kept = shapes and self._circuit.mode == shapes.mode and is_script_mode
        changing = [] if kept else [f"set mode={shapes.mode if shapes else 'snapshot'}"]
        return [*changing, *(sun_for_placed(self._origin.additions) if shapes else ())]

    def opening(self, as_built: bool, is_commanded: bool) -> Iterator[str]:
        """From the end of the script to the first step: hold still all that does not act."""
        yield from (*self.mode(is_script_mode=True), set_clock(0.0), *self._lengths)
        acting = {
            *self._conditions.acting_on(is_commanded),
            "inverter" if as_built else "",
            "" if self._start_s is None else "dispatch",
        }
        free = {kind for each in acting for kind in _HOLDING.get(each, ())}
        for command in self._origin.freezing:
            about = re.match(r"solve|\w+ \W?(\w+)\.", command)
            if not (about and (about[1] or about[0]).lower() in free):
                yield command
        yield f"set maxcontroliter={MAX_CONTROL_ITERATIONS}"

    def moment(self, time_s: float, step_s: float = 0.0) -> Iterator[str]:
        """Bring load and sun to this time: by the script's own shapes, or else by the profile."""
        yield self.clock(time_s, step_s)
        yield from self.powers(time_s)

    def clock(self, time_s: float, step_s: float = 0.0) -> str:
        if self._start_s is None:
            return set_clock(time_s + DAY_S)  # for controls; a warm-up may begin the day before
        return set_clock(self._start_s + max(time_s, self._profile.first_s), step_s)

    def powers(self, time_s: float) -> Iterator[str]:
        """What the clock alone does not do: the profile, and the inverters that trip."""
        if self._start_s is None:
            yield from self._scaling(time_s)
        tripped = self._conditions.tripped(time_s)
        for index in sorted({i for trip in self._conditions.trips for i in trip.controls}):
            name, numbers = self._inverters[index]
            held = ("kvarmax", "kvarmaxabs", *(() if self._start_s is None else ("irradiance",)))
            values = {key: numbers[key] for key in held}
            if index in tripped:
                values = dict.fromkeys((*held, "irradiance"), 0.0)
            edits = " ".join(f"{key}={value!r}" for key, value in values.items())
            yield f"edit {quoted(f'PVSystem.{name}')} {edits}"

    def _scaling(self, time_s: float) -> Iterator[str]:
        ids = self._profile.feeder.ids
        loads, pvs = (x.tolist() for x in self._profile.multipliers_at(time_s))
        for each in self.converters:
            numbers, bus_id = each.numbers, ids[each.buses[0]]
            if each.name.startswith("PVSystem."):
                yield f"edit {quoted(each.name)} irradiance={numbers['irradiance'] * pvs[bus_id]!r}"
            elif each.name.startswith("Load.") and not numbers["fixed"]:
                # As under a shape, some models keep their kvar.
                keeps = each.model in FIXED_KVAR_MODELS and not each.as_admittance
                kw, kvar = (
                    numbers["kw"] * loads[bus_id],
                    numbers["kvar"] * (1 if keeps else loads[bus_id]),
                )
                yield f"edit {quoted(each.name)} kw={kw!r} kvar={kvar!r}"

    def setting(self, setpoints: Setpoints, available_kw: Sequence[float]) -> Iterator[str]:
        rows = zip(self._inverters, setpoints.shares, available_kw, strict=True)
        for (name, numbers), (curtailed_kw, q_kvar), kw in rows:
            percent = 100.0 * (kw - curtailed_kw) / numbers["pmpp"] if curtailed_kw else None
            yield set_inverter(name, q_kvar, numbers["%pmpp"] if percent is None else percent)
