"""The child process: run a script, settle and freeze its controls, and write down the circuit."""

import sys
from pathlib import Path
from typing import Any

import msgspec

from scenarios.errors import InputError, some_of
from scenarios.formats.opendss import elements
from scenarios.formats.opendss.confinement import confine
from scenarios.formats.opendss.records import Answer, Circuit, ScriptJob, Solution, quoted
from scenarios.formats.opendss.sandbox import ANSWER, JOB
from scenarios.formats.opendss.script import Script

SNAPSHOT = "set mode=snapshot maxcontroliter=200"
PRECISE = "set tolerance=1e-10 miniterations=2 maxiterations=200"
# Rounding keeps the voltages to ground of an ungrounded bus from settling. The others still do.
PATIENT = "set tolerance=1e-4 miniterations=50 maxiterations=1000"

CONTROLS = {"regcontrol", "capcontrol", "fuse", "relay", "recloser", "swtcontrol"}
METERS = {"monitor", "energymeter", "sensor"}
KNOWN = {"vsource", *elements.PASSIVES, *elements.CONVERTERS, *CONTROLS, *METERS}


class Bench:
    """One circuit in OpenDSS."""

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
        script.command(SNAPSHOT)

    def confirm(self, edits: list[str]) -> Circuit:
        for command in edits:
            self._script.command(command)
        self._solve()
        return Circuit(self._solution())

    def describe(self) -> Circuit:
        dss, command = self._dss, self._script.command
        names = self._enabled_names()
        pv_names = names.get("pvsystem", [])
        given = {name: self._output(name) for name in pv_names}
        for name in pv_names:
            command(f"edit {quoted(name)} kvar=0")
        command("set controlmode=static")
        self._solve()
        command("set controlmode=off")
        # After a change of mode OpenDSS's matrix is out of date for a regulating generator.
        command("buildy")
        self._solve()

        circuit = Circuit(self._solution(), self._bases(), notes=self._script.notes)
        circuit.transcript, circuit.data_files = self._transcript, self._script.data_files
        circuit.files = list(self._script.files)
        circuit.source = elements.passive(dss, names["vsource"][0])
        circuit.source_amps = dss.CktElement.Currents()
        for kind, members in names.items():
            if kind in elements.PASSIVES:
                circuit.passives += [elements.passive(dss, name) for name in members]
            elif kind in elements.CONVERTERS:
                circuit.converters += [elements.converter(dss, name) for name in members]
        self._freeze(names, circuit)
        for each in circuit.converters:
            if each.name in given:
                each.p_kw, each.q_kvar = self._output(each.name)
                each.numbers["given_kw"], each.numbers["given_kvar"] = given[each.name]
                # Asking shows the limits that cut-in and the other properties come to.
                for key, sign in ("q_min_kvar", -1.0), ("q_max_kvar", 1.0):
                    asked = f"wattpriority=no pfpriority=no kvar={sign * each.numbers['kva']!r}"
                    each.numbers[key] = self._output(each.name, asked)[1]
        return circuit

    def _enabled_names(self) -> dict[str, list[str]]:
        dss = self._dss
        names: dict[str, list[str]] = {}
        for name in dss.Circuit.AllElementNames():
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                names.setdefault(name.partition(".")[0].lower(), []).append(name)
        if others := [name for kind in names if kind not in KNOWN for name in names[kind]]:
            raise self._script.refusal(f"varmesh has no model of {some_of(others)}")
        if len(sources := names.get("vsource", [])) != 1:
            raise self._script.refusal(f"a feeder has one source, not {some_of(sources) or 'none'}")
        return names

    def _output(self, name: str, edit: str = "") -> tuple[float, float]:
        """A PV system's kW and kvar. Any edit, even an empty one, brings them up to date."""
        self._script.command(f"edit {quoted(name)} {edit}")
        self._dss.PVsystems.Name(name.partition(".")[2])
        return self._dss.PVsystems.kW(), self._dss.PVsystems.kvar()

    def _solve(self) -> None:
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

    def _freeze(self, names: dict[str, list[str]], circuit: Circuit) -> None:
        """Write down the commands that hold each control's element where it is."""
        dss, held = self._dss, circuit.freezing
        controls = [name for kind in names if kind in CONTROLS for name in names[kind]]
        for name in controls:
            dss.Circuit.SetActiveElement(name)
            kind, value = name.partition(".")[0].lower(), dss.Properties.Value
            held.append(f"edit {quoted(name)} enabled=no")
            if kind == "regcontrol":
                winding, transformer = value("tapwinding"), value("transformer")
                if dss.Circuit.SetActiveElement(target := f"Transformer.{transformer}") < 0:
                    dss.Circuit.SetActiveElement(target := f"AutoTrans.{transformer}")
                self._script.command(f"edit {quoted(target)} wdg={winding}")
                held.append(f"edit {quoted(target)} wdg={winding} tap={value('tap')}")
                continue
            target = (
                f"Capacitor.{value('capacitor')}" if kind == "capcontrol" else value("switchedobj")
            )
            if dss.Circuit.SetActiveElement(target) < 0:
                continue
            if kind == "capcontrol":
                held.append(f"edit {quoted(target)} states={value('states')}")
            for terminal, conductors in enumerate(elements.closed(dss), start=1):
                phases = conductors[: dss.CktElement.NumPhases()]
                for conductor, closed in enumerate(phases, start=1):
                    verb = "close" if closed else "open"
                    held.append(f"{verb} {quoted(target)} {terminal} {conductor}")
        if controls:
            circuit.notes.append(
                "Taps, capacitors and switches are frozen where their controls settled "
                "with the inverters at zero kvar."
            )


def main() -> None:
    job = msgspec.msgpack.decode(Path(JOB).read_bytes(), type=ScriptJob)
    # OpenDSSDirect.py would spend a second on loading pandas, for tables that are not asked for.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    import opendssdirect as dss

    for allow in ("AllowEditor", "AllowForms", "AllowDOScmd", "AllowChangeDir"):
        getattr(dss.Basic, allow)(False)
    dss.Basic.DataPath(str(Path.cwd()))
    confine(job.seconds)
    try:
        bench = Bench(dss, job)
        answer = Answer(bench.confirm(job.edits) if job.edits else bench.describe())
    except InputError as error:
        answer = Answer(refusal=str(error))
    except dss.DSSException as error:
        answer = Answer(refusal=f"{job.path}: OpenDSS says: {' '.join(error.args[1].split())}")
    Path(ANSWER).write_bytes(msgspec.msgpack.encode(answer))


if __name__ == "__main__":
    main()
