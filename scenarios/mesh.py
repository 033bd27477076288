"""Which buses have agents, and which of those are neighbours."""

from collections.abc import Collection, Iterator, Sequence

from protocol.local import NO_PARENT


class Mesh:
    """The feeder's tree without its merged buses. Ids stay those of the feeder."""

    def __init__(
        self,
        parent_ids: Sequence[int],
        child_ids: Sequence[Sequence[int]],
        merged_ids: Collection[int],
    ) -> None:
        self.ids = [i for i in range(len(parent_ids)) if i not in merged_ids]
        self.parent_ids: dict[int, int] = {}
        # The buses along the line to an agent, from below the parent's agent down to its own.
        self.spans: dict[int, list[int]] = {}
        standing_ids: dict[int, int] = {}
        for bus_id in self.ids:
            span = [bus_id]
            while (above_id := parent_ids[span[-1]]) in merged_ids:
                span.append(above_id)
            self.parent_ids[bus_id], self.spans[bus_id] = above_id, span[::-1]
            standing_ids |= dict.fromkeys(span, bus_id)
        self.child_ids = {
            bus_id: tuple(standing_ids[i] for i in child_ids[bus_id] if i in standing_ids)
            for bus_id in self.ids
        }
        reached = list(standing_ids)
        for bus_id in reached:
            for child_id in (i for i in child_ids[bus_id] if i not in standing_ids):
                standing_ids[child_id] = standing_ids[bus_id]
                reached.append(child_id)
        # For each bus, the agent that stands for it: the next one down or, in a dead end, up.
        self.agent_ids = [standing_ids[i] for i in range(len(parent_ids))]

    def __len__(self) -> int:
        return len(self.ids)

    def links(self) -> Iterator[tuple[int, int]]:
        """Each as the parent's id and the child's."""
        return ((above_id, i) for i, above_id in self.parent_ids.items() if above_id != NO_PARENT)


def no_agent(name: str) -> str:
    return f"bus {name!r:.60} has no agent under --merge-buses"
