"""Starting, hearing and ending the processes in which agents run.

A supervisor runs one job in many children. A child is given a key and an argument, can tell its
parent things, and is asked to stop when the parent does, however that ended. Arguments and messages
are JSON. Whether a child that has ended starts again is for the supervisor's owner to say.

    Forker       forks this process, which must hold no bus's data and no thread
    Spawner      starts a fresh interpreter for each child, where fork is missing or unsafe
    ForkServer   spawns one interpreter, and forks from that
"""

import gc
import json
import os
import queue
import select
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any, NamedTuple, NoReturn

REAP_INTERVAL_S = 0.1
STOP_WAIT_S = 5.0
MAX_MESSAGE_BYTES = 65_536
PYTHON_ERROR = 1  # as an exit code
_STDIN, _STDOUT, _STDERR = range(3)


class Parent(NamedTuple):
    """What a child has of its supervisor."""

    tell: Callable[[Any], None]
    stop_asked: Callable[[], bool]


class ChildEvent(NamedTuple):
    """A child's message or, after its last one, its end."""

    key: int
    message: Any = None
    exit_code: int | None = None


# A function at the top of a module, so that a fresh interpreter can find it.
Job = Callable[[Any, Parent], None]


def can_fork() -> bool:
    """macOS has fork, but its system libraries may crash after it."""
    return hasattr(os, "fork") and sys.platform != "darwin"


class Supervisor(ABC):
    def __init__(self) -> None:
        self.running: set[int] = set()

    def start(self, key: int, argument: Any) -> None:
        """Raises OSError if the system has no room for a process."""
        self._start(key, argument)
        self.running.add(key)

    def listen(self, wait_s: float) -> list[ChildEvent]:
        events = self._listen(wait_s)
        self.running -= {event.key for event in events if event.exit_code is not None}
        return events

    def stop(self, grace_s: float) -> list[ChildEvent]:
        """Ask every child to end, and kill those that take longer. Returns their last messages."""
        events = []
        try:
            self._ask_to_stop()
            deadline_s = time.monotonic() + grace_s
            while self.running and time.monotonic() < deadline_s:
                events += self.listen(REAP_INTERVAL_S)
        finally:
            self._kill()
        return events

    @abstractmethod
    def _start(self, key: int, argument: Any) -> None: ...

    @abstractmethod
    def _listen(self, wait_s: float) -> list[ChildEvent]: ...

    @abstractmethod
    def _ask_to_stop(self) -> None: ...

    @abstractmethod
    def _kill(self) -> None: ...


class Forker(Supervisor):
    """Its children start at once and share its memory."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job
        self._keys: dict[int, int] = {}  # by process id
        # Datagrams do not mix, so one pair serves any number of children.
        self._inbox, self._outlet = socket.socketpair(type=socket.SOCK_DGRAM)
        # Keeps the collector from writing to, and so copying, the pages that the children share.
        gc.freeze()

    def _start(self, key: int, argument: Any) -> None:
        parent_pid = os.getpid()
        # Until the child has its own handlers, a signal would run those of this process.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))
        try:
            if not (pid := os.fork()):
                self._inbox.close()
                terminated = _handle_signals()
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
                parent = Parent(
                    lambda message: _send(self._outlet.send, [key, message]),
                    lambda: terminated() or os.getppid() != parent_pid,
                )
                _run_and_exit(self._job, argument, parent)
            self._keys[pid] = key
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _listen(self, wait_s: float) -> list[ChildEvent]:
        select.select([self._inbox], [], [], wait_s)
        messages, ends = [], []
        while self._keys and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if (key := self._keys.pop(ended[0], None)) is not None:
                ends.append(ChildEvent(key, exit_code=os.waitstatus_to_exitcode(ended[1])))
        with suppress(BlockingIOError):
            while data := self._inbox.recv(MAX_MESSAGE_BYTES, socket.MSG_DONTWAIT):
                messages.append(ChildEvent(*json.loads(data)))
        return messages + ends

    def _ask_to_stop(self) -> None:
        for pid in self._keys:
            os.kill(pid, signal.SIGTERM)

    def _kill(self) -> None:
        for pid in self._keys:
            os.kill(pid, signal.SIGKILL)
        while self._keys:
            os.waitpid(self._keys.popitem()[0], 0)
        self._inbox.close()
        self._outlet.close()


class Spawner(Supervisor):
    """A child reads its job on standard input, and takes the end of that as the call to stop."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._events: queue.SimpleQueue[ChildEvent] = queue.SimpleQueue()

    def write(self, key: int, value: Any) -> None:
        stdin = self._processes[key].stdin
        assert stdin
        _send(stdin.write, value)

    def _start(self, key: int, argument: Any) -> None:
        # The same import path as this process, whatever the working folder holds.
        import_path = os.pathsep.join(map(os.path.abspath, sys.path))
        self._processes[key] = process = subprocess.Popen(
            [sys.executable, "-P", "-m", __spec__.name],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": import_path},
            start_new_session=True,
        )
        # A thread, because Windows cannot wait for several pipes.
        threading.Thread(target=self._read, args=(key, process), daemon=True).start()
        self.write(key, [_name_of(self._job), argument])

    def _read(self, key: int, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout
        with process.stdout as lines:
            for line in lines:
                with suppress(ValueError):  # what a start-up hook printed, or half a line
                    self._events.put(ChildEvent(key, json.loads(line)))
        self._events.put(ChildEvent(key, exit_code=process.wait()))

    def _listen(self, wait_s: float) -> list[ChildEvent]:
        events: list[ChildEvent] = []
        with suppress(queue.Empty):
            while True:
                events.append(self._events.get(timeout=0 if events else wait_s))
        for event in events:
            if event.exit_code is not None:
                _close_input(self._processes.pop(event.key))
        return events

    def _ask_to_stop(self) -> None:
        for process in self._processes.values():
            _close_input(process)

    def _kill(self) -> None:
        for process in self._processes.values():
            if sys.platform != "win32" and process.poll() is None:
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)  # with any children of its own
            process.kill()
        while self._processes:
            self._processes.popitem()[1].wait()


class ForkServer(Supervisor):
    """For a process that holds the feeder, which no child may inherit."""

    def __init__(self, job: Job, prepare: Callable[[Any], object], argument: Any) -> None:
        """The server calls `prepare(argument)` first, to load what its children will share."""
        super().__init__()
        self._server = Spawner(_serve_forks)
        self._server.start(0, [_name_of(job), _name_of(prepare), argument])

    def _start(self, key: int, argument: Any) -> None:
        if self._server.running:
            self._server.write(0, [key, argument])

    def _listen(self, wait_s: float) -> list[ChildEvent]:
        events = [ChildEvent(*each.message) for each in self._server.listen(wait_s) if each.message]
        if self._server.running:
            return events
        # Children do not outlive their server.
        ended = {event.key for event in events if event.exit_code is not None}
        return events + [ChildEvent(key, exit_code=-1) for key in sorted(self.running - ended)]

    def _ask_to_stop(self) -> None:
        """The server kills its children as it ends, so they get no grace."""

    def _kill(self) -> None:
        self._server.stop(STOP_WAIT_S)


def _serve_forks(argument: list[Any], parent: Parent) -> None:
    job, prepare, prepare_argument = argument
    # If this fails, each child meets the same error and can report it.
    with suppress(Exception):
        resolve_name(prepare)(prepare_argument)
    forker, unread = Forker(resolve_name(job)), b""
    try:
        while True:
            if select.select([_STDIN], [], [], REAP_INTERVAL_S)[0]:
                if not (data := os.read(_STDIN, MAX_MESSAGE_BYTES)):
                    return
                *lines, unread = (unread + data).split(b"\n")
                for key, child_argument in map(json.loads, lines):
                    try:
                        forker.start(key, child_argument)
                    except OSError:
                        parent.tell(ChildEvent(key, exit_code=-1))
            for event in forker.listen(0):
                parent.tell(event)
    finally:
        forker.stop(grace_s=0)


def _main_of_spawned_child() -> None:
    terminated = _handle_signals()
    # Standard output is for messages. Whatever the job prints goes to standard error.
    outlet = os.fdopen(os.dup(_STDOUT), "wb", buffering=0)
    os.dup2(_STDERR, _STDOUT)
    if can_fork():  # the parent learns of this process's end when the last writer closes
        os.register_at_fork(after_in_child=outlet.close)
    with open(_STDIN, "rb", buffering=0, closefd=False) as orders:
        order = orders.readline()
    watcher = threading.Thread(target=os.read, args=(_STDIN, 1), daemon=True)

    def stop_asked() -> bool:
        if watcher.ident is None:  # a fork server never asks, and so has no thread
            watcher.start()
        return terminated() or not watcher.is_alive()

    if order:
        job, argument = json.loads(order)
        parent = Parent(lambda message: _send(outlet.write, message), stop_asked)
        _run_and_exit(resolve_name(job), argument, parent)


def _handle_signals() -> Callable[[], bool]:
    """Returns a test for SIGTERM. Ctrl-C is for the parent, which still needs the setpoints."""
    received: list[int] = []
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
    return lambda: bool(received)


def _run_and_exit(job: Job, argument: Any, parent: Parent) -> NoReturn:
    exit_code = PYTHON_ERROR
    try:
        job(argument, parent)
        exit_code = 0
        sys.stdout.flush()
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(exit_code)


def _send(write: Callable[[bytes], object], value: Any) -> None:
    with suppress(OSError):  # the other end has gone, which shows in other ways
        write(json.dumps(value).encode() + b"\n")


def _close_input(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin
    process.stdin.close()


def _name_of(function: Callable[..., object]) -> str:
    return f"{function.__module__}:{function.__name__}"


if __name__ == "__main__":
    _main_of_spawned_child()
