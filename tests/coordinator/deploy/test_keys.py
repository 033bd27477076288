"""Who can take part in a run. Every client here calls only the ports of the test's own run."""

import socket
import sys
import time
from types import SimpleNamespace

import pytest
import zmq

from protocol.codec import PROTOCOL_VERSION, encode_batch
from protocol.control import Counts, Final
from protocol.envelope import Abort, Envelope
from protocol.link import PATIENT, Link
from protocol.membership import Heartbeat, Left
from protocol.transport import secure, sockets
from protocol.transport.addresses import Address
from protocol.transport.keys import new_secret_key, public_key_of
from tests.coordinator.deploy.harness import BUSES
from tests.support import wait_until

SUB, A, B, C, D = range(len(BUSES))


@pytest.fixture
def send():
    context = sockets.new_context()
    opened = []

    def send(kind, address, server_key, secret_key, data):
        client = sockets.open_socket(context, kind, 2**20)
        opened.append(client)
        if secret_key:
            client.curve_serverkey = server_key.encode()
            client.curve_secretkey = secret_key.encode()
            client.curve_publickey = public_key_of(secret_key).encode()
        client.connect(f"tcp://{address}")
        client.send(data)

    yield send
    context.destroy()


def order_b_to_give_up_in_the_name_of_a(site, send, secret_key):
    node = site.node("b")
    link = Link(node.spec.run_id, A, B, time.time_ns(), PATIENT)
    frame = link.send(Envelope(0, 1000, 1, True, Abort(lost_id=SUB, witness_id=A)), now_s=0.0)
    send(zmq.PUSH, node.bind, public_key_of(node.secret_key), secret_key, frame)


def start_run(site):
    site.split("--faults", site.slowness(5))
    coordinator, agents = site.coordinate(), site.agents()
    coordinator.wait_until_said("All 5 agents have joined")
    return coordinator, agents


@pytest.mark.slow
def test_clients_with_no_key_or_another_buss_key_change_nothing(site, send):
    coordinator, agents = start_run(site)
    contact = site.node("b").coordinator
    final = Final(B, 0, 0, "agent_lost", (), (), (), 1, Counts(), A, B, ())
    claim = encode_batch([Heartbeat(7, 7, "127.0.0.1:1", True), final, Left()])
    # No key, a key of no bus, that of a bus that is not b's neighbour, and that of one that is.
    for key in (None, new_secret_key(), site.node("d").secret_key, site.node("c").secret_key):
        order_b_to_give_up_in_the_name_of_a(site, send, key)
        send(zmq.DEALER, contact.address, contact.key, key, claim)
    result, expected = coordinator.result(), site.expected()
    assert result.verified and result.setpoints_kvar == expected.setpoints_kvar
    assert (result.rounds, result.messages) == (expected.rounds, expected.messages)
    assert (result.faults.restarts, result.faults.rejected) == (0, 1)
    assert agents.wait() == 0
    for log in (agents.err, "\n".join(coordinator.said)):
        assert "Refused an unknown key from 127.0.0.1" in log
    assert "that bear another bus's id" in agents.err


@pytest.mark.slow
def test_a_client_with_no_key_is_mentioned(site, send):
    site.split()
    coordinator = site.coordinate()

    # Such a client calls only once, and may hang up before it has said what it is.
    def call_and_listen():
        send(zmq.DEALER, f"127.0.0.1:{site.port}", None, None, b"")
        return any("Refused a client with no key" in line for line in coordinator.said)

    wait_until(call_and_listen, timeout_s=30)


def test_the_same_frame_under_the_right_key_does_end_the_run(site, send):
    coordinator, _ = start_run(site)
    order_b_to_give_up_in_the_name_of_a(site, send, site.node("a").secret_key)
    assert coordinator.result().status == "agent_lost"


@pytest.mark.parametrize(("gap_s", "blamed"), [(1, True), (30, False)])
def test_a_peer_that_is_only_busy_is_not_said_to_have_a_wrong_key(site, monkeypatch, gap_s, blamed):
    said, clock = [], SimpleNamespace(monotonic=lambda: now_s)
    monkeypatch.setattr(secure, "time", clock)
    with sockets.new_context() as context, context.socket(zmq.DEALER) as dealer:
        dialler = secure.Dialler(dealer, new_secret_key(), "The peer", said.append)
        dialler.aim(Address("127.0.0.1", site.port), public_key_of(new_secret_key()))
        monkeypatch.setattr(secure._Monitor, "events", lambda _: [secure._CUT_OFF])
        for attempt in range(5):
            now_s = attempt * gap_s
            dialler.tend()
        dialler.close()
    assert bool(said) == blamed


@pytest.mark.slow
def test_a_second_agent_for_a_bus_is_named_and_ignored(site):
    coordinator, _ = start_run(site)
    site.agents("b", flags=["--bind", f"127.0.0.1:{site.port + 15}"])
    coordinator.wait_until_said("Ignoring a second agent for bus 'b'")
    result = coordinator.result()
    assert result.faults.restarts == 0 and result.setpoints_kvar == site.expected().setpoints_kvar


@pytest.mark.slow
def test_a_file_from_another_split_gives_a_message_on_every_side(site):
    site.split()
    site.split(out="other")
    coordinator, others = site.coordinate(), site.agents("sub", "a", "b", "d")
    stranger = site.start("agent", site.file_of("c", out="other"))
    wait_until(lambda: f"The coordinator at 127.0.0.1:{site.port} fails the key" in stranger.err)
    wait_until(lambda: f"A neighbour at {site.node('c').bind} fails the key" in others.err)
    coordinator.wait_until_said("all files come from one `varmesh split`")
    assert stranger.wait() == 2
    assert f"{site.file_of('c', out='other')}: this file and the coordinator" in stranger.err
    assert "different runs of `varmesh split`" in stranger.err
    site.agents("c")
    assert coordinator.result().verified


@pytest.mark.slow
def test_a_wrong_secret_key_gives_a_message_on_both_sides(site):
    site.split()
    path = site.file_of("c")
    path.write_text(path.read_text().replace(site.node("c").secret_key, new_secret_key()))
    coordinator, agent = site.coordinate(), site.agents("c")
    wait_until(lambda: "refuses this agent's key" in agent.err)
    coordinator.wait_until_said("Refused an unknown key")


@pytest.mark.slow
def test_another_protocol_version_gives_a_message_on_both_sides(site):
    site.split()
    coordinator = site.coordinate()
    program = "import protocol.codec as c; c.PROTOCOL_VERSION = 99; import varmesh.__main__"
    agent = site.launch(sys.executable, "-c", program, "agent", site.file_of("c"), "--wait", 30)
    assert agent.wait() == 2
    assert f"protocol version {PROTOCOL_VERSION} and this varmesh speaks 99" in agent.err
    coordinator.wait_until_said("protocol version 99")


@pytest.mark.slow
def test_a_host_with_an_earlier_splits_files_stops_and_says_so(site):
    earlier = site.split().rename(site.folder / "earlier")
    site.split()
    coordinator, host = site.coordinate(), site.start("agent", earlier)
    assert host.wait() == 2 and host.err.count("different runs of `varmesh split`") == 1
    coordinator.wait_until_said("an earlier split's")


def test_a_forwarded_port_with_nothing_behind_it_is_no_rejection(site):
    with (
        socket.create_server(("127.0.0.1", site.port)) as forwarder,
        sockets.new_context() as context,
        sockets.open_socket(context, zmq.DEALER, 1000) as dealer,
    ):
        forwarder.settimeout(30)
        said, address, key = [], Address("127.0.0.1", site.port), new_secret_key()
        dialler = secure.Dialler(dealer, new_secret_key(), "The peer", said.append)
        dialler.aim(address, public_key_of(key))
        while not said:
            forwarder.accept()[0].close()
            dialler.tend()
        # The coordinator comes up behind it, and is as yet too busy to answer.
        forwarder.close()
        with sockets.open_socket(context, zmq.ROUTER, 1000) as router:
            gate = secure.Gate(router, address, key, lambda _: True, said.append)
            verdicts = [dialler.is_rejected() for _ in range(3)]
            gate.close()
        dialler.close()
    assert not any(verdicts)
