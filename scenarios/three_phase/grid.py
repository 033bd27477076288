"""The equations of `protocol.three_phase` for a whole feeder, as sparse matrices.

The state is x = (V, J, the source's voltage), each over all nodes in the order of the buses.
"""

import copy
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from protocol.local import NO_PARENT
from protocol.three_phase import GROUND, Device, Matrix, Phases, Piece, Span
from scenarios.tree import Phasors, Vector

# A dead leg counts as having this voltage, at which every law is an impedance.
LEAST_U = 1e-9


def packed(values: Phasors) -> Matrix:
    flat = np.ascontiguousarray(values, dtype=complex).view(float)
    return tuple(flat.ravel().tolist()) if flat.any() else ()


class _Entries:
    """A sparse complex matrix, collected block by block."""

    def __init__(self) -> None:
        self._rows: list[int] = []
        self._columns: list[int] = []
        self._values: list[float] = []

    def put(self, rows: Sequence[int], columns: Sequence[int], block: Matrix) -> None:
        if block:
            self._rows += [row for row in rows for _ in columns]
            self._columns += [*columns] * len(rows)
            self._values += block

    def put_span(self, row: int, nodes: Sequence[int], span: Span, scale: float) -> None:
        for end, sign in (span.start, scale), (span.end, -scale):
            if end != GROUND:
                self.put([row], [nodes[end]], (sign, 0.0))

    def matrix(self, rows: int, columns: int) -> Any:
        values = np.array(self._values).view(complex)
        matrix = sparse.csr_array((values, (self._rows, self._columns)), shape=(rows, columns))
        matrix.eliminate_zeros()
        return matrix


class NodeGrid:
    """`linear`·x + `legs`ᵀ·(the legs' currents) = 0 in the rows of J, and without them in V's."""

    def __init__(self, buses: Sequence[Phases], parent_ids: Sequence[int]) -> None:
        self.starts = [0, *accumulate(len(bus.nodes) for bus in buses)]
        self.node_count = count = self.starts[-1]
        self.source: Phasors = np.array(buses[parent_ids.index(NO_PARENT)].source).view(complex)
        size = 2 * count + len(self.source)
        a, z, d, y_parent, y_shunt, y_lossy, legs, gauges, ratings = (_Entries() for _ in range(9))
        devices: list[tuple[Device, int]] = []
        self.monitored_bus_ids: list[int] = []
        # For each row of `ratings`: the bus, and the rating's position among its own.
        self.rated: list[tuple[int, int]] = []
        # Each branch's currents at its parent's nodes are rows of `entering`, up to its end.
        entering, inverter_count = _Entries(), 0
        self.entry_nodes: list[int] = []
        self.entry_ends: list[int] = []
        for bus_id, (bus, parent_id) in enumerate(zip(buses, parent_ids, strict=True)):
            own = self.nodes_of(bus_id)
            currents = [count + node for node in own]
            above = range(2 * count, size) if parent_id == NO_PARENT else self.nodes_of(parent_id)
            a.put(own, above, bus.a)
            z.put(own, currents, bus.z)
            y_shunt.put(own, own, bus.y_shunt)
            y_lossy.put(own, own, bus.y_lossy)
            if parent_id != NO_PARENT:
                d.put(above, currents, bus.d)
                y_parent.put(above, above, bus.y_parent)
                rows = range(len(self.entry_nodes), len(self.entry_nodes) + len(above))
                entering.put(rows, currents, bus.d)
                entering.put(rows, above, bus.y_parent)
                self.entry_nodes += above
            self.entry_ends.append(len(self.entry_nodes))
            members = [(device, -1) for device in (*bus.loads, *bus.fixed)]
            members += [(each.device, inverter_count + i) for i, each in enumerate(bus.inverters)]
            inverter_count += len(bus.inverters)
            for member in members:
                for span in member[0].legs:
                    legs.put_span(len(devices), own, span, 1.0)
                    devices.append(member)
            for gauge in bus.gauges:
                gauges.put_span(len(self.monitored_bus_ids), own, gauge.span, gauge.scale)
                self.monitored_bus_ids.append(bus_id)
            for position, rating in enumerate(bus.ratings):
                columns, first = [*above, *currents], len(self.rated)
                self.rated += [(bus_id, position)] * (len(rating.currents) // (2 * len(columns)))
                ratings.put(range(first, len(self.rated)), columns, rating.currents)

        v, j = sparse.eye_array(count, size), sparse.eye_array(count, size, k=count)
        sent = d.matrix(count, size) + y_parent.matrix(count, size)
        self.linear = sparse.vstack(
            [
                v - a.matrix(count, size) + z.matrix(count, size),
                sent + y_shunt.matrix(count, size) - j,
            ],
            format="csr",
        )
        # What enters the branches and leaves them, as Re xᴴ·lossy·x. The source's is left out.
        fed = np.ones(count)
        fed[self.nodes_of(parent_ids.index(NO_PARENT))] = 0.0
        arriving = (a.matrix(count, size) - z.matrix(count, size)).conj().T @ sparse.diags_array(
            fed
        )
        self.lossy = (v.T @ (sent + y_lossy.matrix(count, size)) - arriving @ j).tocsr()
        self.bought = (v.T @ sparse.diags_array(1.0 - fed) @ j).tocsr()  # likewise, what it gives
        self.entering = entering.matrix(len(self.entry_nodes), size)
        self.legs = legs.matrix(len(devices), count).real
        self.monitored = gauges.matrix(len(self.monitored_bus_ids), count).real
        self.ratings = ratings.matrix(len(self.rated), size)

        self.base_pu = np.array([device.base_pu for device, _ in devices])
        self.fixed_kva = _fixed_kva(buses)
        self.leg_counts = np.array([len(device.legs) for device, _ in devices], int)
        self._first_legs = [
            i for i, each in enumerate(devices) if not i or each is not devices[i - 1]
        ]
        self.device_leg_counts = self.leg_counts[self._first_legs]
        self._root_id = parent_ids.index(NO_PARENT)
        self._by_currents: dict[None, Any] = {}  # factors, which the copies share
        shares = _Entries()
        laws: dict[tuple[Piece, ...], list[int]] = {}
        for row, (device, index) in enumerate(devices):
            laws.setdefault(device.law, []).append(row)
            if index >= 0:
                shares.put([row], [index], (1.0 / len(device.legs), 0.0))
        self.inverter_shares = shares.matrix(len(devices), inverter_count).real
        self.laws = {law: np.array(rows) for law, rows in laws.items()}

    def with_powers(self, buses: Sequence[Phases]) -> "NodeGrid":
        """The same network with other powers of its devices, and another voltage of its source."""
        grid = copy.copy(self)
        grid.source = np.array(buses[self._root_id].source).view(complex)
        grid.fixed_kva = _fixed_kva(buses)
        return grid

    def state_at(self, v_pu: Phasors, nominal_kva: Phasors) -> Phasors:
        """The state whose currents are what the devices and shunts draw at these voltages."""
        count, w = self.node_count, self.legs @ v_pu
        if not self._by_currents:
            self._by_currents[None] = splu(self.linear[count:, count : 2 * count].tocsc())
        state: Phasors = np.concatenate([v_pu, np.zeros(count), self.source])
        legs = self.admittances(abs(w) / self.base_pu, nominal_kva)[0] * w
        drawn = (self.linear @ state)[count:] + self.legs.T @ legs
        state[count : 2 * count] = self._by_currents[None].solve(-drawn)
        return state

    def drawn_shares(self, v_pu: Phasors) -> Phasors:
        """For each device, the share of its P that it draws, plus j times the share of its Q."""
        w = abs(self.legs @ v_pu)
        y = self.admittances(w / self.base_pu, (1.0 + 1.0j) / self.leg_counts)[0]
        shares: Phasors = np.add.reduceat(y.conj() * w**2, self._first_legs) if len(w) else y
        return shares

    def nodes_of(self, bus_id: int) -> range:
        return range(self.starts[bus_id], self.starts[bus_id + 1])

    def admittances(self, u: Vector, nominal_kva: Phasors) -> tuple[Phasors, Phasors]:
        """Each leg's y, by which its current is y·w, and u·dy/du."""
        y, slope = np.zeros(len(u), complex), np.zeros(len(u), complex)
        for law, rows in self.laws.items():
            pieces = np.searchsorted([piece.above for piece in law[1:]], u[rows])
            for index in set(pieces.tolist()):  # most often a single one
                at = rows[pieces == index]
                for p, q, exponent in law[index].terms:
                    power = p * nominal_kva[at].real - 1j * q * nominal_kva[at].imag
                    term = power * np.maximum(u[at], LEAST_U) ** (exponent - 2.0)
                    y[at] += term
                    slope[at] += (exponent - 2.0) * term
        return y / self.base_pu**2, slope / self.base_pu**2


def _fixed_kva(buses: Sequence[Phases]) -> Phasors:
    """What each leg draws at its rated voltage. An inverter's is left to its setpoints."""
    kva: list[complex] = []
    for bus in buses:
        for each in (*bus.loads, *bus.fixed):
            kva += [complex(each.p_kw, each.q_kvar) / len(each.legs)] * len(each.legs)
        kva += [0j for each in bus.inverters for _ in each.device.legs]
    return np.array(kva, dtype=complex)


def in_parts(matrix: Any) -> Any:
    """A complex matrix as a real one, which acts on the real parts and then the imaginary."""
    return sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]).tocsc()
