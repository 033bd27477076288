"""The files that releases 0.1.0 and 0.2.0 wrote in a folder, which have no digests.

Each function gives one command's files, by name. A file counts if it begins as that command's did,
is as old as the rest, and has beside it the file that tells such a folder from any other. These
patterns describe the past, and do not follow today's formats.
"""

import glob
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from statistics import median_low
from typing import Any

import msgspec

from coordinator.results.stored import MAX_RESULT_BYTES
from scenarios.errors import InputError
from scenarios.files import read_bytes
from scenarios.outputs.manifest import is_plain_file

WRITING_S = 60.0  # a command wrote all its files within this time
COPYING_S = 0.1  # copies of a folder's files may be this far out of order
_START_BYTES = 4096

_FEEDER_TABLE = rb"(\xef\xbb\xbf)?bus[,\t]parent[,\t]r_ohm[,\t]x_ohm[,\t]p_load_kw[,\t]"
_PLOT = rb"(?s)\x89PNG.{37}Software\0Matplotlib"
_IGNORE_FILE = rb"# Secret keys, which must not be committed\.\n\*\n\Z"
_RECORD = rb'\{\n "kind": "varmesh '
_RUN = {
    "result.json": rb"\{",
    "report.html": rb'<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
    rb"""<meta http-equiv="Content-Security-Policy" content="default-src 'none'; script-src""",
    "buses.csv": rb"bus,q_kvar,v_pu,headroom_kvar,pid",
    "history.csv": rb"round,d_kvar,primal_residual,",
    "nodes.csv": rb"bus,phase,v_pu,angle_deg,held_pu,",
    "inverters.csv": rb"name,bus,p_kw,q_kvar,available_kw,",
    "steps.csv": rb"time_s,time,duration_s,load_kw,",
    "setpoints.csv": rb"time_s,time(,q_kvar:|\n)",
}
_WRITTEN_BACK = {  # by suffix; any other is a feeder table
    ".dss": rb"! Written by varmesh",
    ".m": rb"function mpc = \w+\n% Written by varmesh",
    ".mat": rb"MATLAB 5\.0 MAT-file Platform: (posix|nt)",
    ".json": rb'\{\s*"_module": "pandapower',
    ".xlsx": rb"PK",
}
_STUDY = {
    "study.csv": rb".*seed,status,verified,virtual_s,rounds,",
    "study.json": rb'\{\n "source": .*\n "vary": ',
    "convergence.csv": rb".*seed,round,seconds,d_kvar\n",
    "study.png": _PLOT,
    "convergence.png": _PLOT,
}
_PAPER = {
    "table-*.csv": rb"case,quantity,paper,draws,median,|figure,case,step,rounds_run,",
    "table-*.md": rb"## .*\n\n(The paper's value, then our median|\| case \| 1 \| 2 \|)",
    **dict.fromkeys(("admm*.csv", "dual-ascent.csv"), rb"case,step,round,d_kvar\n"),
    "messages-and-hops.csv": rb"case,algorithm,messages,hops,d_kvar\n",
    **dict.fromkeys(("admm*.png", "dual-ascent.png", "messages-and-hops.png"), _PLOT),
}
_SPLIT = {".gitignore": _IGNORE_FILE, "coordinator.json": _RECORD, "*/bus-*.json": _RECORD}
_COMPOSE = {
    "docker-compose.yml": rb"# `docker compose up` runs scenario\.toml with ",
    "stack.yml": rb"# `docker stack deploy -c stack\.yml varmesh` runs scenario\.toml ",
    "scenario.toml": rb'feeder = "feeder\.(csv|dss)"\n',
    "feeder.csv": _FEEDER_TABLE,
    ".env": rb"# docker-compose 1 starts 64 .*\n"
    rb"COMPOSE_PARALLEL_LIMIT=8\nCOMPOSE_HTTP_TIMEOUT=600\n"
    rb'(VARMESH_TAG=three-phase\nALGORITHM_PACKAGES=numpy\nEXTRA_PACKAGES="\S+ casadi"\n)?\Z',
    "run.sh": rb"#!/bin/sh\n# Runs the docker-compose\.yml of the working folder",
    "replicas.yml": rb"# The containers that \d+ buses need",
    "keys/.gitignore": _IGNORE_FILE,
    "keys/coordinator-key.json": _RECORD,
    "keys/invitation.json": _RECORD,
}


def run_files(folder: Path, previous_names: Iterable[str]) -> Iterator[str]:
    """Those of `run` and `track`."""
    yield from (name for name in previous_names if _read_result(folder / name))
    if not (result := _read_result(folder / "result.json")):
        return
    yield from {"result.json", *_written_together(folder, _RUN)}
    if "buses" in result and isinstance(source := result["settings"].get("source"), str):
        suffix = Path(source).suffix.lower().replace("xlsm", "xlsx")
        path = folder / f"{Path(source).stem}_setpoints{suffix}"
        # Release 0.1.0 wrote the source back after its result, and 0.2.0 before.
        lag_s = COPYING_S if "cost" in result else WRITING_S
        found = _matching(
            folder, {glob.escape(path.name): _WRITTEN_BACK.get(suffix, _FEEDER_TABLE)}
        )
        latest_s = _matching(folder, {"result.json": b""}).get("result.json", 0.0) + lag_s
        yield from (name for name, time_s in found.items() if time_s <= latest_s)


def study_files(folder: Path) -> Iterator[str]:
    found = _written_together(folder, _STUDY)
    yield from _without_lone_plots(found) if "study.csv" in found else ()


def paper_files(folder: Path) -> Iterator[str]:
    found = _written_together(folder, _PAPER)
    yield from _without_lone_plots(found) if "table-rounds.csv" in found else ()


def split_files(folder: Path) -> Iterator[str]:
    yield from _written_together(folder, _SPLIT)


def compose_files(folder: Path) -> Iterator[str]:
    # Copies of a user's files may begin with anything, and count where another file names them.
    naming = _start(folder / "scenario.toml") + _start(folder / "feeder.dss", MAX_RESULT_BYTES)
    named = re.findall(rb'(?<= = ")(?:feeder\.dss|faults\.toml|warm-start\.json)|data-\d+', naming)
    found = _written_together(folder, _COMPOSE | {name.decode(): b"" for name in named})
    yield from found if "docker-compose.yml" in found or "stack.yml" in found else ()


def _written_together(folder: Path, starts: Mapping[str, bytes]) -> list[str]:
    times_s = _matching(folder, starts)
    usual_s = median_low(times_s.values() or [0.0])
    return [name for name, time_s in times_s.items() if abs(time_s - usual_s) <= WRITING_S]


def _matching(folder: Path, starts: Mapping[str, bytes]) -> dict[str, float]:
    """The files that begin as their names should, with the times of their last changes."""
    times_s = {}
    for pattern, start in starts.items():
        with suppress(OSError, ValueError):
            for path in folder.glob(pattern):
                if is_plain_file(path) and re.match(start, _start(path)):
                    times_s[path.relative_to(folder).as_posix()] = path.stat().st_mtime
    return times_s


def _without_lone_plots(names: list[str]) -> list[str]:
    """Anybody's plot begins as varmesh's do, but each of those came with a table."""
    return [name for name in names if name.replace(".png", ".csv") in names]


def _start(path: Path, size: int = _START_BYTES) -> bytes:
    if is_plain_file(path):
        with suppress(OSError), path.open("rb") as file:
            return file.read(min(size, path.stat().st_size))
    return b""


def _read_result(path: Path) -> dict[str, Any] | None:
    """The result of a run or of tracking; None for any other file."""
    with suppress(InputError, msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        document = msgspec.json.decode(read_bytes(path, MAX_RESULT_BYTES), type=dict[str, Any])
        settings = document.get("settings")
        if "verified" in document and isinstance(settings, dict) and "feeder_sha256" in settings:
            return document
    return None
