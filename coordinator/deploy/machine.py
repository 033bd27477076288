"""Whether one machine can hold a run's containers."""

from collections.abc import Sequence
from pathlib import Path

from coordinator.runtime.engines.capacity import free_bytes
from protocol.membership import HostSpec, peer_counts

# Measured, with the engine's own process for each container.
BYTES_PER_CONTAINER = 20 * 2**20
COORDINATOR_BYTES = 400 * 2**20
MAX_BRIDGE_PORTS = 1023
# Linux keeps one table of neighbouring addresses for all containers.
DEFAULT_ENTRIES = 1024
SETTING = "net.ipv4.neigh.default.gc_thresh3"


def memory_advice(containers: int) -> str | None:
    """In a container this sees the memory of Docker's virtual machine, if there is one."""
    needed, free = containers * BYTES_PER_CONTAINER + COORDINATOR_BYTES, free_bytes()
    if needed <= free:
        return None
    return (
        f"{containers:,} containers need about {needed / 2**30:.1f} GiB, and {free / 2**30:.1f} "
        "GiB is free. Give Docker more, or put several buses in each container, as with "
        "VARMESH_BUSES_PER_AGENT=10"
    )


def neighbour_table_advice(specs: Sequence[HostSpec]) -> str | None:
    """What to raise, if the table is too small. A container cannot see it, and assumes Linux's."""
    try:
        limit = int(Path("/proc/sys", *SETTING.split(".")).read_text())
    except (OSError, ValueError):
        limit = DEFAULT_ENTRIES
    # Each end of each link takes one: between neighbours, and to the coordinator.
    needed = sum(peers + 2 for peers in peer_counts(specs))
    if needed <= limit:
        return None
    return (
        f"on one machine they need {needed:,} entries in Linux's neighbour table, which holds "
        f"{DEFAULT_ENTRIES:,} by default; run `sysctl {SETTING}={2 * needed}` there"
    )
