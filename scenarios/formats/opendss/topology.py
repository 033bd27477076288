"""The tree that a circuit's lines and transformers form, and which of its nodes have a ground."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from scenarios.errors import InputError, some_of
from scenarios.formats.opendss.records import Element, Passive

# A bus's name and a node's number.
Node = tuple[str, int]
EARTH: Node = ("", 0)
PHASE_NODES = (1, 2, 3)


class Wire(NamedTuple):
    """A phase's path from a node to one of another bus, with its ends in sorted order."""

    start: Node
    end: Node

    @property
    def buses(self) -> frozenset[str]:
        return frozenset((self.start[0], self.end[0]))


@dataclass
class Joint:
    """A bus, with the elements that feed it side by side and those that are its own."""

    name: str
    parent: str | None
    feeding: list[Passive] = field(default_factory=list)
    shunts: list[Passive] = field(default_factory=list)
    # Further buses that `feeding` reaches, such as by a third winding or on the other phases of a
    # regulator. They become this one's children, on wires without impedance.
    siblings: list[str] = field(default_factory=list)


def conductors(element: Element) -> Iterator[tuple[int, Node]]:
    """Those that are closed and not grounded, each with its row in the element's admittance."""
    row = 0
    for bus, numbers, closed in zip(element.buses, element.nodes, element.closed, strict=True):
        for number, is_closed in zip(numbers, closed, strict=True):
            if number and is_closed:
                yield row, (bus, number)
            row += 1


def phase_wires(element: Passive) -> dict[Wire, int]:
    """The closed paths that an element gives the phases, each with its conductor's number."""
    terminals = [
        [(bus, n) if n in PHASE_NODES and shut else None for n, shut in zip(*ends, strict=True)]
        for bus, *ends in zip(element.buses, element.nodes, element.closed, strict=True)
    ]
    if element.delta and element.phases == 1:
        # The far half of a centre-tapped winding has the ground first.
        starts = (nodes[0] == 0 for nodes in element.nodes)
        terminals = [ends[start:] for ends, start in zip(terminals, starts, strict=True)]
    wires: dict[Wire, int] = {}
    for index in range(element.phases):
        ends = [end for terminal in terminals if (end := terminal[index])]
        apart = (Wire(*sorted((ends[0], end))) for end in ends[1:] if end[0] != ends[0][0])
        wires |= dict.fromkeys(apart, index + 1)
    return wires


def phase_loops(source: Passive, passives: Sequence[Passive]) -> list[list[Wire]]:
    """The wires around each independent loop of a phase, beginning with the one that closes it.

    Elements side by side make no loop, and nor do phases that part ways and meet again.
    """
    depths = _depths(source, _buses_of(passives))
    branches: dict[frozenset[str], dict[Wire, None]] = defaultdict(dict)
    for wire in (wire for each in passives for wire in phase_wires(each)):
        if wire.buses <= depths.keys():
            branches[wire.buses][wire] = None
    joined, closing = DisjointSet(), []
    forest: dict[Node, list[Node]] = defaultdict(list)
    for buses in sorted(branches, key=lambda buses: sum(depths[bus] for bus in buses)):
        for end in (end for wire in branches[buses] for end in wire):
            joined.add(end)
        closing += [wire for wire in branches[buses] if joined.connected(*wire)]
        for one, other in branches[buses]:
            if joined.merge(one, other):
                forest[one].append(other)
                forest[other].append(one)
    ways_up = _ways_up(forest) if closing else {}
    return [[wire, *_path(ways_up, *wire)] for wire in closing]


def grow_tree(source: Passive, passives: Sequence[Passive], path: str) -> dict[str, Joint]:
    """Every bus that the source reaches, each after its parent."""
    if loops := phase_loops(source, passives):
        raise _refusal(loops[0], passives, path)
    buses_of = _buses_of(passives)
    depths = _depths(source, buses_of)
    reached = [each for each in passives if not depths.keys().isdisjoint(buses_of[each.name])]
    groups = _groups(depths, [buses_of[each.name] for each in reached])
    joints = {}
    for bus, group in groups.items():
        if bus == group[0]:
            joints[bus] = Joint(bus, None, siblings=group[1:])
            joints |= {sibling: Joint(sibling, bus) for sibling in group[1:]}
    joints[source.buses[0]].feeding.append(source)
    for element in reached:
        buses = buses_of[element.name]
        if len(buses) == 1:
            joints[buses[0]].shunts.append(element)
            continue
        joint = joints[groups[max(buses, key=depths.__getitem__)][0]]
        joint.feeding.append(element)
        for above in (bus for bus in buses if depths[bus] < depths[joint.name]):
            joint.parent = above if joint.parent in (None, above) else groups[above][0]
    return joints


def grounded_nodes(source: Passive, passives: Sequence[Passive]) -> set[Node]:
    """Those that conductors and windings join to the ground. Loads and capacitors are no ground."""
    wired = {node for each in passives if not each.delta for _, node in conductors(each)}
    joined = DisjointSet([EARTH])
    for element in (source, *passives):
        for group in () if element.name.startswith("Capacitor.") else _joined_by(element, wired):
            nodes = [node for node in group if node]
            for node in nodes:
                joined.add(node)
                joined.merge(nodes[0], node)
    return set(joined.subset(EARTH))


def _joined_by(element: Passive, wired: set[Node]) -> Sequence[Sequence[Node | None]]:
    """The two ends of each of a line's conductors, or all the ends of each winding."""
    terminals = [
        [((bus, n) if n else EARTH) if shut else None for n, shut in zip(*ends, strict=True)]
        for bus, *ends in zip(element.buses, element.nodes, element.closed, strict=True)
    ]
    if not element.delta:
        return list(zip(*terminals, strict=True))
    floating = any(nodes[-1] != EARTH and nodes[-1] not in wired for nodes in terminals)
    # No current to ground passes between wyes if the neutral of one of them floats.
    blocked = element.phases == 3 and floating and not any(element.delta)
    # A delta of three phases has a fourth conductor, which leads nowhere.
    return [
        nodes[: max(element.phases, 2)] if delta or blocked else nodes
        for nodes, delta in zip(terminals, element.delta, strict=True)
    ]


def _buses_of(passives: Sequence[Passive]) -> dict[str, list[str]]:
    """The buses that each element's closed conductors touch."""
    return {x.name: list(dict.fromkeys(bus for _, (bus, _) in conductors(x))) for x in passives}


def _depths(source: Passive, buses_of: Mapping[str, list[str]]) -> dict[str, int]:
    """The fewest elements between the source and each bus that it reaches, nearest first."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    for buses in buses_of.values():
        for bus in buses:
            neighbours[bus] += buses
    order, depths = [source.buses[0]], {source.buses[0]: 0}
    for bus in order:
        for other in neighbours[bus]:
            if other not in depths:
                depths[other] = depths[bus] + 1
                order.append(other)
    return depths


def _groups(depths: Mapping[str, int], links: Sequence[list[str]]) -> dict[str, list[str]]:
    """For each bus, those of its depth that share a transformer with it or meet it further down.

    With each such group taken as one bus, any circuit is a tree.
    """
    levels: dict[int, list[str]] = defaultdict(list)
    for bus, depth in depths.items():
        levels[depth].append(bus)
    touching: dict[int, list[list[str]]] = defaultdict(list)
    for buses in links:
        for depth in {depths[bus] for bus in buses}:
            touching[depth].append([bus for bus in buses if depths[bus] >= depth])
    joined, groups = DisjointSet(depths), {}
    for depth in sorted(levels, reverse=True):
        for buses in touching[depth]:
            for bus in buses[1:]:
                joined.merge(buses[0], bus)
        members: dict[str, list[str]] = defaultdict(list)
        for bus in levels[depth]:
            groups[bus] = members[joined[bus]]
            groups[bus].append(bus)
    return {bus: groups[bus] for bus in depths}


def _ways_up(forest: Mapping[Node, list[Node]]) -> dict[Node, Node | None]:
    """Each node's parent in the forest, for some choice of roots."""
    parents: dict[Node, Node | None] = {}
    for root in forest:
        order = [] if root in parents else [root]
        parents.setdefault(root, None)
        for node in order:
            below = [other for other in forest[node] if other not in parents]
            parents |= dict.fromkeys(below, node)
            order += below
    return parents


def _path(parents: Mapping[Node, Node | None], start: Node, end: Node) -> list[Wire]:
    left, right = [start], [end]
    for way in left, right:
        while parent := parents[way[-1]]:
            way.append(parent)
    while len(left) > 1 and len(right) > 1 and left[-2] == right[-2]:
        del left[-1], right[-1]
    return [Wire(*sorted(pair)) for pair in pairwise([*left, *right[-2::-1]])]


def _refusal(loop: list[Wire], passives: Sequence[Passive], path: str) -> InputError:
    element = next(each for each in passives if loop[0] in phase_wires(each))
    buses = dict.fromkeys([loop[0].start[0], *(bus for wire in loop[1:] for bus, _ in wire)])
    return InputError(
        f"{path}: {element.name} closes a loop through the buses {some_of(buses, 12)}; varmesh "
        "needs a radial feeder, so open one of the loop's elements or let --open-loops choose"
    )
