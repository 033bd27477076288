"""The live page's server, over real sockets."""

import json
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

import varmesh
from coordinator.config.problem import pose_problem
from coordinator.report import open_dashboard, server
from coordinator.report.views.run import LiveRun
from tests.coordinator.report.pages import chain
from tests.support import wait_until


def serving(address="127.0.0.1:0", problem=None):
    problem = problem or pose_problem(chain("ab"), {})
    settings = replace(problem.settings, dashboard=True, dashboard_address=address)
    return open_dashboard(settings, lambda: LiveRun(problem))


def ask(url, path="/state", method="GET", timeout_s=30, **headers):
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=timeout_s)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=30)


@pytest.fixture(scope="module")
def url():
    with serving() as dashboard:
        yield dashboard.url


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/state", 200),
        ("HEAD", "/state", 200),
        ("POST", "/state", 405),
        ("PUT", "/", 405),
        ("DELETE", "/", 405),
        ("GET", "/../server.py", 404),
        ("GET", "/state?seen=-1", 400),
        ("GET", "/state?rest_ms=nan", 400),
    ],
)
def test_it_only_shows_the_page(url, method, path, status):
    assert ask(url, path, method)[0] == status


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost", 200),
        ("LOCALHOST:9000", 200),  # through a tunnel
        ("[::1]:9000", 200),
        ("example.test", 403),
        ("127.0.0.1.example.test", 403),
        ("localhost:80@example.test", 403),
        ("", 403),
    ],
)
def test_on_loopback_it_answers_only_to_loopback_names(url, host, status):
    assert ask(url, Host=host)[0] == status


def test_a_port_in_use_is_refused_before_the_run(url, tmp_path):
    address, out = urlsplit(url).netloc, tmp_path / "out"
    with pytest.raises(varmesh.InputError, match=r"port \d+ is in use"):
        varmesh.run(chain("ab"), dashboard=True, dashboard_address=address, out=str(out))
    assert not out.exists()


@pytest.mark.parametrize("address", ["8050", ":8050", "127.0.0.1", "127.0.0.1:65536", "::1:80", ""])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(varmesh.InputError, match="HOST:PORT"), serving(address):
        pass


def test_connections_past_the_bound_wait_until_idle_ones_are_closed(monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 3)
    monkeypatch.setattr(server, "IDLE_S", 1)
    with serving() as dashboard, ExitStack() as stack:
        idle = [stack.enter_context(connect(dashboard.url)) for _ in range(3)]
        assert ask(dashboard.url)[0] == 200
        # It was let in only after the server had hung up on one of the others.
        idle[0].setblocking(False)
        assert idle[0].recv(1) == b""


def test_a_waiting_page_gets_the_verdict_without_serving_out_its_rest(awkward_run):
    with serving(problem=awkward_run.problem) as dashboard, ThreadPoolExecutor(1) as pool:
        first = json.loads(ask(dashboard.url, "/state?viewer=1")[1])
        assert (first["final"], first["page"]["verdict"]["headline"]) == (False, "Starting")
        path = f"/state?viewer=1&seen={first['version']}&rest_ms=999999"
        waiting = pool.submit(ask, dashboard.url, path)
        dashboard.finish(awkward_run)
        last = json.loads(waiting.result()[1])
        assert (last["final"], last["page"]["verdict"]["tone"]) == (True, "good")
        assert ask(dashboard.url, f"/state?viewer=1&seen={last['version']}")[0] == 204


def test_stuck_clients_do_not_keep_a_run_from_ending(awkward_run):
    threads = set(threading.enumerate())
    with ExitStack() as clients:
        with serving(problem=awkward_run.problem) as dashboard:
            for sent in (b"", b"GET / HT", b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"):
                client = clients.enter_context(connect(dashboard.url))
                client.sendall(sent)
            assert client.recv(12) == b"HTTP/1.1 200"  # and it reads no further
            dashboard.finish(awkward_run)
        wait_until(lambda: set(threading.enumerate()) <= threads)
        with pytest.raises(ConnectionRefusedError):
            connect(dashboard.url)


def test_the_api_serves_the_page_and_prints_where(capsys):
    titles = []

    def look(_):
        if not titles:
            url = capsys.readouterr().err.removeprefix("Dashboard: ").strip()
            titles.append(json.loads(ask(url)[1])["page"]["title"])

    result = varmesh.run(chain("ab"), engine="sim", dashboard=True, on_progress=look)
    assert (result.verified, titles) == (True, ["feeder"])


def test_nothing_is_loaded_for_pages_that_were_not_asked_for():
    code = (
        "import sys, varmesh; varmesh.run('case2', engine='sim', algorithm='none');"
        "print([m for m in sys.modules if m.startswith(('waitress', 'plotly')) or '.web.' in m])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], timeout=100).strip() == b"[]"
