"""All agents in this process, on a virtual clock. The seed replays a run exactly."""

import gc
import heapq
import math
import time
from collections.abc import Iterable

from agents.runtime.host import Host
from coordinator.runtime.arrays.stand_in import stand_ins
from coordinator.runtime.engines.base import Engine, Event, Gone, Joined
from protocol.control import Command
from protocol.membership import HostSpec, LinkOrders

REAL_SLICE_S = 0.1
# Reports are paced by agent steps and not by the clock, so that a run's history replays too.
STEPS_PER_REPORT, STEPS_PER_REPORT_PER_BUS = 10_000, 12

# The garbage collector waits for this many new objects, more than an agent keeps. Its passes
# over all agents would otherwise make a step cost more on a larger feeder.
OBJECTS_PER_BUS = 200


class SimEngine(Engine):
    virtual = True

    def __init__(self, spec: HostSpec, on_arrays: bool = False) -> None:
        self._host = Host(spec, incarnation=1)
        self._stand_ins = stand_ins(self._host) if on_arrays else []
        self._threshold = threshold = gc.get_threshold()[0]
        if threshold:
            gc.set_threshold(max(threshold, OBJECTS_PER_BUS * len(spec.agents)))
        self._specs = {agent.bus_id: agent for agent in spec.agents}
        self._events: list[Event] = [Joined(tuple(self._specs))]
        self._report_steps = STEPS_PER_REPORT + STEPS_PER_REPORT_PER_BUS * len(spec.agents)
        self._unreported_steps = 0
        # (time, bus id, whether it returns then or is given up)
        self._absences: list[tuple[float, int, bool]] = []

    @property
    def now_s(self) -> float:
        return self._host.now_s

    def send(self, commands: Iterable[Command]) -> None:
        for command in commands:
            self._host.obey(command)

    def poll(self, until_s: float) -> list[Event]:
        host = self._host
        real_deadline_s = time.monotonic() + REAL_SLICE_S
        while not (self._events or host.reports) and time.monotonic() < real_deadline_s:
            absence_ends_s = self._absences[0][0] if self._absences else math.inf
            busy = [each for each in self._stand_ins if each.is_busy] if self._stand_ins else ()
            next_s = host.now_s if busy else min(host.next_event_s, absence_ends_s)
            if next_s == until_s == math.inf:
                raise RuntimeError("the agents have not finished, and none has anything to do")
            if next_s > until_s:
                host.now_s = max(host.now_s, until_s)
                break
            host.now_s = max(host.now_s, next_s)
            if next_s == absence_ends_s:
                self._end_absence()
            for stand_in in busy:
                self._unreported_steps += stand_in.advance()
            self._unreported_steps += host.run()
            if self._unreported_steps >= self._report_steps:
                self._unreported_steps = 0
                host.flush_samples()
        return self._take_events()

    def crash(self, bus_id: int, down_s: float) -> None:
        if bus_id in self._host.agents:
            self._host.remove(bus_id)
            timeout_s = self._host.spec.peer_timeout_s
            if self._host.spec.is_online and down_s < math.inf:
                timeout_s = math.inf
            absence = (self.now_s + min(down_s, timeout_s), bus_id, down_s < timeout_s)
            heapq.heappush(self._absences, absence)

    def restart(self, bus_id: int) -> bool:
        others = [each for each in self._absences if each[1] != bus_id]
        is_awaited = len(others) < len(self._absences) or self._host.spec.is_online
        if bus_id in self._host.agents or not is_awaited:
            return False
        self._absences = sorted([*others, (self.now_s, bus_id, True)])
        return True

    def order_links(self, orders: Iterable[LinkOrders]) -> None:
        for each in orders:
            while self._stand_ins:  # a trace and live changes need frames
                self._stand_ins.pop().step_aside()
            self._host.follow(each)

    def last_reports(self) -> list[Event]:
        self._host.flush_samples()
        return self._take_events()

    def pid(self, bus_id: int) -> None:
        return None

    def raised_at(self, bus_id: int) -> Exception | None:
        agent = self._host.agents.get(bus_id)
        return agent.raised if agent else None

    def close(self) -> None:
        gc.set_threshold(self._threshold)
        self._host.close()

    def _take_events(self) -> list[Event]:
        events, self._events = [*self._host.reports, *self._events], []
        self._host.reports.clear()
        return events

    def _end_absence(self) -> None:
        _, bus_id, returns = heapq.heappop(self._absences)
        if returns:
            self.restarts += 1
            self._host.add(self._specs[bus_id], incarnation=1 + self.restarts)
            self._events.append(Joined((bus_id,)))
        else:
            timeout_s = self._host.spec.peer_timeout_s
            self._events.append(Gone((bus_id,), f"it crashed and was not back in {timeout_s:g} s"))
