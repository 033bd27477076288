"""How a worker process joins a run, learns its buses and its peers, and leaves.

A worker that the coordinator started sends one `Join`, over a connection that lasts as long as both
do. Any other worker sends a `Heartbeat` each second and is answered with `Alive`. Its connection
can break and lose messages, so behind every heartbeat and answer each side repeats the latest of
what it has said. Hearing something twice changes nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import wire
from protocol.faults import Lie, LinkChange, LinkFaults, Slowdown
from protocol.local import AgentSpec

HEARTBEAT_S = 1.0
# However short the peer timeout, a few heartbeats may go missing.
MIN_PATIENCE_S = 8.0


@wire
class HostSpec(NamedTuple):
    """The agents that share a process, and the faults that start from them."""

    run_id: int
    agents: tuple[AgentSpec, ...]
    peer_timeout_s: float = 20.0
    seed: int = 0
    # True if any link of the run is impaired or any agent is due to crash. Otherwise links wait
    # long before they resend.
    faulty: bool = False
    link_faults: tuple[LinkFaults, ...] = ()
    slowdowns: tuple[Slowdown, ...] = ()
    lies: tuple[Lie, ...] = ()
    due_to_crash: bool = False  # so it must listen for the coordinator's order
    crashing_ids: tuple[int, ...] = ()

    @property
    def bus_ids(self) -> tuple[int, ...]:
        return tuple(agent.bus_id for agent in self.agents)

    @property
    def is_online(self) -> bool:
        """Whether its agents are controllers, which may come back after any time."""
        return self.agents[0].rules.is_online

    @property
    def outside_ids(self) -> set[int]:
        """The neighbouring buses that are in other processes."""
        return {i for agent in self.agents for i in agent.neighbour_ids} - set(self.bus_ids)


@wire
class Join(NamedTuple):
    """A worker asks for the buses of a slot, and says where its inbox is."""

    token: str
    slot: int
    pid: int
    address: str


@wire
class Heartbeat(NamedTuple):
    life: int  # drawn anew each time that the process starts
    pid: int
    address: str
    started: bool
    # A replica has no bus of its own: it shows the invitation's token, and a name that it keeps
    # when it is restarted.
    token: str = ""
    name: str = ""


@wire
class Alive(NamedTuple):
    """The coordinator has heard a heartbeat."""


@wire
class Refused(NamedTuple):
    reason: str


@wire
class Left(NamedTuple):
    """The worker is ending."""


@wire
class Route(NamedTuple):
    """Where a neighbouring bus's inbox is now."""

    bus_id: int
    address: str
    key: str = ""  # public; empty on plain loopback


@wire
class Start(NamedTuple):
    """Sets the run's clock, which is past zero for a worker that rejoins."""

    elapsed_s: float


@wire
class LinkOrders(NamedTuple):
    """What the coordinator asks of one bus's links. Each holds all that earlier ones did."""

    bus_id: int
    traced_ids: tuple[int, ...] = ()  # the neighbours whose links are traced
    may_change: bool = False  # links may change and agents crash at any time
    changes: tuple[tuple[int, LinkChange], ...] = ()  # each with the neighbour's id


@wire
class CrashOrder(NamedTuple):
    """This worker dies now."""


@wire
class Exit(NamedTuple):
    """The run is over."""


def peer_counts(specs: Sequence[HostSpec]) -> list[int]:
    """How many other workers each one talks to."""
    owners = {bus_id: index for index, spec in enumerate(specs) for bus_id in spec.bus_ids}
    return [len({owners[bus_id] for bus_id in spec.outside_ids}) for spec in specs]
