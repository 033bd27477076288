"""The live page's web server. It is read-only, but for the call in `control`."""

import errno
import ipaddress
import json
import logging
import re
import socket
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import parse_qsl
from wsgiref.types import StartResponse, WSGIEnvironment

from waitress import wasyncore
from waitress.server import create_server

from coordinator.report.board import Board
from coordinator.report.control import Control
from coordinator.report.document import live_html
from coordinator.runtime.changes import LiveChanges
from scenarios.errors import InputError

# Further connections wait until one of these has closed or been idle for IDLE_S.
MAX_CONNECTIONS = 24
IDLE_S = 5
STOP_WAIT_S = 1.0

_HOST_AND_PORT = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<host>[^:\[\]]+))(?::(?P<port>[0-9]{1,5}))?")
_HEADERS = [
    ("Allow", "GET, HEAD"),
    ("Cache-Control", "no-store"),
    ("Content-Security-Policy", "frame-ancestors 'none'"),  # the rest is in the page
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("X-Content-Type-Options", "nosniff"),
]

# A busy or rude client is no news for the run's own standard error.
logging.getLogger("waitress").setLevel(logging.ERROR)


class _Reply(NamedTuple):
    status: HTTPStatus
    body: bytes = b""
    content_type: str = "text/plain; charset=utf-8"


@contextmanager
def serve(
    board: Board[Any, Any], address: str, public_url: str | None, changes: LiveChanges | None
) -> Iterator[str]:
    """Serve the board from a background thread, and give its URL."""
    control = Control(changes, public_url) if changes else None
    # A browser sends no fragment, so the token reaches no log and no other site.
    fragment = f"#token={control.token}" if control else ""
    listener = _listen(address)
    host, port = listener.getsockname()[:2]
    on_loopback = _is_loopback(host)
    channels: dict[int, Any] = {}
    server: Any = create_server(
        _Application(board, on_loopback, _split(address)[0], control),
        map=channels,
        sockets=[listener],
        ident="varmesh",
        threads=MAX_CONNECTIONS,  # as each may be waiting for news
        connection_limit=MAX_CONNECTIONS + 2,  # it counts its own two sockets
        backlog=MAX_CONNECTIONS,
        channel_timeout=IDLE_S,
        cleanup_interval=1,
        max_request_header_size=65_536,
        max_request_body_size=4096,
        outbuf_overflow=2**26,  # no temporary files: a container may have nowhere to put them
        asyncore_use_poll=True,  # select() fails once a run has opened 1,024 files
        log_socket_errors=False,
    )
    thread = threading.Thread(target=server.run, name="dashboard", daemon=True)
    thread.start()
    try:
        url = _url(host, port) + fragment
        reach = "" if on_loopback else f" (listening on {host}, without a password)"
        print(
            f"Dashboard: {public_url + fragment if public_url else url + reach}",
            file=sys.stderr,
            flush=True,
        )
        yield url
    finally:
        server.task_dispatcher.shutdown(timeout=STOP_WAIT_S)
        with server.trigger.lock:  # or the server may close the trigger before it is pulled
            server.trigger.thunks.append(lambda: wasyncore.close_all(channels))
            server.trigger.pull_trigger()
        thread.join(STOP_WAIT_S)


class _Application:
    def __init__(
        self, board: Board[Any, Any], on_loopback: bool, own_name: str, control: Control | None
    ) -> None:
        self._control = control
        self._board, self._on_loopback, self._own_name = board, on_loopback, own_name

    def __call__(self, request: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        status, body, content_type = self._reply(request)
        content = [("Content-Type", content_type), ("Content-Length", str(len(body)))]
        start_response(f"{status.value} {status.phrase}", _HEADERS + (content if body else []))
        return [] if request["REQUEST_METHOD"] == "HEAD" else [body]

    def _reply(self, request: WSGIEnvironment) -> _Reply:
        # Another site can point its own name at 127.0.0.1, but cannot change the Host header.
        name = _split(request.get("HTTP_HOST", ""))[0]
        if self._on_loopback and not (name == self._own_name or _is_loopback(name)):
            return _Reply(HTTPStatus.FORBIDDEN, b"Open this page as localhost.\n")
        if self._control and (request["REQUEST_METHOD"], request["PATH_INFO"]) == (
            "POST",
            "/faults",
        ):
            status, answer = self._control.answer(request)
            return _Reply(status, json.dumps(answer).encode(), "application/json")
        if request["REQUEST_METHOD"] not in ("GET", "HEAD"):
            return _Reply(HTTPStatus.METHOD_NOT_ALLOWED, b"This page is read-only.\n")
        match request["PATH_INFO"]:
            case "/":
                viewer, update = self._board.admit()
                page = live_html(viewer, update.json).encode()
                return _Reply(HTTPStatus.OK, page, "text/html; charset=utf-8")
            case "/state":
                return self._state(request.get("QUERY_STRING", ""))
        return _Reply(HTTPStatus.NOT_FOUND, b"There is no such page.\n")

    def _state(self, query: str) -> _Reply:
        given = dict(parse_qsl(query))
        if not all(re.fullmatch(r"[0-9]{1,12}", value) for value in given.values()):
            return _Reply(HTTPStatus.BAD_REQUEST, b"viewer, seen and rest_ms are whole numbers.\n")
        numbers = {key: int(value) for key, value in given.items()}
        rest_s = numbers.get("rest_ms", 0) / 1000
        update = self._board.wait(numbers.get("viewer"), numbers.get("seen", 0), rest_s)
        if update is None:
            return _Reply(HTTPStatus.NO_CONTENT)
        return _Reply(HTTPStatus.OK, update.json.encode(), "application/json")


def _listen(address: str) -> socket.socket:
    flag = f"--dashboard-address {address!r}"
    host, port = _split(address)
    if port is None or port > 65535:
        raise InputError(f"{flag}: write it as HOST:PORT, with a port from 0 to 65535")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, socket_address = min(found, key=lambda each: each[0] != socket.AF_INET)
        return socket.create_server(socket_address, family=family)
    except (socket.gaierror, UnicodeError):
        raise InputError(f"{flag}: there is no host named {host!r}") from None
    except OSError as error:
        causes = {
            errno.EADDRINUSE: f"port {port} is in use; choose another, or 0 for any free one",
            errno.EADDRNOTAVAIL: f"{host} is not an address of this machine",
            errno.EACCES: f"this user may not listen on port {port}",
        }
        raise InputError(f"{flag}: {causes.get(error.errno or 0, error.strerror)}") from None


def _split(address: str) -> tuple[str, int | None]:
    """The host and the port; an empty host if the address is malformed."""
    if not (parts := _HOST_AND_PORT.fullmatch(address)):
        return "", None
    return (parts["v6"] or parts["host"]).lower(), int(parts["port"]) if parts["port"] else None


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _url(host: str, port: int) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
