"""The coordinator's side of a solve, the same for both engines.

A session hands out measurements, opens the global barrier if there is one, and listens until
every agent has reported its end. It never sees the central answer, and never decides convergence.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Self

from coordinator.config.fault_plan import PlannedCrash
from coordinator.config.problem import Problem
from coordinator.results.disputes import dispute_warnings, disputed_lines
from coordinator.results.outcome import LostAgent, Solve
from coordinator.results.result import DisputedLine
from coordinator.results.round_log import RoundLog
from coordinator.runtime.engines.base import Engine, Event, Gone, Joined
from coordinator.runtime.engines.process import ProcessEngine
from coordinator.runtime.engines.sim import SimEngine
from coordinator.runtime.instruments import NO_INSTRUMENTS, Instruments
from coordinator.runtime.mistakes import Mistakes
from coordinator.runtime.specs import host_specs, peer_timeout_s, share_out
from coordinator.runtime.traffic import Traffic
from protocol.control import (
    Applied,
    Arrived,
    Begin,
    Final,
    Halt,
    Mistake,
    Release,
    Samples,
    Status,
    Traced,
    WaitState,
)
from protocol.local import NO_PARENT, BusData
from protocol.setpoints import Setpoints, local_policy, nearest
from protocol.three_phase import Shares

ON_ARRAYS = ("admm", "admm-nov")
# How long halted agents have to report, in real time.
HALT_WAIT_S = 3.0
# After a mistake in a user's algorithm, the time that buses have to report an earlier one.
MISTAKE_WAIT_S = 0.5
# Trees end on their own, and the run takes the first of these that any of them has.
_WORST_FIRST = (
    Status.AGENT_LOST,
    Status.INTERRUPTED,
    Status.DIVERGED,
    Status.INFEASIBLE,
    Status.ROUND_LIMIT,
    Status.CONVERGED,
)


def open_engine(problem: Problem) -> Engine:
    feeder, settings = problem.feeder, problem.settings
    if settings.engine == "sim":
        (spec,) = host_specs(problem, [feeder.mesh.ids])
        is_clean = not (spec.faulty or spec.slowdowns or spec.lies)
        is_plain = not (
            problem.weight_changes or settings.barrier == "global" or settings.no_arrays
        )
        return SimEngine(spec, is_clean and is_plain and settings.algorithm in ON_ARRAYS)
    groups = share_out(feeder, settings.workers)
    return ProcessEngine(host_specs(problem, groups), settings.restarts)


StartEngine = Callable[[Problem], Engine]


class Session:
    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        interrupted: Callable[[], bool] = lambda: False,
        on_poll: Callable[["Session"], None] = lambda _: None,
        instruments: Instruments = NO_INSTRUMENTS,
    ) -> None:
        self.feeder = feeder = problem.feeder
        self.engine, self.instruments = engine, instruments
        self._order_links(feeder.mesh.ids)
        self.disputes: dict[tuple[str, str], DisputedLine] = {}  # over all steps
        self.round_log = RoundLog(feeder)
        self.finals: dict[int, Final] = {}
        self.started = False
        self._launched_s = time.monotonic()
        self.startup_s = self.solve_s = 0.0  # real time, and the second over all steps
        self._interrupted, self._on_poll = interrupted, on_poll
        self.traffic = Traffic()
        self._problem, self._crashes = problem, list(problem.faults.crashes)
        self._global_barrier = problem.settings.barrier == "global"
        self._seeks_end = problem.settings.stop != "never"
        self._peer_timeout_s = peer_timeout_s(problem)
        self._most_rounds = 0
        self._step = -1
        self._measurements: Sequence[BusData] | None = None
        self._curtails = problem.settings.curtail
        self._applied: list[Shares] = [()] * len(feeder)
        self._gone: set[int] = set()
        self._lost: LostAgent | None = None
        self._arrivals: defaultdict[tuple[int, int, int], set[int]] = defaultdict(set)
        self._tree_of = list(range(len(feeder)))
        self._trees: dict[int, list[int]] = {}
        for bus_id in feeder.downward_ids:
            if (parent_id := feeder.parent_ids[bus_id]) != NO_PARENT:
                self._tree_of[bus_id] = self._tree_of[parent_id]
            if bus_id not in feeder.merged_ids:
                self._trees.setdefault(self._tree_of[bus_id], []).append(bus_id)
        self._mistakes = Mistakes(problem, self._tree_of)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.instruments.changes:
            self.instruments.changes.close()
        self.engine.close()

    def wait_for_agents(self) -> None:
        while not (self.started or self._lost or self._interrupted()):
            self._poll(math.inf)
            if not self.engine.virtual:
                self.startup_s = time.monotonic() - self._launched_s

    def idle_until(self, time_s: float) -> None:
        """Let the time between two steps pass. On a real clock, nobody wants to sit through it."""
        while self.engine.virtual and self.engine.now_s < time_s and not self._interrupted():
            self._poll(time_s)

    def solve(
        self, measurements: Sequence[BusData] | None = None, budget_s: float = math.inf
    ) -> Solve:
        """Run one step. Past its budget it ends as `interrupted`. Raises FaultyAlgorithmError."""
        self.wait_for_agents()
        self._step += 1
        self._measurements = measurements or self._measurements
        self._lost = self._lost if self._gone else None
        self.finals, self.round_log = {}, RoundLog(self.feeder)
        self._arrivals.clear()
        self._mistakes.begin_step()
        began_s, really_began_s = self.engine.now_s, time.monotonic()
        self._begin(self.feeder.mesh.ids)
        while not (self._lost or self._all_ended() or self._mistakes.any()):
            if self._interrupted() or self.engine.now_s >= began_s + budget_s:
                break
            self._poll(began_s + budget_s)
        elapsed_s = self.engine.now_s - began_s
        if self._mistakes.any():
            self._hear_other_mistakes()
        cut_short = bool(self._lost) or not self._all_ended()
        if cut_short and self.started:
            self._halt()
        solve = self._ending(elapsed_s, cut_short)
        if solve.handover or (solve.status == Status.ROUND_LIMIT and self._seeks_end):
            self._mistakes.blame_hints()
        if self._mistakes.any():
            raise self._mistakes.error(self.engine)
        self.solve_s += time.monotonic() - really_began_s
        self._most_rounds = max(self._most_rounds, solve.rounds)
        return solve

    def end(self) -> None:
        """Nothing more will be asked. Agents that have ended their solve need no telling."""
        for event in self.engine.last_reports():
            self._count(event)

    def note_disputes(self) -> None:
        """Keep the lines whose ends have disagreed in this step."""
        for line in disputed_lines(self.feeder, self.finals, self._problem.settings.is_online):
            self.disputes.setdefault((line.parent, line.bus), line)

    @property
    def lost(self) -> LostAgent | None:
        return self._lost

    def network_warnings(self) -> list[str]:
        """On planned faults that have not fired, lines in dispute, and a trace cut short."""
        if not self.started:
            return []
        state = self._crashes, self.engine.now_s, self._most_rounds
        return [
            *self.traffic.idle_faults(self._problem, *state),
            *dispute_warnings(list(self.disputes.values())),
            *self.instruments.warnings,
        ]

    def _order_links(self, bus_ids: Iterable[int]) -> None:
        self.engine.order_links(self.instruments.orders(bus_ids))

    def _begin(self, bus_ids: Sequence[int]) -> None:
        data = self._measurements
        self.engine.send(Begin(i, self._step, data[i] if data else None) for i in bus_ids)

    def _all_ended(self) -> bool:
        finals = self.finals
        return len(finals) == len(self.feeder.mesh) and all(
            final.attempt == finals[self._tree_of[bus_id]].attempt
            for bus_id, final in finals.items()
        )

    def _poll(self, until_s: float) -> None:
        if self.started and self.instruments.changes:
            self.instruments.changes.carry_out(self.engine, self._step, self._order_links)
        if self.started and self._crashes:
            if self.engine.now_s >= self._crashes[0].at_s:
                self._crash(self._crashes[0])
                return
            until_s = min(until_s, self._crashes[0].at_s)
        for event in self.engine.poll(until_s):
            self._handle(event)
        self._on_poll(self)

    def _hear_other_mistakes(self) -> None:
        until_s, deadline_s = self.engine.now_s + MISTAKE_WAIT_S, time.monotonic() + MISTAKE_WAIT_S
        while (
            not self._all_ended() and self.engine.now_s < until_s and time.monotonic() < deadline_s
        ):
            self._poll(until_s)

    def _crash(self, crash: PlannedCrash) -> None:
        self._crashes.remove(crash)
        self.engine.crash(crash.bus_id, crash.down_s)

    def _count(self, event: Event) -> None:
        if isinstance(event, Samples | Final):
            self.traffic.note(event.bus_id, event.counts)
        elif isinstance(event, Traced) and (trace := self.instruments.trace) and not trace.warning:
            trace.add(event.events)
            if trace.warning:
                self._order_links(self.feeder.mesh.ids)

    def _handle(self, event: Event) -> None:
        self._count(event)
        match event:
            case Joined(bus_ids):
                self.started = True
                self._gone.difference_update(bus_ids)
                for bus_id in bus_ids:
                    self.finals.pop(bus_id, None)
                    self.traffic.note_restart(bus_id)
                for arrived in self._arrivals.values():
                    arrived.difference_update(bus_ids)  # that was in an earlier life
                if self._step >= 0:
                    self._begin(bus_ids)
            case Gone(bus_ids, cause):
                self._gone.update(bus_ids)
                self._lost = self._lost or LostAgent(self.feeder.buses[bus_ids[0]].name, cause)
            case Mistake():
                self._mistakes.add(event)  # of any step, since it may come after its halt
            case Applied() | Traced():
                pass  # only a `LiveSession` asks for the first
            case _ if event.step != self._step:
                pass
            case Samples():
                self.round_log.add(event)
            case WaitState():
                self._mistakes.add(event)
            case Arrived():
                self._on_arrival(event)
            case Final():
                self.finals[event.bus_id] = event
                self._lost = self._lost or self._lost_in(event)

    def _on_arrival(self, arrived: Arrived) -> None:
        bus_id, step, attempt, ended_round = arrived
        for crash in self._crashes:
            if (crash.bus_id, crash.at_round) == (bus_id, ended_round):
                self._crash(crash)
                return
        if not self._global_barrier:
            self.engine.send([Release(*arrived)])
            return
        tree_id = self._tree_of[bus_id]
        key, tree = (tree_id, attempt, ended_round), self._trees[tree_id]
        self._arrivals[key].add(bus_id)
        if len(self._arrivals[key]) == len(tree):
            del self._arrivals[key]
            self.engine.send(Release(i, step, attempt, ended_round) for i in tree)

    def _lost_in(self, final: Final) -> LostAgent | None:
        ids = self.feeder.mesh.parent_ids
        if final.lost_id is None or final.witness_id is None:
            return None
        if final.lost_id not in ids or final.witness_id not in ids:
            return None
        witness = self.feeder.buses[final.witness_id].name
        cause = (
            f"no message from it reached its neighbour {witness!r} within the peer timeout of "
            f"{self._peer_timeout_s:g} s, which --peer-timeout raises for lossy or slow links"
        )
        return LostAgent(self.feeder.buses[final.lost_id].name, cause)

    def _halt(self) -> None:
        lost, everyone = self._lost, self.feeder.mesh.ids
        # Only a fresh report shows that an agent has fallen back.
        self.finals = {} if lost else self.finals
        self.engine.send(Halt(bus_id, agent_lost=bool(lost)) for bus_id in everyone)
        expected = set(everyone) - self._gone
        deadline_s = time.monotonic() + HALT_WAIT_S
        while not self.finals.keys() >= expected and time.monotonic() < deadline_s:
            events = self.engine.poll(self.engine.now_s if self.engine.virtual else math.inf)
            if self.engine.virtual and not events:
                break
            for event in events:
                self._handle(event)

    def _ending(self, elapsed_s: float, cut_short: bool) -> Solve:
        finals = self.finals
        statuses = {final.status for final in finals.values()}
        if cut_short:
            statuses.add(Status.AGENT_LOST if self._lost else Status.INTERRUPTED)
        setpoints, asked, positions = [], [], dict[str, int]()
        for bus_id, bus in enumerate(self._measurements or self.feeder.local_data):
            final, last_heard = finals.get(bus_id), self.round_log.latest[bus_id].setpoints
            for each, at in zip(bus.steppers, final.positions if final else (), strict=False):
                if 0 <= at - each.lowest < len(each.levels):
                    positions |= dict.fromkeys(each.keys, at)
            unreported = local_policy(bus) if self._lost else last_heard
            setpoints.append(
                own := nearest(bus.control_data, final.setpoints if final else unreported)
            )
            asked.append(final.asked if final and len(final.asked) == len(own) else own)
            self._applied[bus_id] = nearest(
                bus.control_data, final.applied if final else self._applied[bus_id]
            )
        return Solve(
            status=next((s for s in _WORST_FIRST if s in statuses), Status.DIVERGED),
            setpoints=Setpoints.of(setpoints, self._curtails),
            applied=Setpoints.of(self._applied, self._curtails),
            asked=Setpoints.of(asked, self._curtails),
            finals=dict(finals),
            elapsed_s=elapsed_s,
            lost=self._lost,
            positions=positions,
        )
