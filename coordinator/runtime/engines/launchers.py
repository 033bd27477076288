"""Starting worker processes on this machine, without showing them the feeder."""

import json
import os
import signal
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress

EXIT_WAIT_S = 5.0


class Launcher(ABC):
    @abstractmethod
    def start(self, slot: int) -> None: ...

    @abstractmethod
    def ended_slots(self) -> list[int]:
        """The workers that have ended since the last call."""

    @abstractmethod
    def close(self) -> None: ...


def local_launcher(address: str, token: str, algorithm: str) -> Launcher:
    order = {"address": address, "token": token, "algorithm": algorithm}
    return ForkServer(order) if hasattr(os, "fork") else Spawner(order)


class ForkServer(Launcher):
    """Workers forked from one fresh interpreter start at once and share its memory."""

    def __init__(self, order: dict[str, str]) -> None:
        self._process = _start_interpreter(order)
        assert self._process.stdout
        self._output = self._process.stdout.fileno()
        os.set_blocking(self._output, False)
        self._unread = b""
        self._running: set[int] = set()

    def start(self, slot: int) -> None:
        self._running.add(slot)
        _write_line(self._process, str(slot))

    def ended_slots(self) -> list[int]:
        try:
            data = os.read(self._output, 65536)
        except BlockingIOError:
            return []
        *lines, self._unread = (self._unread + data).split(b"\n")
        # Workers do not outlive their launcher.
        ended = [int(line) for line in lines] if data else sorted(self._running)
        self._running.difference_update(ended)
        return ended

    def close(self) -> None:
        if not _end_interpreter(self._process):
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait(EXIT_WAIT_S)


class Spawner(Launcher):
    """One fresh interpreter per worker, for systems without fork."""

    def __init__(self, order: dict[str, str]) -> None:
        self._order = order
        self._processes: dict[int, subprocess.Popen[bytes]] = {}

    def start(self, slot: int) -> None:
        self._processes[slot] = _start_interpreter({**self._order, "slot": slot})

    def ended_slots(self) -> list[int]:
        ended = [slot for slot, process in self._processes.items() if process.poll() is not None]
        for slot in ended:
            _end_interpreter(self._processes.pop(slot))
        return ended

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()
        for process in self._processes.values():
            _end_interpreter(process)


def _start_interpreter(order: Mapping[str, object]) -> subprocess.Popen[bytes]:
    # The same import path as this process, whatever the working folder holds.
    import_path = os.pathsep.join(map(os.path.abspath, sys.path))
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "agents.runtime.launcher"],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": import_path},
        start_new_session=True,
    )
    _write_line(process, json.dumps(order))
    return process


def _write_line(process: subprocess.Popen[bytes], line: str) -> None:
    assert process.stdin
    with suppress(BrokenPipeError):  # `ended_slots` will tell
        process.stdin.write(f"{line}\n".encode())


def _end_interpreter(process: subprocess.Popen[bytes]) -> bool:
    """Cut the lifeline. Returns whether the process then ended."""
    assert process.stdin and process.stdout
    process.stdin.close()
    process.stdout.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(EXIT_WAIT_S)
    return process.returncode is not None
