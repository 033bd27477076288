"""Real processes and sockets."""

import json
import os
import resource
import signal
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import zmq

import varmesh
from agents.runtime import supervisor
from benchmarks.synthetic import random_tree
from coordinator.config.problem import pose_problem
from coordinator.runtime.session import Session, open_engine
from protocol.envelope import Abort, Envelope
from protocol.link import EAGER, Link
from scenarios.formats.table import write_table
from tests.support import BARAN_WU, MIXED_FAULTS, alive, plan_file, start_command, wait_until

TREE = random_tree(8, seed=3)
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def solve_and_meddle(meddle, feeder=TREE, **options):
    """Solve, calling `meddle(engine)` once rounds are under way."""
    problem, pending = pose_problem(feeder, options), [meddle]

    def on_poll(session):
        if pending and session.round_log.latest_round:
            pending.pop()(session.engine)

    with Session(problem, open_engine(problem), on_poll=on_poll) as session:
        solve = session.solve()
    assert not pending, "the run ended before it could be disturbed"
    return problem, solve, session.engine


@pytest.fixture
def unhurried(tmp_path):
    """A plan under which a run lasts for seconds, so that a test can act in the middle of it."""
    return plan_file(tmp_path, slow=[{"bus": "2", "round_ms": 1000, "end_s": 3}])


@pytest.mark.parametrize("algorithm", ["admm", "sweep"])
def test_engines_barriers_and_workers_agree_to_the_bit(algorithm):
    variants = [{}, {"barrier": "global"}, {"workers": 3}, {"engine": "sim", "barrier": "global"}]
    expected = varmesh.run(BARAN_WU, algorithm=algorithm, engine="sim")
    results = [varmesh.run(BARAN_WU, algorithm=algorithm, **options) for options in variants]
    for result in results:
        assert result.verified
        assert result.setpoints_kvar == expected.setpoints_kvar
        assert (result.messages, result.hops) == (expected.messages, expected.hops)
    assert [len({bus.pid for bus in result.buses}) for result in results] == [33, 33, 3, 1]


@pytest.mark.parametrize(
    ("source", "algorithm"),
    [(TREE, "sweep"), pytest.param(BARAN_WU, "admm", marks=pytest.mark.slow)],
)
def test_faults_on_real_sockets_change_no_bit(source, algorithm):
    faulty = varmesh.run(source, algorithm=algorithm, **MIXED_FAULTS)
    clean = varmesh.run(source, algorithm=algorithm, engine="sim")
    assert faulty.setpoints_kvar == clean.setpoints_kvar
    assert faulty.faults.dropped > 0


@pytest.mark.slow
def test_case3_runs_as_251_small_processes_with_1024_files():
    def limit_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))

    with start_command("run", "case3", "--json", preexec_fn=limit_files) as command:
        result = json.loads(command.communicate(timeout=110)[0])
    assert (command.returncode, result["status"], result["verified"]) == (0, "converged", True)
    assert len({bus["pid"] for bus in result["buses"]}) == 251


def test_two_runs_share_a_machine():
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(varmesh.run, [TREE, random_tree(6, seed=1)]))
    assert [result.verified for result in results] == [True, True]


def test_workers_are_spawned_where_there_is_no_fork(monkeypatch):
    monkeypatch.delattr(os, "fork")
    result = varmesh.run(random_tree(4, seed=1))
    assert result.verified
    assert not any(psutil.pid_exists(bus.pid) for bus in result.buses)


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"import varmesh\nprint(varmesh.run({str(BARAN_WU)!r}, workers=2).verified)")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout == "True\n"


def memory_of(pid):
    regions = []
    with Path(f"/proc/{pid}/mem").open("rb", buffering=0) as memory:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            span, permissions = line.split()[:2]
            if permissions.startswith("rw"):
                start, end = (int(address, 16) for address in span.split("-"))
                regions.append(os.pread(memory.fileno(), end - start, start))
    return b"".join(regions)


@linux_only
def test_an_agents_memory_holds_its_own_bus_and_no_other_and_no_numpy():
    def secret(name):
        return name and f"private-bus-{name}-name"

    base = random_tree(5, seed=2)
    feeder = base.with_buses(
        replace(bus, name=secret(bus.name), parent=secret(bus.parent), p_load_kw=7.1234 + i / 7)
        for i, bus in enumerate(base.buses)
    )
    problem = pose_problem(feeder, {})
    with Session(problem, open_engine(problem)) as session:
        assert session.solve().status == "converged"
        for bus_id in range(len(feeder)):
            pid = session.engine.pid(bus_id)
            memory = memory_of(pid)
            for other_id, other in enumerate(feeder.local_data):
                load = [struct.pack(order, other.p_net_kw) for order in ("<d", ">d")]
                assert (other.name.encode() in memory) == (other_id == bus_id)
                # A leaf's load is the flow on its line, which its neighbour has to know.
                if feeder.child_ids[other_id] and other_id != bus_id:
                    assert not any(pattern in memory for pattern in load)
            assert "numpy" not in Path(f"/proc/{pid}/maps").read_text()
            assert psutil.Process(pid).memory_full_info().uss < 10e6


@pytest.mark.parametrize(("algorithm", "bus_id"), [("admm", 0), ("admm", 7), ("sweep", 1)])
@pytest.mark.slow
def test_a_killed_agent_is_restarted(unhurried, algorithm, bus_id):
    problem, solve, engine = solve_and_meddle(
        lambda engine: os.kill(engine.pid(bus_id), signal.SIGKILL),
        algorithm=algorithm,
        faults=unhurried,
    )
    optimum = varmesh.run(TREE, algorithm="sweep", engine="sim")
    errors = [
        abs(q - bus.q_kvar) for q, bus in zip(solve.setpoints.q_kvar, optimum.buses, strict=True)
    ]
    inverters = sum(bus.rating_kva > 0 for bus in problem.feeder.local_data)
    assert (solve.status, engine.restarts) == ("converged", 1)
    assert sum(errors) / inverters <= optimum.check.tolerance_kvar


@pytest.mark.slow
def test_a_planned_crash_kills_a_real_process(tmp_path):
    plan = plan_file(tmp_path, crash=[{"bus": "3", "at_s": 0.2, "down_s": 0.3}])
    result = varmesh.run(TREE, delay_ms=20, faults=plan, algorithm="sweep", restarts=0)
    assert (result.verified, result.faults.restarts) == (True, 1)


@pytest.mark.parametrize(
    ("number", "options"),
    [(signal.SIGKILL, {"restarts": 0}), (signal.SIGSTOP, {"peer_timeout": 2})],
)
@pytest.mark.slow
def test_a_dead_or_frozen_agent_is_lost(unhurried, number, options):
    problem, solve, engine = solve_and_meddle(
        lambda engine: os.kill(engine.pid(5), number), faults=unhurried, **options
    )
    assert (solve.status, solve.lost.bus) == ("agent_lost", problem.feeder.buses[5].name)
    assert list(solve.setpoints.q_kvar) == [
        bus.local_setpoint_kvar for bus in problem.feeder.local_data
    ]
    assert not any(psutil.pid_exists(engine.pid(bus_id)) for bus_id in range(len(TREE)))


def test_junk_and_foreign_frames_are_counted_and_ignored(unhurried):
    foreign = Link(1234, 0, 1, 2**62, EAGER).send(Envelope(0, 0, 1, True, Abort(0, 0)), 0.0)
    junk = [b"", b"\xc1" * 80, bytes(5000), foreign]

    def send_junk(engine):
        (inbox,) = (c for c in psutil.Process(engine.pid(1)).net_connections() if not c.raddr)
        assert inbox.laddr.ip == "127.0.0.1"
        with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
            socket.linger = 5000
            socket.connect(f"tcp://127.0.0.1:{inbox.laddr.port}")
            for frame in junk:
                socket.send(frame)

    _, solve, _ = solve_and_meddle(send_junk, faults=unhurried)
    assert list(solve.setpoints.q_kvar) == [
        bus.q_kvar for bus in varmesh.run(TREE, engine="sim").buses
    ]
    counts = solve.finals[1].counts
    assert counts.rejected + sum(link.rejected for link in counts.links) == len(junk)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_coordinator(tmp_path, number):
    write_table(TREE, tmp_path / "tree.csv")
    plan = plan_file(tmp_path, slow=[{"bus": "2", "round_ms": 3000}])
    arguments = ("run", tmp_path / "tree.csv", "--faults", plan, "--out", tmp_path / "out")
    with start_command(*arguments) as command:
        try:
            assert command.stderr.readline().startswith(b"round")
            family = psutil.Process(command.pid).children(recursive=True)
            command.send_signal(number)
            command.wait(30)
        finally:
            command.kill()
    assert len(family) == len(TREE) + 1
    wait_until(lambda: not any(map(alive, family)), timeout_s=10)
    if number != signal.SIGKILL:
        result = varmesh.load_result(tmp_path / "out" / "result.json")
        assert (command.returncode, result.status) == (130, "interrupted")
        assert result.rounds > 0
        assert any(bus.q_kvar for bus in result.buses)


def test_a_killed_launcher_ends_the_run_and_its_workers(unhurried):
    workers = []

    def kill_launcher(engine):
        workers.extend(psutil.Process(engine.pid(bus_id)) for bus_id in range(len(TREE)))
        workers[0].parent().kill()

    assert solve_and_meddle(kill_launcher, faults=unhurried)[1].status == "agent_lost"
    wait_until(lambda: not any(map(alive, workers)), timeout_s=10)


def test_more_processes_than_fit_are_refused_with_a_hint(monkeypatch):
    scarce = psutil.virtual_memory()._replace(available=20 * 2**20)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: scarce)
    with pytest.raises(varmesh.InputError, match="--workers"):
        varmesh.run(TREE)


def test_macos_never_forks(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert not supervisor.can_fork()


@pytest.mark.slow
@pytest.mark.parametrize(("hard", "exit_code"), [(100, 2), (400, 0)])
def test_a_bus_with_many_lines_gets_the_files_it_needs_or_a_message(tmp_path, hard, exit_code):
    # With three files for a line, the substation needs more than the coordinator does.
    base = random_tree(39, seed=1)
    sub = base.buses[0].name
    star = base.with_buses(replace(bus, parent=bus.parent and sub) for bus in base.buses)
    write_table(star, tmp_path / "star.csv")
    program = f"""
import resource
from coordinator.runtime.engines import capacity
capacity.SPARE_FILES = 40
resource.setrlimit(resource.RLIMIT_NOFILE, (100, {hard}))
import varmesh.__main__
"""
    words = [sys.executable, "-c", program, "run", tmp_path / "star.csv", "--algorithm", "sweep"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == exit_code and "Traceback" not in done.stderr
    assert (f"bus {sub!r} talks to 38 other processes" in done.stderr) == bool(exit_code)


OWN_ALGORITHM = """
import sys
from agents.algorithms.sweep import Sweep

class Mine(Sweep):
    pass

if __name__ == "__main__":
    import varmesh
    from agents.runtime import local
    from benchmarks.synthetic import random_tree
    local.can_fork = lambda: sys.argv[1] == "fork"
    print(varmesh.run(random_tree(3, seed=1), algorithm=Mine).verified)
"""


@pytest.mark.parametrize("how", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_workers_run_a_class_from_a_script(tmp_path, how):
    script = tmp_path / "script.py"
    script.write_text(OWN_ALGORITHM)
    done = subprocess.run([sys.executable, script, how], capture_output=True, text=True)
    assert done.stdout == "True\n", done.stderr


def test_a_module_that_workers_cannot_load_is_named_and_no_bus_is_restarted(tmp_path):
    once = "import pathlib; pathlib.Path('loaded').touch(exist_ok=False)"
    (tmp_path / "mine.py").write_text(once + OWN_ALGORITHM)
    words = ("run", BARAN_WU, "--workers", 2, "--algorithm", "mine:Mine", "--json")
    with start_command(*words, cwd=tmp_path) as command:
        result = json.loads(command.communicate(timeout=100)[0])
    assert "'mine:Mine' cannot be loaded: FileExistsError" in result["message"]


def test_the_messages_of_a_crashed_process_are_counted(tmp_path):
    plan = plan_file(tmp_path, crash=[{"bus": "3", "at_round": 20, "down_s": 0.1}])
    problem = pose_problem(TREE, {"faults": plan, "stop": "never", "max_rounds": 25})
    lives = {}

    def on_poll(session):
        if session.engine.restarts and not lives:
            lives["first"] = session.round_log.latest[TREE.ids["3"]].round

    with Session(problem, open_engine(problem), on_poll=on_poll) as session:
        session.solve()
    assert lives == {"first": 20}
