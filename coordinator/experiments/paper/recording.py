"""A run of the real agents, with every round's setpoints and what they had cost by then."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agents.runtime.agent import Agent
from coordinator.config.problem import pose_problem
from coordinator.runtime.specs import host_specs
from protocol.control import Begin
from protocol.local import AgentSpec
from scenarios.feeder import Feeder
from scenarios.tree import Vector

STEPS_BETWEEN_CALLS = 10_000


class Recording(NamedTuple):
    """A row for each round. The setpoints are the algorithm's own, not yet cut to the headroom."""

    q_kvar: Vector
    messages: Vector
    hops: Vector


class _RecordedAgent(Agent):
    def __init__(self, spec: AgentSpec) -> None:
        super().__init__(spec)
        self.rows: list[tuple[float, int, int]] = []

    def note(self) -> None:
        self.rows.append((self.algorithm.q_kvar, self.net.messages, self.net.hops))

    def _on_round(self) -> None:
        self.note()
        super()._on_round()


def record(feeder: Feeder, keep_going: Callable[[], None], **options: Any) -> Recording:
    """For a synchronous algorithm on one tree. The last row is the end, after the stopping test."""
    (host,) = host_specs(pose_problem(feeder, options), [range(len(feeder))])
    agents = [_RecordedAgent(spec) for spec in host.agents]
    for agent in agents:
        agent.obey(Begin(agent.bus_id, 0, None))
    ready, steps = deque(agents), 0
    while ready:
        agent, steps = ready.popleft(), steps + 1
        agent.advance(0.0)
        for to_id, letter in agent.net.outbox:
            if agents[to_id].deliver(agent.bus_id, letter):
                ready.append(agents[to_id])
        agent.net.outbox.clear()
        if steps % STEPS_BETWEEN_CALLS == 0:
            keep_going()
    for agent in agents:
        agent.note()
    q_kvar, messages, hops = np.array([agent.rows for agent in agents]).T
    return Recording(q_kvar, messages.sum(axis=1), hops.max(axis=1))
