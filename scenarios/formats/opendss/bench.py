"""One circuit in OpenDSS: run its script, settle and freeze its controls, and write it down."""

from pathlib import Path
from typing import Any

from scenarios.errors import some_of
from scenarios.formats.opendss import controls, elements, inspection
from scenarios.formats.opendss.records import Circuit, ScriptJob, Solution, quoted
from scenarios.formats.opendss.script import Script, UnsettledError

PRECISE = "set tolerance=1e-10 miniterations=2 maxiterations=200"
# Rounding keeps the voltages to ground of an ungrounded bus from settling. The others still do.
PATIENT = "set tolerance=1e-4 miniterations=50 maxiterations=1000"


class Bench:
    """A circuit as its script leaves it, in snapshot mode. It lives in the child process."""

    def __init__(self, dss: Any, job: ScriptJob) -> None:
        self._dss = dss
        self._script = script = Script(dss)
        self._accuracy = PRECISE
        script.run_file(Path(job.path))
        script.stand_at(job.path)
        if not dss.Basic.NumCircuits():
            raise script.refusal("defines no circuit; give the master file, which has New Circuit")
        for command in job.additions:
            script.command(command)
        self._transcript = list(script.transcript)
        self._mode_notes = inspection.mode_notes(script)
        iterations = max(dss.Solution.MaxControlIterations(), controls.LEAST_ITERATIONS)
        script.command(f"set mode=snapshot maxcontroliter={iterations}")

    def confirm(self, edits: list[str]) -> Circuit:
        """The power flow after these commands."""
        for command in edits:
            self._script.command(command)
        self._solve()
        return Circuit(self._solution())

    def describe(self, open_loops: bool) -> Circuit:
        """Every element, with the controls frozen and the inverters at zero kvar."""
        dss, script = self._dss, self._script
        names = inspection.enabled_names(dss, script)
        notes = [*script.notes, *self._mode_notes, *inspection.unused_notes(dss, script, names)]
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
                each.p_kw, each.q_kvar = self._output(each.name)
                each.numbers["given_kw"], each.numbers["given_kvar"] = given[each.name]
                if each.p_kw * (1.0 + 1e-9) >= each.numbers["kva"] > 0.0:
                    # OpenDSS would set its limits on kvar by the power before it is clipped.
                    self._output(each.name, f"%pmpp={100.0 * each.p_kw / each.numbers['pmpp']!r}")
                # Asking shows the limits that cut-in and the other properties come to.
                for key, sign in ("q_min_kvar", -1.0), ("q_max_kvar", 1.0):
                    asked = f"wattpriority=no pfpriority=no kvar={sign * each.numbers['kva']!r}"
                    each.numbers[key] = self._output(each.name, asked)[1]
        return circuit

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
        self._script.command(f"edit {quoted(name)} {edit}")
        self._dss.PVsystems.Name(name.partition(".")[2])
        return self._dss.PVsystems.kW(), self._dss.PVsystems.kvar()

    def _solve(self, *commands: str) -> None:
        """Run these commands, and solve as accurately as the circuit allows."""
        for command in commands:
            self._script.command(command)
        for accuracy in dict.fromkeys((self._accuracy, PATIENT)):
            self._script.command(accuracy)
            self._script.command("solve")
            if self._dss.Solution.Converged():
                self._accuracy = accuracy
                return
        raise self._script.refusal("OpenDSS's own power flow does not converge")

    def _solution(self) -> Solution:
        circuit = self._dss.Circuit
        return Solution(circuit.Losses()[0] / 1000, circuit.AllNodeNames(), circuit.AllBusVolts())

    def _bases(self) -> dict[str, float]:
        dss, bases = self._dss, {}
        for index, name in enumerate(dss.Circuit.AllBusNames()):
            dss.Circuit.SetActiveBusi(index)
            bases[name] = dss.Bus.kVBase()
        return bases
