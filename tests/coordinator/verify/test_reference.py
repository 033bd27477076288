"""The central solve of a large feeder runs beside the agents."""

import threading

import pytest

import varmesh
from coordinator.verify import reference
from tests.support import BARAN_WU

OPTIONS = {"engine": "sim", "model": "distflow"}


def test_the_verdict_is_the_same_from_a_thread(monkeypatch):
    alone, solve_central, threads = varmesh.run(BARAN_WU, **OPTIONS), reference.solve_central, []

    def watched(*arguments, **options):
        threads.append(threading.current_thread())
        return solve_central(*arguments, **options)

    monkeypatch.setattr(reference, "BUSES_FOR_A_THREAD", 33)
    monkeypatch.setattr(reference, "solve_central", watched)
    beside = varmesh.run(BARAN_WU, **OPTIONS)
    assert beside.verified and (beside.check, beside.history) == (alone.check, alone.history)
    (thread,) = threads
    assert thread is not threading.current_thread() and not thread.is_alive()


def test_an_error_in_the_thread_reaches_the_caller(monkeypatch):
    def failing(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(reference, "BUSES_FOR_A_THREAD", 33)
    monkeypatch.setattr(reference, "solve_central", failing)
    with pytest.raises(MemoryError):
        varmesh.run(BARAN_WU, **OPTIONS)
