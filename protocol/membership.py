"""How a worker process joins a run, learns its buses and its peers, and leaves."""

from typing import NamedTuple

from protocol.codec import wire
from protocol.faults import Lie, LinkFaults, Slowdown
from protocol.local import AgentSpec


@wire
class HostSpec(NamedTuple):
    """The agents that share a process, and the faults that start from them."""

    run_id: int
    agents: tuple[AgentSpec, ...]
    peer_timeout_s: float = 20.0
    seed: int = 0
    # True if any link of the run is impaired or any agent is due to crash. Otherwise agents that
    # share a process hand each other letters directly, and links wait long before they resend.
    faulty: bool = False
    link_faults: tuple[LinkFaults, ...] = ()
    slowdowns: tuple[Slowdown, ...] = ()
    lies: tuple[Lie, ...] = ()


@wire
class Join(NamedTuple):
    """A worker asks for the buses of a slot, and says where its inbox is."""

    token: str
    slot: int
    pid: int
    address: str


@wire
class Route(NamedTuple):
    """Where a neighbouring bus's inbox is now."""

    bus_id: int
    address: str


@wire
class Start(NamedTuple):
    """Sets the run's clock, which is past zero for a worker that rejoins."""

    elapsed_s: float


@wire
class Crash(NamedTuple):
    """The fault plan says that this worker dies now."""


@wire
class Exit(NamedTuple):
    """The run is over."""
