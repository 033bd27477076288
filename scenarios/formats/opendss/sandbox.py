"""Running OpenDSS in a child process, within limits, in a folder that is then thrown away."""

import math
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Self

import msgspec
import psutil

from scenarios.errors import InputError
from scenarios.formats.opendss.records import Answer, Circuit, Request, ScriptJob

MAX_CPU_S = 120  # for each request
# A busy machine may give the child only a share of a core, but not none at all for this long.
WALL_PER_CPU, MAX_STALL_S = 5, 30.0
WAIT_SLICE_S = 1.0
LENGTH_BYTES, MAX_ANSWER_BYTES = 8, 2**31
PLACE = "place"


def require_extra(module: str, source: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{source}: this needs the extra opendss: pip install 'varmesh[opendss]'")


def solve_script(
    path: Path,
    additions: Sequence[str] = (),
    edits: Sequence[str] = (),
    open_loops: bool = False,
    moment: Sequence[str] = (),
) -> Circuit:
    """The circuit that a script leaves, solved. See `ScriptJob` for the commands."""
    job = ScriptJob(str(path.absolute()), list(additions), list(edits), open_loops, list(moment))
    with Child(path) as child:
        circuit = child.ask(job).circuit
    assert circuit
    return circuit


def framed(message: object) -> bytes:
    data = msgspec.msgpack.encode(message)
    return len(data).to_bytes(LENGTH_BYTES) + data


class Child:
    """The process that runs OpenDSS for one script. As a context, it ends on leaving."""

    def __init__(self, script: Path, interrupted: Callable[[], bool] = bool) -> None:
        require_extra("opendssdirect", str(script))
        if sys.platform == "win32":
            raise InputError(
                f"{script}: reading a script needs Linux or macOS; on Windows, use WSL"
            )
        self._script, self._interrupted = script, interrupted
        with ExitStack() as stack:
            self._folder = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="varmesh-opendss-")
            )
            self._socket, far_end = map(stack.enter_context, socket.socketpair())
            self._process = stack.enter_context(self._start(far_end.fileno()))
            stack.callback(self._process.kill)
            far_end.close()
            self._ending = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.close()

    def ask(self, request: Request) -> Answer:
        """Raises InputError with the place in the script, if OpenDSS refuses, crashes or hangs."""
        try:
            self._socket.settimeout(MAX_STALL_S)
            self._socket.sendall(framed(request))
            size = min(int.from_bytes(self._receive(LENGTH_BYTES)), MAX_ANSWER_BYTES)
            answer = msgspec.msgpack.decode(self._receive(size), type=Answer)
        except (OSError, msgspec.DecodeError) as error:
            raise InputError(f"{self._last_place()}: {self._cause(error)}") from None
        if refusal := answer.refusal.replace(f"{self._folder}/", ""):
            raise InputError("".join(each if each.isprintable() else "?" for each in refusal))
        return answer

    def _start(self, socket_number: int) -> "subprocess.Popen[bytes]":
        environment = {
            **os.environ,
            "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            # OpenDSS keeps its reports and settings under the home folder.
            "HOME": self._folder,
        }
        module = "scenarios.formats.opendss.child"
        # The child ends when its standard input closes, so it cannot outlive this process.
        return subprocess.Popen(
            [sys.executable, "-P", "-m", module, str(socket_number), str(MAX_CPU_S)],
            cwd=self._folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[socket_number],
            start_new_session=True,
        )

    def _receive(self, size: int) -> bytearray:
        data, used_s = bytearray(), -1.0
        began_s = worked_s = time.monotonic()
        self._socket.settimeout(WAIT_SLICE_S)
        while len(data) < size:
            try:
                data += (part := self._socket.recv(min(size - len(data), 2**20)))
                if not part:
                    raise ConnectionError
            except TimeoutError:
                now_s, earlier_s = time.monotonic(), used_s
                with suppress(psutil.Error):
                    used_s = math.fsum(psutil.Process(self._process.pid).cpu_times()[:2])
                worked_s = now_s if used_s > earlier_s else worked_s
                is_stuck = (
                    now_s - worked_s > MAX_STALL_S or now_s - began_s > WALL_PER_CPU * MAX_CPU_S
                )
                if is_stuck or self._interrupted():
                    raise
        return data

    def _last_place(self) -> str:
        with suppress(OSError):
            place = Path(self._folder, PLACE).read_bytes().partition(b"\0")[0]
            return place.decode(errors="replace") or str(self._script)
        return str(self._script)

    def _cause(self, error: Exception) -> str:
        try:
            code = self._process.wait(0.0 if isinstance(error, TimeoutError) else MAX_STALL_S)
        except subprocess.TimeoutExpired:
            return "OpenDSS hung, and was stopped"
        if code == -signal.SIGXCPU:
            return (
                f"OpenDSS was stopped after the limit of {MAX_CPU_S} s; take out long simulations"
            )
        how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        return f"OpenDSS crashed, or ran out of memory ({str(how).lower()})"
