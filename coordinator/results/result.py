"""The result of a run, which is also the layout of `result.json`."""

import math
from dataclasses import dataclass, fields
from typing import Any

import msgspec

from coordinator.results.checks import Check, Infeasibility
from coordinator.results.display import Displayed, as_frame, figure, limits_words
from protocol.control import Status
from scenarios.errors import InputError
from scenarios.records import OVERLOADED_PERCENT, InverterOutput, NodeVoltage

RESULT_FORMAT = 1
LIMIT_TOLERANCE_PU = 1e-4


@dataclass(frozen=True)
class BusResult:
    bus: str
    q_kvar: float  # positive injects
    v_pu: float | None  # None if the feeder collapses at these setpoints
    pid: int | None  # of its agent; None in `sim`, and for a merged bus
    headroom_kvar: float  # what the rating leaves beside the real power
    # The agent's own notes for `--warm-start`.
    memory: tuple[float, ...] = ()
    p_kw: float = 0.0  # the inverter's real power, beside which `headroom_kvar` holds
    curtailed_kw: float = 0.0
    loading_percent: float | None = None  # of the line from the parent, if it has a rating


@dataclass(frozen=True)
class Position:
    """Of a tap, or of a bank as its steps in service."""

    name: str
    position: int
    bus: str
    given_position: int  # where the source has it


@dataclass(frozen=True)
class OperatingPoint:
    """The exact power flow at some setpoints; all None if the feeder collapses there."""

    loss_kw: float | None = None
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    excess_pu: float | None = None  # how far the worst bus is outside its limits, or 0
    max_loading_percent: float | None = None  # None without ratings
    curtailed_kw: float = 0.0
    most_loaded_bus: str | None = None  # which that line feeds
    bought_kw: float | None = None  # what the substations supply

    @property
    def overloaded(self) -> bool:
        return (self.max_loading_percent or 0.0) > OVERLOADED_PERCENT

    @property
    def breach_pu(self) -> float:
        """The excess if it counts as outside the limits, and infinity for a collapse."""
        if self.excess_pu is None:
            return math.inf
        return self.excess_pu if self.excess_pu > LIMIT_TOLERANCE_PU else 0.0


@dataclass(frozen=True)
class HistoryRow:
    """A sampled round. A residual is the largest of any bus."""

    round: int
    d_kvar: float | None  # the paper's D(k): the mean absolute setpoint error
    primal_residual: float | None
    dual_residual: float | None
    loss_kw: float | None
    v_min_pu: float | None
    v_max_pu: float | None
    seconds: float  # virtual in `sim`


@dataclass(frozen=True)
class FaultCounts:
    dropped: int = 0  # frames that were lost
    duplicated: int = 0
    corrupted: int = 0
    retransmitted: int = 0  # frames that were sent again
    frames: int = 0  # all that were put on the links, with acks, probes and resends
    bytes: int = 0  # of those frames
    rejected: int = 0  # malformed, oversized, stale or foreign
    restarts: int = 0  # of agents
    discarded: int = 0  # messages that arrived, and that no agent read
    payload_bytes: int = 0  # the messages' own fields, each counted once
    overflowed: int = 0  # those of the dropped that found a full queue


@dataclass(frozen=True)
class LiveChange:
    """A change that was made while the agents ran."""

    at_s: float  # on the agents' clock
    text: str
    step: int = 0


@dataclass(frozen=True)
class DisputedLine:
    """A line whose two ends kept disagreeing on its reactive flow."""

    parent: str
    bus: str
    gap_kvar: float  # the mean of the parent's belief less the bus's


@dataclass(frozen=True)
class LinkResult:
    """One direction of a link on which something went wrong."""

    sender: str
    receiver: str
    frames: int
    dropped: int
    duplicated: int
    corrupted: int
    retransmitted: int


@dataclass(frozen=True)
class Seconds:
    startup: float = 0.0  # real time until the agents had joined
    solve: float = 0.0  # real time of the agents
    virtual: float | None = None  # the simulated time of the solve


@dataclass(frozen=True)
class Cost:
    messages: int = 0
    hops: int = 0


@dataclass(frozen=True)
class Costs:
    """The algorithm's own rounds and set-up, the stopping test, and the sweep that took over."""

    method: Cost = Cost()
    stopping: Cost = Cost()
    polish: Cost = Cost()

    @property
    def total(self) -> Cost:
        parts = self.method, self.stopping, self.polish
        return Cost(sum(part.messages for part in parts), sum(part.hops for part in parts))


@dataclass(frozen=True)
class RoundAndTime:
    round: int
    seconds: float  # virtual in `sim`


@dataclass(frozen=True)
class HandoverResult:
    """The sweep took over after this round, with the inverters so far off on average."""

    round: int
    error_kvar: float | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Displayed):
    format: int = RESULT_FORMAT  # later releases read every earlier one
    status: Status  # converged, round_limit, infeasible, diverged, agent_lost or interrupted
    verified: bool  # the agents converged, and the central check passed
    exit_code: int
    message: str  # the verdict in words
    warnings: tuple[str, ...] = ()  # what to mind
    notes: tuple[str, ...] = ()  # what the readers assumed or left out
    rounds: int = 0  # of the sweep, round trips
    messages: int = 0  # between neighbours, less acks, probes and resends
    hops: int = 0  # the longest chain of messages that waited for one another
    loss_kw: float | None  # in the exact power flow; None if the voltage collapses
    v_min_pu: float | None  # likewise, with the substation
    v_max_pu: float | None
    check: Check | None  # the errors against the central solve
    # Under the keys `none`, `local`, `volt-var`, `as-built` and, where there is one, `central`.
    comparison: dict[str, OperatingPoint]
    infeasibility: Infeasibility | None = None  # why the limits cannot be met
    lost_bus: str | None = None  # whose agent was lost
    faults: FaultCounts = FaultCounts()
    seconds: Seconds = Seconds()
    settings: dict[str, Any]  # the source, a hash of the feeder, every option and the fault plan
    buses: tuple[BusResult, ...]  # in input order
    links: tuple[LinkResult, ...] = ()  # each direction of a link that had any fault
    cost: Costs | None = None  # None in a result of release 0.1.0
    polished: bool = False  # the sweep finished the job
    handover: HandoverResult | None = None
    # From when the sampled setpoints stay within `tol` of the central solve.
    to_tolerance: RoundAndTime | None = None
    # In the exact power flow. None in a result of release 0.1.0.
    limits_held: bool | None = None
    max_loading_percent: float | None = None  # None without ratings
    curtailed_kw: float = 0.0  # the real power that was given up
    history: tuple[HistoryRow, ...] = ()  # the sampled rounds
    nodes: tuple[NodeVoltage, ...] = ()  # on a three-phase feeder
    inverters: tuple[InverterOutput, ...] = ()  # likewise
    bought_kw: float | None = None  # what the substations supply
    taps: tuple[Position, ...] = ()  # those that the agents set
    capacitors: tuple[Position, ...] = ()  # likewise
    live_changes: tuple[LiveChange, ...] = ()  # `settings["fault_plan"]` has them too
    disputed_lines: tuple[DisputedLine, ...] = ()  # where to look for a bus that lies

    @property
    def positions(self) -> dict[str, int]:
        """Both, as tap:NAME and capacitor:NAME."""
        kinds = ("tap", self.taps), ("capacitor", self.capacitors)
        return {f"{kind}:{each.name}": each.position for kind, own in kinds for each in own}

    @property
    def headline(self) -> str:
        words = [self.status.value]
        if self.verified or self.exit_code:  # a fixed policy is neither
            words.append("verified" if self.verified else "not verified")
        return ", ".join(words + limits_words(self.limits_held))

    @property
    def setpoints_kvar(self) -> dict[str, float]:
        """Each bus's reactive power by its name."""
        return {bus.bus: bus.q_kvar for bus in self.buses}

    @property
    def setpoints_kw(self) -> dict[str, float]:
        """The real power of each inverter that is curtailed, by its bus's name."""
        return {bus.bus: bus.p_kw for bus in self.buses if bus.curtailed_kw}

    @property
    def all_inverters(self) -> tuple[InverterOutput, ...]:
        """`inverters` or, on a balanced feeder, each bus that has one, under the bus's name."""
        return self.inverters or tuple(
            InverterOutput(x.bus, x.bus, x.p_kw, x.q_kvar, x.p_kw + x.curtailed_kw, rating_kva)
            for x in self.buses
            if (rating_kva := math.hypot(x.p_kw, x.headroom_kvar))
        )

    def to_json(self) -> str:
        return to_json(self)

    def to_frame(self, table: str = "buses") -> Any:
        """A pandas DataFrame of the `buses`, `inverters`, `nodes` or `history`."""
        tables = {
            "buses": (BusResult, self.buses),
            "inverters": (InverterOutput, self.all_inverters),
            "nodes": (NodeVoltage, self.nodes),
            "history": (HistoryRow, self.history),
        }
        if table not in tables:
            raise InputError(f"to_frame takes one of {', '.join(tables)}, not {table!r:.60}")
        kind, rows = tables[table]
        names = [each.name for each in fields(kind) if each.name != "memory"]
        return as_frame({name: [getattr(row, name) for row in rows] for name in names})

    def _facts(self) -> dict[str, str]:
        idle_kw = self.comparison.get("none", OperatingPoint()).loss_kw
        inverters = sum(bus.headroom_kvar > 0 for bus in self.buses)
        return (
            {
                "Result": self.headline,
                "verdict": self.message,
                "loss": f"{figure(self.loss_kw)} kW, against {figure(idle_kw)} kW with no control",
                "voltage": f"{figure(self.v_min_pu)} to {figure(self.v_max_pu)} pu",
                "effort": f"{self.rounds:,} rounds and {self.messages:,} messages",
                "setpoints": f"{inverters:,} inverters on {len(self.buses):,} buses, in to_frame()",
            }
            | ({"curtailed": f"{figure(self.curtailed_kw)} kW"} if self.curtailed_kw else {})
            | ({"warnings": " ".join(self.warnings)} if self.warnings else {})
        )


def to_json(value: object) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return msgspec.json.format(msgspec.json.encode(value), indent=1).decode() + "\n"
