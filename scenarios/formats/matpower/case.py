"""MATPOWER cases, from .m and .mat files, as networks; and cases with setpoints written back."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from scenarios.errors import InputError, counted, some_of
from scenarios.feeder import Feeder
from scenarios.files import decode_unicode, read_bytes, write_atomically
from scenarios.formats.grids.network import (
    BASE_KVA,
    Branch,
    ExternalGrid,
    Generator,
    Network,
    NetworkBus,
)
from scenarios.formats.grids.shares import share_setpoints
from scenarios.formats.matpower.mat import FOREIGN_FIELDS, Case, mat_bytes, read_mat
from scenarios.formats.matpower.script import interpret_case

MAX_BYTES = 32_000_000
UNITS = (
    "powers are in MW and Mvar, and impedances in per unit on baseMVA, as MATPOWER wants them; a "
    "case in kW and ohms needs the statements that convert it"
)

# MATPOWER's columns and bus types.
BUS_I, BUS_TYPE, PD, QD, GS, BS, BASE_KV, VMAX, VMIN = 0, 1, 2, 3, 4, 5, 9, 11, 12
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
PC1, PC2, QC1MIN, QC1MAX, QC2MIN, QC2MAX = range(10, 16)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, TAP, SHIFT, BR_STATUS = 0, 1, 2, 3, 4, 5, 8, 9, 10
PQ, PV, REF, ISOLATED = 1, 2, 3, 4
DCLINE_STATUS = 2

_WIDTHS = {"bus": VMIN + 1, "gen": PMIN + 1, "branch": BR_STATUS + 1}
_USED_COLUMNS = {
    "bus": [BUS_I, BUS_TYPE, PD, QD, GS, BS, BASE_KV],
    "gen": [GEN_BUS, PG, QG, VG, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS],
}


def load_case(path: Path) -> Case:
    """A case's matrices in MATPOWER's units, checked to be complete and consistent."""
    data = read_bytes(path, MAX_BYTES)
    if path.suffix.lower() == ".mat":
        case = read_mat(data, str(path))
    else:
        try:
            text = decode_unicode(data)
        except UnicodeDecodeError:
            text = data.decode("latin-1")  # only comments and names can be other than ASCII
        case = interpret_case(re.sub(r"\r\r\n|\r\n?", "\n", text.rstrip("\x1a")), str(path))
    problems = list(_shape_problems(case)) or list(_row_problems(case))
    if problems:
        raise InputError.listing(str(path), problems)
    return case


def read_case(case: Case, path: Path) -> Network:
    """The elements of a case that are in service. Generators at load buses are the inverters."""
    rows = {_name(row[BUS_I]): row for row in case["bus"].tolist()}
    nodes = {name: _node(name, row) for name, row in rows.items() if row[BUS_TYPE] != ISOLATED}
    network = Network(
        str(path), path.stem, nodes, list(_branches(case, nodes)), [], [], units=UNITS
    )
    regulated = []
    for key, gen in enumerate(case["gen"].tolist()):
        bus = _name(gen[GEN_BUS])
        if gen[GEN_STATUS] <= 0 or bus not in nodes:
            continue
        if rows[bus][BUS_TYPE] == REF:
            network.supplies.append(ExternalGrid(f"gen {key + 1}", bus, gen[VG]))
        elif rows[bus][BUS_TYPE] == PV:
            regulated.append(bus)
        else:
            network.generators.append(_generator(key, gen))
    if regulated:
        raise InputError(
            f"{path}: bus {some_of(dict.fromkeys(regulated))}: a voltage-controlled generator "
            "cannot be modelled; give its bus the type 1 (PQ) to make it an inverter"
        )
    if isolated := [name for name in rows if name not in nodes]:
        network.notes.append(
            f"Left out, with all that stands on them: {counted(len(isolated), 'bus')} of type 4, "
            f"isolated ({some_of(isolated, 20)})."
        )
    if count := sum(not rows[name][BASE_KV] for name in nodes):
        network.notes.append(
            f"Assumed 1 kV at {counted(count, 'bus')} without a baseKV; no result depends on it."
        )
    return network


def write_case(
    source: Path,
    q_kvar_by_bus: Mapping[str, float],
    p_kw_by_bus: Mapping[str, float],
    feeder: Feeder | None,
    path: Path,
) -> None:
    """Write the case in MATPOWER's own units, with the setpoints as generators' QG and PG."""
    case = load_case(source)
    shares = share_setpoints(read_case(case, source), q_kvar_by_bus, p_kw_by_bus, feeder)
    for branch in shares.opened:
        case["branch"][branch.key[1], BR_STATUS] = 0.0
    for key, q_kvar in shares.q_kvar.items():
        case["gen"][key, QG] = q_kvar / 1000.0
    for key, p_kw in shares.p_kw.items():
        case["gen"][key, [PG, PMIN]] = p_kw / 1000.0, min(case["gen"][key, PMIN], p_kw / 1000.0)
    added = np.zeros((len(shares.added), case["gen"].shape[1]))
    for row, new in zip(added, shares.added, strict=True):
        rating_kva = new.rating_kva or 0.0
        headroom_mvar = math.sqrt(rating_kva**2 - new.p_kw**2) / 1000.0
        row[[GEN_BUS, VG, GEN_STATUS, MBASE]] = int(new.bus), 1.0, 1.0, rating_kva / 1000.0
        row[[PG, PMAX, PMIN]] = new.p_kw / 1000.0, new.peak_kw / 1000.0, new.p_kw / 1000.0
        row[[QG, QMAX, QMIN]] = new.q_kvar / 1000.0, headroom_mvar, -headroom_mvar
    case["gen"] = np.vstack([case["gen"], added])
    # MATPOWER would hold the voltage of a type 2 bus once it has a generator.
    case["bus"][case["bus"][:, BUS_TYPE] == PV, BUS_TYPE] = PQ
    is_mat = path.suffix.lower() == ".mat"
    write_atomically(path, mat_bytes(case) if is_mat else _script_text(case, path.stem))


def _name(number: float) -> str:
    return str(int(number))


def _generator(key: int, gen: list[float]) -> Generator:
    # Limits of 0 and 0 are how a case says that it has none to give.
    low, high = (gen[QMIN], gen[QMAX]) if gen[QMIN] or gen[QMAX] else (-math.inf, math.inf)
    if len(gen) > QC2MAX and gen[PC1] < gen[PC2] and any(gen[QC1MIN : QC2MAX + 1]):
        way = (gen[PG] - gen[PC1]) / (gen[PC2] - gen[PC1])
        low = max(low, gen[QC1MIN] + way * (gen[QC2MIN] - gen[QC1MIN]))
        high = min(high, gen[QC1MAX] + way * (gen[QC2MAX] - gen[QC1MAX]))
    q_min_kvar, q_max_kvar = (1000.0 * q if math.isfinite(q) else None for q in (low, high))
    p_kw, q_kvar = 1000.0 * gen[PG], 1000.0 * gen[QG]
    is_load = gen[PMIN] < 0.0 == gen[PMAX]  # dispatchable, at a fixed power factor
    bus = _name(gen[GEN_BUS])
    return Generator(key, bus, p_kw, q_kvar, abs(p_kw), None, q_min_kvar, q_max_kvar, not is_load)


def _node(name: str, row: list[float]) -> NetworkBus:
    lower_pu, upper_pu = (row[VMIN], row[VMAX]) if row[VMIN] < row[VMAX] else (0.0, 0.0)
    return NetworkBus(
        name,
        row[BASE_KV] or 1.0,
        load_kva=1000.0 * complex(row[PD], row[QD]),
        shunt_kva=1000.0 * complex(row[GS], -row[BS]),
        v_min_pu=lower_pu if lower_pu > 0.0 else None,
        v_max_pu=upper_pu if 0.0 < upper_pu < 2.0 else None,
    )


def _branches(case: Case, nodes: Mapping[str, NetworkBus]) -> Iterator[Branch]:
    scale = 1000.0 * case["baseMVA"].item() / BASE_KVA
    conductances = case.get("branch_g", np.zeros(len(case["branch"]))).ravel().tolist()
    for index, row in enumerate(case["branch"].tolist()):
        start, end = _name(row[F_BUS]), _name(row[T_BUS])
        if row[BR_STATUS] and start in nodes and end in nodes:
            half = complex(conductances[index], row[BR_B]) * scale / 2.0
            impedance = complex(row[BR_R], row[BR_X]) / scale
            label = f"branch {index + 1} ({start}–{end})"
            rating_kva = 1000.0 * row[RATE_A] if row[RATE_A] > 0.0 else None
            yield Branch(
                label,
                ("branch", index),
                start,
                end,
                impedance,
                half,
                half,
                row[TAP] or 1.0,
                row[SHIFT],
                rating_kva,
                rating_kva,
            )


def _shape_problems(case: Case) -> Iterator[str]:
    if missing := [f"mpc.{name}" for name in ("baseMVA", *_WIDTHS) if name not in case]:
        yield f"not a MATPOWER case: it has no {', '.join(missing)}"
        return
    if case["baseMVA"].size != 1 or not 1e-9 < case["baseMVA"].item() < 1e9:
        yield "mpc.baseMVA must be one number above zero"
    for name, width in _WIDTHS.items():
        if case[name].ndim != 2 or case[name].shape[1] < width or not len(case[name]):
            yield f"mpc.{name} must have at least one row and {width} columns"
    if "dcline" in case and case["dcline"][:, DCLINE_STATUS : DCLINE_STATUS + 1].any():
        yield "mpc.dcline: a DC line cannot be modelled"
    for name in case.keys() & FOREIGN_FIELDS:
        if name != "branch_g" or case[name].size != len(case["branch"]):
            yield f"mpc.{name} cannot be modelled; use the pandapower net that it came from"


def _row_problems(case: Case) -> Iterator[str]:
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    numbers, taps = bus[:, BUS_I], branch[:, TAP]
    repeated = np.ones(len(bus), dtype=bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    checks = [
        *(
            (name, ~np.isfinite(case[name][:, columns]).all(axis=1), "a value is NaN or infinite")
            for name, columns in _USED_COLUMNS.items()
        ),
        ("bus", numbers != numbers.round(), "the bus number is not a whole number"),
        ("bus", repeated, "the bus number is used twice"),
        ("bus", ~np.isin(bus[:, BUS_TYPE], (PQ, PV, REF, ISOLATED)), "the type is not 1 to 4"),
        ("gen", ~np.isin(gen[:, GEN_BUS], numbers), "its bus is not in mpc.bus"),
        ("gen", (gen[:, QMIN] > gen[:, QMAX]) & (gen[:, GEN_STATUS] > 0), "QMIN is above QMAX"),
        ("branch", ~np.isin(branch[:, :2], numbers).all(axis=1), "a bus is not in mpc.bus"),
        ("branch", (taps != 0.0) & ((taps < 0.5) | (taps > 2.0)), "the ratio is not 0.5 to 2"),
    ]
    for name, faulty, cause in checks:
        if faulty.any():
            yield f"mpc.{name} row {some_of(map(str, np.flatnonzero(faulty) + 1))}: {cause}"


def _script_text(case: Case, name: str) -> str:
    function = re.sub(r"^(?![A-Za-z])", "case", re.sub(r"\W", "_", name, flags=re.ASCII))
    lines = [
        f"function mpc = {function}",
        "% Written by varmesh. Inverters are generators at PQ buses, with their setpoints as Qg.",
        "mpc.version = '2';",
        f"mpc.baseMVA = {case['baseMVA'].item()!r};",
    ]
    for field in _WIDTHS:
        rows = ("".join(f"\t{value:.15g}" for value in row) + ";" for row in case[field].tolist())
        lines += ["", f"mpc.{field} = [", *rows, "];"]
    return "\n".join(lines) + "\n"
