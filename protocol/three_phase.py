"""One bus of an unbalanced feeder: its nodes, its own elements and the branch that feeds it.

Voltages are complex, from node to ground, in per unit of the bus's base. Currents are in kVA per
unit of voltage, so that V·conj(I) is in kW and kvar. With J the current that the branch delivers:

    V = A·V_parent − Z·J
    J = Y_shunt·V + Σ legs conj(S(|w|) / w) + Σ children (Y_parent·V + D·J_child)

A leg is one phase of a device, and w is the voltage across it. At the root, V_parent is the
source's own voltage, and Z its impedance.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from protocol.sums import total

GROUND = -1
# With more, a message to the parent would not fit into a frame.
MAX_NODES = 8

# Complex numbers row by row, each as its real and its imaginary part. Empty for all zeros.
Matrix = tuple[float, ...]
# The curtailed kW and the kvar of each control of a bus.
Shares = tuple[tuple[float, float], ...]


class Span(NamedTuple):
    """Two nodes of a bus, by position; either may be GROUND. Its voltage is start minus end."""

    start: int
    end: int


class Term(NamedTuple):
    """(p·P + jq·Q)·u^exponent, where a leg draws P + jQ at u = 1."""

    p: float
    q: float
    exponent: float


class Piece(NamedTuple):
    """A leg's power S(u), as a sum of terms, from the voltage `above` up to the next piece."""

    above: float
    terms: tuple[Term, ...]


class Device(NamedTuple):
    """A load, generator or inverter. Its legs share its power equally, and u is |w| / base_pu."""

    name: str
    legs: tuple[Span, ...]
    base_pu: float
    law: tuple[Piece, ...]
    # What a load draws, or an inverter injects, at u = 1.
    p_kw: float
    q_kvar: float


class PvSystem(NamedTuple):
    """An inverter, whose powers may be set. Those of `device` are as the source gave them."""

    device: Device
    available_kw: float
    rating_kva: float
    q_min_kvar: float
    q_max_kvar: float
    # Below the first of these real powers it gives no kvar. Below the second, its limits on kvar
    # fall in proportion. The limits above are those at `available_kw`.
    no_kvar_kw: float = 0.0
    full_kvar_kw: float = 0.0

    def kvar_share(self, p_kw: float) -> float:
        """The share of its limits on kvar that is left when it is curtailed to this power."""
        knee_kw = min(self.full_kvar_kw, self.available_kw)
        if p_kw < min(self.no_kvar_kw, self.available_kw):
            return 0.0
        return max(p_kw, 0.0) / knee_kw if p_kw < knee_kw and knee_kw else 1.0

    @property
    def headroom_kvar(self) -> float:
        return math.sqrt(max(self.rating_kva**2 - self.available_kw**2, 0.0))


class MonitoredVoltage(NamedTuple):
    """A voltage that the limits hold: `scale` times the magnitude across `span`."""

    span: Span
    scale: float


class Rating(NamedTuple):
    """The currents in the phases of a line or transformer: `currents`·(V_parent, J) of its own."""

    name: str
    amps: float
    currents: Matrix


class Phases(NamedTuple):
    # OpenDSS's numbers. A 0 is a transformer's terminal here that belongs to a child's bus.
    nodes: tuple[int, ...]
    a: Matrix
    z: Matrix
    d: Matrix
    y_parent: Matrix
    y_shunt: Matrix
    y_lossy: Matrix  # the part of `y_shunt` whose real power counts as loss
    source: Matrix  # V_parent at the root, and empty elsewhere
    loads: tuple[Device, ...] = ()
    fixed: tuple[Device, ...] = ()  # generators and storage, by what they draw
    inverters: tuple[PvSystem, ...] = ()
    gauges: tuple[MonitoredVoltage, ...] = ()  # under the name that files and plug-ins know
    ratings: tuple[Rating, ...] = ()

    @property
    def parent_node_count(self) -> int:
        return max(len(self.a), len(self.d)) // (2 * len(self.nodes))

    @property
    def r_pu_per_kw(self) -> float:
        """About the branch's resistance, as a balanced bus has it. The source's does not count."""
        count = len(self.nodes)
        return 0.0 if self.source else abs(total(self.z[:: 2 * count + 2])) / count**2

    @property
    def z_positive(self) -> complex:
        """About the branch's positive-sequence impedance: the mean self less the mean mutual."""
        count, z = len(self.nodes), list(map(complex, self.z[::2], self.z[1::2]))
        own = total(z[:: count + 1])
        return own / count - (total(z) - own) / (count * max(count - 1, 1))

    @property
    def network(self) -> list[float]:
        """All its matrices in one row, with their zeros."""
        parts = [getattr(self, name) or (0.0,) * size for name, size in self._sizes().items()]
        return [number for part in (*parts, *(x.currents for x in self.ratings)) for number in part]

    def with_network(self, network: Sequence[float]) -> "Phases":
        numbers = iter(network)
        parts: dict[str, Any] = {k: tuple(islice(numbers, n)) for k, n in self._sizes().items()}
        rated = (x._replace(currents=tuple(islice(numbers, len(x.currents)))) for x in self.ratings)
        return self._replace(
            **{k: x if any(x) else () for k, x in parts.items()}, ratings=tuple(rated)
        )

    def _sizes(self) -> dict[str, int]:
        n, m = len(self.nodes), self.parent_node_count
        counts = {"a": n * m, "z": n * n, "d": n * m, "y_parent": m * m}
        return {
            k: 2 * count for k, count in (counts | {"y_shunt": n * n, "y_lossy": n * n}).items()
        }

    def load_beside_kvar(self, inverter: PvSystem) -> float:
        """The reactive load on its own phases, shared by rating with the other inverters there."""

        def share(device: Device, node: int) -> float:
            return sum(leg.start == node for leg in device.legs) / len(device.legs)

        return total(
            total(share(load, node) * load.q_kvar for load in self.loads)
            * (share(inverter.device, node) * inverter.rating_kva)
            / total(share(each.device, node) * each.rating_kva for each in self.inverters)
            for node in sorted({leg.start for leg in inverter.device.legs})
        )

    def problems(self) -> Iterator[str]:
        """What an edited file could have broken."""
        if not 0 < len(self.nodes) <= MAX_NODES or not 0 < self.parent_node_count <= MAX_NODES:
            yield f"phases: a bus and its parent have 1 to {MAX_NODES} nodes"
            return
        n, m = len(self.nodes), self.parent_node_count
        sizes = {"a": n * m, "d": n * m, "y_parent": m * m, "source": m}
        for name in ("a", "z", "d", "y_parent", "y_shunt", "y_lossy", "source"):
            if len(getattr(self, name)) not in (0, 2 * sizes.get(name, n * n)):
                yield f"phases.{name} does not fit the number of nodes"
        if any(len(rating.currents) % (2 * (m + n)) for rating in self.ratings):
            yield "phases.ratings do not fit the number of nodes"
        devices = (*self.loads, *self.fixed, *(each.device for each in self.inverters))
        spans = [*(leg for x in devices for leg in x.legs), *(x.span for x in self.gauges)]
        if not all(GROUND <= end < n for span in spans for end in span):
            yield "phases: a leg or gauge ends at a node that the bus does not have"
        if not all(x.legs and x.base_pu > 0.0 and x.law and not x.law[0].above for x in devices):
            yield "phases: a device needs legs, a base_pu above 0, and a law from 0"
        if not all(each.rating_kva > 0.0 for each in self.inverters):
            yield "phases: an inverter needs a rating_kva above 0"
