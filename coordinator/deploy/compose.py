"""A folder from which Docker runs a feeder: with Compose, or as a stack on a swarm."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from agents.algorithms import ALGORITHMS
from coordinator.config.inputs import problem_files
from coordinator.config.options import flag_of
from coordinator.config.problem import open_source
from coordinator.config.profile_settings import TRACK_OPTIONS
from coordinator.config.settings import (
    EXPERIMENT_OPTIONS,
    FEEDER_OPTIONS,
    OPTIONS,
    OUTPUT_OPTIONS,
    Settings,
)
from coordinator.deploy.files import IGNORE_FILE, write_ignore_file, write_record
from coordinator.deploy.invitations import invitation_for, new_coordinator_key
from coordinator.deploy.machine import MAX_BRIDGE_PORTS, memory_advice, neighbour_table_advice
from coordinator.deploy.portable import Portable
from coordinator.deploy.split import deployment_specs
from coordinator.report import releases
from coordinator.results.stored import MAX_RESULT_BYTES
from protocol.membership import HostSpec
from scenarios.errors import InputError
from scenarios.files import quoted, read_bytes, same_file, toml_lines, write_atomically
from scenarios.formats.opendss.edits import portable_copy
from scenarios.formats.table import table_content
from scenarios.outputs import OutputFolder

COMPOSE_FILE, STACK_FILE = "docker-compose.yml", "stack.yml"
SCENARIO_FILE, FEEDER_FILE, ENV_FILE = "scenario.toml", "feeder.csv", ".env"
SCRIPT_FILE = "feeder.dss"
# Agents need numpy for three phases, and the coordinator the extra opendss. The tag keeps those
# images apart from the smaller ones.
THREE_PHASE_ENV = """VARMESH_TAG=three-phase
ALGORITHM_PACKAGES=numpy
EXTRA_PACKAGES="OpenDSSDirect.py casadi"
"""
NET_ENV = "VARMESH_TAG=pandapower\nEXTRA_PACKAGES=pandapower\n"
REPLICAS_FILE, RUN_SCRIPT = "replicas.yml", "run.sh"
KEYS, KEY_FILE, INVITATION_FILE = "keys", "coordinator-key.json", "invitation.json"
MOST_BUSES_PER_AGENT = 100  # in that table
# Options that name a file, and the name of its copy.
_COPIES = {"faults": "faults.toml", "warm_start": "warm-start.json"}


def render(
    template: str,
    source: str,
    buses: int,
    context: str | None,
    buses_per_agent: int = 1,
    replicas_file: str = REPLICAS_FILE,
) -> str:
    """`context` is the folder with the Dockerfile, if one is known."""
    values = {
        "SOURCE": source,
        "BUSES": buses,
        "BUSES_PER_AGENT": buses_per_agent,
        "AGENTS": math.ceil(buses / buses_per_agent),
        "REPLICAS_FILE": replicas_file,
        "CONTEXT": quoted(context).replace("$", "$$") if context else "${VARMESH_CLONE:-.}",
    }
    return re.sub(r"@(\w+)@", lambda found: str(values[found[1]]), _template(template))


def replicas_table(buses: int, buses_per_agent: int = 1) -> str:
    """Compose cannot divide, so it looks the number of replicas up."""
    lines = [
        f"# The containers that {buses} buses need, for each value of VARMESH_BUSES_PER_AGENT.",
        "# `varmesh compose` writes this file, because Compose cannot divide.",
        "services:",
    ]
    for each in sorted({*range(1, MOST_BUSES_PER_AGENT + 1), buses_per_agent}):
        replicas = f'"${{VARMESH_AGENTS:-{math.ceil(buses / each)}}}"'
        lines.append(f"  buses-per-agent-{each}: {{deploy: {{replicas: {replicas}}}}}")
    return "\n".join(lines) + "\n"


def _template(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")


def options_from_environment() -> dict[str, Any]:
    """VARMESH_DROP stands for --drop, and so on for every flag that takes one value."""
    options = {}
    for name, described in (OPTIONS | TRACK_OPTIONS).items():
        variable = f"VARMESH_{flag_of(name, described).upper().replace('-', '_')}"
        text = os.environ.get(variable, "").strip()
        if text and described.kind is not bool:
            try:
                options[name] = described.parsed(text)
            except ValueError as cause:
                raise InputError(f"{variable} {cause}") from None
    return options


def write_folder(
    source: str,
    portable: Portable,
    folder: Path,
    buses_per_agent: int,
    swarm: bool,
    force: bool,
) -> tuple[int, list[str]]:
    """Returns the number of agents, and what the user should mind."""
    problem = portable.problem
    specs = deployment_specs(problem, buses_per_agent)
    _, feeder, settings = open_source(source, portable.run_options)
    if ":" in settings.algorithm:
        raise InputError(
            f"--algorithm {settings.algorithm}: containers run only installed algorithms; give it "
            "an entry point, and name its package in ALGORITHM_PACKAGES when the images are built"
        )
    if settings.trace and Path(settings.trace).name != settings.trace:
        raise InputError("--trace: the container writes it beside its files, so give a bare name")
    checkout = Path(__file__).resolve().parents[2]
    context = str(checkout) if (checkout / "Dockerfile").is_file() else None
    copies = {name: copy for name, copy in _COPIES.items() if getattr(settings, name)}
    template = STACK_FILE if swarm else COMPOSE_FILE
    origin, agents = feeder.origin, len(problem.feeder.mesh)
    feeder_file = SCRIPT_FILE if origin else FEEDER_FILE
    has_own_steppers = problem.feeder.steppers and feeder.find_steppers  # which no table holds
    if net_path := not origin and (portable.needs_source or has_own_steppers) and problem.source:
        feeder_file = f"net{Path(net_path).suffix.lower()}"
    contents: dict[str, str | bytes] = {
        template: render(template, SCENARIO_FILE, agents, context, buses_per_agent),
        SCENARIO_FILE: _scenario(settings, {"feeder": feeder_file, **copies}, portable.track or {}),
        **portable.files,
    }
    if origin:
        contents |= portable_copy(origin, SCRIPT_FILE)
    elif net_path:
        contents[feeder_file] = read_bytes(net_path, MAX_RESULT_BYTES)
    else:
        contents[FEEDER_FILE] = table_content(feeder, FEEDER_FILE)
    for name, copy in copies.items():
        if not same_file(folder / copy, getattr(settings, name)):
            contents[copy] = read_bytes(getattr(settings, name), MAX_RESULT_BYTES)
    if not swarm:
        contents[ENV_FILE] = _template("compose.env") + (
            THREE_PHASE_ENV if origin else NET_ENV if net_path else ""
        )
        contents[RUN_SCRIPT] = _template(RUN_SCRIPT)
        contents[REPLICAS_FILE] = replicas_table(agents, buses_per_agent)
    _write(folder, [source, *problem_files(problem), *portable.read], contents, swarm, force)
    return len(specs), [*feeder.notes, *_notes(specs, swarm, context)]


def _write(
    path: Path,
    inputs: Sequence[str | Path],
    contents: Mapping[str, str | bytes],
    with_keys: bool,
    force: bool,
) -> None:
    keys = [f"{KEYS}/{name}" for name in (IGNORE_FILE, KEY_FILE, INVITATION_FILE) if with_keys]
    names = [*contents, *keys]
    with OutputFolder(path, inputs, names) as folder:
        present = [name for name in names if os.path.lexists(path / name)]
        if present and not force:
            raise InputError(f"{path}: already holds {', '.join(present)}; --force replaces them")
        folder.adopt(releases.compose_files(path), [SCENARIO_FILE, COMPOSE_FILE, STACK_FILE])
        with folder.drafts() as drafts:
            for name, content in contents.items():
                write_atomically(drafts / name, content)
            if with_keys:
                key = new_coordinator_key()
                write_ignore_file(drafts / KEYS)
                write_record(drafts / KEYS / KEY_FILE, key)
                write_record(drafts / KEYS / INVITATION_FILE, invitation_for(key))


def _notes(specs: Sequence[HostSpec], swarm: bool, context: str | None) -> Iterator[str]:
    if advice := neighbour_table_advice(specs):
        yield f"With {len(specs):,} containers {advice}."
    if (algorithm := specs[0].agents[0].rules.algorithm) not in ALGORITHMS:
        yield f"Name the package of {algorithm} in ALGORITHM_PACKAGES when the images are built."
    if swarm:
        yield (
            "Build the images in a clone of varmesh, with `VARMESH_REGISTRY=varmesh.invalid/ "
            "docker compose build`, or with your own registry in that variable."
        )
        if specs[0].agents[0].needs_numpy:
            yield f"For three phases, also set {', '.join(THREE_PHASE_ENV.splitlines()[1:])}."
        return
    if advice := memory_advice(len(specs)):
        yield f"{advice}."
    if len(specs) >= MAX_BRIDGE_PORTS:
        yield f"A Linux bridge takes {MAX_BRIDGE_PORTS:,} containers at most; use --swarm."
    if context is None:
        yield "The images are built from a clone of varmesh; set VARMESH_CLONE to its folder."


def _scenario(settings: Settings, copies: Mapping[str, str], of_track: Mapping[str, Any]) -> str:
    # The table already has its inverters placed, but the seed also draws the faults.
    # A script is copied with its shapes, and not at its hour.
    kept = {"seed", "at"} if copies["feeder"] == SCRIPT_FILE else {"seed"}
    if copies["feeder"] not in (SCRIPT_FILE, FEEDER_FILE):  # a net is copied as it is
        kept = {*FEEDER_OPTIONS}
    spent = {*FEEDER_OPTIONS, *OUTPUT_OPTIONS} - {*kept, *EXPERIMENT_OPTIONS}
    values = {name: getattr(settings, name) for name in settings.changed() if name not in spent}
    return toml_lines({"feeder": copies["feeder"], **values, **of_track, **copies})
