"""Messages and faults over many steps, from counts that begin again when an agent restarts."""

from collections.abc import Iterable
from operator import add

from protocol.control import Final, LinkCounts


class Traffic:
    def __init__(self) -> None:
        self._latest: dict[int, Final] = {}
        self._earlier_lives: dict[int, Final] = {}

    def count(self, finals: Iterable[Final]) -> int:
        """Take a step's reports, and return how many messages were sent since the last."""
        messages = 0
        for final in finals:
            bus_id = final.bus_id
            last = self._latest.get(bus_id)
            if last and _has_restarted(last, final):
                self._earlier_lives[bus_id] = _sum(last, self._earlier_lives.get(bus_id))
                last = None
            messages += final.messages - (last.messages if last else 0)
            self._latest[bus_id] = final
        return messages

    def totals(self) -> list[Final]:
        """Each bus's last report, with the counts of all its lives."""
        return [_sum(final, self._earlier_lives.get(i)) for i, final in self._latest.items()]


def _has_restarted(last: Final, final: Final) -> bool:
    links = zip(last.links, final.links, strict=False)
    return final.messages < last.messages or any(now.frames < was.frames for was, now in links)


def _sum(final: Final, earlier: Final | None) -> Final:
    if earlier is None:
        return final
    links = (
        LinkCounts(now.to_id, *map(add, now[1:], was[1:]))
        for now, was in zip(final.links, earlier.links, strict=False)
    )
    return final._replace(
        messages=final.messages + earlier.messages,
        rejected=final.rejected + earlier.rejected,
        links=tuple(links),
    )
