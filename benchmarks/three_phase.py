"""IEEE 123 with seeded rooftop PV, against distopf's linear model. OpenDSS judges both."""

import os
import random
import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import varmesh
from benchmarks.support import medians, table
from scenarios.formats.opendss.edits import confirm
from scenarios.three_phase.powerflow import three_phase_flow

INVERTERS, SEED, RATING_FACTOR = 30, 0, 1.25


def measure(repeats: int) -> str:
    import distopf

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = _with_pv(Path(folder) / "ieee123.dss")
        feeder = varmesh.load(path)
        setpoints = {"no control": [0.0] * INVERTERS}

        def linear() -> tuple[float, ...]:
            began_s, cpu_s = time.perf_counter(), _cpu_s()
            case = distopf.create_case(path)
            read_s = time.perf_counter()
            result = case.run_opf("loss", control_variable="Q", wrapper="matrix")
            ended_s = time.perf_counter()
            # In per unit of 1,000 kVA, by bus and phase. Each bus here has one inverter.
            by_bus = result.reactive_power_generation.set_index("name")[["a", "b", "c"]].sum(axis=1)
            buses = (feeder.buses[bus_id].name for bus_id in feeder.inverter_bus_ids)
            setpoints["distopf"] = [1000.0 * by_bus[bus] for bus in buses]
            return ended_s - read_s, ended_s - began_s, _cpu_s() - cpu_s

        def exact() -> tuple[float, ...]:
            began_s, cpu_s = time.perf_counter(), _cpu_s()
            result = varmesh.run(path, engine="sim")
            if not result.verified:
                raise RuntimeError(result.message)
            setpoints["varmesh"] = [each.q_kvar for each in result.inverters]
            return result.seconds.solve, time.perf_counter() - began_s, _cpu_s() - cpu_s

        seconds = dict(zip(("distopf", "varmesh"), medians(repeats, linear, exact), strict=True))
        rows = []
        for name, q_kvar in setpoints.items():
            found = confirm(three_phase_flow(feeder, q_kvar))
            times = [f"{each:.1f}" for each in seconds.get(name, ())] or [""] * 3
            voltages = f"{found.v_min_pu:.4f}", f"{found.v_max_pu:.4f}"
            rows.append((name, *times, f"{found.loss_kw:.2f}", *voltages))
    header = "", "solve, s", "in all, s", "CPU in all, s", "loss, kW", "lowest, pu", "highest, pu"
    return table(header, rows)


def _cpu_s() -> float:
    """With that of the children, in which varmesh runs OpenDSS."""
    return sum(os.times()[:4])


def _with_pv(path: Path) -> Path:
    """distopf's own copy of the feeder, with its ties open and PV beside single-phase loads."""
    cases = Path(find_spec("distopf").origin).parent / "cases"
    master = cases / "dss" / "ieee123_dss" / "IEEE123Master.dss"
    lines = [f'redirect "{master}"', "disable line.sw7", "disable line.sw8"]
    path.write_text("\n".join(lines))
    feeder, draw = varmesh.load(path), random.Random(SEED)
    homes = [
        (bus.name, phases.nodes[load.legs[0].start], load.p_kw)
        for bus, phases in zip(feeder.buses, feeder.phases, strict=True)
        for load in phases.loads[:1]
        if len(load.legs) == 1 and load.legs[0].end < 0
    ]
    for bus, node, load_kw in draw.sample(homes, INVERTERS):
        kw = round(load_kw * draw.uniform(0.8, 2.0), 1)
        lines.append(
            f"new pvsystem.pv{bus} phases=1 bus1={bus}.{node} kv=2.4 pmpp={kw} "
            f"kva={RATING_FACTOR * kw} kvar=0 %cutin=0 %cutout=0"
        )
    path.write_text("\n".join([*lines, "set maxcontroliter=200", "solve"]))
    return path
