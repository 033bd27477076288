"""Sockets for links that leave the machine: CURVE, and a word on every refused key.

Left alone, ZeroMQ reports no failed handshake, never retries after a refusal, and stalls every
socket of the process while it looks up a name. `Gate` and `Dialler` mend that whenever their owner
calls `tend`.
"""

import socket as system
import struct
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import zmq

from protocol import frames
from protocol.codec import MalformedError, VersionError
from protocol.membership import Route
from protocol.transport import sockets
from protocol.transport.addresses import ALL_IPV4, ALL_IPV6, Address, parse_address
from protocol.transport.keys import key_text, public_key_of
from protocol.transport.sockets import Context, SetupError, Socket

Warn = Callable[[str], None]

MAX_WARNINGS = 40
EVENTS_PER_TEND = 4096
LOOK_UP_INTERVAL_S = 2.0
# One failed handshake may be a peer that was just ending, or has not yet been told our key.
FAILURES_BEFORE_WARNING = 3
# A wrong key fails within moments, again and again. A peer that is only busy times out after 30 s.
FAILURE_MEMORY_S = 20.0
# TCP's own retries back off for minutes, and would outlast a partition that has healed.
TCP_PATIENCE_MS = 4000
RECONNECT_MAX_MS = 1000
KEEPALIVE_IDLE_S = 60
GREETING_WAIT_S = 1.0
# An outlet and the two ends of its monitor. Each takes a file, as does a connection each way.
SOCKETS_PER_NEIGHBOUR, FILES_PER_NEIGHBOUR = 3, 5
SAME_SPLIT = "check that all files come from one `varmesh split`"

_REFUSED = int(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
_GARBLED = int(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
_CUT_OFF = int(zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
_CONNECTED, _DISCONNECTED = int(zmq.EVENT_HANDSHAKE_SUCCEEDED), int(zmq.EVENT_DISCONNECTED)


def once_each(warn: Warn) -> Warn:
    """Say each thing once and only so many things, so that no peer can flood a log."""
    said: set[str] = set()

    def warn_once(text: str) -> None:
        if text not in said and len(said) < MAX_WARNINGS:
            said.add(text)
            warn(text)

    return warn_once


def peer_of(frame: zmq.Frame) -> tuple[str, str]:
    """The public key and the IP address behind a frame that came through a `Gate`."""
    key, address = frame.get("User-Id"), frame.get("Peer-Address")
    return str(key), str(address).removeprefix("::ffff:")


class _Monitor:
    def __init__(self, watched: Socket, events: int) -> None:
        self._watched = watched
        self._socket = watched.get_monitor_socket(events)
        self._socket.linger = 0

    def events(self) -> Iterator[int]:
        for head in sockets.drain(self._socket, EVENTS_PER_TEND):
            self._socket.recv()  # the endpoint
            yield struct.unpack_from("=H", head)[0]

    def close(self) -> None:
        """A monitor with a full queue or no reader blocks ZeroMQ's thread for ever."""
        for _ in self.events():
            pass
        self._watched.disable_monitor()
        self._socket.close()


class Gate:
    """Makes a socket listen for the holders of certain keys. A context can have one."""

    def __init__(
        self,
        socket: Socket,
        bind: Address,
        secret_key: str,
        admits: Callable[[str], bool],
        warn: Warn,
    ) -> None:
        self._admits, self._warn = admits, warn
        self._requests = sockets.open_socket(socket.context, zmq.REP, -1)
        self._requests.bind("inproc://zeromq.zap.01")
        socket.curve_server = True
        socket.curve_secretkey = secret_key.encode()
        socket.zap_domain = b"varmesh"
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle = KEEPALIVE_IDLE_S
        socket.tcp_maxrt = TCP_PATIENCE_MS
        self._monitor = _Monitor(socket, _GARBLED)
        try:
            numeric = _look_up(bind)
            socket.ipv6 = numeric.is_ipv6
            self.address = parse_address(sockets.bind(socket, numeric.endpoint))
        except (OSError, zmq.ZMQError) as error:
            self.close()
            cause = str(error.strerror).partition(" (")[0].lower()
            raise SetupError(f"cannot listen on {bind}: {cause}") from None

    def tend(self) -> None:
        for version in sockets.drain(self._requests, EVENTS_PER_TEND):
            request_id, _, address, _, _, raw_key = self._requests.recv_multipart()
            key = key_text(raw_key)
            admitted = self._admits(key)
            if not admitted:
                self._warn(f"Refused an unknown key from {address.decode()}; {SAME_SPLIT}.")
            status = b"200" if admitted else b"400"
            self._requests.send_multipart([version, request_id, status, b"", key.encode(), b""])
        if list(self._monitor.events()):
            self._warn(f"Refused a client with no key, or with an earlier split's; {SAME_SPLIT}.")

    def close(self) -> None:
        self._monitor.close()


class Dialler:
    """Keeps a socket connected to the one peer that holds a certain key."""

    def __init__(self, socket: Socket, secret_key: str, peer_name: str, warn: Warn) -> None:
        self.socket = socket
        self._peer_name, self._warn = peer_name, warn
        socket.curve_secretkey = secret_key.encode()
        socket.curve_publickey = public_key_of(secret_key).encode()
        socket.connect_timeout = socket.tcp_maxrt = TCP_PATIENCE_MS
        socket.reconnect_ivl_max = RECONNECT_MAX_MS
        self._monitor = _Monitor(
            socket, _REFUSED | _GARBLED | _CUT_OFF | _CONNECTED | _DISCONNECTED
        )
        self._target: tuple[Address, str] | None = None
        self._found: Address | None = None
        self._dialled: Address | None = None
        self.connected = False
        self._failures, self._failed_at_s = 0, 0.0
        self._greetings = 0
        self._look_up: threading.Thread | None = None
        self._look_up_at_s = 0.0

    def is_rejected(self) -> bool:
        """Whether the peer is there, and will not have this key. This may block for a moment.

        A forwarded port with nothing behind it fails a handshake just as a wrong key does. So only
        failures between two of ZeroMQ's greetings count.
        """
        if self._failures >= FAILURES_BEFORE_WARNING and self._dialled:
            self._greetings = self._greetings + 1 if _greets_as_zeromq(self._dialled) else 0
            self._failures = 0
        return self._greetings >= 2

    def aim(self, address: Address, peer_key: str) -> None:
        if (address, peer_key) != self._target:
            self._target = (address, peer_key)
            self._found = None if address.is_name else address
            self._failures = 0
            self._hang_up()
            self.socket.curve_serverkey = peer_key.encode()
            self.tend()

    def tend(self) -> None:
        if self._target is None:
            return
        address, _ = self._target
        failure = None
        for event in self._monitor.events():
            self.connected = event == _CONNECTED
            if self.connected:
                self._failures, self._greetings, failure = 0, 0, None
            elif event != _DISCONNECTED:
                failure = event
                self._count_failure()
        if failure and self._failures >= FAILURES_BEFORE_WARNING:
            what = "refuses this agent's key" if failure == _REFUSED else "fails the key handshake"
            self._warn(f"{self._peer_name} at {address} {what}; {SAME_SPLIT}.")
        if address.is_name and not self.connected:
            self._start_look_up(address)
        found = self._found
        if found and (found != self._dialled or failure in (_REFUSED, _GARBLED)):
            self._hang_up()
            self.socket.ipv6 = found.is_ipv6
            self.socket.connect(_outgoing(found))
            self._dialled = found

    def close(self) -> None:
        self._monitor.close()

    def _count_failure(self) -> None:
        now_s = time.monotonic()
        recent = self._failures if now_s - self._failed_at_s < FAILURE_MEMORY_S else 0
        self._failures, self._failed_at_s = recent + 1, now_s

    def _hang_up(self) -> None:
        if self._dialled:
            with suppress(zmq.ZMQError):  # ZeroMQ forgets a peer that has refused it
                self.socket.disconnect(_outgoing(self._dialled))
        self._dialled, self.connected = None, False

    def _start_look_up(self, address: Address) -> None:
        def look_up() -> None:
            try:
                self._found = _look_up(address)
            except OSError:
                if self._found is None:
                    self._warn(f"The name {address.host} does not resolve; still trying.")

        now_s = time.monotonic()
        if now_s >= self._look_up_at_s and not (self._look_up and self._look_up.is_alive()):
            self._look_up_at_s = now_s + LOOK_UP_INTERVAL_S
            self._look_up = threading.Thread(target=look_up, daemon=True)
            self._look_up.start()


def _outgoing(address: Address) -> str:
    """The endpoint to connect to, such that the connection cannot take a listener's port.

    Linux may give a connection the very port that an agent is yet to listen on, and one that keeps
    retrying then connects to itself. Given a source, ZeroMQ marks that port as free for a listener.
    """
    if sys.platform != "linux":
        return address.endpoint
    return f"tcp://{Address(ALL_IPV6 if address.is_ipv6 else ALL_IPV4, 0)};{address}"


def _greets_as_zeromq(address: Address) -> bool:
    with suppress(OSError), system.create_connection(address, GREETING_WAIT_S) as connection:
        return connection.recv(1) == b"\xff"
    return False


def _look_up(address: Address) -> Address:
    """IPv4 if the name has both, since that is what a listener takes by default."""
    if not address.is_name:
        return address
    answers = system.getaddrinfo(address.host, None, type=system.SOCK_STREAM)
    _, _, _, _, (host, *_) = min(answers, key=lambda answer: answer[0] != system.AF_INET)
    return Address(str(host), address.port)


class SecureMailboxes(sockets.Mailboxes):
    """An inbox that only neighbours can reach, where each can speak only as itself."""

    def __init__(self, context: Context, bind: Address, secret_key: str, warn: Warn) -> None:
        super().__init__(context)
        self.receive = self._receive_checked
        self._secret_key, self._warn = secret_key, warn
        self._keys: dict[int, str] = {}
        self._diallers: dict[int, Dialler] = {}
        self._gate = Gate(
            self.inbox, bind, secret_key, lambda key: key in self._keys.values(), warn
        )
        self.address = str(self._gate.address)

    def make_room(self, neighbours: int) -> None:
        most = (
            int(self.context.get(zmq.MAX_SOCKETS)) - sockets.SPARE_FILES
        ) // SOCKETS_PER_NEIGHBOUR
        if neighbours > most:
            raise SetupError(f"it has {neighbours:,} lines, and ZeroMQ here can serve {most:,}")
        needed = FILES_PER_NEIGHBOUR * neighbours + sockets.SPARE_FILES
        if (allowed := sockets.allow_open_files(needed)) < needed:
            raise SetupError(
                f"its {neighbours:,} lines need {needed:,} open files, and the limit is "
                f"{allowed:,}; raise it, as with `ulimit -n {needed}`"
            )

    def route(self, route: Route) -> None:
        bus_id = route.bus_id
        if bus_id not in self._diallers:
            outlet = sockets.open_socket(self.context, zmq.PUSH, sockets.MAX_LINK_MESSAGE_BYTES)
            self._routes[bus_id] = outlet
            self._diallers[bus_id] = Dialler(outlet, self._secret_key, "A neighbour", self._warn)
        self._keys[bus_id] = route.key
        self._diallers[bus_id].aim(parse_address(route.address), route.key)

    def tend(self) -> None:
        # A neighbour may call before this agent has been told its key, and can wait till then.
        if self._keys:
            self._gate.tend()
        for dialler in self._diallers.values():
            dialler.tend()

    def close(self) -> None:
        self._gate.close()
        for dialler in self._diallers.values():
            dialler.close()

    def _receive_checked(self, flags: int = 0) -> bytes:
        """What is not its sender's own comes out empty, which the host counts as rejected."""
        received = self.inbox.recv(flags, copy=False)
        frame, (key, address) = received.bytes, peer_of(received)
        try:
            if self._keys.get(frames.unpack(frame)[0].sender_id) == key:
                return frame
        except VersionError as error:
            self._warn(f"Ignoring the neighbour at {address}: {error}.")
        except MalformedError:
            pass
        else:
            self._warn(f"Ignoring frames from {address} that bear another bus's id.")
        return b""
