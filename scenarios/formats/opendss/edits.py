"""Setpoints as OpenDSS commands: to write them back, and to have OpenDSS confirm them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from scenarios.files import read_bytes, write_atomically
from scenarios.formats.opendss.records import Solution, phasors, quoted
from scenarios.formats.opendss.sandbox import solve_script
from scenarios.formats.opendss.script import MAX_FILE_BYTES
from scenarios.origin import Origin
from scenarios.records import Confirmation, InverterOutput
from scenarios.three_phase.powerflow import ThreePhaseFlow
from scenarios.tree import Vector

AGREEMENT_PU = 1e-4


def confirm(flow: ThreePhaseFlow) -> Confirmation:
    origin = flow.feeder.origin
    assert origin is not None
    edits = list(_edits(origin, flow.inverters))
    solution = solve_script(Path(origin.path), origin.additions, edits).solution
    held_pu = _held_pu(flow, solution)
    return Confirmation(
        solution.loss_kw,
        float(held_pu.min()),
        float(held_pu.max()),
        float(abs(held_pu - held_pu.clip(*flow.feeder.limits_pu)).max()),
        float(abs(held_pu - flow.held_pu).max()),
    )


def disagreement_pu(flow: ThreePhaseFlow, solution: Solution) -> tuple[float, str]:
    """The largest difference between the two in a voltage that the limits hold, and its bus."""
    errors = abs(_held_pu(flow, solution) - flow.held_pu)
    bus_id = flow.feeder.grid.monitored_bus_ids[int(errors.argmax())]
    return float(errors.max()), flow.feeder.buses[bus_id].name


def write_edits(origin: Origin, inverters: Sequence[InverterOutput], path: Path) -> None:
    """A script that loads the source and brings it to this operating point."""
    lines = [
        "! Written by varmesh: the source, its controls frozen, and the inverters' setpoints.",
        "clear",
        f"redirect {quoted(origin.path)}",
        *origin.additions,
        "set mode=snapshot",
        *_edits(origin, inverters),
        # An ungrounded bus may never settle any closer, but the rest does in so many iterations.
        "set tolerance=1e-4 miniterations=50 maxiterations=1000",
        "solve",
    ]
    write_atomically(path, "\n".join(lines) + "\n")


def portable_copy(origin: Origin, name: str) -> dict[str, bytes]:
    """The files of the same circuit for one folder, with the script under this name."""
    circuit = solve_script(Path(origin.path), origin.additions)
    files = {link: read_bytes(path, MAX_FILE_BYTES) for link, path in circuit.data_files.items()}
    return {name: "\n".join([*circuit.transcript, ""]).encode(), **files}


def _edits(origin: Origin, inverters: Sequence[InverterOutput]) -> Iterator[str]:
    yield from origin.freezing
    yield "set controlmode=off"
    for each, pmpp_kw in zip(inverters, origin.pmpp_kw, strict=True):
        percent = 100.0 * each.p_kw / pmpp_kw if each.p_kw < each.available_kw else None
        yield set_inverter(each.name, each.q_kvar, percent)


def set_inverter(name: str, q_kvar: float, percent_pmpp: float | None) -> str:
    curtailed = "" if percent_pmpp is None else f"%pmpp={percent_pmpp!r} "
    return f"edit {quoted(f'PVSystem.{name}')} {curtailed}kvar={q_kvar!r}"


def _held_pu(flow: ThreePhaseFlow, solution: Solution) -> Vector:
    feeder = flow.feeder
    volts = dict(zip(solution.nodes, phasors(solution.volts).tolist(), strict=True))
    v_pu = [
        volts.get(f"{bus.name}.{number}", 0j) * 3**0.5 / (1000.0 * (bus.v_nom_kv or 0.0))
        for bus, phases in zip(feeder.buses, feeder.phases, strict=True)
        for number in phases.nodes
    ]
    held_pu: Vector = abs(feeder.grid.monitored @ np.array(v_pu))
    return held_pu
