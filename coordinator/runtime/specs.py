"""Cutting a problem into what each process may know."""

import secrets
from collections.abc import Sequence
from dataclasses import replace

from coordinator.config.problem import Problem
from coordinator.results.stored import load_run_result
from protocol.local import AgentSpec
from protocol.membership import HostSpec
from protocol.setpoints import Setpoints, shared_out
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.merging import merged_data, merged_readings
from scenarios.models import Outputs, flow_at, measure

DEFAULT_PEER_TIMEOUT_S = 20.0
# On slow links the timeout grows to this many one-way delays.
TIMEOUT_DELAYS = 10


def share_out(feeder: Feeder, workers: int | None) -> list[list[int]]:
    """The buses of each process. Equal runs of a depth-first walk cut few lines."""
    mesh = feeder.mesh
    if workers is None or workers >= len(mesh):
        return [[bus_id] for bus_id in mesh.ids]
    walk, stack = [], list(feeder.substation_ids)
    while stack:
        walk.append(stack.pop())
        stack.extend(mesh.child_ids[walk[-1]])
    return [walk[len(walk) * i // workers : len(walk) * (i + 1) // workers] for i in range(workers)]


def peer_timeout_s(problem: Problem) -> float:
    usual_s = max(DEFAULT_PEER_TIMEOUT_S, TIMEOUT_DELAYS * problem.faults.longest_delay_s)
    return problem.settings.peer_timeout_s or usual_s


def host_specs(problem: Problem, groups: Sequence[Sequence[int]]) -> list[HostSpec]:
    """One spec per group of buses, with nothing in it of any other bus but neighbours' ids."""
    settings, faults = problem.settings, problem.faults
    agents = _agent_specs(problem)
    shared = HostSpec(
        run_id=secrets.randbits(32),
        agents=(),
        peer_timeout_s=peer_timeout_s(problem),
        seed=settings.seed,
        faulty=bool(faults.links or faults.crashes),
    )
    specs = []
    for group in groups:
        own = set(group)
        crashing_ids = tuple(sorted(own & {crash.bus_id for crash in faults.crashes}))
        specs.append(
            shared._replace(
                agents=tuple(agents[bus_id] for bus_id in group),
                link_faults=tuple(link for link in faults.links if link.from_id in own),
                slowdowns=tuple(each for each in faults.slowdowns if each.bus_id in own),
                due_to_crash=bool(crashing_ids),
                crashing_ids=crashing_ids,
                lies=tuple(lie for lie in faults.lies if lie.bus_id in own),
            )
        )
    return specs


def _agent_specs(problem: Problem) -> dict[int, AgentSpec]:
    feeder, mesh = problem.feeder, problem.feeder.mesh
    rules = problem.rules
    q_kvar, memories = zip(
        *(with_warm_start(problem).warm_start or [(0.0, ())] * len(feeder)), strict=True
    )
    buses = merged_data(feeder, feeder.local_data)
    start = Setpoints.of(
        map(shared_out, (bus.control_data for bus in buses), [0.0] * len(buses), q_kvar)
    )
    if flow := flow_at(feeder, start):
        readings = merged_readings(feeder, measure(flow, Outputs.at(feeder, start)))
        buses = [bus._replace(measured=x) for bus, x in zip(buses, readings, strict=True)]
    return {
        bus_id: AgentSpec(
            bus_id,
            mesh.parent_ids[bus_id],
            mesh.child_ids[bus_id],
            buses[bus_id],
            rules,
            tuple(problem.weight_changes.get(bus_id, ())),
            memories[bus_id],
            ()
            if rules.is_online
            else tuple(
                c.at_round for c in problem.faults.crashes if c.bus_id == bus_id and c.at_round
            ),
        )
        for bus_id in mesh.ids
    }


def with_warm_start(problem: Problem) -> Problem:
    """Read `--warm-start`, whose file this run may be about to replace."""
    feeder, path = problem.feeder, problem.settings.warm_start
    if path is None or problem.warm_start:
        return problem
    earlier = {bus.bus: bus for bus in load_run_result(path).buses}
    if missing := [bus.name for bus in feeder.buses if bus.name not in earlier]:
        raise InputError(f"{path}: is of another feeder, with no bus {missing[0]!r}")
    start = [(b.clip(earlier[b.name].q_kvar), earlier[b.name].memory) for b in feeder.local_data]
    return replace(problem, warm_start=start)
