"""What tests of whole runs share."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from itertools import count
from pathlib import Path
from urllib.parse import urlsplit

import psutil

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
BARAN_WU = DATA / "baran-wu-33.csv"
COMMAND = [sys.executable, "-m", "varmesh"]
MIXED_FAULTS = {"drop": 0.3, "delay_ms": 5, "jitter_ms": 5, "duplicate": 0.05, "corrupt": 0.02}
_ports = count(os.getpid() * 97, 16)


def free_ports(needed=16):
    """The first of a run of free ports, below those that the system hands out by itself."""
    for _ in range(200):
        first = 12_000 + next(_ports) % 18_000
        with ExitStack() as stack:
            try:
                for port in range(first, first + needed):
                    stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
            except OSError:
                continue
        return first
    raise AssertionError("no free ports")


def plan_file(folder, **sections):
    """Write a fault plan, given each section's list of entries."""
    lines = []
    for section, entries in sections.items():
        for entry in entries:
            lines += [f"[[{section}]]", *(f"{k} = {json.dumps(v)}" for k, v in entry.items())]
    path = folder / "faults.toml"
    path.write_text("\n".join(lines))
    return path


def start_command(*arguments, **popen):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **popen)


def announced(text):
    return re.search(r"Dashboard: (http://\S+)", text)[1]


def post(url, body, **headers):
    """The status and answer of the one call, with the token of this address if it has one."""
    address = urlsplit(url)
    if address.fragment:
        headers = {"Authorization": f"Bearer {address.fragment.removeprefix('token=')}"} | headers
    with closing(HTTPConnection(address.netloc, timeout=60)) as connection:
        connection.request("POST", "/faults", json.dumps(body), headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def wait_until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return value


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
