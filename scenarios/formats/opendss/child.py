"""The child process: it confines itself, and answers one request after another."""

import socket
import sys
from pathlib import Path
from typing import Any

import msgspec

from scenarios.errors import InputError
from scenarios.formats.opendss.bench import Bench
from scenarios.formats.opendss.confinement import allow_processor_time, confine
from scenarios.formats.opendss.records import Answer, Opening, Order, Request
from scenarios.formats.opendss.sandbox import LENGTH_BYTES, framed


def main(socket_number: int, seconds: int) -> None:
    # OpenDSSDirect.py would spend a second on loading pandas, for tables that are not asked for.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    import opendssdirect

    confine(seconds)
    copies: list[Bench] = []
    with socket.socket(fileno=socket_number) as link, link.makefile("rb") as requests:
        while size := int.from_bytes(requests.read(LENGTH_BYTES)):
            allow_processor_time(seconds)
            request = msgspec.msgpack.decode(requests.read(size), type=Request)
            try:
                answer = _answer(request, copies, opendssdirect)
            except InputError as error:
                answer = Answer(refusal=str(error))
            except opendssdirect.DSSException as error:
                path = copies[request.copy].path if isinstance(request, Order) else request.path
                answer = Answer(refusal=f"{path}: OpenDSS says: {' '.join(error.args[1].split())}")
            link.sendall(framed(answer))


def _answer(request: Request, copies: list[Bench], library: Any) -> Answer:
    if isinstance(request, Order):
        return Answer(state=copies[request.copy].obey(request))
    dss = library.NewContext() if copies else library
    for allow in ("AllowEditor", "AllowForms", "AllowDOScmd", "AllowChangeDir"):
        getattr(dss.Basic, allow)(False)
    dss.Basic.DataPath(str(Path.cwd()))
    copies.append(bench := Bench(dss, request.path, request.additions))
    if isinstance(request, Opening):
        return Answer(bench.keep())
    if request.edits:
        return Answer(bench.confirm(request.edits))
    return Answer(bench.describe(request.open_loops, request.moment))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
