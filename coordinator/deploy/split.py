"""A problem as one private file per bus and one for the coordinator, and back."""

import math
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from coordinator.config.capabilities import Request, refuse_conflicts
from coordinator.config.inputs import problem_files
from coordinator.config.options import accepted, updated
from coordinator.config.problem import Problem, pose_problem, pose_track_problem
from coordinator.config.profile_settings import split_off_track_options
from coordinator.config.settings import (
    EXPERIMENT_OPTIONS,
    FEEDER_OPTIONS,
    OPTIONS,
    OUTPUT_OPTIONS,
    Settings,
    settings_from,
)
from coordinator.deploy.files import (
    BUS_FILES,
    COORDINATOR_FILE,
    IGNORE_FILE,
    CoordinatorFile,
    Member,
    write_ignore_file,
    write_record,
)
from coordinator.deploy.hosts import Endpoints
from coordinator.deploy.portable import Portable
from coordinator.report import releases
from coordinator.runtime.specs import host_specs, share_out
from protocol.membership import HostSpec, Route
from protocol.transport.keys import new_secret_key, public_key_of
from protocol.transport.node_file import Contact, NodeFile
from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.files import write_atomically
from scenarios.origin import Origin
from scenarios.outputs import OutputFolder
from scenarios.outputs.manifest import MANIFEST_NAME
from scenarios.three_phase.feeder import ThreePhaseFeeder

MAX_NAME_CHARACTERS = 40
# These were used up in making the files, and what they name may not be on the coordinator's host.
_SPENT_OPTIONS = (*FEEDER_OPTIONS, *(name for name, each in OPTIONS.items() if each.path))
_COORDINATORS_OPTIONS = {*OUTPUT_OPTIONS} - {*EXPERIMENT_OPTIONS}


def deployment_specs(problem: Problem, buses_per_agent: int = 1) -> list[HostSpec]:
    """One for each process, which holds at most that many buses."""
    settings, feeder = problem.settings, problem.feeder
    if settings.engine != "process" or settings.workers:
        raise InputError("a deployment has its own processes; leave out engine and workers")
    return host_specs(problem, share_out(feeder, math.ceil(len(feeder.mesh) / buses_per_agent)))


def write_split(
    portable: Portable,
    places: Sequence[Endpoints],
    coordinator: Endpoints,
    folder: Path,
    force: bool,
    also_read: Sequence[str | Path] = (),
) -> Counter[Path]:
    """Returns each host's folder with its number of buses."""
    problem = portable.problem
    specs, buses = deployment_specs(problem), problem.feeder.buses
    own_secret, bus_secrets = (
        new_secret_key(),
        {i: new_secret_key() for i in problem.feeder.mesh.ids},
    )
    contact = Contact(str(coordinator.address), public_key_of(own_secret))
    members = {
        i: Member(buses[i].name, str(place.address), public_key_of(bus_secrets[i]))
        for i, place in zip(bus_secrets, places, strict=True)
    }
    nodes: dict[str, NodeFile] = {}
    for bus_id, spec, place in zip(members, specs, places, strict=True):
        routes = tuple(Route(i, *members[i][1:]) for i in spec.agents[0].neighbour_ids)
        host = place.address.host.replace(":", "_").rstrip(".")
        name = f"{host}/{bus_file_name(bus_id, buses[bus_id].name, len(buses))}"
        nodes[name] = NodeFile(str(place.bind), contact, routes, bus_secrets[bus_id], spec)
    settings, feeder = asdict(problem.settings), problem.feeder
    phased = feeder if isinstance(feeder, ThreePhaseFeeder) else ThreePhaseFeeder(())
    own = CoordinatorFile(
        bind=str(coordinator.bind),
        secret_key=own_secret,
        source=problem.source,
        settings={name: x for name, x in settings.items() if name not in _COORDINATORS_OPTIONS},
        fault_plan=dict(problem.faults.document),
        peer_timeout_s=specs[0].peer_timeout_s,
        feeder_name=problem.feeder.name,
        notes=problem.feeder.notes,
        members=tuple(members.values()),
        buses=tuple(map(asdict, buses)),
        phases=phased.phases,
        origin=feeder.origin,
        positive_sequence=phased.positive_sequence,
        unsupplied=feeder.unsupplied,
        track=portable.track,
        steppers=feeder.steppers,
        plant_source=str(Path(problem.source or "").absolute()) if portable.needs_source else None,
    )
    inputs = [*problem_files(problem), *also_read, *portable.read]
    names = [IGNORE_FILE, COORDINATOR_FILE, *nodes, *portable.files]
    with OutputFolder(folder, inputs, names) as output:
        _clear(output, force)
        with output.drafts() as drafts:
            write_ignore_file(drafts)
            for name, node in nodes.items():
                write_record(drafts / name, node)
            for name, content in portable.files.items():
                write_atomically(drafts / name, content)
        # Written last, so that a split that was cut short cannot be run.
        with output.drafts() as drafts:
            write_record(drafts / COORDINATOR_FILE, own)
    return Counter((folder / name).parent for name in nodes)


def bus_file_name(bus_id: int, name: str, bus_count: int) -> str:
    """The id keeps names apart. Of the name itself, only what is safe on every system is kept."""
    label = "_".join(re.findall(r"[A-Za-z0-9]+", name))[:MAX_NAME_CHARACTERS]
    return f"bus-{bus_id:0{len(str(bus_count - 1))}}{'-' if label else ''}{label}.json"


def _clear(folder: OutputFolder, force: bool) -> None:
    """Make way for a new split. Files of two splits hold different keys, and must not mix."""
    earlier = [*folder.find(COORDINATOR_FILE), *folder.find(f"*/{BUS_FILES}")]
    folder.check(earlier)
    if not any(map(folder.knows, earlier)):
        found = list(releases.split_files(folder.path))
        if set(found).isdisjoint(earlier):
            if {*folder.find("*")} - {IGNORE_FILE, MANIFEST_NAME}:
                raise InputError(
                    f"{folder.path}: is not empty; secret keys need a folder of their own"
                )
            return
        if force:
            folder.adopt(found, [COORDINATOR_FILE])
    if not force:
        raise InputError(f"{folder.path}: holds an earlier split; --force replaces it and its keys")
    for name in earlier:
        folder.vacate(name)
    for host in {Path(name).parent for name in earlier if name != COORDINATOR_FILE}:
        with suppress(OSError):
            (folder.path / host).rmdir()


def restore_problem(
    stored: CoordinatorFile, path: Path, output_options: Mapping[str, Any]
) -> tuple[Problem, list[HostSpec], dict[str, Any]]:
    """The problem, what its agents were given, and the options that only a track has."""
    try:
        buses = msgspec.convert(stored.buses, tuple[Bus, ...])
    except msgspec.ValidationError as cause:
        raise InputError(f"{path}: buses: {cause}") from None
    settings = updated(Settings(), stored.settings, f"{path}: settings")
    live = {name: x for name, x in asdict(settings).items() if name not in _SPENT_OPTIONS}
    kept = {name: live.pop(name, getattr(settings, name)) for name in EXPERIMENT_OPTIONS}
    live["faults"] = stored.fault_plan or None
    feeder = Feeder(buses, stored.feeder_name, stored.notes, unsupplied=stored.unsupplied)
    if stored.steppers:
        feeder = replace(feeder, find_steppers=partial(tuple, stored.steppers))
    if stored.phases:
        feeder = ThreePhaseFeeder.restored(
            feeder, stored.phases, stored.origin, stored.positive_sequence
        )
        if feeder.origin and output_options.get("out"):
            feeder = replace(feeder, files=_script_files(feeder.origin))
    if settings.merge_buses:
        with_agent = {member.bus for member in stored.members}
        merged_ids = (i for i, bus in enumerate(buses) if bus.name not in with_agent)
        feeder = replace(feeder, merged_ids=frozenset(merged_ids))
    if stored.track is None:
        posed, of_track = pose_problem(feeder, live), dict[str, Any]()
    else:
        posed, of_track = _restore_track(stored, path, feeder, live)
    specs = [s._replace(peer_timeout_s=stored.peer_timeout_s) for s in deployment_specs(posed)]
    output = settings_from(kept | accepted(Settings, output_options, "options"))
    settings = replace(settings, **{name: getattr(output, name) for name in OUTPUT_OPTIONS})
    refuse_conflicts(
        Request(settings, posed.feeder, posed.faults, posed.plant_settings), EXPERIMENT_OPTIONS
    )
    return replace(posed, source=stored.source, settings=settings), specs, of_track


def _restore_track(
    stored: CoordinatorFile, path: Path, feeder: Feeder, options: dict[str, Any]
) -> tuple[Problem, dict[str, Any]]:
    of_track = split_off_track_options(unknown := dict(stored.track or {}), f"{path}: track")
    if unknown:
        raise InputError(f"{path}: track: unknown key {next(iter(unknown))!r:.60}")
    for name in of_track.keys() & {"profile", "plant"}:
        of_track[name] = str(path.parent / str(of_track[name]))
    options = options | of_track | {"seed": stored.settings.get("seed")}
    if not (source := stored.plant_source):
        return pose_track_problem(feeder, options)
    if not os.path.isfile(source):  # noqa: PTH113, which never raises
        raise InputError(f"{path}: the coordinator plays the grid, and needs {source} on its host")
    reading = {name: stored.settings.get(name) for name in FEEDER_OPTIONS}
    problem, of_track = pose_track_problem(source, options | reading)
    if (problem.feeder.parent_ids, problem.feeder.merged_ids) != (
        feeder.parent_ids,
        feeder.merged_ids,
    ):
        raise InputError(f"{source}: has changed since {path} was written; split it again")
    return problem, of_track


def _script_files(origin: Origin) -> tuple[Path, ...]:
    """What the script reads on this host, where OpenDSS will confirm the setpoints."""
    from scenarios.formats.opendss.sandbox import solve_script

    with suppress(InputError):  # the check then says why OpenDSS confirms nothing
        return tuple(map(Path, solve_script(Path(origin.path), origin.additions).files))
    return (Path(origin.path),)
