"""What an agent on another host or in a container starts from."""

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

from protocol.local import NEVER
from protocol.membership import HostSpec, Route
from protocol.records import LARGEST, Ranges
from protocol.steppers import BALANCED_NETWORK
from protocol.transport.addresses import parse_address
from protocol.transport.keys import is_key

MAX_ID = 2**32 - 1
_POWER, _SHARE, _POSITIVE = (-2e8, 2e8), (0, 1), (sys.float_info.min, LARGEST)
_NOT_NEGATIVE, _YEAR_S = (0, LARGEST), (0, 366 * 86_400)
# All that a feeder table, the options and a fault plan can lead to, and nothing else.
RANGES: Ranges = {
    "v_nom_kv": (0.01, 1500),
    "v_set_pu": (0.5, 1.5),
    "v_min_pu": (0, 2),
    "v_max_pu": (0, 2),
    "r_pu_per_kw": (0, 1e7),
    "x_pu_per_kvar": (-1e7, 1e7),
    "ratio_sq": (0.25, 4),
    "v_weight_kw": (0, 1e12),
    "q_price_kw_per_kvar": (0, 1e6),
    "tol": (sys.float_info.min, 1),
    "max_rounds": (1, 10**9),
    "polish_after": (NEVER, LARGEST),
    "staleness_rounds": (1, 10**6),
    "burst_frames": (1, LARGEST),
    "queue_frames": (1, LARGEST),
    "bandwidth_bps": (1, math.inf),
    "peer_timeout_s": (1, _YEAR_S[1]),
    "run_id": (0, math.inf),  # checked with the other ids
    "end_s": (0, math.inf),
    "memory": (-sys.float_info.max, sys.float_info.max),
    **dict.fromkeys(("p_net_kw", "p_shunt_kw", "p_no_load_kw"), _POWER),
    **dict.fromkeys(("q_load_kvar", "q_shunt_kvar", "q_min_kvar", "q_max_kvar"), _POWER),
    **dict.fromkeys(("rating_kva", "headroom_kvar", "p_pv_kw"), (0, _POWER[1])),
    **dict.fromkeys(("v_pu", "v_parent_pu"), (0, 1000)),
    **dict.fromkeys(("rho_q", "rho_u", "alpha", "period_s"), _POSITIVE),
    **dict.fromkeys(("max_inverters", "after_round", "seed"), _NOT_NEGATIVE),
    **dict.fromkeys(("start_round", "end_round", "for_s", "s_max_kva"), _NOT_NEGATIVE),
    **dict.fromkeys(("start_s", "at_s", "delay_s", "jitter_s", "round_s"), _YEAR_S),
    **dict.fromkeys(("drop", "duplicate", "corrupt"), _SHARE),
}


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
        if agent.bus.headroom_kvar > agent.bus.rating_kva * (1 + 1e-9):
            yield "the bus's headroom_kvar cannot be above its rating_kva"
        size = len(agent.bus.phases.network) if agent.bus.phases else len(BALANCED_NETWORK) + 2
        for each in agent.bus.steppers:
            is_in_range = 0 <= each.position - each.lowest < len(each.levels) > 1
            if not (is_in_range and len(each.linear) == len(each.square) == size):
                yield "steppers: each needs two levels, a position among them, and its bus's size"
        if agent.bus.phases:
            yield from agent.bus.phases.problems()


class Invitation(NamedTuple):
    """Lets a replica claim a bus."""

    coordinator_key: str
    token: str
    # The coordinator holds a lock on this file, which the system lifts however the process ends.
    locked: bool = False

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
