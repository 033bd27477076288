"""A folder from which Docker runs a feeder: with Compose, or as a stack on a swarm."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

from coordinator.config.options import flag_of, options_of
from coordinator.config.problem import open_source, pose_problem
from coordinator.config.settings import FEEDER_OPTIONS, OUTPUT_OPTIONS, Settings
from coordinator.deploy.files import write_ignore_file, write_record
from coordinator.deploy.invitations import invitation_for, new_coordinator_key
from coordinator.deploy.neighbour_table import neighbour_table_advice
from coordinator.deploy.split import one_spec_per_bus
from coordinator.results.result import MAX_RESULT_BYTES
from scenarios.errors import InputError
from scenarios.files import read_bytes, write_atomically
from scenarios.formats.table import write_table

COMPOSE_FILE, STACK_FILE = "docker-compose.yml", "stack.yml"
SCENARIO_FILE, FEEDER_FILE, ENV_FILE = "scenario.toml", "feeder.csv", ".env"
MAX_BRIDGE_PORTS = 1023
# Options that name a file, and the name of its copy.
_COPIES = {"faults": "faults.toml", "warm_start": "warm-start.json"}
_BUILD_SECTION = re.compile(r"^    build:\n(?:      .*\n)+", re.MULTILINE)


def render(template: str, source: str, agents: int, context: str | None) -> str:
    """`context` is the folder with the Dockerfile. Without one the images must already exist."""
    text = _template(template).replace("@SOURCE@", source).replace("@AGENTS@", str(agents))
    if context is None:
        return _BUILD_SECTION.sub("", text)
    return text.replace("@CONTEXT@", _quoted(context).replace("$", "$$"))


def _template(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")


def options_from_environment() -> dict[str, Any]:
    """VARMESH_DROP stands for --drop, and so on for every flag that takes one value."""
    options = {}
    for name, described in options_of(Settings).items():
        variable = f"VARMESH_{flag_of(name, described).upper().replace('-', '_')}"
        text = os.environ.get(variable, "").strip()
        if text and described.kind is not bool:
            value: Any = text
            with suppress(ValueError):  # the check below then says what is expected
                value = described.kind(text)
            try:
                options[name] = described.checked(value)
            except ValueError as cause:
                raise InputError(f"{variable} {cause}") from None
    return options


def write_folder(
    source: str, options: Mapping[str, Any], folder: Path, swarm: bool, force: bool
) -> tuple[int, list[str]]:
    """Returns the number of agents, and what the user should mind."""
    agents = [spec.agents[0] for spec in one_spec_per_bus(pose_problem(source, options))]
    _, feeder, settings = open_source(source, options)
    template = STACK_FILE if swarm else COMPOSE_FILE
    copies = {name: copy for name, copy in _COPIES.items() if getattr(settings, name)}
    names = (template, SCENARIO_FILE, FEEDER_FILE, *copies.values(), *[ENV_FILE] * (not swarm))
    if not force and (present := [name for name in names if (folder / name).exists()]):
        raise InputError(f"{folder}: already holds {', '.join(present)}; --force replaces them")
    write_table(feeder, folder / FEEDER_FILE)
    for name, copy in copies.items():
        write_atomically(folder / copy, read_bytes(getattr(settings, name), MAX_RESULT_BYTES))
    write_atomically(folder / SCENARIO_FILE, _scenario(settings, copies))
    checkout = Path(__file__).resolve().parents[2]
    context = str(checkout) if (checkout / "Dockerfile").is_file() else None
    write_atomically(folder / template, render(template, SCENARIO_FILE, len(agents), context))
    if swarm:
        key = new_coordinator_key()
        write_ignore_file(folder / "keys")
        write_record(folder / "keys" / "coordinator-key.json", key)
        write_record(folder / "keys" / "invitation.json", invitation_for(key))
    else:
        write_atomically(folder / ENV_FILE, _template("compose.env"))
    notes = list(feeder.notes)
    if advice := neighbour_table_advice(agents):
        notes.append(f"With {len(agents):,} containers {advice}.")
    if len(agents) >= MAX_BRIDGE_PORTS and not swarm:
        notes.append(f"A Linux bridge takes {MAX_BRIDGE_PORTS:,} containers at most; use --swarm.")
    if context is None and not swarm:
        notes.append("Build the images first, with `docker compose build` in a clone of varmesh.")
    return len(agents), notes


def _scenario(settings: Settings, copies: Mapping[str, str]) -> str:
    # The table already has its inverters placed, but the seed also draws the faults.
    spent = {*FEEDER_OPTIONS, *OUTPUT_OPTIONS} - {"seed"}
    values = {name: getattr(settings, name) for name in settings.changed() if name not in spent}
    lines = {"feeder": FEEDER_FILE, **values, **copies}.items()
    return "".join(f"{name} = {_quoted(value)}\n" for name, value in lines)


def _quoted(value: object) -> str:
    """JSON is also TOML and YAML, but for one control character that they do not take raw."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
