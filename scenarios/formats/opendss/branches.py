"""From the admittances of the elements at a bus to the matrices of `protocol.three_phase`."""

from collections.abc import Mapping

import numpy as np

from protocol.three_phase import Phases, Rating
from scenarios.formats.opendss.records import Circuit, Passive, phasors
from scenarios.formats.opendss.topology import Joint, Node, conductors
from scenarios.three_phase.grid import packed
from scenarios.tree import Phasors

# A branch does not feed a neutral that starts at its bus, nor the common voltage of a delta. So
# that it has an impedance all the same, it borrows a reactor there, which the bus's shunt cancels.
WEAK_SHARE = 1e-5
BORROWED_KVA = 1e3
# The rest keeps a node that nothing feeds at zero.
CANCELLED_SHARE = 1.0 - 1e-12


def network_of(
    joint: Joint,
    own: list[Node],
    above: list[Node],
    circuit: Circuit,
    volts: Mapping[Node, complex],
) -> Phases:
    """The bus without its devices and limits. `above` are its parent's nodes."""
    bases = circuit.base_kv
    n, m = len(own), len(above)
    source: Phasors = np.zeros(0, complex)
    ratings: tuple[Rating, ...] = ()
    if not joint.feeding:
        # The parent holds the transformer's terminals, and a wire without impedance leads here.
        a = np.array([[float(node == other) for other in above] for node in own], dtype=complex)
        borrowed = np.diag(-1j * BORROWED_KVA * (1.0 - a.sum(axis=1)))
        z, d, y_parent = np.linalg.pinv(borrowed), a.T, np.zeros((m, m), complex)
    else:
        y = sum(_admittance(each, [*above, *own], bases) for each in joint.feeding)
        assert isinstance(y, np.ndarray)
        if joint.parent is None:
            # The source's own voltage stands in for a parent.
            source = _source_voltage(circuit, own, volts, y)
            y, m = np.block([[y, -y], [-y, y]]), n
        borrowed = _borrowed(y[m:, m:])
        z = np.linalg.inv(y[m:, m:] + borrowed)
        a, d = -z @ y[m:, :m], -y[:m, m:] @ z
        y_parent = y[:m, :m] + y[:m, m:] @ a
        if joint.parent is not None:
            voltages = np.block([[np.eye(m), np.zeros((m, n))], [a, -z]])
            rated = (each for each in joint.feeding if each.amps > 0.0)
            ratings = tuple(_rating(each, [*above, *own], voltages, bases) for each in rated)
    y_shunt, y_lossy = -CANCELLED_SHARE * borrowed, np.zeros((n, n), complex)
    for element in joint.shunts:
        y = _admittance(element, own, bases)
        y_shunt, y_lossy = y_shunt + y, y_lossy + element.lossy * y
    numbers = tuple(number if bus == joint.name else 0 for bus, number in own)
    a_, z_, d_, parent, shunt, lossy = map(packed, (a, z, d, y_parent, y_shunt, y_lossy))
    return Phases(numbers, a_, z_, d_, parent, shunt, lossy, packed(source), ratings=ratings)


def _in_kva(
    element: Passive, nodes: list[Node], bases: Mapping[str, float]
) -> tuple[Phasors, Phasors]:
    """The amperes into each conductor per pu at each of `nodes`, and the kV of each at those."""
    size = sum(map(len, element.nodes))
    kv = np.zeros((size, len(nodes)), complex)
    for row, node in conductors(element):
        kv[row, nodes.index(node)] = bases[node[0]]
    return 1000.0 * phasors(element.siemens).reshape(size, size).T @ kv, kv


def _admittance(element: Passive, nodes: list[Node], bases: Mapping[str, float]) -> Phasors:
    amps, kv = _in_kva(element, nodes, bases)
    return kv.T @ amps


def _rating(
    element: Passive, nodes: list[Node], voltages: Phasors, bases: Mapping[str, float]
) -> Rating:
    """OpenDSS rates the phases of the first terminal."""
    amps = _in_kva(element, nodes, bases)[0][: element.phases]
    return Rating(element.name, element.amps, packed(amps @ voltages / element.amps))


def _borrowed(y: Phasors) -> Phasors:
    _, strengths, directions = np.linalg.svd(y)
    weak = directions[strengths <= WEAK_SHARE * strengths[0]]
    borrowed: Phasors = -1j * BORROWED_KVA * weak.conj().T @ weak
    return borrowed


def _source_voltage(
    circuit: Circuit, own: list[Node], volts: Mapping[Node, complex], y: Phasors
) -> Phasors:
    """The voltage behind the source's impedance, from the solved voltage and current before it."""
    assert circuit.source is not None
    kv, drawn = circuit.base_kv[own[0][0]], phasors(circuit.source_amps)
    v, current = np.zeros(len(own), complex), np.zeros(len(own), complex)
    for row, node in conductors(circuit.source):
        v[own.index(node)], current[own.index(node)] = volts[node] / (1000.0 * kv), drawn[row] * kv
    behind: Phasors = v - np.linalg.pinv(y) @ current
    return behind
