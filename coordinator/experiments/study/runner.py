"""Running a study's cells on several cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.synchronize import Event
from typing import NamedTuple

from coordinator.config.problem import pose_problem
from coordinator.experiments.study.grid import Cell
from protocol.control import Status

WAIT_SLICE_S = 0.2

_stop: Event  # in each process of the pool


class Outcome(NamedTuple):
    status: str
    verified: bool
    virtual_s: float | None
    rounds: int
    messages: int
    hops: int
    frames: int
    dropped: int
    retransmitted: int
    loss_kw: float | None
    mean_error_kvar: float | None


def run_cells(
    cells: Sequence[Cell], jobs: int, interrupted: Callable[[], bool]
) -> Iterator[tuple[int, Outcome]]:
    """Each cell's index and outcome as it ends. Stops early on an interrupt or a killed process."""
    context = multiprocessing.get_context("spawn")
    stop = context.Event()
    pool = ProcessPoolExecutor(min(jobs, len(cells)), context, _prepare_process, (stop,))
    try:
        running = {pool.submit(_run_cell, cell): index for index, cell in enumerate(cells)}
        while running and not interrupted():
            for future in wait(running, WAIT_SLICE_S, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    except BrokenProcessPool:
        return
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _prepare_process(stop: Event) -> None:
    global _stop
    _stop = stop
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run_cell(cell: Cell) -> Outcome:
    from coordinator.run import execute

    result = execute(pose_problem(cell.source, cell.options), _stop.is_set).result
    return Outcome(
        status=Status(result.status).value,
        verified=result.verified,
        virtual_s=result.seconds.virtual,
        rounds=result.rounds,
        messages=result.messages,
        hops=result.hops,
        frames=result.faults.frames,
        dropped=result.faults.dropped,
        retransmitted=result.faults.retransmitted,
        loss_kw=result.loss_kw,
        mean_error_kvar=result.check.mean_error_kvar if result.check else None,
    )
