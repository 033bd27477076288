"""Agents, their links and their timers as one state machine without I/O.

Both engines are this class with a clock: `sim` puts every agent on one host and jumps from event
to event, and a worker process gives its host real time and carries `outgoing` over sockets.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable
from itertools import count
from typing import Any

from agents.algorithms import ALGORITHMS
from agents.runtime.agent import Agent
from agents.runtime.base_agent import BaseAgent
from agents.runtime.online_agent import OnlineAgent
from agents.runtime.plugin_agent import PluginAgent
from protocol import frames
from protocol.codec import MalformedError
from protocol.control import Command, Final, FiredFault, LinkCounts, Report, Samples
from protocol.envelope import Abort, Envelope
from protocol.faults import Injector
from protocol.frames import ENDS
from protocol.link import EAGER, PATIENT, WINDOW, Link, Slack, StaleFrameError
from protocol.local import AgentSpec
from protocol.membership import HostSpec
from protocol.sums import total

WATCH_INTERVAL_S = 0.5
# A neighbour is silent for as long as a pass along the tree takes, so probes can wait.
PROBE_AFTER_S = 2.0
# `run` returns after this many agent steps, so that its caller stays responsive.
STEPS_PER_RUN = 4096
UNTIMED = -math.inf
_WITH_COUNTS = (Samples, Final)


class _Port:
    """An agent's end of one link, with the faults on the way out."""

    def __init__(
        self, agent: BaseAgent, link: Link, injector: Injector | None, timed: bool
    ) -> None:
        self.agent, self.link, self.injector = agent, link, injector
        # When its timer fires. An untimed link needs none, since `Host._watch` is often enough.
        self.timer_s = math.inf if timed else UNTIMED
        self.silent_s = 0.0
        self.frames = self.bytes = 0

    def counts(self) -> LinkCounts:
        injector = self.injector
        faults = (injector.dropped, injector.duplicated, injector.corrupted) if injector else ()
        counts = LinkCounts(self.link.peer_id, self.frames, self.bytes, *faults)
        return counts._replace(retransmitted=self.link.retransmitted)

    def fired(self) -> list[FiredFault]:
        windows = self.injector.windows if self.injector else ()
        return [FiredFault(self.link.peer_id, i) for i, each in enumerate(windows) if each.fired]


class Host:
    def __init__(self, spec: HostSpec, incarnation: int) -> None:
        self.spec = spec
        self.agents: dict[int, BaseAgent] = {}
        self._plugin_agents: dict[int, PluginAgent] = {}
        self.outgoing: list[tuple[int, bytes]] = []  # frames for buses on other hosts
        self.reports: list[Report] = []
        self.now_s = 0.0
        self.slack = Slack()
        self._own_ids = {agent.bus_id for agent in spec.agents}
        self._ports: dict[int, dict[int, _Port]] = {}
        self._port_by_ends: dict[bytes, _Port] = {}
        self._impairments = {(f.from_id, f.to_id): f.impairments for f in spec.link_faults}
        self._ready: deque[BaseAgent] = deque()
        self._events: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self._event_order = count()
        self._watching = False
        # Hosts start together, and would all probe in the same moment ever after.
        widest_s = min(WATCH_INTERVAL_S, spec.peer_timeout_s / 40)
        self._stagger_s = widest_s * (min(self._own_ids, default=0) % 16) / 16
        self._rejected = 0
        for agent in spec.agents:
            self.add(agent, incarnation)

    @property
    def next_event_s(self) -> float:
        """When `run` next has work to do."""
        if self._ready:
            return self.now_s
        return self._events[0][0] if self._events else math.inf

    def put_off_idle_timers(self) -> float:
        """Returns a `next_event_s` that is worth waking for. Most timers are long answered."""
        events = self._events
        while events and type(port := events[0][3]) is _Port:
            if port.timer_s == events[0][0]:  # otherwise another timer has replaced this one
                port.link.update_deadline()
                if port.link.deadline_s <= port.timer_s:
                    break
                port.timer_s = math.inf
                if port.link.deadline_s < math.inf:
                    self._set_timer(port)
            heapq.heappop(events)
        return self.next_event_s

    def add(self, spec: AgentSpec, incarnation: int) -> None:
        """Start an agent that remembers nothing."""
        bus_id, host = spec.bus_id, self.spec
        slowdowns = [slowdown for slowdown in host.slowdowns if slowdown.bus_id == bus_id]
        bias_kvar = total(lie.bias_kvar for lie in host.lies if lie.bus_id == bus_id)
        agent: BaseAgent
        if spec.rules.is_online:
            agent = OnlineAgent(spec, slowdowns, bias_kvar, host.peer_timeout_s)
        elif spec.rules.algorithm in ALGORITHMS:
            agent = Agent(spec, slowdowns, bias_kvar)
        else:
            agent = self._plugin_agents[bus_id] = PluginAgent(spec, slowdowns, bias_kvar)
        agent.encodes = host.faulty or not self._own_ids.issuperset(spec.neighbour_ids)
        # Injected faults are meant for single rounds, and the global barrier needs each in turn.
        agent.net.pairs_swaps = not (host.faulty or slowdowns or spec.rules.global_barrier)
        self.agents[bus_id], self._ports[bus_id] = agent, {}
        timing = EAGER if host.faulty else PATIENT
        for peer_id in spec.neighbour_ids:
            if host.faulty or peer_id not in self._own_ids:
                link = Link(host.run_id, bus_id, peer_id, incarnation, timing, self.slack)
                impairments = self._impairments.get((bus_id, peer_id))
                seed = f"{host.seed} {bus_id} {peer_id}"
                injector = Injector(impairments, seed) if impairments else None
                port = self._ports[bus_id][peer_id] = _Port(agent, link, injector, host.faulty)
                self._port_by_ends[frames.ends(peer_id, bus_id)] = port

    def remove(self, bus_id: int) -> None:
        """Crash an agent. Frames that it has already sent still arrive, and still count."""
        agent = self.agents.pop(bus_id)
        self._plugin_agents.pop(bus_id, None)
        agent.close()
        while agent in self._ready:
            self._ready.remove(agent)
        agent.net.messages -= len(agent.net.outbox)
        agent.net.outbox.clear()
        agent.reports.clear()
        agent.flush_samples()
        self._collect_reports(agent)
        for port in self._ports.pop(bus_id).values():
            del self._port_by_ends[frames.ends(port.link.peer_id, bus_id)]
            port.timer_s = math.nan  # equal to no event's time, so its timers never fire

    def close(self) -> None:
        for agent in self.agents.values():
            agent.close()

    def obey(self, command: Command) -> None:
        if agent := self.agents.get(command.bus_id):
            agent.obey(command)
            self._ready.append(agent)
            self._start_watching()

    def receive(self, frame: bytes) -> None:
        """Take a frame from the network. Anything invalid is counted and ignored."""
        port = self._port_by_ends.get(frame[ENDS])
        if port is None:
            self._rejected += 1
            return
        link = port.link
        try:
            if (envelope := link.receive_usual(frame, self.now_s)) is None:
                self._receive_unusual(port, frame)
            elif port.agent.deliver(link.peer_id, envelope):
                self._ready.append(port.agent)
        except (MalformedError, StaleFrameError):
            self._rejected += 1
        if link.deadline_s < port.timer_s:
            self._set_timer(port)
        if not self._watching:
            self._start_watching()

    def run(self) -> int:
        """Do what is due at `now_s`. Returns the number of agent steps."""
        events, ready, agents, now_s = self._events, self._ready, self.agents, self.now_s
        while events and events[0][0] <= now_s:
            _, _, handle, subject = heapq.heappop(events)
            handle(subject)
        steps_left = STEPS_PER_RUN
        while ready and steps_left:
            steps_left -= 1
            # The latest first: a pass then ends one branch while its buses are still in the cache.
            agent = ready.pop()
            net = agent.net
            wake_at_s = net.wake_at_s
            agent.advance(now_s)
            if net.wake_at_s != wake_at_s and net.wake_at_s != math.inf:
                self._schedule(net.wake_at_s, ready.append, agent)
            if outbox := net.outbox:
                bus_id = agent.bus_id
                ports = self._ports[bus_id]
                for to_id, envelope in outbox:
                    if to_id in ports:
                        self._send(ports[to_id], envelope)
                    elif agents[to_id].deliver(bus_id, envelope):
                        ready.append(agents[to_id])
                outbox.clear()
            if agent.reports:
                self._collect_reports(agent)
        if ready:
            ready.rotate(-1)  # so that no tree keeps another waiting
        return STEPS_PER_RUN - steps_left

    def flush_samples(self) -> None:
        """Report every agent's new samples and its counts."""
        for agent in self.agents.values():
            agent.flush_samples()
            self._collect_reports(agent)

    def _receive_unusual(self, port: _Port, frame: bytes) -> None:
        agent, link = port.agent, port.link
        header, body = frames.unpack(frame)
        if header.run_id != self.spec.run_id:
            raise StaleFrameError("from another run")
        if link.meet(header.incarnation):
            agent.restart()
            self._ready.append(agent)
        for envelope in link.receive(header, body, self.now_s):
            if agent.deliver(link.peer_id, envelope):
                self._ready.append(agent)

    def _send(self, port: _Port, envelope: Envelope) -> None:
        link = port.link
        if len(link.pending) >= WINDOW:
            self._give_up(port)
        self._transmit(port, link.send(envelope, self.now_s))
        if link.deadline_s < port.timer_s:
            self._set_timer(port)
        if not self._watching:
            self._start_watching()

    def _transmit(self, port: _Port, frame: bytes) -> None:
        port.frames += 1
        port.bytes += len(frame)
        to_id = port.link.peer_id
        if port.injector:
            rounds = port.agent.net.attempt_rounds
            for arrival_s, data in port.injector.carry(frame, self.now_s, rounds):
                self._schedule(arrival_s, self._arrive, (to_id, data))
        elif to_id in self._own_ids:
            self._schedule(self.now_s, self.receive, frame)
        else:
            self.outgoing.append((to_id, frame))

    def _arrive(self, addressed: tuple[int, bytes]) -> None:
        to_id, frame = addressed
        if to_id in self._own_ids:
            self.receive(frame)
        else:
            self.outgoing.append(addressed)

    def _schedule(self, at_s: float, handle: Callable[[Any], None], subject: object) -> None:
        heapq.heappush(self._events, (at_s, next(self._event_order), handle, subject))

    def _set_timer(self, port: _Port) -> None:
        port.timer_s = port.link.deadline_s
        self._schedule(port.timer_s, self._on_timer, port)

    def _on_timer(self, port: _Port) -> None:
        if port.timer_s <= self.now_s:  # otherwise an earlier timer has replaced this one
            port.timer_s = math.inf
            for frame in port.link.tick(self.now_s):
                self._transmit(port, frame)
            if port.link.deadline_s < math.inf:
                self._set_timer(port)

    def _start_watching(self) -> None:
        if not self._watching:
            self._watching = True
            self._schedule(self.now_s + WATCH_INTERVAL_S + self._stagger_s, self._watch, None)
            self._stagger_s = 0.0

    def _watch(self, _: None) -> None:
        """Probe the silent neighbours of busy agents, and give up on those that stay silent."""
        self._watching = False
        for ports in self._ports.values():
            for port in ports.values():
                link = port.link
                if port.timer_s == UNTIMED:
                    for frame in link.tick(self.now_s):
                        self._transmit(port, frame)
                needed = port.agent.solving or link.pending
                # Counted in intervals, so that a pause of this process is not held against a peer.
                port.silent_s = port.silent_s + WATCH_INTERVAL_S if needed and not link.heard else 0
                link.heard = False
                if port.silent_s >= self.spec.peer_timeout_s:
                    self._give_up(port)
                elif port.silent_s and port.silent_s >= self._patience_s(link):
                    self._transmit(port, link.probe(self.now_s))
                if needed or link.deadline_s < math.inf:
                    self._start_watching()
        for agent in self._plugin_agents.values():
            if agent.solving:
                agent.watch()
                self._collect_reports(agent)
                self._start_watching()

    def _patience_s(self, link: Link) -> float:
        """Under faults, first contact is urgent: it measures the delay, and tells of a restart."""
        if self.spec.faulty and not link.has_met:
            return 0.0
        return min(PROBE_AFTER_S, self.spec.peer_timeout_s / 8)

    def _give_up(self, port: _Port) -> None:
        port.link.forget_pending()
        port.silent_s = 0.0
        port.agent.abort(Abort(lost_id=port.link.peer_id, witness_id=port.agent.bus_id))
        self._ready.append(port.agent)

    def _collect_reports(self, agent: BaseAgent) -> None:
        for report in agent.reports:
            if (self._ports[agent.bus_id] or self._rejected) and isinstance(report, _WITH_COUNTS):
                # A frame that cannot be read has no owner, so the next agent to report takes it.
                agent.net.rejected += self._rejected
                self._rejected = 0
                ports = self._ports[agent.bus_id].values()
                counts = report.counts._replace(
                    rejected=agent.net.rejected,
                    links=tuple(port.counts() for port in ports),
                    fired=report.counts.fired + tuple(f for port in ports for f in port.fired()),
                )
                report = report._replace(counts=counts)
            self.reports.append(report)
        agent.reports.clear()
