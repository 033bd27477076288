"""Agents, their links and their timers as one state machine without I/O.

Both engines are this class with a clock: `sim` puts every agent on one host and jumps from event
to event, and a worker process gives its host real time and carries `outgoing` over sockets.

Two agents of one host hand each other envelopes, unless a fault can strike the link between them.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterable
from itertools import count
from typing import Any

from agents.algorithms import ALGORITHMS
from agents.runtime.agent import Agent
from agents.runtime.base_agent import BaseAgent
from agents.runtime.online_agent import OnlineAgent
from agents.runtime.plugin_agent import PluginAgent
from protocol import frames
from protocol.codec import Message
from protocol.control import Command, Final, FiredFault, Report, Samples, Traced
from protocol.envelope import Abort, Envelope
from protocol.faults import Injector, LinkFaults
from protocol.frames import ENDS
from protocol.link import EAGER, PATIENT, WINDOW, Link, Slack
from protocol.local import AgentSpec
from protocol.membership import HostSpec, LinkOrders
from protocol.observer import REJECTED, FrameEvent, Observer
from protocol.port import Port

WATCH_INTERVAL_S = 0.5
# A neighbour is silent for as long as a pass along the tree takes, so probes can wait.
PROBE_AFTER_S = 2.0
# `run` returns after this many agent steps, so that its caller stays responsive.
STEPS_PER_RUN = 4096
UNTIMED = -math.inf
# So many events of a trace are reported at once, without waiting for the next report.
EVENTS_PER_REPORT = 4096
NO_BUS = -1
_WITH_COUNTS = (Samples, Final)


class _Port(Port):
    """A port with its agent and its timers."""

    def __init__(self, agent: BaseAgent, link: Link) -> None:
        super().__init__(link, agent.net.by_id[link.peer_id].observer)
        self.agent = agent
        # When its timer fires. An untimed link needs none, since `Host._watch` is often enough.
        self.timer_s = UNTIMED
        self.silent_s = 0.0
        self.live_changes = 0  # that its injector has been told of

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
        self._link_faults = {(each.from_id, each.to_id): each for each in spec.link_faults}
        self._incarnations: dict[int, int] = {}
        self._orders: dict[int, LinkOrders] = {}
        self.may_change = False  # any link, at any time
        self.is_tracing = False
        self._trace: list[FrameEvent] = []
        self._early: dict[int, list[tuple[int, Envelope]]] = {}  # by receiver
        self._ready: deque[BaseAgent] = deque()
        self._events: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self._event_order = count()
        self._watching = False
        # Hosts start together, and would all probe in the same moment ever after.
        widest_s = min(WATCH_INTERVAL_S, spec.peer_timeout_s / 40)
        self._stagger_s = widest_s * (min(self._own_ids, default=0) % 16) / 16
        self._rejected = 0  # frames that named no link here
        for agent in spec.agents:
            self.add(agent, incarnation)

    @property
    def is_faulty(self) -> bool:
        return self.spec.faulty or self.may_change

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
        lies = [lie for lie in host.lies if lie.bus_id == bus_id]
        agent: BaseAgent
        if spec.rules.is_online:
            agent = OnlineAgent(spec, slowdowns, lies, host.peer_timeout_s)
        elif spec.rules.algorithm in ALGORITHMS:
            agent = Agent(spec, slowdowns, lies)
        else:
            agent = self._plugin_agents[bus_id] = PluginAgent(spec, slowdowns, lies)
        # Injected faults are meant for single rounds, and the global barrier needs each in turn.
        agent.net.pairs_swaps = not (slowdowns or spec.rules.global_barrier)
        agent.net.clock = self._clock
        self.agents[bus_id], self._ports[bus_id] = agent, {}
        self._incarnations[bus_id] = incarnation
        self._open_ports(agent)
        if orders := self._orders.get(bus_id):
            self.follow(orders)

    def follow(self, orders: LinkOrders) -> None:
        """Trace and change a bus's links. Hearing the same orders again changes nothing."""
        self._orders[orders.bus_id] = orders
        if orders.may_change and not self.may_change:
            self.may_change = True
            for each in self.agents.values():
                self._open_ports(each)
        if not (agent := self.agents.get(orders.bus_id)):
            return
        self.is_tracing |= bool(orders.traced_ids)
        for peer_id, channel in agent.net.by_id.items():
            channel.observer.trace = self._trace if peer_id in orders.traced_ids else None
        for peer_id, port in self._ports[orders.bus_id].items():
            changes = [change for to_id, change in orders.changes if to_id == peer_id]
            if len(changes) > port.live_changes:
                port.injector = port.injector or self._injector(orders.bus_id, peer_id)
                port.injector.expect(changes[port.live_changes :])
                port.live_changes = len(changes)

    def remove(self, bus_id: int) -> None:
        """Crash an agent. Frames that it has already sent still arrive, and still count."""
        agent = self.agents.pop(bus_id)
        self._plugin_agents.pop(bus_id, None)
        self._early.pop(bus_id, None)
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

    def wake(self, agents: Iterable[BaseAgent]) -> None:
        self._ready.extend(agents)

    def receive(self, frame: bytes) -> None:
        """Take a frame from the network. Anything invalid is counted and ignored."""
        port = self._port_by_ends.get(frame[ENDS])
        if port is None:
            self._reject(frame)
            return
        agent, link = port.agent, port.link
        envelopes, has_restarted = port.receive(frame, self.now_s)
        if has_restarted:
            agent.restart()
            self._ready.append(agent)
        for envelope in envelopes:
            if agent.deliver(link.peer_id, envelope):
                self._ready.append(agent)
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
            bus_id = agent.bus_id
            if self._early:
                for sender_id, envelope in self._early.pop(bus_id, ()):
                    agent.deliver(sender_id, envelope)
            if outbox := net.outbox:
                ports, channels = self._ports[bus_id], net.by_id
                for to_id, envelope in outbox:
                    if to_id in ports:
                        self._send(ports[to_id], envelope)
                        continue
                    channels[to_id].observer.handed_over(envelope, now_s)
                    receiver = agents[to_id]
                    if not envelope.reliable and receiver.net.wake_at_s <= now_s:
                        # It woke in the same instant, so no link could have brought this in time.
                        self._early.setdefault(to_id, []).append((bus_id, envelope))
                    elif receiver.deliver(bus_id, envelope):
                        ready.append(receiver)
                outbox.clear()
            if agent.reports:
                self._collect_reports(agent)
        if ready:
            ready.rotate(-1)  # so that no tree keeps another waiting
        if len(self._trace) >= EVENTS_PER_REPORT:
            self.flush_samples()
        return STEPS_PER_RUN - steps_left

    def flush_samples(self) -> None:
        """Report every agent's new samples and its counts, with the trace that adds up to them."""
        for agent in self.agents.values():
            agent.flush_samples()
            self._collect_reports(agent)
        if self._trace:
            self.reports.append(Traced(self.spec.agents[0].bus_id, tuple(self._trace)))
            self._trace.clear()

    def _clock(self) -> float:
        return self.now_s

    def _open_ports(self, agent: BaseAgent) -> None:
        """Give a port to each of its links that needs frames, and a timer where faults can come."""
        bus_id, ports, run_id = agent.bus_id, self._ports[agent.bus_id], self.spec.run_id
        for peer_id in agent.net.by_id:
            if peer_id not in ports and self._needs_frames(bus_id, peer_id):
                link = Link(
                    run_id, bus_id, peer_id, self._incarnations[bus_id], PATIENT, self.slack
                )
                port = ports[peer_id] = _Port(agent, link)
                self._port_by_ends[frames.ends(peer_id, bus_id)] = port
                if (bus_id, peer_id) in self._link_faults:
                    port.injector = self._injector(bus_id, peer_id)
        agent.encodes = bool(ports)
        agent.net.pairs_swaps &= not self.is_faulty
        for port in ports.values():
            if self.is_faulty and port.timer_s == UNTIMED:
                port.link.set_timing(EAGER)
                port.timer_s = math.inf

    def _needs_frames(self, bus_id: int, peer_id: int) -> bool:
        faults, crashing_ids = self._link_faults, self.spec.crashing_ids
        is_impaired = (bus_id, peer_id) in faults or (peer_id, bus_id) in faults
        may_crash = bus_id in crashing_ids or peer_id in crashing_ids
        return self.may_change or is_impaired or may_crash or peer_id not in self._own_ids

    def _injector(self, bus_id: int, peer_id: int) -> Injector:
        planned = self._link_faults.get((bus_id, peer_id), LinkFaults(bus_id, peer_id, ()))
        injector = Injector(planned.impairments, f"{self.spec.seed} {bus_id} {peer_id}")
        injector.expect(planned.changes)
        return injector

    def _reject(self, frame: bytes) -> None:
        """Count a frame for an agent that is down, or one whose address is damaged."""
        self._rejected += 1
        if self.is_tracing:
            sender_id, own_id = frames.ends_of(frame)
            orders = self._orders.get(own_id)
            is_known = orders is not None and sender_id in self._neighbours_of(own_id)
            if not orders or not is_known or sender_id in orders.traced_ids:
                stray = Observer(*((own_id, sender_id) if is_known else (NO_BUS, NO_BUS)))
                stray.trace = self._trace
                stray.arrived(frame, self.now_s, REJECTED)

    def _neighbours_of(self, bus_id: int) -> tuple[int, ...]:
        return next((each.neighbour_ids for each in self.spec.agents if each.bus_id == bus_id), ())

    def _send(self, port: _Port, envelope: Envelope) -> None:
        link = port.link
        if len(link.pending) >= WINDOW:
            self._give_up(port)
        self._transmit(port, link.send(envelope, self.now_s), envelope.message)
        if link.deadline_s < port.timer_s:
            self._set_timer(port)
        if not self._watching:
            self._start_watching()

    def _transmit(self, port: _Port, frame: bytes, message: Message | None = None) -> None:
        to_id, now_s = port.link.peer_id, self.now_s
        if not port.injector and to_id not in self._own_ids:
            port.observer.sent(frame, message, now_s, ())
            self.outgoing.append((to_id, frame))
            return
        for arrival_s, data in port.transmit(frame, now_s, port.agent.net.attempt_rounds, message):
            if to_id in self._own_ids:
                self._schedule(arrival_s, self.receive, data)
            else:
                self._schedule(arrival_s, self.outgoing.append, (to_id, data))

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
                    self._probe(port)
                if needed or link.deadline_s < math.inf:
                    self._start_watching()
        for agent in self._plugin_agents.values():
            if agent.solving:
                agent.watch()
                self._collect_reports(agent)
                self._start_watching()

    def _probe(self, port: _Port) -> None:
        if not port.is_sending(self.now_s):  # it would only lengthen the queue
            self._transmit(port, port.link.probe(self.now_s))

    def _patience_s(self, link: Link) -> float:
        """Under faults, first contact is urgent: it measures the delay, and tells of a restart."""
        if self.is_faulty and not link.has_met:
            return 0.0
        return min(PROBE_AFTER_S, self.spec.peer_timeout_s / 8)

    def _give_up(self, port: _Port) -> None:
        port.link.forget_pending()
        port.silent_s = 0.0
        port.agent.abort(Abort(lost_id=port.link.peer_id, witness_id=port.agent.bus_id))
        self._ready.append(port.agent)

    def _collect_reports(self, agent: BaseAgent) -> None:
        for report in agent.reports:
            ports = self._ports[agent.bus_id].values()
            if isinstance(report, _WITH_COUNTS):
                # A frame that names no link has no owner, so the next agent to report takes it.
                agent.rejected, self._rejected = agent.rejected + self._rejected, 0
                counts = report.counts._replace(
                    rejected=agent.rejected,
                    links=tuple(channel.observer.counts() for channel in agent.net.channels),
                    fired=report.counts.fired + tuple(f for port in ports for f in port.fired()),
                )
                report = report._replace(counts=counts)
            self.reports.append(report)
        agent.reports.clear()
