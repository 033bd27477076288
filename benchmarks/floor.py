"""The floor: bare forked processes in a chain, which swap one small message with each neighbour.

    python -m benchmarks.floor PROCESSES ROUNDS

Prints the rounds per second. It runs as a program of its own, so that no fork inherits numpy.
"""

import multiprocessing
import sys
import time
from multiprocessing.connection import Connection
from multiprocessing.synchronize import Barrier

import zmq
from msgspec import msgpack

TIMEOUT_S = 120


def swap(rounds: int, up: Connection | None, down: Connection | None, barrier: Barrier) -> None:
    context, sockets = zmq.Context(), []
    context.linger = 0
    if down:
        sockets.append(context.socket(zmq.PAIR))
        down.send(sockets[-1].bind_to_random_port("tcp://127.0.0.1"))
    if up:
        sockets.append(context.socket(zmq.PAIR))
        sockets[-1].connect(f"tcp://127.0.0.1:{up.recv()}")
    for count in (1, rounds):  # the first makes the connections
        for number in range(count):
            for socket in sockets:
                socket.send(msgpack.encode((number, 0.1, 0.2)))
            for socket in sockets:
                msgpack.decode(socket.recv())
        barrier.wait()


def rounds_per_second(processes: int, rounds: int) -> float:
    forking = multiprocessing.get_context("fork")
    barrier = forking.Barrier(processes + 1, timeout=TIMEOUT_S)
    up = None
    for index in range(processes):
        next_up, down = forking.Pipe(duplex=False) if index < processes - 1 else (None, None)
        forking.Process(target=swap, args=(rounds, up, down, barrier), daemon=True).start()
        up = next_up
    barrier.wait()
    began_s = time.perf_counter()
    barrier.wait()
    return rounds / (time.perf_counter() - began_s)


if __name__ == "__main__":
    print(rounds_per_second(*map(int, sys.argv[1:])))
