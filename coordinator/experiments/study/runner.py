"""Spreading a study's runs over this process, several processes, or any executor."""

import asyncio
import multiprocessing
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager, suppress
from functools import cache
from itertools import islice
from multiprocessing.synchronize import Event

from agents.algorithms import AlgorithmError
from agents.algorithms.parcel import pack_algorithm, unpack_algorithm
from coordinator.experiments.study.grid import PlannedRun
from coordinator.experiments.study.measure import RunRecord, measure_run
from scenarios.errors import InputError

WAIT_SLICE_S = 0.2
# Each holds a copy of its feeder on the executor's side.
MAX_SUBMITTED = 1024
DASK_CONNECT_S = 10
DASK_VERSIONS_S = 3
# Long enough for a cluster that starts workers on demand.
DASK_WITHOUT_WORKERS_S = 120.0

_stop: Event | None = None  # in each process of our own pool


def measure_runs(
    runs: Sequence[PlannedRun], executor: Executor | None, interrupted: Callable[[], bool]
) -> Generator[tuple[int, RunRecord], None, None]:
    """Each run's index and record as it ends, until an interrupt or an error."""
    waiting = enumerate(runs)
    if executor is None:
        for index, run in waiting:
            with _naming(run):
                record = measure_run(run, interrupted)
            if interrupted():
                return
            yield index, record
        return
    submitted: dict[Future[RunRecord], int] = {}
    pack = cache(pack_algorithm)
    try:
        while not interrupted():
            for index, run in islice(waiting, MAX_SUBMITTED - len(submitted)):
                parcel = pack(run.options["algorithm"])
                submitted[executor.submit(_measure, run, parcel, _process())] = index
            if not submitted:
                return
            ended = wait(submitted, WAIT_SLICE_S, FIRST_COMPLETED).done
            # Those that succeeded come first, so that an error loses none of them.
            for future in sorted(ended, key=lambda f: f.cancelled() or bool(f.exception())):
                index = submitted.pop(future)
                with _naming(runs[index]):
                    record = future.result()
                yield index, record
    finally:
        for future in submitted:
            future.cancel()


@contextmanager
def process_pool(jobs: int) -> Iterator[Executor]:
    """Its processes end with it, or with this process, even in the middle of a run."""
    context = multiprocessing.get_context("spawn")
    stop = context.Event()
    pool = ProcessPoolExecutor(jobs, context, _prepare_process, (stop,))
    try:
        yield pool
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """On a scheduler that is already running, and stays so."""
    where = f"--dask {address!r:.200}"
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--dask needs Dask: pip install 'varmesh[dask]'") from None
    if not address.strip():
        raise InputError(f"{where}: give the scheduler's address, as tcp://HOST:8786")
    try:
        client = Client(address, timeout=DASK_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = f"{error}. {_version_mismatch(address)}".strip()
        raise InputError(f"{where}: cannot connect to a Dask scheduler: {cause}") from None
    with client:
        executor: Executor = client.get_executor(pure=False)
        mismatch = _version_mismatch(address)  # now, since it may be what ends the workers
        ended, deserted = threading.Event(), threading.Event()

        def watch_workers() -> None:
            seen_s = time.monotonic()
            while not ended.wait(1.0) and client.status == "running":
                with suppress(OSError):  # the client itself gives up on a lost scheduler
                    if client.nthreads():
                        seen_s = time.monotonic()
                    elif time.monotonic() - seen_s > DASK_WITHOUT_WORKERS_S:
                        deserted.set()
                        executor.shutdown(wait=False)

        threading.Thread(target=watch_workers, daemon=True).start()
        try:
            yield executor
        except CancelledError:
            cause = "the scheduler was lost, or has cancelled the runs"
            if deserted.is_set():
                cause = f"the scheduler has had no worker for {DASK_WITHOUT_WORKERS_S:g} s"
            raise ConnectionError(f"{where}: {cause}. {mismatch}".strip()) from None
        except Exception as error:
            if mismatch := mismatch or _version_mismatch(address):
                error.add_note(mismatch)
            raise
        finally:
            ended.set()


def _version_mismatch(address: str) -> str:
    """Names the versions if the cluster has others. It uses no `Client`, which they may break."""
    from distributed.core import rpc
    from distributed.versions import get_versions

    found = {"here": get_versions()}

    async def ask() -> None:
        async with rpc(address, timeout=DASK_VERSIONS_S) as scheduler:
            found["on the scheduler"] = await scheduler.versions()
            workers = await scheduler.broadcast(msg={"op": "versions"})
            found.update({f"on the worker {name}": each for name, each in workers.items()})

    with suppress(Exception):  # another version may answer anything
        asyncio.run(asyncio.wait_for(ask(), DASK_VERSIONS_S))
    places: dict[str, str] = {}
    for place, versions in found.items():
        packages = versions.get("packages", {})
        python = ".".join(str(packages.get("python")).split(".")[:2])
        text = f"dask {packages.get('dask')}, distributed {packages.get('distributed')}"
        places.setdefault(f"{text} and Python {python}", place)
    if len(places) == 1:
        return ""
    listed = "; ".join(f"{text} {place}" for text, place in places.items())
    return f"The versions differ: {listed}. Install the same everywhere."


@contextmanager
def _naming(run: PlannedRun) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        place = {**run.varied, "seed": run.seed}
        error.add_note(f"In the run with {', '.join(f'{k} {v}' for k, v in place.items())}.")
        raise


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _measure(run: PlannedRun, parcel: str, sender: tuple[str, int]) -> RunRecord:
    if sender != _process():  # a thread has the user's class already
        try:
            unpack_algorithm(parcel)
        except AlgorithmError as cause:
            raise InputError(f"on the worker {socket.gethostname()}: {cause}") from None
    return measure_run(run, _stop.is_set) if _stop else measure_run(run)


def _prepare_process(stop: Event) -> None:
    global _stop
    _stop = stop
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
