"""DISROPT's ADMM on a chain without voltage limits, one MPI rank per bus.

    mpiexec -n BUSES python -m benchmarks.disropt_admm ROUNDS

Prints the rounds per second and the mean proportional memory in MB. As is usual in DISROPT, every
agent holds the whole vector of flows, with its own line's loss and its own inverter's bounds.
"""

import sys
import time

import numpy as np
import psutil
from disropt.agents import Agent
from disropt.algorithms import ADMM
from disropt.functions import QuadraticForm, Variable
from disropt.problems import Problem
from mpi4py import MPI

from scenarios.cases import paper_case

PENALTY = 1.0


def local_problem(bus_id: int, bus_count: int) -> Problem:
    """Over the reactive flow into each bus, of which the substation's is free."""
    feeder = paper_case(3)
    bus, flows = feeder.local_data[bus_id], Variable(bus_count)
    own = np.eye(bus_count, 1, -bus_id)
    taken = own - np.eye(bus_count, 1, -bus_id - 1)
    bounds = [
        taken @ flows <= bus.q_load_kvar + bus.headroom_kvar,
        taken @ flows >= bus.q_load_kvar - bus.headroom_kvar,
    ]
    return Problem(QuadraticForm(flows, feeder.buses[bus_id].r_ohm * own @ own.T), bounds)


def main(rounds: int) -> None:
    world = MPI.COMM_WORLD
    neighbours = [i for i in (world.rank - 1, world.rank + 1) if 0 <= i < world.size]
    agent = Agent(in_neighbors=neighbours, out_neighbors=neighbours)
    agent.set_problem(local_problem(world.rank, world.size))
    multipliers = {i: np.zeros((world.size, 1)) for i in (world.rank, *neighbours)}
    admm = ADMM(agent, multipliers, np.zeros((world.size, 1)))
    for count in (2, rounds):  # the first loads the solver
        world.Barrier()
        began_s = time.perf_counter()
        admm.run(count, PENALTY)
        world.Barrier()
    rate = rounds / (time.perf_counter() - began_s)
    memory_mb = world.allreduce(psutil.Process().memory_full_info().pss) / world.size / 1e6
    if world.rank == 0:
        print(rate, memory_mb)


if __name__ == "__main__":
    main(int(sys.argv[1]))
