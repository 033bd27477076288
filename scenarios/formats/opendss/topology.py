"""The tree that a circuit's lines and transformers form, and which of its nodes have a ground."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from scipy.cluster.hierarchy import DisjointSet

from scenarios.errors import InputError, some_of
from scenarios.formats.opendss.records import Element, Passive

# A bus's name and a node's number.
Node = tuple[str, int]
EARTH: Node = ("", 0)


@dataclass
class Joint:
    """A bus, with the elements that feed it side by side and those that are its own."""

    name: str
    parent: str | None
    feeding: list[Passive] = field(default_factory=list)
    shunts: list[Passive] = field(default_factory=list)
    # Further buses that `feeding` reaches, by a third winding. They become this one's children.
    siblings: list[str] = field(default_factory=list)


def conductors(element: Element) -> Iterator[tuple[int, Node]]:
    """Those that are closed and not grounded, each with its row in the element's admittance."""
    row = 0
    for bus, numbers, closed in zip(element.buses, element.nodes, element.closed, strict=True):
        for number, is_closed in zip(numbers, closed, strict=True):
            if number and is_closed:
                yield row, (bus, number)
            row += 1


def grow_tree(source: Passive, passives: Sequence[Passive], path: str) -> dict[str, Joint]:
    """Every bus that the source reaches, each after its parent."""
    buses_of = {x.name: list(dict.fromkeys(bus for _, (bus, _) in conductors(x))) for x in passives}
    waiting: dict[str, list[Passive]] = defaultdict(list)
    for element in passives:
        for bus in buses_of[element.name]:
            waiting[bus].append(element)
    order = [Joint(source.buses[0], None, [source])]
    joints = {order[0].name: order[0]}
    for joint in order:
        reached = DisjointSet()
        leaving = []
        for element in waiting[joint.name]:
            if (buses := buses_of.pop(element.name, None)) is None:
                continue
            others = [bus for bus in buses if bus != joint.name]
            if not others:
                joint.shunts.append(element)
                continue
            leaving.append((element, others[0]))
            for bus in others:
                if bus in joints:
                    raise _loop(element, joint.name, bus, joints, path)
                reached.add(bus)
                reached.merge(others[0], bus)
        for element, bus in leaving:
            group = [each for each in reached if reached.connected(each, bus)]
            if group[0] not in joints:
                new = [Joint(group[0], joint.name, siblings=group[1:])]
                new += [Joint(sibling, group[0]) for sibling in group[1:]]
                order += new
                joints.update((each.name, each) for each in new)
            joints[group[0]].feeding.append(element)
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


def _loop(
    element: Passive, one: str, other: str, joints: dict[str, Joint], path: str
) -> InputError:
    def way_up(bus: str | None) -> list[str]:
        way = []
        while bus is not None:
            way.append(bus)
            bus = joints[bus].parent
        return way

    left, right = way_up(one), way_up(other)
    while len(left) > 1 and len(right) > 1 and left[-2] == right[-2]:
        del left[-1], right[-1]
    buses = some_of([*left, *right[-2::-1]], 12)
    return InputError(
        f"{path}: {element.name} closes a loop through the buses {buses}; varmesh needs a radial "
        "feeder, so open or disable one of the loop's elements"
    )
