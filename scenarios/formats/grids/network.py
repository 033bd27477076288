"""A grid as other programs hold it: buses joined by branches, with no direction of supply.

Impedances and admittances are in per unit on BASE_KVA, so an admittance is also the power that it
draws at 1 pu.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from scenarios.feeder import TABLE_UNITS

BASE_KVA = 1.0


class NetworkBus(NamedTuple):
    """A bus that is in service. Powers are p + jq drawn; those of impedances are at 1 pu."""

    name: str
    v_nom_kv: float
    load_kva: complex = 0j
    shunt_kva: complex = 0j
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    z_load_kva: complex = 0j


class Breaker(NamedTuple):
    """A closed switch by its row in its source. Without a `bus`, it takes all its branch out."""

    key: int
    bus: str | None = None


class Branch(NamedTuple):
    """An ideal transformer at the start, then a π section. An end that is None is open.

    `key` is its table and row in its source. A rating is the current that an end may carry, as kVA
    at the nominal voltage of that end's bus.
    """

    label: str
    key: tuple[str, int]
    start: str | None
    end: str | None
    impedance: complex = 0j
    start_admittance: complex = 0j
    end_admittance: complex = 0j
    tap: float = 1.0
    shift_degrees: float = 0.0
    start_rating_kva: float | None = None
    end_rating_kva: float | None = None
    breaker: Breaker | None = None

    def reversed(self) -> "Branch":
        """The same two-port, seen from its other end."""
        tap_sq = self.tap * self.tap
        return Branch(
            self.label,
            self.key,
            self.end,
            self.start,
            self.impedance * tap_sq,
            self.end_admittance / tap_sq,
            self.start_admittance / tap_sq,
            1.0 / self.tap,
            -self.shift_degrees,
            self.end_rating_kva,
            self.start_rating_kva,
            self.breaker,
        )


class Generator(NamedTuple):
    """A generator of set power; an inverter if `controllable`. `key` is its row in its source."""

    key: int
    bus: str
    p_kw: float
    q_kvar: float
    peak_kw: float
    rating_kva: float | None = None
    q_min_kvar: float | None = None
    q_max_kvar: float | None = None
    controllable: bool = True


class ExternalGrid(NamedTuple):
    """A connection to the grid above, which holds the voltage of its bus."""

    label: str
    bus: str
    v_set_pu: float


@dataclass
class Network:
    """`ties` join two buses without impedance. `source` starts every message."""

    source: str
    name: str
    nodes: dict[str, NetworkBus]
    branches: list[Branch]
    supplies: list[ExternalGrid]
    generators: list[Generator]
    ties: list[Branch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # The branches and ties that were opened to make it radial, as they were before.
    opened: list[Branch] = field(default_factory=list)
    units: str = TABLE_UNITS
    sites: tuple[str, ...] = ()  # buses that are to name their groups of tied buses
