"""MATPOWER cases, from .m and .mat files, as networks; and cases with setpoints written back."""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import InputError, counted, some_of
from scenarios.feeder import Feeder
from scenarios.files import decode_unicode, read_bytes, write_atomically
from scenarios.formats.grids.inverters import share_setpoints
from scenarios.formats.grids.network import (
    BASE_KVA,
    Branch,
    ExternalGrid,
    Generator,
    Network,
    NetworkBus,
)
from scenarios.formats.matpower.script import FIELDS, interpret_case
from scenarios.tree import Vector

MAX_BYTES = 32_000_000
MAX_UNPACKED_BYTES = 200_000_000

# MATPOWER's columns and bus types.
BUS_I, BUS_TYPE, PD, QD, GS, BS, BASE_KV, VMAX, VMIN = 0, 1, 2, 3, 4, 5, 9, 11, 12
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
F_BUS, T_BUS, BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS = 0, 1, 2, 3, 4, 8, 9, 10
PQ, PV, REF, ISOLATED = 1, 2, 3, 4
DCLINE_STATUS = 2

_WIDTHS = {"bus": VMIN + 1, "gen": PMIN + 1, "branch": BR_STATUS + 1}
_USED_COLUMNS = {
    "bus": [BUS_I, BUS_TYPE, PD, QD, GS, BS, BASE_KV],
    "gen": [GEN_BUS, PG, QG, VG, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS],
}
# pandapower's exporter adds these for what MATPOWER's branch has no column for.
_FOREIGN_FIELDS = ("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")

Case = dict[str, Vector]


def load_case(path: Path) -> Case:
    """A case's matrices in MATPOWER's units, checked to be complete and consistent."""
    data = read_bytes(path, MAX_BYTES)
    if path.suffix.lower() == ".mat":
        case = _read_mat(data, str(path))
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
    network = Network(str(path), path.stem, nodes, list(_branches(case, nodes)), [], [])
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
            p_kw, q_kvar, q_min, q_max = (1000.0 * gen[column] for column in (PG, QG, QMIN, QMAX))
            # Limits of 0 and 0 are how a case says that it has none to give.
            limits = [q if math.isfinite(q) and (q_min or q_max) else None for q in (q_min, q_max)]
            network.generators.append(Generator(key, bus, p_kw, q_kvar, abs(p_kw), None, *limits))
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
    source: Path, q_kvar_by_bus: Mapping[str, float], feeder: Feeder | None, path: Path
) -> None:
    """Write the case in MATPOWER's own units, with each setpoint as the QG of a generator."""
    case = load_case(source)
    shares = share_setpoints(read_case(case, source), q_kvar_by_bus, feeder)
    for key, q_kvar in shares.q_kvar.items():
        case["gen"][key, QG] = q_kvar / 1000.0
    added = np.zeros((len(shares.added), case["gen"].shape[1]))
    for row, (bus, q_kvar) in zip(added, shares.added, strict=True):
        headroom_kvar = math.sqrt(bus.s_inverter_kva**2 - bus.p_pv_kw**2)
        row[[GEN_BUS, VG, GEN_STATUS]] = int(bus.name), 1.0, 1.0
        row[[PG, PMAX, PMIN]] = bus.p_pv_kw / 1000.0
        row[[QG, QMAX, QMIN]] = q_kvar / 1000.0, headroom_kvar / 1000.0, -headroom_kvar / 1000.0
        row[MBASE] = bus.s_inverter_kva / 1000.0
    case["gen"] = np.vstack([case["gen"], added])
    # MATPOWER would hold the voltage of a type 2 bus once it has a generator.
    case["bus"][case["bus"][:, BUS_TYPE] == PV, BUS_TYPE] = PQ
    is_mat = path.suffix.lower() == ".mat"
    write_atomically(path, _mat_bytes(case) if is_mat else _script_text(case, path.stem))


def _name(number: float) -> str:
    return str(int(number))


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
            yield Branch(label, start, end, impedance, half, half, row[TAP] or 1.0, row[SHIFT])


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
    for name in case.keys() & _FOREIGN_FIELDS:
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
        ("branch", ~np.isin(branch[:, :2], numbers).all(axis=1), "a bus is not in mpc.bus"),
        ("branch", (taps != 0.0) & ((taps < 0.5) | (taps > 2.0)), "the ratio is not 0.5 to 2"),
    ]
    for name, faulty, cause in checks:
        if faulty.any():
            yield f"mpc.{name} row {some_of(map(str, np.flatnonzero(faulty) + 1))}: {cause}"


def _read_mat(data: bytes, source: str) -> Case:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source}: MAT version 7.3 cannot be read; save the case with -v7")
    try:
        _refuse_vast_mat(data, source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = loadmat(io.BytesIO(data), simplify_cells=True)
        # Version 1 of the format has no struct round its matrices.
        holders = {k: v for k, v in variables.items() if isinstance(v, dict) and "bus" in v}
        if len(holders) > 1:
            raise InputError(f"{source}: holds several cases ({some_of(holders)}); save just one")
        held: dict[str, Any] = next(iter(holders.values()), variables)
        names = [name for name in (*FIELDS, *_FOREIGN_FIELDS) if name in held]
        return {name: np.array(np.real(held[name]), dtype=float, ndmin=2) for name in names}
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in scipy or zlib
        raise InputError(f"{source}: not a readable MAT file ({error})") from None


def _refuse_vast_mat(data: bytes, source: str) -> None:
    """A MAT file is a header of 128 bytes and then elements, of which type 15 is compressed."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    at, room = 128, MAX_UNPACKED_BYTES
    while at + tag.size <= len(data):
        kind, size = tag.unpack_from(data, at)
        at += tag.size + size
        if kind == 15:
            room -= len(zlib.decompressobj().decompress(data[at - size : at], room))
            if not room:
                raise InputError(f"{source}: unpacks to more than {MAX_UNPACKED_BYTES / 1e6:g} MB")


def _mat_bytes(case: Case) -> bytes:
    from scipy.io import savemat

    content = io.BytesIO()
    savemat(content, {"mpc": {"version": "2", **case}})
    return content.getvalue()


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
