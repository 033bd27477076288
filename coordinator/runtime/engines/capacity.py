"""Whether this machine can hold a run's processes."""

import sys
from pathlib import Path

import psutil

from scenarios.errors import InputError

# A worker's own pages and the kernel's share, with a margin.
BYTES_PER_WORKER = 8 * 2**20
THREADS_PER_WORKER = 3
SPARE_FILES = 128


def make_room(workers: int) -> None:
    """Raise the limit on open files if that is needed, or refuse the run."""
    room = {"free memory": _free_bytes() // BYTES_PER_WORKER}
    if (tasks := _cgroup_room("pids")) is not None:
        room["limit on tasks"] = tasks // THREADS_PER_WORKER
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        needed = workers + SPARE_FILES + psutil.Process().num_fds()
        if hard != resource.RLIM_INFINITY and needed > hard:
            room["limit on open files"] = workers - (needed - hard)
        elif soft != resource.RLIM_INFINITY and needed > soft:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
        threads, _ = resource.getrlimit(resource.RLIMIT_NPROC)
        if threads != resource.RLIM_INFINITY:
            room["limit on processes"] = threads // THREADS_PER_WORKER
    limit = min(room, key=room.__getitem__)
    if workers > room[limit]:
        raise InputError(
            f"{workers} processes are more than this machine can hold: its {limit} allows about "
            f"{max(room[limit], 0)}. Put many buses in each process with --workers "
            f"{psutil.cpu_count() or 2}, or use --engine sim"
        )


def _free_bytes() -> int:
    available: int = psutil.virtual_memory().available
    # A container's usage includes cache that it would give up, so only its limit counts.
    return min(available, _cgroup_number("memory.max") or available)


def _cgroup_room(controller: str) -> int | None:
    limit = _cgroup_number(f"{controller}.max")
    return None if limit is None else limit - (_cgroup_number(f"{controller}.current") or 0)


def _cgroup_number(name: str) -> int | None:
    try:
        return int((Path("/sys/fs/cgroup") / name).read_text())
    except (OSError, ValueError):
        return None
