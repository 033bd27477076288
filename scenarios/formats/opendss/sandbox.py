"""Running OpenDSS in a child process, within limits, in a folder that is then thrown away."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import msgspec

from scenarios.errors import InputError
from scenarios.formats.opendss.records import Answer, Circuit, ScriptJob

MAX_CPU_S = 120
# A busy machine may give the child only a share of a core.
WALL_PER_CPU = 5
JOB, ANSWER, PLACE = "job", "answer", "place"


def require_extra(module: str, source: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{source}: this needs the extra opendss: pip install 'varmesh[opendss]'")


def solve_script(
    path: Path, additions: Sequence[str] = (), edits: Sequence[str] = (), open_loops: bool = False
) -> Circuit:
    """The circuit that a script leaves, solved. See `ScriptJob` for the commands."""
    require_extra("opendssdirect", str(path))
    if sys.platform == "win32":
        raise InputError(f"{path}: reading a script needs Linux or macOS; on Windows, use WSL")
    job = ScriptJob(str(path.absolute()), list(additions), list(edits), MAX_CPU_S, open_loops)
    with tempfile.TemporaryDirectory(prefix="varmesh-opendss-") as name:
        folder = Path(name)
        (folder / JOB).write_bytes(msgspec.msgpack.encode(job))
        code = _run_child(folder)
        if code:
            raise InputError(f"{_last_place(folder) or path}: {_cause(code)}")
        answer = msgspec.msgpack.decode((folder / ANSWER).read_bytes(), type=Answer)
    if answer.circuit is None:
        refusal = answer.refusal.replace(f"{name}/", "")
        raise InputError("".join(each if each.isprintable() else "?" for each in refusal))
    return answer.circuit


def _run_child(folder: Path) -> int:
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        # OpenDSS keeps its reports and settings under the home folder.
        "HOME": str(folder),
    }
    # The child ends when its standard input closes, so it cannot outlive this process.
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "scenarios.formats.opendss.child"],
        cwd=folder,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as child:
        try:
            return child.wait(WALL_PER_CPU * MAX_CPU_S)
        except subprocess.TimeoutExpired:
            return -signal.SIGXCPU
        finally:
            child.kill()


def _last_place(folder: Path) -> str:
    try:
        return (folder / PLACE).read_bytes().partition(b"\0")[0].decode(errors="replace")
    except OSError:
        return ""


def _cause(code: int) -> str:
    if code == -signal.SIGXCPU:
        return f"OpenDSS was stopped after the limit of {MAX_CPU_S} s; take out long simulations"
    how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    return f"OpenDSS crashed, or ran out of memory ({str(how).lower()})"
