"""What an agent on another host or in a container starts from."""

from collections.abc import Iterator
from typing import NamedTuple

from protocol.membership import HostSpec, Route
from protocol.transport.addresses import parse_address
from protocol.transport.keys import is_key

MAX_ID = 2**32 - 1


class Contact(NamedTuple):
    """How to reach the coordinator, and to know that it is the right one."""

    address: str
    key: str
    token: str = ""


class NodeFile(NamedTuple):
    """One bus's private file. All keys but its own are public."""

    bind: str
    coordinator: Contact
    neighbours: tuple[Route, ...]
    secret_key: str
    spec: HostSpec

    def problems(self) -> Iterator[str]:
        yield from address_problems("bind", self.bind)
        yield from key_problems("secret_key", self.secret_key)
        peers: dict[str, Contact | Route] = {"coordinator": self.coordinator}
        peers |= {f"neighbours[{i}]": route for i, route in enumerate(self.neighbours)}
        for name, peer in peers.items():
            yield from address_problems(f"{name}.address", peer.address)
            yield from key_problems(f"{name}.key", peer.key)
        if len(self.spec.agents) != 1:
            yield "spec.agents must hold one agent"
            return
        agent = self.spec.agents[0]
        if sorted(route.bus_id for route in self.neighbours) != sorted(agent.neighbour_ids):
            yield "neighbours must list the bus's parent and children, each once"
        if not all(
            0 <= i <= MAX_ID for i in (self.spec.run_id, agent.bus_id, *agent.neighbour_ids)
        ):
            yield f"every id must be 0 to {MAX_ID}"
        if self.spec.peer_timeout_s < 1:
            yield "spec.peer_timeout_s must be at least 1"


class Invitation(NamedTuple):
    """Lets a replica claim a bus."""

    coordinator_key: str
    token: str

    def problems(self) -> Iterator[str]:
        yield from key_problems("coordinator_key", self.coordinator_key)


def key_problems(field: str, key: str) -> Iterator[str]:
    if not is_key(key):
        yield f"{field} is not a CURVE key of 40 characters"


def address_problems(field: str, address: str) -> Iterator[str]:
    try:
        parse_address(address)
    except ValueError as cause:
        yield f"{field}: {cause}"
