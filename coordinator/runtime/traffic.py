"""What the agents have sent and met, from counts that begin again when a process does."""

from collections.abc import Iterable, Iterator
from operator import add

from coordinator.config.fault_plan import PlannedCrash
from coordinator.config.problem import Problem
from coordinator.results.result import Cost, Costs, FaultCounts, LinkResult
from protocol.control import LIE, CostKind, Counts
from protocol.observer import LinkCounts
from scenarios.feeder import Feeder


class Traffic:
    def __init__(self) -> None:
        self._latest: dict[int, Counts] = {}
        self._earlier_lives: list[tuple[int, Counts]] = []
        self.is_testing = False  # the newest messages were all the stopping test's

    def note(self, bus_id: int, counts: Counts) -> None:
        # A remote agent repeats its last report, which newer counts may have overtaken.
        before = self._latest[bus_id].messages if bus_id in self._latest else Counts().messages
        if sum(counts.messages) >= sum(before):
            self._latest[bus_id] = counts
            if grown := [kind for kind in CostKind if counts.messages[kind] > before[kind]]:
                self.is_testing = grown == [CostKind.STOPPING]

    def note_restart(self, bus_id: int) -> None:
        if bus_id in self._latest:
            self._earlier_lives.append((bus_id, self._latest.pop(bus_id)))

    def costs(self) -> Costs:
        """The hops are those of the bus at which the longest chain of messages ends."""
        restarted = {bus_id for bus_id, _ in self._earlier_lives}
        lives = [counts for _, counts in self._lives()]
        ends = ((sum(c.hops), i not in restarted, c.hops) for i, c in self._lives())
        *_, hops = max(ends, default=(Counts().hops,))
        return Costs(*(Cost(sum(c.messages[kind] for c in lives), hops[kind]) for kind in CostKind))

    def faults(self, restarts: int) -> FaultCounts:
        links = [link for _, counts in self._lives() for link in counts.links]
        totals = {
            name: sum(getattr(link, name) for link in links) for name in LinkCounts._fields[1:]
        }
        totals["rejected"] += sum(counts.rejected for _, counts in self._lives())
        return FaultCounts(**totals, restarts=restarts)

    def faulty_links(self, feeder: Feeder) -> tuple[LinkResult, ...]:
        totals: dict[tuple[int, int], list[int]] = {}
        for bus_id, counts in self._lives():
            for x in counts.links:
                own = x.frames, x.dropped, x.duplicated, x.corrupted, x.retransmitted
                before = totals.get((bus_id, x.to_id), [0] * len(own))
                totals[bus_id, x.to_id] = list(map(add, before, own))
        buses = feeder.buses
        return tuple(
            LinkResult(buses[bus_id].name, buses[to_id].name, frames, *faults)
            for (bus_id, to_id), (frames, *faults) in sorted(totals.items())
            if any(faults) and 0 <= to_id < len(buses)
        )

    def idle_faults(
        self, problem: Problem, crashes_left: Iterable[PlannedCrash], ended_s: float, rounds: int
    ) -> Iterator[str]:
        """A warning for each planned fault that never fired."""
        plan, settings = problem.faults, problem.settings
        fired = {(bus_id, *each) for bus_id, counts in self._lives() for each in counts.fired}

        def too_late(start_s: float, start_round: int, prefix: str) -> str | None:
            if start_round >= max(rounds, 1):
                return (
                    f"it is due after round {start_round:,}, and the agents needed only "
                    f"{rounds:,}; set a lower {prefix}_round"
                )
            if start_s and not ended_s:
                return (
                    f"it is due at {start_s:g} s, and in sim no time passes without a delay; "
                    f"set --delay, or give {prefix}_round"
                )
            if start_s >= ended_s > 0:
                return (
                    f"it is due at {start_s:g} s, and the agents ended at {ended_s:.3g} s; "
                    f"set a lower {prefix}_s, or give {prefix}_round"
                )
            return None

        for crash in crashes_left:
            due = (0.0, crash.at_round) if crash.at_round else (crash.at_s, 0)
            cause = too_late(*due, "at") or "the run ended first; set it earlier"
            yield f"{crash.label} never fired: {cause}."
        for label, change in plan.changes.items():
            if change.at_s > ended_s:
                yield f"{label} never fired: the agents ended at {ended_s:.3g} s; set a lower at_s."
        no_beliefs = (
            f"{settings.algorithm} does not say which of its messages are beliefs; list their "
            "classes, each with a field `q_kvar`, in its attribute `beliefs`"
        )
        for entry in plan.entries:
            is_lie = any(position <= LIE for *_, position in entry.places)
            if entry.places & fired:
                if is_lie and not settings.algorithm_class.beliefs:
                    yield f"{entry.label} fired only once the sweep took over: {no_beliefs}."
                continue
            late = too_late(entry.start_s, entry.start_round, "start")
            cause = late or "no frame was sent and no round ended in its window; widen the window"
            if not rounds:
                cause = "this algorithm has no rounds; choose one that sends messages"
            elif is_lie and not settings.algorithm_class.beliefs:
                cause = no_beliefs
            elif is_lie and not late:
                cause = "that bus sent no false belief; choose another bus, or a bias other than 0"
            yield f"{entry.label} never fired: {cause}."

    def _lives(self) -> list[tuple[int, Counts]]:
        return [*self._earlier_lives, *self._latest.items()]
