"""Snapshots of a run in progress, for the progress line and the live page."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from coordinator.results.result import FaultCounts, LinkResult
from coordinator.runtime.session import Session
from protocol.setpoints import Setpoints
from scenarios.flow import Flow
from scenarios.models import flow_at
from scenarios.three_phase.powerflow import ThreePhaseFlow

INTERVAL_S = 0.5
# Watching may take this share of the coordinator's time.
TIME_SHARE = 0.03


@dataclass(frozen=True)
class Progress:
    """The latest that each agent has reported, which need not be from one round."""

    started: bool
    elapsed_s: float
    round: int
    primal_residual: float
    dual_residual: float
    q_kvar: tuple[float, ...]  # by bus
    flow: Flow | ThreePhaseFlow | None  # exact, at `q_kvar`
    agent_rounds: tuple[int, ...]  # by bus; a merged one has those of the agent that stands for it
    agent_states: tuple[str, ...]  # starting, solving, or the status that it ended with
    clock_s: float = 0.0  # since the agents joined; virtual in `sim`
    faults: FaultCounts = field(default_factory=FaultCounts)
    links: tuple[LinkResult, ...] = ()  # those with faults so far
    curtailed_kw: tuple[float, ...] = ()  # beside `q_kvar`
    is_testing: bool = False  # the stopping test is at work, and no round ends meanwhile
    setpoints: Setpoints | None = None  # by control


Watcher = Callable[[Progress], None]


class ProgressFeed:
    """A session's `on_poll`, which hands each watcher a snapshot now and then, and at the end."""

    def __init__(self, watchers: Sequence[Watcher]) -> None:
        self._watchers = watchers
        self._began_s = self._due_s = time.monotonic()
        self._ended = False

    def __call__(self, session: Session) -> None:
        was_ended, self._ended = self._ended, len(session.finals) == len(session.feeder.mesh)
        now_s = time.monotonic()
        if self._watchers and (now_s >= self._due_s or (self._ended and not was_ended)):
            progress = _snapshot(session, now_s - self._began_s)
            for watch in self._watchers:
                watch(progress)
            self._due_s = now_s + max(INTERVAL_S, (time.monotonic() - now_s) / TIME_SHARE)


def _snapshot(session: Session, elapsed_s: float) -> Progress:
    latest, finals = session.round_log.latest, session.finals
    setpoints = Setpoints.of(sample.setpoints for sample in latest)
    q_kvar, curtailed_kw = session.feeder.bus_totals(setpoints)
    agent_ids = session.feeder.mesh.agent_ids
    busy = "solving" if session.started else "starting"
    return Progress(
        started=session.started,
        elapsed_s=elapsed_s,
        round=session.round_log.latest_round,
        primal_residual=max(sample.primal_residual for sample in latest),
        dual_residual=max(sample.dual_residual for sample in latest),
        q_kvar=q_kvar,
        flow=flow_at(session.feeder, setpoints),
        curtailed_kw=curtailed_kw or (0.0,) * len(latest),
        setpoints=setpoints,
        agent_rounds=tuple(latest[i].round for i in agent_ids),
        agent_states=tuple(finals[i].status if i in finals else busy for i in agent_ids),
        clock_s=session.engine.now_s if session.started else 0.0,
        faults=session.traffic.faults(session.engine.restarts),
        links=session.traffic.faulty_links(session.feeder),
        is_testing=session.traffic.is_testing and len(finals) < len(session.feeder.mesh),
    )
