import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
import zmq

from protocol.transport import clock, sockets
from tests.coordinator.deploy.harness import cannot_run

# In a network namespace of its own, where every connection is given one of two ports.
SELF_CONNECTION = """
import time, zmq
from pathlib import Path
from protocol.transport import secure, sockets
from protocol.transport.addresses import Address
from protocol.transport.keys import new_secret_key, public_key_of

Path("/proc/sys/net/ipv4/ip_local_port_range").write_text("40000 40001")
address, key = Address("127.0.0.1", {port}), new_secret_key()
context = sockets.new_context()
outlet, inbox = (sockets.open_socket(context, kind, 1000) for kind in (zmq.PUSH, zmq.PULL))
dialler = secure.Dialler(outlet, new_secret_key(), "The peer", print)
dialler.aim(address, public_key_of(key))
for _ in range(10):
    time.sleep(0.1)
    dialler.tend()
gate = secure.Gate(inbox, address, key, lambda _: True, print)
print("listening")
gate.close(), dialler.close(), context.destroy()
"""


def test_a_zeromq_with_a_low_limit_on_sockets_is_not_asked_for_more(monkeypatch):
    class SelectContext(zmq.Context):
        def get(self, option):
            return 1023 if option == zmq.SOCKET_LIMIT else super().get(option)

    monkeypatch.setattr(zmq, "Context", SelectContext)
    with sockets.new_context() as context:
        assert context.get(zmq.MAX_SOCKETS) == 1023


@pytest.mark.slow
@pytest.mark.parametrize("port", [40000, 40001])
def test_a_socket_that_retries_leaves_its_peers_port_free(port):
    if sys.platform != "linux" or os.geteuid() != 0:
        pytest.skip("network namespaces need Linux and root")
    if not shutil.which("ip"):
        cannot_run("iproute2 is needed")
    inside = ["sh", "-c", 'ip link set lo up && exec "$@"', "-", sys.executable, "-c"]
    command = ["unshare", "--net", *inside, SELF_CONNECTION.format(port=port)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert "listening" in done.stdout, done.stderr


def test_the_listening_clock_leaves_out_a_pause(monkeypatch):
    readings = iter([100.0, 100.5, 101.0, 700.0, 700.25])
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: next(readings)))
    listening = clock.ListeningClock()
    assert [listening.now_s() for _ in range(4)] == [0.5, 1.0, 2.5, 2.75]
