"""Which buses of a network are one point, and which branches feed which."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from scenarios.errors import InputError, some_of
from scenarios.formats.grids.network import Branch, Network


@dataclass(frozen=True)
class Topology:
    """A site is a group of buses joined by ties, and goes by the name of one of them."""

    site_of: Mapping[str, str]
    # The supplied sites, each with its parent; None for a substation.
    parent_of: Mapping[str, str | None]
    # The parallel branches that feed a site, each starting at the parent.
    feeds: Mapping[str, list[Branch]]
    # The branches that lead from a site to an open end, or back to the site.
    stubs: Mapping[str, list[Branch]]
    v_set_pu: Mapping[str, float]
    # The parallel branches that close each loop, or each path between two substations.
    loops: Sequence[list[Branch]]

    def is_fed(self, bus: str) -> bool:
        return self.site_of[bus] in self.parent_of

    def paths_up(self, loop: list[Branch]) -> list[list[str]]:
        """The sites from each end of a loop's closing branches to its substation."""
        paths = [[self.site_of[end or ""]] for end in (loop[0].start, loop[0].end)]
        for path in paths:
            while (parent := self.parent_of[path[-1]]) is not None:
                path.append(parent)
        return paths

    def spans_of(self, loop: list[Branch]) -> list[list[Branch]]:
        """Each group of parallel branches on the way round a loop."""
        paths = self.paths_up(loop)
        shared = set(paths[0]) & set(paths[1])
        one, other = ([self.feeds[site] for site in p[:-1] if site not in shared] for p in paths)
        return [*reversed(one), loop, *other]


def trace_topology(network: Network) -> Topology:
    """Follow the supply outwards from each substation. Refuses a network that is not radial."""
    topology = trace_mesh(network)
    # Tracing a loop takes as long as the feeder is deep, so a mesh gets only a few traced.
    problems = [_describe_loop(topology, loop) for loop in topology.loops[:10]]
    if len(topology.loops) > 10:
        problems.append(f"{len(topology.loops) - 10:,} more loops: this grid is meshed")
    if problems:
        raise InputError.listing(network.source, problems)
    return topology


def trace_mesh(network: Network) -> Topology:
    """A tree from each substation, and the branches that are left over."""
    if not network.supplies:
        raise InputError(f"{network.source}: no external grid or reference bus is in service")
    site_of = _sites(network)
    links: dict[str, dict[str, list[Branch]]] = defaultdict(lambda: defaultdict(list))
    stubs: dict[str, list[Branch]] = defaultdict(list)
    for branch in network.branches:
        start, end = site_of.get(branch.start or ""), site_of.get(branch.end or "")
        if start and end and start != end:
            links[start][end].append(branch)
            links[end][start].append(branch.reversed())
        elif start:
            stubs[start].append(branch)
        elif end:
            stubs[end].append(branch.reversed())

    problems = []
    v_set_pu: dict[str, float] = {}
    for supply in network.supplies:
        if v_set_pu.setdefault(site_of[supply.bus], supply.v_set_pu) != supply.v_set_pu:
            problems.append(f"{supply.label} and another hold bus {supply.bus} at two voltages")
    if problems:
        raise InputError.listing(network.source, problems)

    parent_of: dict[str, str | None] = dict.fromkeys(v_set_pu)
    feeds: dict[str, list[Branch]] = {}
    closers: dict[frozenset[str], list[Branch]] = {}
    reached = list(v_set_pu)
    for site in reached:
        for neighbour, branches in links[site].items():
            if neighbour not in parent_of:
                parent_of[neighbour], feeds[neighbour] = site, branches
                reached.append(neighbour)
            elif neighbour != parent_of[site]:
                closers.setdefault(frozenset((site, neighbour)), branches)
    return Topology(site_of, parent_of, feeds, dict(stubs), v_set_pu, list(closers.values()))


def _sites(network: Network) -> dict[str, str]:
    """Each bus's site, named by a bus with a supply if there is one, else with a generator."""
    tied: dict[str, list[str]] = defaultdict(list)
    for one, other in ((tie.start or "", tie.end or "") for tie in network.ties):
        tied[one].append(other)
        tied[other].append(one)
    site_of: dict[str, str] = {}
    leaders = [s.bus for s in network.supplies] + [g.bus for g in network.generators]
    loaded = [node.name for node in network.nodes.values() if node.load_kva or node.z_load_kva]
    for leader in (*network.sites, *leaders, *loaded, *network.nodes):
        waiting = [leader]
        while waiting:
            bus = waiting.pop()
            if bus not in site_of:
                site_of[bus] = leader
                waiting += tied[bus]
    return site_of


def _describe_loop(topology: Topology, loop: list[Branch]) -> str:
    one, other = (path[-1] for path in topology.paths_up(loop))
    kind = f"a path between the substations at buses {one} and {other}"
    spans = (" with ".join(branch.label for branch in span) for span in topology.spans_of(loop))
    return (
        f"{'a loop' if one == other else kind} runs through {some_of(spans, 100)}; only radial "
        "grids can be run, so open one of them or let --open-loops choose"
    )
