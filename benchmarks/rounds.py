"""Rounds per second of the process engine, against the floor and against DISROPT."""

import sys
import time
from functools import partial
from pathlib import Path
from statistics import mean

import psutil

from benchmarks.support import medians, output_of, python, table
from coordinator.config.problem import pose_problem
from coordinator.runtime.session import Session, open_engine
from scenarios.cases import paper_case

# Rounds for each number of buses, enough to last some tens of seconds at most. `release` has
# the figure for 251.
ROUNDS = {25: 3000, 100: 1000}
DISROPT_BUSES, DISROPT_ROUNDS = 25, 60


def measure(repeats: int) -> str:
    rows = []
    for buses in ROUNDS:
        trials = partial(_floor, buses), partial(_varmesh, buses, "admm")
        (floor,), (rate, memory_mb, startup_s) = medians(repeats, *trials)
        rates = f"{floor:,.0f}", f"{rate:,.0f}", f"{rate / floor:.0%}"
        rows.append((str(buses), *rates, f"{startup_s:.1f}", f"{memory_mb:.1f}"))
    header = ("buses", "floor, rounds/s", "`admm`", "share", "start-up, s", "MB per agent")
    ours, theirs = medians(repeats, partial(_varmesh, DISROPT_BUSES, "admm-nov"), _disropt)
    peers = [
        (name, f"{rate:,.1f}", f"{rate / theirs[0]:.0f}", f"{memory_mb:.1f}")
        for name, (rate, memory_mb, *_) in {"DISROPT": theirs, "`admm-nov`": ours}.items()
    ]
    peer_header = (f"{DISROPT_BUSES} buses", "rounds/s", "ratio", "MB per agent")
    return f"{table(header, rows)}\n\n{table(peer_header, peers)}"


def _floor(buses: int) -> list[float]:
    return [float(python("-m", "benchmarks.floor", buses, ROUNDS[buses]))]


def _varmesh(buses: int, algorithm: str) -> list[float]:
    """The whole solve counts: connecting, the surveys and the reports."""
    chain = paper_case(3)
    options = {"algorithm": algorithm, "stop": "never", "max_rounds": ROUNDS[buses]}
    problem = pose_problem(chain.with_buses(chain.buses[:buses]), options)
    launched_s = time.perf_counter()
    with Session(problem, open_engine(problem)) as session:
        session.wait_for_agents()
        startup_s = time.perf_counter() - launched_s
        solve = session.solve()
        agents = [psutil.Process(session.engine.pid(bus_id)) for bus_id in range(buses)]
        memory_mb = mean(agent.memory_full_info().pss for agent in agents) / 1e6
    if solve.rounds != ROUNDS[buses]:
        raise RuntimeError(f"the run ended as {solve.status} after {solve.rounds} rounds")
    return [solve.rounds / solve.elapsed_s, memory_mb, startup_s]


def _disropt() -> list[float]:
    # Oversubscribed, Open MPI yields the processor while it waits, which DISROPT needs.
    mpiexec = Path(sys.executable).with_name("mpiexec"), "--oversubscribe", "--allow-run-as-root"
    one_machine = "--mca", "btl", "self,sm", "-x", "OMP_NUM_THREADS=1", "-n", DISROPT_BUSES
    program = sys.executable, "-m", "benchmarks.disropt_admm", DISROPT_ROUNDS
    return list(map(float, output_of(*mpiexec, *one_machine, *program).split()[-2:]))
