"""Whether this machine can hold a run's processes."""

import sys
from collections.abc import Sequence
from pathlib import Path

import psutil

from agents.runtime.supervisor import can_fork
from protocol.membership import HostSpec, peer_counts
from protocol.transport import sockets
from scenarios.errors import InputError

# A worker's own pages and the kernel's share, with a margin.
BYTES_PER_WORKER = 8 * 2**20
THREADS_PER_WORKER = 3
SPARE_FILES = 128


def make_room(specs: Sequence[HostSpec]) -> None:
    """Raise the limit on open files if that is needed, or refuse the run. Workers inherit it."""
    workers = len(specs)
    advice = (
        f"Put many buses in each process with --workers {psutil.cpu_count() or 2}, or use "
        "--engine sim"
    )
    room = {"free memory": free_bytes() // BYTES_PER_WORKER}
    if (tasks := _cgroup_room("pids")) is not None:
        room["limit on tasks"] = tasks // THREADS_PER_WORKER
    if sys.platform != "win32":
        import resource

        files_each = 1 if can_fork() else 3  # its connection, and the pipes of one that is spawned
        other_files = SPARE_FILES + psutil.Process().num_fds()
        allowed = sockets.allow_open_files(files_each * workers + other_files)
        room["limit on open files"] = (allowed - other_files) // files_each
        threads, _ = resource.getrlimit(resource.RLIMIT_NPROC)
        if threads != resource.RLIM_INFINITY:
            room["limit on processes"] = threads // THREADS_PER_WORKER
    limit = min(room, key=room.__getitem__)
    if workers > room[limit]:
        raise InputError(
            f"{workers} processes are more than this machine can hold: its {limit} allows about "
            f"{max(room[limit], 0)}. {advice}"
        )
    peers, busiest = max(zip(peer_counts(specs), range(workers), strict=True))
    needed = sockets.LoopbackMailboxes.FILES_PER_PEER * peers + sockets.SPARE_FILES
    if (allowed := sockets.allow_open_files(needed)) < needed:
        hub = max(specs[busiest].agents, key=lambda agent: len(agent.child_ids))
        raise InputError(
            f"bus {hub.bus.name!r} talks to {peers:,} other processes, which takes {needed:,} open "
            f"files, and the limit (ulimit -n) is {allowed:,}. {advice}"
        )


def free_bytes() -> int:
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
