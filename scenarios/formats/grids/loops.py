"""Making a weakly meshed network radial, by opening one loop after another.

Each time, the meshed power flow is solved, and of the switches that lie on a loop the one with the
least current is opened. When the loops that are left have no switch, a branch is taken out.
"""

import cmath
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from protocol.sums import total
from scenarios.errors import InputError, counted, some_of
from scenarios.formats.grids.network import BASE_KVA, Branch, Network
from scenarios.formats.grids.topology import Topology, trace_mesh

MAX_LOOPS = 100
# The currents are only ranked, so a few steps of the fixed point are enough.
FLOW_STEPS = 8
# A tie's impedance in the meshed flow, as a share of the median branch's.
TIE_SHARE = 1e-5


def open_loops(network: Network) -> Network:
    """A radial copy, with a note on where it was opened. Paths between substations count too."""
    topology = trace_mesh(network)
    if len(topology.loops) > MAX_LOOPS:
        raise InputError(
            f"{network.source}: has {len(topology.loops):,} loops, and --open-loops opens at most "
            f"{MAX_LOOPS}: this grid is meshed"
        )
    loop_count = len(topology.loops)
    while topology.loops:
        network, topology = _open_one(network, topology)
    if not loop_count:
        return network
    where = some_of(map(_place, network.opened), 2 * MAX_LOOPS)
    note = f"Opened {counted(loop_count, 'loop')} where the least current flows: {where}."
    return replace(network, notes=[*network.notes, note])


def _place(branch: Branch) -> str:
    if branch.breaker is None or branch.key[0] == "switch":
        return branch.label
    return f"switch {branch.breaker.key} on {branch.label}"


def _open_one(network: Network, topology: Topology) -> tuple[Network, Topology]:
    currents = _currents(network, topology)

    def rank(span: Sequence[Branch]) -> tuple[bool, float]:
        return not all(branch.breaker for branch in span), total(currents[b.key] for b in span)

    # A span of branches always opens its loop; a tie only if the loop runs through it.
    for span in sorted(_candidates(network, topology), key=rank):
        opened = _with_open(network, span)
        after = trace_mesh(opened)
        still_fed = all(after.is_fed(end) for end in (span[0].start, span[0].end) if end)
        if still_fed and len(after.loops) < len(topology.loops):
            return opened, after
    raise AssertionError("a loop always has a span")


def _candidates(network: Network, topology: Topology) -> Iterator[Sequence[Branch]]:
    spans = {span[0].key: span for loop in topology.loops for span in topology.spans_of(loop)}
    yield from spans.values()
    ends = (end for span in spans.values() for end in (span[0].start, span[0].end))
    sites = {topology.site_of[end] for end in ends if end}
    yield from ([tie] for tie in network.ties if topology.site_of[tie.start or ""] in sites)


def _with_open(network: Network, span: Sequence[Branch]) -> Network:
    keys = {branch.key for branch in span}
    branches = []
    for branch in network.branches:
        if branch.key not in keys:
            branches.append(branch)
        elif branch.breaker and (bus := branch.breaker.bus):
            start, end = (None if end == bus else end for end in (branch.start, branch.end))
            branches.append(branch._replace(start=start, end=end))
    ties = [tie for tie in network.ties if tie.key not in keys]
    return replace(network, branches=branches, ties=ties, opened=[*network.opened, *span])


def _currents(network: Network, topology: Topology) -> Mapping[tuple[str, int], float]:
    """The series current of each closed branch and tie in the meshed power flow, in per unit."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    fed = (name for name in network.nodes if topology.is_fed(name))
    places = {name: place for place, name in enumerate(fed)}
    closed = [b for b in (*network.branches, *network.ties) if {b.start, b.end} <= places.keys()]
    starts, ends = np.array([(places[b.start or ""], places[b.end or ""]) for b in closed]).T
    tie_impedance = TIE_SHARE * np.median([abs(b.impedance) for b in closed if b.impedance] or [1])
    series = np.array([1.0 / (b.impedance or tie_impedance) for b in closed], dtype=complex)
    taps = np.array([cmath.rect(b.tap, math.radians(b.shift_degrees)) for b in closed])

    # `drops` turns the buses' voltages into those across the series impedances.
    rows = np.tile(np.arange(len(closed)), 2)
    entries = np.concatenate([1.0 / taps, -np.ones(len(closed))])
    shape = len(closed), len(places)
    drops = sparse.csr_array((entries, (rows, np.concatenate([starts, ends]))), shape=shape)
    nodes = [network.nodes[name] for name in places]
    to_earth = np.array([(n.shunt_kva + n.z_load_kva).conjugate() / BASE_KVA for n in nodes])
    np.add.at(to_earth, starts, [b.start_admittance / b.tap**2 for b in closed])
    np.add.at(to_earth, ends, [b.end_admittance for b in closed])
    admittance = sparse.csr_array(
        drops.conj().T @ sparse.diags(series) @ drops + sparse.diags(to_earth)
    )
    drawn = np.array([node.load_kva for node in nodes], dtype=complex) / BASE_KVA
    for generator in (each for each in network.generators if each.bus in places):
        drawn[places[generator.bus]] -= complex(generator.p_kw, generator.q_kvar) / BASE_KVA

    v = np.zeros(len(places), dtype=complex)
    for supply in network.supplies:
        v[places[supply.bus]] = supply.v_set_pu
    free = np.flatnonzero(v == 0.0)
    if len(free):
        try:
            solve = splu(sparse.csc_array(admittance[free][:, free])).solve
        except RuntimeError:
            raise InputError(f"{network.source}: the impedances of a loop cancel") from None
        v[free] = v_idle = solve(-(admittance @ v)[free])
        for _ in range(FLOW_STEPS):
            v[free] = v_idle - solve((drawn[free] / v[free]).conj())
            if not abs(v).min() > 0.5:
                break  # it collapses, and the feeder's own power flow will say so
    return dict(zip((b.key for b in closed), abs(series * (drops @ v)).tolist(), strict=True))
