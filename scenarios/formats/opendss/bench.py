"""One circuit in OpenDSS: run its script, and then describe it or step it through time."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import some_of
from scenarios.formats.opendss import controls, elements, inspection
from scenarios.formats.opendss.clock import smooth_shapes
from scenarios.formats.opendss.records import Circuit, Mover, Order, Solution, State, quoted
from scenarios.formats.opendss.script import Script, UnsettledError
from scenarios.formats.opendss.travel import travel_of

PRECISE = "set tolerance=1e-10 miniterations=2 maxiterations=200"
# Rounding keeps the voltages to ground of an ungrounded bus from settling. The others still do.
PATIENT = "set tolerance=1e-4 miniterations=50 maxiterations=1000"


class Bench:
    """A circuit in one copy of OpenDSS. It lives in the child process."""

    def __init__(self, dss: Any, path: str, additions: list[str]) -> None:
        self._dss, self.path = dss, path
        self._script = script = Script(dss)
        self._accuracy = PRECISE
        script.run_file(Path(path))
        script.stand_at(path)
        if not dss.Basic.NumCircuits():
            raise script.refusal("defines no circuit; give the master file, which has New Circuit")
        for command in additions:
            script.command(command)
        self._transcript = list(script.transcript)
        self._movers: list[Mover] = []
        self._told: dict[str, int] = {}  # each mover's position when its admittance was last told

    def confirm(self, edits: list[str]) -> Circuit:
        """The power flow of a snapshot after these commands."""
        self._solve(self._snapshot(), *edits)
        return Circuit(self._solution())

    def keep(self) -> Circuit:
        """Leave the circuit as it is, for orders. Meters would only fill up."""
        names = inspection.enabled_names(self._dss, self._script)
        self._movers = controls.movers(self._dss, names)
        for name in controls.named(names, inspection.METERS):
            self._script.run(f"edit {quoted(name)} enabled=no")
        self._script.run("makebuslist")
        return Circuit(Solution(0.0, self._dss.Circuit.AllNodeNames(), []))

    def obey(self, order: Order) -> State:
        dss, state = self._dss, State()
        if order.smooths_shapes:
            smooth_shapes(dss)
        for command in order.commands:
            with suppress(UnsettledError):
                self._script.run(command)
        for name, q_kvar in zip(order.giving, order.q_kvar, strict=False):
            dss.PVsystems.Name(name.partition(".")[2])
            dss.PVsystems.kvar(q_kvar)
        state.probed = [self._probe(name) for name in order.probed]
        if order.solves:
            try:
                state.converged = self._converges(order.within_step_s)
            except UnsettledError:
                state.converged, state.settled = dss.Solution.Converged(), False
            state.loss_kw, state.bought_kw = (
                dss.Circuit.Losses()[0] / 1000,
                -dss.Circuit.TotalPower()[0],
            )
            state.volts = np.array(dss.Circuit.AllBusVolts(), dtype=float).tobytes()
            dss.Vsources.First()
            state.source_amps = dss.CktElement.Currents()
        drawn = (elements.drawn_kva(dss, name) for name in order.drawing)
        state.drawn_kva = [part for each in drawn for part in (each.real, each.imag)]
        state.given = [self._present_output(name) for name in order.giving]
        state.positions = [controls.position(dss, each) for each in self._movers]
        pairs = list(zip(self._movers, state.positions, strict=True))
        moved = [each.element for each, at in pairs if self._told.get(each.control) != at]
        self._told = {each.control: at for each, at in pairs}
        state.passives = [elements.passive(dss, name) for name in (*order.passives, *moved)]
        return state

    def describe(self, open_loops: bool, moment: list[str]) -> Circuit:
        """Every element, with the controls frozen and the inverters at zero kvar."""
        dss, script = self._dss, self._script
        names = inspection.enabled_names(dss, script)
        notes = [*script.notes, *([] if moment else inspection.mode_notes(script))]
        notes += inspection.unused_notes(dss, script, names, uses_shapes=bool(moment))
        shapes, movers = inspection.shapes_of(dss, script, names), controls.movers(dss, names)
        mode = script.option("mode")
        for command in (self._snapshot(), *moment):
            script.command(command)
        controls_act = script.option("controlmode") != "off"
        opening, loop_notes = self._open_loops(names) if open_loops else ([], [])
        given, freezing = self._settle(names, controls_act, notes)
        # After a change of mode OpenDSS's matrix is out of date for a regulating generator.
        script.command("buildy")
        self._solve()

        circuit = Circuit(self._solution(), self._bases(), freezing=freezing, notes=notes)
        circuit.opening, circuit.loop_notes = opening, loop_notes
        circuit.transcript = self._transcript
        circuit.data_files, circuit.files = script.data_files, list(script.files)
        circuit.positive_sequence = bool(dss.Settings.CktModel())
        circuit.source = elements.passive(dss, names["vsource"][0])
        circuit.source_amps = dss.CktElement.Currents()
        as_admittance = script.option("loadmodel") == "admittance"
        for kind, members in names.items():
            if kind in elements.PASSIVES:
                circuit.passives += [elements.passive(dss, name) for name in members]
            elif kind in elements.CONVERTERS:
                circuit.converters += [elements.converter(dss, x, as_admittance) for x in members]
        for each in circuit.converters:
            if each.name in given:
                each.p_kw, *limits_kvar, _ = self._probe(each.name)
                each.numbers["given_kw"], each.numbers["given_kvar"] = given[each.name]
                each.numbers["q_min_kvar"], each.numbers["q_max_kvar"] = limits_kvar
            each.is_shaped = bool(moment) and each.name.startswith("Load.")
        circuit.movers, circuit.controls_act, circuit.shapes = movers, controls_act, shapes
        circuit.has_meter, circuit.coordinates = "energymeter" in names, script.coordinates
        circuit.mode = mode
        for mover in movers:  # last, since it leaves them anywhere
            mover.travel = travel_of(dss, script, mover)
        return circuit

    def _snapshot(self) -> str:
        iterations = max(self._dss.Solution.MaxControlIterations(), controls.LEAST_ITERATIONS)
        return f"set mode=snapshot maxcontroliter={iterations}"

    def _probe(self, name: str) -> tuple[float, float, float, float]:
        """As in `State.probed`. It leaves the PV system at zero kvar, and is for no other use."""
        p_kw, pv = self._output(name, "kvar=0")[0], self._dss.PVsystems
        kva, pmpp_kw, clipped_kw = pv.kVARated(), pv.Pmpp(), 0.0
        if p_kw * (1.0 + 1e-9) >= kva > 0.0:
            element = self._dss.CktElement
            inner = dict(zip(element.AllVariableNames(), element.AllVariableValues(), strict=True))
            clipped_kw = max(inner["PanelkW"] * inner["Efficiency"] - kva, 0.0)
            # OpenDSS would set its limits on kvar by the power before it is clipped.
            self._output(name, f"%pmpp={100.0 * p_kw / pmpp_kw!r}")
        # Asking shows the limits that cut-in and the other properties come to.
        asking = (f"wattpriority=no pfpriority=no kvar={kvar!r}" for kvar in (-kva, kva, 0.0))
        low_kvar, high_kvar, _ = (self._output(name, edit)[1] for edit in asking)
        return p_kw, low_kvar, high_kvar, clipped_kw

    def _open_loops(self, names: controls.Names) -> tuple[list[str], list[str]]:
        """Make the circuit radial, with its controls at rest."""
        from scenarios.formats.opendss.loops import open_loops  # it loads scipy

        self._script.command("set controlmode=off")
        return open_loops(self._dss, self._script, names, self._solve)

    def _settle(
        self, names: controls.Names, controls_act: bool, notes: list[str]
    ) -> tuple[dict[str, tuple[float, float]], list[str]]:
        """Let the controls act, if the script does, and then freeze them and idle the inverters.

        Returns the kW and kvar of each PV system as given, and the commands that freeze.
        """
        dss, script, pv_names = self._dss, self._script, names.get("pvsystem", [])
        given = {name: self._output(name) for name in pv_names}
        idling = [f"edit {quoted(name)} kvar=0" for name in pv_names]
        releasing = controls.releasing_inverters(dss, names)
        acting = f"set controlmode={'static' if controls_act else 'off'}"
        inverter_controls = some_of(controls.named(names, controls.OF_INVERTERS))
        as_given = controls_act and bool(releasing)
        if as_given:
            try:
                self._solve(acting)
                given = {name: self._output(name) for name in pv_names}
                notes.append(
                    f"The feeder as given has its inverters where {inverter_controls} settled. "
                    "In a run, the agents take the inverters over."
                )
            except UnsettledError:
                as_given = False
                notes.append(f"Left out for never settling in OpenDSS: {inverter_controls}.")
                for name in controls.named(names, controls.OF_INVERTERS):
                    script.command(f"edit {quoted(name)} enabled=no")
        if not as_given:
            self._solve(*idling, acting)

        holding, dispatch = controls.holding(dss, script, names), controls.dispatch(dss, names)
        notes += controls.frozen_notes(names, controls_act, as_given)
        disabling = [f"edit {quoted(x)} enabled=no" for x in controls.named(names, controls.FROZEN)]
        for command in (*disabling, *releasing, *dispatch, *idling, "set controlmode=off"):
            script.command(command)
        return given, [*disabling, *holding, *releasing, *dispatch]

    def _output(self, name: str, edit: str = "") -> tuple[float, float]:
        """A PV system's kW and kvar. Any edit, even an empty one, brings them up to date."""
        self._script.run(f"edit {quoted(name)} {edit}")
        return self._present_output(name)

    def _present_output(self, name: str) -> tuple[float, float]:
        self._dss.PVsystems.Name(name.partition(".")[2])
        return self._dss.PVsystems.kW(), self._dss.PVsystems.kvar()

    def _solve(self, *commands: str) -> None:
        """Run these commands, and solve or refuse the circuit."""
        for command in commands:
            self._script.command(command)
        if not self._converges():
            raise self._script.refusal("OpenDSS's own power flow does not converge")

    def _converges(self, within_step_s: float = 0.0) -> bool:
        """Solve as accurately as the circuit allows."""
        solution = self._dss.Solution
        hour, seconds = solution.Hour(), solution.Seconds()
        for accuracy in dict.fromkeys((self._accuracy, PATIENT)):
            self._script.run(f"{accuracy} hour={hour} sec={seconds!r}")
            if within_step_s:
                self._script.run(f"set stepsize={within_step_s!r}")  # time triggers look at it
                self._script.call(solution.SolveSnap)
            else:
                self._script.run("solve")
            if solution.Converged():
                self._accuracy = accuracy
                return True
        self._script.run("init")  # so that the next solve does not begin at these voltages
        return False

    def _solution(self) -> Solution:
        circuit = self._dss.Circuit
        return Solution(circuit.Losses()[0] / 1000, circuit.AllNodeNames(), circuit.AllBusVolts())

    def _bases(self) -> dict[str, float]:
        dss, bases = self._dss, {}
        for index, name in enumerate(dss.Circuit.AllBusNames()):
            dss.Circuit.SetActiveBusi(index)
            bases[name] = dss.Bus.kVBase()
        return bases
