"""What passes between the agents and the coordinator during a solve. Beliefs never do."""

from enum import IntEnum, StrEnum
from typing import NamedTuple

from protocol.codec import wire
from protocol.local import BusData
from protocol.measurement import Measurement
from protocol.observer import FrameEvent, LinkCounts
from protocol.three_phase import Shares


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


@wire
class Sense(NamedTuple):
    """A controller's period begins, with this reading of its meter."""

    bus_id: int
    period: int
    measured: Measurement | None
    asks_counts: bool = False


Command = Begin | Release | Halt | Sense


class Sample(NamedTuple):
    round: int
    setpoints: Shares
    primal_residual: float
    dual_residual: float
    time_s: float = 0.0
    # What the agent had spent by then.
    messages: int = 0
    hops: int = 0


class CostKind(IntEnum):
    """What a message was spent on."""

    METHOD = 0
    STOPPING = 1
    POLISH = 2


@wire
class Arrived(NamedTuple):
    """The agent waits after a round: at the global barrier, or where it is due to crash."""

    bus_id: int
    step: int
    attempt: int
    round: int


class FiredFault(NamedTuple):
    """The impairment at this position of a link, or with the bus's own id its slowdown.

    Its lies have the positions from `LIE` downwards.
    """

    to_id: int
    position: int


LIE = -1


class Counts(NamedTuple):
    """What an agent has spent and met since its process started."""

    # One entry for each `CostKind`.
    messages: tuple[int, ...] = (0, 0, 0)
    hops: tuple[int, ...] = (0, 0, 0)
    rejected: int = 0  # frames that named no link of its process
    links: tuple[LinkCounts, ...] = ()
    fired: tuple[FiredFault, ...] = ()


@wire
class Samples(NamedTuple):
    bus_id: int
    step: int
    attempt: int
    samples: tuple[Sample, ...]
    counts: Counts = Counts()


class Handover(NamedTuple):
    """The sweep took over after this round, with the setpoints so far off on average."""

    round: int
    error_kvar: float


class Correction(NamedTuple):
    """The limits that feedback has set on a bus's modelled voltage."""

    v_min_pu: float
    v_max_pu: float
    ignored: str | None = None  # what was wrong with its meter
    eased: bool = False  # they cannot be met, and the setpoint meets a part of the correction


@wire
class Final(NamedTuple):
    """How a solve ended at one bus."""

    bus_id: int
    step: int
    attempt: int
    status: str
    setpoints: Shares
    applied: Shares  # the last that a solve really decided, within today's ranges
    asked: Shares  # what the algorithm produced, before its kvar were cut to the ranges
    rounds: int  # of this step
    counts: Counts
    lost_id: int | None
    witness_id: int | None
    memory: tuple[float, ...]
    chosen: bool = True  # False for an inverter that `--max-inverters` left out
    handover: Handover | None = None
    correction: Correction | None = None
    positions: tuple[int, ...] = ()  # of its steppers, if the solve decided them
    flows_kvar: tuple[float, ...] = ()  # the mean of its method's `line_flows_kvar`
    flow_rounds: tuple[int, int] = (0, 0)  # the first and the last that went into it


# In the text of a `Mistake`, this stands for the neighbour, whose name an agent does not know.
NEIGHBOUR = "<neighbour>"


@wire
class Mistake(NamedTuple):
    """A user's algorithm has done at this bus what no algorithm may."""

    bus_id: int
    step: int
    round: int
    hops: int  # which puts a cause before its effects
    text: str
    neighbour_id: int | None = None
    # A NaN in a message may stand for "no value". It is told only if the solve goes wrong.
    is_hint: bool = False


@wire
class WaitState(NamedTuple):
    """Where a user's algorithm has come to rest: at its end, the global barrier or a `receive`."""

    bus_id: int
    step: int
    attempt: int
    round: int  # the last that it has ended
    sent: tuple[tuple[int, int], ...]  # each neighbour's id, and the reliable messages sent to it
    ended: str | None = None  # the status
    at_barrier: bool = False
    awaited_id: int | None = None
    received: int = 0  # reliable messages from that neighbour, of which none is left to read
    # For the user: the awaited kind, the line of code, and any of the messages that were not read.
    kind: str = ""
    place: str = ""
    discarded: str = ""


@wire
class Applied(NamedTuple):
    """A controller's answer to each `Sense`."""

    bus_id: int
    period: int
    setpoints: Shares | None  # None while it has given none
    is_cut_off: bool = False  # it has had no reading, or no answer, for the peer timeout


@wire
class Traced(NamedTuple):
    """What has happened on the traced links of a process since it last said so."""

    bus_id: int  # any of its buses
    events: tuple[FrameEvent, ...]


Report = Applied | Traced | Samples | Arrived | Final | Mistake | WaitState
