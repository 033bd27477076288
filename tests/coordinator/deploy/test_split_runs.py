import json
import os
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress

import psutil
import pytest

from protocol.membership import MIN_PATIENCE_S
from tests.coordinator.deploy.harness import BUSES, FEEDER, setpoints_of
from tests.support import alive, wait_until


def printed_setpoints(agents):
    return setpoints_of(json.loads(agents.out))


class Relay:
    """Forwards a port, as a router would, and can lose what the caller sends."""

    def __init__(self, port, target_port):
        self.losing, self.lost = False, 0
        self._listener, self._ends = socket.create_server(("127.0.0.1", port)), []
        threading.Thread(target=self._accept, args=(target_port,), daemon=True).start()

    def _accept(self, target_port):
        with suppress(OSError):
            while True:
                caller, _ = self._listener.accept()
                target = socket.create_connection(("127.0.0.1", target_port))
                self._ends += [caller, target]
                for way in ((caller, target, True), (target, caller, False)):
                    threading.Thread(target=self._pump, args=way, daemon=True).start()

    def _pump(self, source, sink, lossy):
        with suppress(OSError):
            while data := source.recv(65536):
                if lossy and self.losing:
                    self.lost += len(data)
                else:
                    sink.sendall(data)

    def reset(self):
        ends, self._ends = self._ends, []
        for end in ends:
            with suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)
        self.losing = False

    def close(self):
        self._ends.append(self._listener)
        self.reset()


def test_the_commands_give_the_simulators_setpoints_with_agents_started_first(site):
    folder = site.split("--host", f"localhost:{site.port + 1},127.0.0.1:{site.port + 8}")
    one, two = (site.start("agent", folder / host, "--json") for host in ("localhost", "127.0.0.1"))
    out = site.folder / "out"
    coordinator = site.start("coordinator", folder / "coordinator.json", "--out", out)
    assert [each.wait() for each in (coordinator, one, two)] == [0, 0, 0]
    result = json.loads((out / "result.json").read_text())
    assert result["verified"]
    assert len({bus["pid"] for bus in result["buses"]}) == len(BUSES)
    setpoints = setpoints_of(result)
    assert setpoints == site.expected().setpoints_kvar
    assert setpoints == printed_setpoints(one) | printed_setpoints(two)


def test_separate_agents_curtail_as_the_simulator_does(site):
    site.feeder.write_text(FEEDER.replace("375,125,200,450", "375,125,30000,30000"))
    folder = site.split("--curtail")
    agents = site.agents(flags=["--json"])
    coordinator = site.start("coordinator", folder / "coordinator.json", "--json")
    assert [each.wait() for each in (coordinator, agents)] == [0, 0]
    expected = {bus.bus: bus.curtailed_kw for bus in site.expected(curtail=True).buses}
    assert expected["d"] > 100
    for printed in (coordinator.out, agents.out):
        assert {bus["bus"]: bus["curtailed_kw"] for bus in json.loads(printed)["buses"]} == expected


@pytest.mark.slow
def test_a_waiting_coordinator_names_the_missing_buses(site):
    site.split()
    coordinator = site.coordinate()
    site.agents("sub", "a", "b")
    coordinator.wait_until_said("Waiting for 2 of 5 agents: buses 'c', 'd' on 127.0.0.1.")
    last = site.agents("c"), site.agents("d")
    assert coordinator.result().verified
    assert sum("Waiting for" in line for line in coordinator.said) <= 2
    assert last[0].wait() == 0
    q_kvar = site.expected().setpoints_kvar["c"]
    assert last[0].out.startswith(f"bus 'c': {q_kvar:.6f} kvar, converged after")


@pytest.mark.slow
def test_both_sides_give_up_waiting(site):
    site.split()
    alone = site.agents("a", flags=["--wait", 1])
    assert alone.wait() == 1
    assert f"no answer from the coordinator at 127.0.0.1:{site.port} in 1 s" in alone.err
    present = site.agents("sub", "a", "b", "d")
    result = site.coordinate(wait_s=6).result()
    assert (result.status, result.lost_bus, result.exit_code) == ("agent_lost", "c", 1)
    assert present.wait() == 1 and "ended before the run began" in present.err


@pytest.mark.slow
@pytest.mark.parametrize("barrier", ["neighbour", "global"])
def test_agents_finish_and_print_when_the_coordinator_dies(site, barrier):
    folder = site.split("--faults", site.slowness(4), "--peer-timeout", 8, "--barrier", barrier)
    agents, coordinator = site.agents(flags=["--json"]), site.start("coordinator", folder)
    wait_until(lambda: "All 5 agents have joined" in coordinator.err)
    coordinator.kill()
    assert agents.wait() == 0
    assert agents.err.count("finishing without it") == 1
    assert printed_setpoints(agents) == site.expected().setpoints_kvar


@pytest.mark.slow
def test_an_agent_restarted_after_the_coordinators_death_follows_its_neighbours(site):
    folder = site.split("--faults", site.slowness(6), "--peer-timeout", 12)
    others, victim = site.agents("sub", "a", "c", "d", flags=["--json"]), site.agents("b")
    coordinator = site.start("coordinator", folder)
    wait_until(lambda: "round " in coordinator.err)
    coordinator.kill()
    victim.kill()
    again = site.agents("b", flags=["--json"])
    assert (others.wait(), again.wait()) == (0, 0)
    found = printed_setpoints(others) | printed_setpoints(again)
    assert found == pytest.approx(site.expected().setpoints_kvar, abs=0.5)


@pytest.mark.slow
def test_a_restarted_coordinator_collects_the_result(site):
    folder = site.split("--faults", site.slowness(2))
    agents, first = site.agents(), site.start("coordinator", folder)
    wait_until(lambda: "All 5 agents have joined" in first.err)
    first.kill()
    assert site.coordinate().result().setpoints_kvar == site.expected().setpoints_kvar
    assert agents.wait() == 0


@pytest.mark.slow
def test_finals_survive_a_broken_connection_through_a_forwarded_port(site):
    site.split("--faults", site.slowness(3), "--peer-timeout", 60)
    coordinator = site.coordinate(bind=f"127.0.0.1:{site.port + 15}")
    with closing(Relay(site.port, site.port + 15)) as relay:
        site.agents()
        coordinator.wait_until_said("All 5 agents have joined")
        relay.losing = True
        with pytest.raises(TimeoutError):
            coordinator.result(timeout_s=8)
        assert relay.lost
        relay.reset()
        result = coordinator.result()
    assert result.setpoints_kvar == site.expected().setpoints_kvar
    assert result.verified and result.faults.restarts == 0


@pytest.mark.slow
def test_a_host_restarts_an_agent_that_is_killed(site):
    site.split("--faults", site.slowness(2))
    coordinator, agents = site.coordinate(), site.agents()
    coordinator.wait_until_said("All 5 agents have joined")
    psutil.Process(agents.popen.pid).children()[2].kill()
    result = coordinator.result()
    assert result.verified and result.faults.restarts == 1
    assert agents.wait() == 0 and "died, and was started again" in agents.err


@pytest.mark.slow
def test_an_agent_that_stays_away_is_named_and_the_others_fall_back(site):
    site.split("--faults", site.slowness(30), "--peer-timeout", 5)
    coordinator, others = site.coordinate(), site.agents("sub", "a", "b", "d")
    victim = site.agents("c")
    coordinator.wait_until_said("All 5 agents have joined")
    victim.kill()
    assert coordinator.result().lost_bus == "c"
    assert others.wait() == 1
    assert "bus 'b': 260.000000 kvar, agent_lost" in others.out


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_agent_outlives_its_hosts_command(site, number):
    site.split()
    agents = site.agents()
    parent = psutil.Process(agents.popen.pid)
    children = wait_until(lambda: len(parent.children()) == len(BUSES) and parent.children())
    os.kill(parent.pid, number)
    assert agents.wait() == (130 if number == signal.SIGTERM else -number)
    wait_until(lambda: not any(map(alive, children)), timeout_s=20)


def test_a_port_in_use_stops_the_host_with_one_message(site):
    site.split()
    port = int(site.node("b").bind.rpartition(":")[2])
    with socket.create_server(("127.0.0.1", port)):
        agents = site.agents()
        assert agents.wait() == 2
    cause = f"cannot listen on 127.0.0.1:{port}: address already in use"
    assert agents.err == f"Error: {site.file_of('b')}: {cause}\n"


def test_the_agent_command_needs_three_libraries(site):
    site.split()
    program = f"""
import sys
before = set(sys.modules)
from varmesh.cli import main
try:
    main(["agent", {str(site.file_of("b"))!r}, "--wait", "0.01"])
finally:
    loaded = (sys.modules[name] for name in set(sys.modules) - before)
    foreign = (m for m in loaded if "site-packages" in (getattr(m, "__file__", "") or ""))
    print(*sorted({{module.__name__.partition(".")[0] for module in foreign}}))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    own = {"agents", "coordinator", "protocol", "scenarios", "varmesh"}
    # msgspec uses typing_extensions if it is there.
    assert set(done.stdout.split()) - own - {"typing_extensions"} == {"click", "msgspec", "zmq"}


def varmesh_after(preamble):
    """The start of a command line that runs some Python first."""
    return sys.executable, "-c", f"{preamble}; import varmesh.__main__"


@pytest.mark.slow
@pytest.mark.parametrize("paused", ["coordinator", "everything"])
def test_a_pause_is_nobodys_silence(site, paused):
    folder = site.split("--faults", site.slowness(3), "--peer-timeout", 4)
    agents, coordinator = site.agents(), site.start("coordinator", folder, "--json")
    wait_until(lambda: "All 5 agents have joined" in coordinator.err)
    host = psutil.Process(agents.popen.pid)
    others = [host, *host.children()] if paused == "everything" else []
    processes = [*others, psutil.Process(coordinator.popen.pid)]
    for process in processes:
        process.suspend()
    # Agents that were not paused finish in this time, and would have left.
    time.sleep(MIN_PATIENCE_S + 4)
    for process in reversed(processes):
        process.resume()
        time.sleep(0.2)
    assert (coordinator.wait(), agents.wait()) == (0, 0)
    assert setpoints_of(json.loads(coordinator.out)) == site.expected().setpoints_kvar
    assert ("coordinator is silent" in agents.err) == (paused == "coordinator")


@pytest.mark.slow
def test_a_host_that_restarts_with_its_clocks_set_back_rejoins(site):
    site.split("--faults", site.slowness(3))
    coordinator, _ = site.coordinate(), site.agents("sub", "a", "c", "d")
    victim = site.agents("b")
    wait_until(lambda: coordinator.round)
    victim.kill()
    set_back = "import time; time.time_ns = time.monotonic_ns = lambda: 1000"
    site.launch(*varmesh_after(set_back), "agent", site.file_of("b"))
    result = coordinator.result()
    assert result.verified and result.faults.restarts == 1


@pytest.mark.slow
def test_a_host_spawns_and_restarts_its_agents_where_fork_is_unsafe(site):
    site.split("--faults", site.slowness(3))
    as_on_macos = "import agents.runtime.supervisor as s; s.can_fork = lambda: False"
    coordinator = site.coordinate()
    agents = site.launch(*varmesh_after(as_on_macos), "agent", site.folder / "nodes", "--json")
    coordinator.wait_until_said("All 5 agents have joined")
    children = psutil.Process(agents.popen.pid).children()
    assert [child.cmdline()[-1] for child in children] == ["agents.runtime.supervisor"] * 5
    children[2].kill()
    result = coordinator.result()
    assert result.verified and result.faults.restarts == 1
    assert agents.wait() == 0 and printed_setpoints(agents) == result.setpoints_kvar


@pytest.mark.parametrize(
    ("hard_limit", "code", "words"),
    [(4096, 1, "no answer from the coordinator"), (1024, 2, "400 lines need 2,048 open files")],
)
@pytest.mark.slow
def test_a_bus_with_400_lines_raises_its_limit_on_files_or_names_it(site, hard_limit, code, words):
    head = FEEDER.splitlines()[:2]
    site.feeder.write_text("\n".join(head + [f"n{i},sub,1,1,9,3,0,0," for i in range(400)]))
    # The neighbours are all on a port that this test holds and never answers.
    with socket.create_server(("127.0.0.1", site.port + 2), backlog=512):
        site.split()
        path = site.file_of("sub")
        document = json.loads(path.read_text())
        for route in document["neighbours"]:
            route["address"] = f"127.0.0.1:{site.port + 2}"
        path.write_text(json.dumps(document))

        def limit_files():
            resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard_limit))

        hub = site.start("agent", path, "--wait", 0.5, preexec_fn=limit_files)
        assert hub.wait() == code and words in hub.err
