"""What passes between the agents and the coordinator during a solve. Beliefs never do."""

from enum import StrEnum
from typing import NamedTuple

from protocol.codec import wire
from protocol.local import BusData


class Status(StrEnum):
    CONVERGED = "converged"
    ROUND_LIMIT = "round_limit"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    AGENT_LOST = "agent_lost"
    INTERRUPTED = "interrupted"


@wire
class Begin(NamedTuple):
    """Solve this step, with these measurements if there are new ones."""

    bus_id: int
    step: int
    bus: BusData | None = None


@wire
class Release(NamedTuple):
    """Every agent has ended this round, so the global barrier opens."""

    bus_id: int
    step: int
    attempt: int
    round: int


@wire
class Halt(NamedTuple):
    """Stop solving and report, because of an interrupt, a deadline or a lost agent."""

    bus_id: int
    agent_lost: bool


Command = Begin | Release | Halt


class Sample(NamedTuple):
    round: int
    q_kvar: float
    primal_residual: float
    dual_residual: float


@wire
class Samples(NamedTuple):
    bus_id: int
    step: int
    attempt: int
    samples: tuple[Sample, ...]


@wire
class Arrived(NamedTuple):
    """The agent waits at the global barrier."""

    bus_id: int
    step: int
    attempt: int
    round: int


class LinkCounts(NamedTuple):
    """What happened to the frames that one bus sent to one neighbour."""

    to_id: int
    frames: int = 0
    bytes: int = 0
    dropped: int = 0
    duplicated: int = 0
    corrupted: int = 0
    retransmitted: int = 0


@wire
class Final(NamedTuple):
    """How a solve ended at one bus. Counts run from the agent's start."""

    bus_id: int
    step: int
    attempt: int
    status: str
    q_kvar: float
    # The last setpoint that a solve really decided, within today's headroom.
    applied_kvar: float
    rounds: int  # of this step
    messages: int
    hops: int
    rejected: int
    lost_id: int | None
    witness_id: int | None
    memory: tuple[float, ...]
    chosen: bool = True  # False for an inverter that `--max-inverters` left out
    links: tuple[LinkCounts, ...] = ()


Report = Samples | Arrived | Final
