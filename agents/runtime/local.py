"""Workers that the coordinator starts on its own machine, and that do not outlive it."""

import os
from collections.abc import Iterator
from importlib import import_module
from typing import Any, NamedTuple

from agents.algorithms import AlgorithmError
from agents.algorithms.parcel import unpack_algorithm
from agents.runtime.control import ControlChannel
from agents.runtime.host import Host
from agents.runtime.supervisor import ForkServer, Parent, Spawner, Supervisor, can_fork
from agents.runtime.worker import Worker
from protocol.codec import Message, prepare_decoders
from protocol.membership import Exit, Join
from protocol.transport import sockets


class LocalStart(NamedTuple):
    """All that a worker knows before it has joined."""

    address: str  # the coordinator's
    token: str
    slot: int
    parcel: str  # the algorithm, from `pack_algorithm`


def local_supervisor(parcel: str, needs_numpy: bool = False) -> Supervisor:
    """Its children take a `LocalStart`. One that cannot work tells why."""
    prepare = _prepare_with_numpy if needs_numpy else _prepare
    return ForkServer(_work, prepare, parcel) if can_fork() else Spawner(_work)


def _prepare(parcel: str) -> None:
    unpack_algorithm(parcel)
    prepare_decoders()


def _prepare_with_numpy(parcel: str) -> None:
    import_module("agents.algorithms.sweep.three_phase.block")
    _prepare(parcel)


def _work(argument: list[Any], parent: Parent) -> None:
    start = LocalStart(*argument)
    try:
        unpack_algorithm(start.parcel)
    except AlgorithmError as error:
        parent.tell(f"in its process, {error}")
        return
    mailboxes = sockets.LoopbackMailboxes(sockets.new_context())
    Worker(mailboxes, _LocalChannel(mailboxes, start, parent)).run()


class _LocalChannel(ControlChannel):
    def __init__(self, mailboxes: sockets.Mailboxes, start: LocalStart, parent: Parent) -> None:
        super().__init__(mailboxes.context)
        self._parent = parent
        self.socket.connect(start.address)
        self._send([Join(start.token, start.slot, os.getpid(), mailboxes.address)])

    def orders(self, running: Host | None) -> Iterator[Message]:
        yield from self._received()
        if self._parent.stop_asked():
            yield Exit()
