"""ZeroMQ sockets, with the options that keep every queue and every wait bounded."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import cast

import zmq

from protocol.frames import MAX_FRAME_BYTES
from protocol.membership import Route

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]
Polled = list[tuple[Socket, int]]  # each with its events

LOOPBACK_ANY_PORT = "tcp://127.0.0.1:*"
# A context takes 12 bytes for each, used or not.
MAX_SOCKETS = 16_384
# What a worker has open besides its links, with a margin.
SPARE_FILES = 48
QUEUE_MESSAGES = 4096
# Past these sizes ZeroMQ cuts the connection. The first leaves room for encryption, and lets a
# merely oversized frame be counted.
MAX_LINK_MESSAGE_BYTES = 2 * MAX_FRAME_BYTES
MAX_CONTROL_MESSAGE_BYTES = 64 * 1024 * 1024

# pyzmq's flags are enums, and its `send` and `poll` have wrappers in Python. These are faster.
_DONTWAIT, POLLIN = int(zmq.DONTWAIT), int(zmq.POLLIN)
_send = zmq.backend.Socket.send
poll = cast(Callable[[Polled, int], Polled], zmq.backend.zmq_poll)


class SetupError(OSError):
    """The sockets cannot be opened. The message says why, and what to do."""


def new_context() -> Context:
    """Call this after any fork: a context does not survive one."""
    context = zmq.Context()
    # A ZeroMQ that is built on `select`, as on Windows, refuses more than its limit.
    context.set(zmq.MAX_SOCKETS, min(MAX_SOCKETS, int(context.get(zmq.SOCKET_LIMIT))))
    return context


def allow_open_files(needed: int) -> int:
    """Raise this process's limit on open files towards `needed`. Returns what it then may have."""
    if sys.platform == "win32":
        return needed
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return needed
    with suppress(ValueError, OSError):
        allowed = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
        return allowed
    return soft


def open_socket(context: Context, kind: int, max_message_bytes: int) -> Socket:
    socket = context.socket(kind)
    socket.set(zmq.LINGER, 0)
    socket.set(zmq.MAXMSGSIZE, max_message_bytes)
    for queue in (zmq.SNDHWM, zmq.RCVHWM, zmq.BACKLOG):
        socket.set(queue, QUEUE_MESSAGES)
    return socket


def bind(socket: Socket, address: str) -> str:
    """Returns the address with the port that the system chose."""
    socket.bind(address)
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def drain(socket: Socket, limit: int) -> Iterator[bytes]:
    """The messages that are waiting, up to a limit."""
    # Mostly there are none, and asking is far cheaper than the exception that says so.
    return _take(socket.recv, limit if poll([(socket, POLLIN)], 0) else 0)


def _take(receive: Callable[[int], bytes], limit: int) -> Iterator[bytes]:
    for _ in range(limit):
        try:
            yield receive(_DONTWAIT)
        except zmq.Again:
            return


class Mailboxes(ABC):
    """A worker's links: one inbox for all neighbours, and outlets to theirs.

    With a single inbox the worker can block in `receive`, which costs far less than a poll.
    """

    address: str

    def __init__(self, context: Context) -> None:
        self.context = context
        self.inbox = open_socket(context, zmq.PULL, MAX_LINK_MESSAGE_BYTES)
        self.receive: Callable[[int], bytes] = self.inbox.recv
        self._routes: dict[int, Socket] = {}

    @abstractmethod
    def route(self, route: Route) -> None: ...

    def send(self, bus_id: int, frame: bytes) -> None:
        """A full queue or an unknown address loses the frame, which the link then resends."""
        try:  # noqa: SIM105 - `suppress` is too slow for every frame
            _send(self._routes[bus_id], frame, _DONTWAIT)
        except (zmq.Again, KeyError):
            pass

    def limit_wait(self, wait_ms: int) -> None:
        """How long `receive` blocks before it raises `zmq.Again`."""
        self.inbox.set(zmq.RCVTIMEO, wait_ms)

    def waiting_frames(self, limit: int) -> Iterator[bytes]:
        return _take(self.receive, limit)

    def make_room(self, neighbours: int) -> None:  # noqa: B027 - their coordinator has done so
        """Called before any route, with the number of buses to reach. May raise SetupError."""

    def tend(self) -> None:  # noqa: B027 - plain sockets need no care
        """Called about twice a second."""

    def close(self) -> None:  # noqa: B027
        """Called before the context ends."""


class LoopbackMailboxes(Mailboxes):
    """Without keys, and with one outlet for all the buses of a neighbouring worker."""

    FILES_PER_PEER = 3  # the outlet, and a connection each way

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.address = bind(self.inbox, LOOPBACK_ANY_PORT)
        self._outlets: dict[str, Socket] = {}

    def route(self, route: Route) -> None:
        bus_id, address, _ = route
        if address not in self._outlets:
            self._outlets[address] = open_socket(self.context, zmq.PUSH, MAX_LINK_MESSAGE_BYTES)
            self._outlets[address].connect(address)
        previous = self._routes.get(bus_id)
        self._routes[bus_id] = self._outlets[address]
        if previous is not None and previous not in self._routes.values():
            previous.close()
            self._outlets = {key: each for key, each in self._outlets.items() if not each.closed}
