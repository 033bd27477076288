"""ZeroMQ sockets, with the options that keep every queue and every wait bounded."""

from collections.abc import Iterator

import zmq

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

LOOPBACK_ANY_PORT = "tcp://127.0.0.1:*"
MAX_SOCKETS = 65_535
QUEUE_MESSAGES = 4096
# Past these sizes ZeroMQ cuts the connection. The first is far above a frame, so that a merely
# oversized frame is counted, and so that the security handshake fits.
MAX_LINK_MESSAGE_BYTES = 16 * 1024
MAX_CONTROL_MESSAGE_BYTES = 64 * 1024 * 1024

# pyzmq's flags are enums, and plain integers are faster.
_DONTWAIT = int(zmq.DONTWAIT)


def new_context() -> Context:
    """Call this after any fork: a context does not survive one."""
    context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, MAX_SOCKETS)
    return context


def open_socket(context: Context, kind: int, max_message_bytes: int) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.sndhwm = socket.rcvhwm = QUEUE_MESSAGES
    socket.maxmsgsize = max_message_bytes
    socket.backlog = QUEUE_MESSAGES
    return socket


def bind(socket: Socket, address: str) -> str:
    """Returns the address with the port that the system chose."""
    socket.bind(address)
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def drain(socket: Socket, limit: int) -> Iterator[bytes]:
    """The messages that are waiting, up to a limit."""
    for _ in range(limit):
        try:
            yield socket.recv(_DONTWAIT)
        except zmq.Again:
            return


class Mailboxes:
    """A worker's links: one inbox for all neighbours, and one outlet per neighbouring worker.

    With a single inbox the worker can block in `recv`, which costs far less than a poll.
    """

    def __init__(self, context: Context, bind_address: str) -> None:
        self._context = context
        self.inbox = open_socket(context, zmq.PULL, MAX_LINK_MESSAGE_BYTES)
        self.address = bind(self.inbox, bind_address)
        self._outlets: dict[str, Socket] = {}
        self._routes: dict[int, Socket] = {}

    def route(self, bus_id: int, address: str) -> None:
        if address not in self._outlets:
            self._outlets[address] = open_socket(self._context, zmq.PUSH, MAX_LINK_MESSAGE_BYTES)
            self._outlets[address].connect(address)
        previous = self._routes.get(bus_id)
        self._routes[bus_id] = self._outlets[address]
        if previous is not None and previous not in self._routes.values():
            previous.close()
            self._outlets = {key: each for key, each in self._outlets.items() if not each.closed}

    def send(self, bus_id: int, frame: bytes) -> None:
        """A full queue or an unknown address loses the frame, which the link then resends."""
        try:  # noqa: SIM105 - `suppress` is too slow for every frame
            self._routes[bus_id].send(frame, _DONTWAIT)
        except (zmq.Again, KeyError):
            pass
