"""Starting the agents of one host or container."""

import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from agents.algorithms import ALGORITHMS
from agents.runtime.remote import Calling, Outcome, work_remotely
from coordinator.deploy.files import BUS_FILES, read_record
from protocol.transport.addresses import ALL_IPV4, Address, parse_address
from protocol.transport.keys import new_secret_key
from protocol.transport.node_file import Contact, Invitation, NodeFile
from protocol.transport.secure import Warn
from scenarios.errors import InputError

POLL_S = 0.2
STOP_WAIT_S = 5.0
# A restarted agent's run is under way or over, so there is little to wait for.
REJOIN_WAIT_S = 30.0
FILES_PER_CHILD = 4


@dataclass(frozen=True)
class Conduct:
    """What the command line asks of every agent."""

    wait_s: float
    bind: str | None = None  # HOST or HOST:PORT
    restarts: int = 3


def find_bus_files(paths: Sequence[Path]) -> list[Path]:
    """The files themselves, and those in folders and one level below."""
    found: dict[Path, Path] = {}
    for path in paths:
        inside = sorted([*path.glob(BUS_FILES), *path.glob(f"*/{BUS_FILES}")])
        if path.is_dir() and not inside:
            raise InputError(f"{path}: holds no {BUS_FILES} files; `varmesh split` writes them")
        found |= {each.resolve(): each for each in inside or [path]}
    return list(found.values())


def run_replica(
    coordinator: Address,
    invitation_path: Path,
    name: str,
    conduct: Conduct,
    stop_asked: Callable[[], bool],
    warn: Warn,
) -> Outcome:
    """Claim any bus. The key is made here and never leaves this process."""

    def contact() -> Contact | None:
        try:
            invitation = read_record(invitation_path, Invitation)
        except InputError:
            if os.path.lexists(invitation_path):
                raise
            return None
        return Contact(str(coordinator), *invitation)

    bind = parse_address(conduct.bind or ALL_IPV4, default_port=0)
    calling = Calling(contact, conduct.wait_s, stop_asked, warn, name)
    return work_remotely(bind, new_secret_key(), calling)


def run_node(path: Path, conduct: Conduct, stop_asked: Callable[[], bool], warn: Warn) -> Outcome:
    node = read_record(path, NodeFile)
    agent = node.spec.agents[0]
    if agent.rules.algorithm not in ALGORITHMS:
        raise InputError(f"{path}: this varmesh has no algorithm {agent.rules.algorithm!r:.60}")
    if sys.platform != "win32" and path.stat().st_mode & 0o077:
        warn(f"Other users can read secret keys in {path.parent}; use chmod 600 on the files.")
    bind = parse_address(node.bind)
    if conduct.bind:
        bind = parse_address(conduct.bind, bind.port)
    calling = Calling(lambda: node.coordinator, conduct.wait_s, stop_asked, warn)
    outcome = work_remotely(bind, node.secret_key, calling, [node.spec, *node.neighbours])
    if outcome.misconfigured:
        raise InputError(f"{path}: {outcome.trouble}")
    return outcome


def run_nodes(
    paths: Sequence[Path], conduct: Conduct, stop_asked: Callable[[], bool], warn: Warn
) -> list[Outcome]:
    """One process per file. This one reads none of them, so no agent inherits another's data."""
    if len(paths) == 1:
        return [run_node(paths[0], conduct, stop_asked, warn)]
    _allow_open_files(FILES_PER_CHILD * len(paths))
    children = [_Child(path, conduct) for path in paths]
    try:
        for child in children:
            child.start()
        while not stop_asked() and any(child.outcome is None for child in children):
            for text in _listen(children, may_restart=True):
                warn(text)
    finally:
        _stop(children)
    return [child.outcome or Outcome(trouble=f"{child.path}: did not stop") for child in children]


class _Child:
    def __init__(self, path: Path, conduct: Conduct) -> None:
        self.path, self._conduct = path, conduct
        self.restarts_left = conduct.restarts
        self.outcome: Outcome | None = None
        self.process: BaseProcess | None = None
        self.pipe: Connection | None = None

    def start(self) -> None:
        context = multiprocessing.get_context("fork" if hasattr(os, "fork") else "spawn")
        conduct = self._conduct
        if self.process:
            conduct = Conduct(min(conduct.wait_s, REJOIN_WAIT_S), conduct.bind)
        try:
            self.pipe, childs_end = context.Pipe(duplex=False)
            with childs_end:
                arguments = (self.path, conduct, childs_end, os.getpid())
                process = context.Process(target=_child_main, args=arguments)  # type: ignore[attr-defined]
                process.start()
        except OSError as error:
            raise InputError(f"{self.path}: no process can be started: {error.strerror}") from None
        self.process = process

    def hear(self, may_restart: bool) -> Iterator[str]:
        assert self.pipe and self.process
        message = None
        with suppress(EOFError):
            message = self.pipe.recv()
        if message is None:
            self.pipe.close()
            self.process.join(STOP_WAIT_S)
            # Code 1 is a Python error, which would only come again.
            if may_restart and self.restarts_left and self.process.exitcode != 1:
                self.restarts_left -= 1
                self.start()
                yield f"The agent of {self.path} died, and was started again."
            else:
                self.outcome = Outcome(trouble=f"{self.path}: its process died")
        elif isinstance(message, str):
            yield message
        elif isinstance(message, InputError):
            self.outcome = Outcome(trouble=str(message))
            raise message
        else:
            self.outcome = message


def _listen(children: Sequence[_Child], may_restart: bool) -> Iterator[str]:
    by_pipe = {c.pipe: c for c in children if c.pipe and c.process and c.outcome is None}
    ready = wait(list(by_pipe), POLL_S)
    for pipe in by_pipe.keys() & ready:
        yield from by_pipe[pipe].hear(may_restart)


def _stop(children: Sequence[_Child]) -> None:
    started = [(child, child.process) for child in children if child.process]
    for child, process in started:
        if child.outcome is None:
            process.terminate()
    deadline_s = time.monotonic() + STOP_WAIT_S
    try:
        while time.monotonic() < deadline_s and any(c.outcome is None for c, _ in started):
            with suppress(InputError):  # the first one is already on its way to the user
                list(_listen(children, may_restart=False))
    finally:
        for _, process in started:
            process.kill()
            process.join()


def _child_main(path: Path, conduct: Conduct, pipe: Connection, parent_pid: int) -> None:
    stops: list[object] = []
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: stops.append(True))
    parent = multiprocessing.parent_process()

    def stop_asked() -> bool:
        # Forked siblings hold the parent's sentinel open, and on Windows the parent's id stays.
        orphaned = os.getppid() != parent_pid if hasattr(os, "fork") else False
        return bool(stops) or orphaned or not (parent and parent.is_alive())

    def tell(message: object) -> None:
        with suppress(BrokenPipeError):
            pipe.send(message)

    try:
        tell(run_node(path, conduct, stop_asked, tell))
    except InputError as error:
        tell(error)


def _allow_open_files(count: int) -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = soft + count if hard == resource.RLIM_INFINITY else min(soft + count, hard)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
