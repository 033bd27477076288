"""Linux keeps one table of neighbouring addresses for all containers, and it can fill up."""

from collections.abc import Sequence
from pathlib import Path

from protocol.local import AgentSpec

DEFAULT_ENTRIES = 1024
SETTING = "net.ipv4.neigh.default.gc_thresh3"


def entries_needed(agents: Sequence[AgentSpec]) -> int:
    """Each end of each link takes one: between neighbours, and to the coordinator."""
    return sum(len(agent.neighbour_ids) + 2 for agent in agents)


def neighbour_table_advice(agents: Sequence[AgentSpec]) -> str | None:
    """What to raise, if the table is too small. A container cannot see it, and assumes Linux's."""
    try:
        limit = int(Path("/proc/sys", *SETTING.split(".")).read_text())
    except (OSError, ValueError):
        limit = DEFAULT_ENTRIES
    needed = entries_needed(agents)
    if needed <= limit:
        return None
    return (
        f"on one machine they need {needed:,} entries in Linux's neighbour table, which holds "
        f"{DEFAULT_ENTRIES:,} by default; run `sysctl {SETTING}={2 * needed}` there"
    )
