"""`varmesh split`, `agent`, `coordinator` and `compose`. An agent's image has no solver to load."""

import json
import shlex
import socket
import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click

from coordinator.config.settings import OUTPUT_OPTIONS
from coordinator.results import exit_codes
from coordinator.runtime.interrupts import deferred_interrupts
from protocol.control import Status
from protocol.transport.addresses import ALL_IPV4, Address, parse_address
from scenarios.errors import InputError, counted
from varmesh.cli.flags import F, GroupedCommand, json_flag, settings_flags

if TYPE_CHECKING:
    from agents.runtime.remote import Outcome
    from coordinator.config.problem import Problem
    from coordinator.runtime.engines.base import Engine

_LOCAL_OPTIONS = ("engine", "workers", "restarts")
_PATH = click.Path(path_type=Path)
_EXIT_CODES: dict[str | None, int] = {
    Status.CONVERGED: exit_codes.OK,
    Status.INFEASIBLE: exit_codes.INFEASIBLE,
    Status.INTERRUPTED: exit_codes.INTERRUPTED,
}


def _seconds(_: click.Context, __: click.Parameter, value: float) -> float:
    if not value > 0:
        raise click.BadParameter(f"must be above 0, not {value}")
    return value


def _wait_flag(text: str) -> Callable[[F], F]:
    details: dict[str, Any] = {"metavar": "S", "show_default": True, "callback": _seconds}
    return click.option("--wait", "wait_s", default=3600.0, help=text, **details)


_folder_flag = click.option(
    "--out", "folder", required=True, type=_PATH, metavar="DIR", help="The folder to write."
)
_force_flag = click.option("--force", is_flag=True, help="Replace what this command wrote before.")


@click.command(cls=GroupedCommand)
@click.argument("source")
@_folder_flag
@click.option(
    "--host", "host_texts", multiple=True, metavar="HOST[:PORT],...",
    help="Share the buses among these hosts, from that port on.  [default: 127.0.0.1:7401]",
)  # fmt: skip
@click.option(
    "--hosts", "host_table", type=_PATH, metavar="FILE.csv",
    help="A table instead, with the columns host, port, bind, bind_port and bus.",
)  # fmt: skip
@click.option(
    "--coordinator", "coordinator_text", metavar="HOST[:PORT]",
    help="Where agents call the coordinator.  [default: the first host, port 7400]",
)  # fmt: skip
@_force_flag
@settings_flags(without=(*_LOCAL_OPTIONS, *OUTPUT_OPTIONS))
def split(
    source: str,
    folder: Path,
    host_texts: tuple[str, ...],
    host_table: Path | None,
    coordinator_text: str | None,
    force: bool,
    **options: Any,
) -> None:
    """Write one private file per bus, and one for the coordinator."""
    from coordinator.config.problem import pose_problem
    from coordinator.deploy import hosts
    from coordinator.deploy.files import COORDINATOR_FILE
    from coordinator.deploy.split import write_split

    if host_table and host_texts:
        raise click.UsageError("give --host or --hosts, not both")
    rows = hosts.read_hosts(host_table) if host_table else hosts.hosts_from_flags(host_texts)
    rows = rows or hosts.hosts_from_flags(["127.0.0.1"])
    address = rows[0].address._replace(port=hosts.COORDINATOR_PORT)
    if coordinator_text:
        address = hosts.parse_host(coordinator_text, "--coordinator", hosts.COORDINATOR_PORT)
    if not address.port:
        raise InputError("--coordinator: agents cannot call port 0")
    problem = pose_problem(source, options)
    seats = hosts.seat_buses(problem.feeder, rows, address)
    counts = write_split(problem, seats, hosts.Seat(address, address.default_bind), folder, force)
    for note in problem.feeder.notes:
        _say(f"Note: {note}")
    click.echo("These files hold secret keys. Copy each to its own host only, and run:")
    click.echo(f"  varmesh coordinator {_quoted(folder / COORDINATOR_FILE)}  # at {address}")
    for host_folder, count in counts.items():
        click.echo(f"  varmesh agent {_quoted(host_folder)}  # {counted(count, 'bus')}")


@click.command(cls=GroupedCommand)
@click.argument("paths", metavar="[FILE|DIR]...", nargs=-1, type=_PATH)
@click.option("--bind", metavar="HOST[:PORT]", help="Listen here, whatever the files say.")
@_wait_flag("Give up on a coordinator that is silent for this long before the start.")
@click.option(
    "--restarts", default=3, show_default=True, type=click.IntRange(0), metavar="N",
    help="How often one of several agents is restarted if its process dies.",
)  # fmt: skip
@click.option("--invitation", type=_PATH, metavar="FILE", help="Be a replica: claim any bus.")
@click.option("--coordinator", "coordinator_text", metavar="HOST:PORT", help="For a replica.")
@click.option("--name", help="What a replica is known by after a restart.  [default: host name]")
@json_flag
def agent(
    paths: tuple[Path, ...],
    bind: str | None,
    wait_s: float,
    restarts: int,
    invitation: Path | None,
    coordinator_text: str | None,
    name: str | None,
    as_json: bool,
) -> None:
    """Run the agents of files from `varmesh split`, each in its own process."""
    from coordinator.deploy.host_agents import Conduct, find_bus_files, run_nodes, run_replica
    from protocol.transport.secure import once_each

    if bool(paths) == bool(invitation) or bool(invitation) != bool(coordinator_text):
        raise click.UsageError("give bus files or folders, or else --invitation and --coordinator")
    files, conduct, warn = find_bus_files(paths), Conduct(wait_s, bind, restarts), once_each(_say)
    if bind and _address("--bind", bind, 0).port and len(files) > 1:
        raise InputError("--bind: several agents cannot share a port; give the host alone")
    with deferred_interrupts() as interrupted:
        if invitation and coordinator_text:
            address, name = (
                _address("--coordinator", coordinator_text),
                name or socket.gethostname(),
            )
            outcome = run_replica(address, invitation, name, conduct, interrupted, warn)
            # The verdict is the coordinator's, and a replica that failed would be restarted.
            _print_outcomes([outcome], as_json, quiet=not outcome.alone)
            sys.exit(exit_codes.BAD_INPUT if outcome.misconfigured else exit_codes.OK)
        outcomes = run_nodes(files, conduct, interrupted, warn)
        _print_outcomes(outcomes, as_json)
        worst = max(_EXIT_CODES.get(outcome.status, exit_codes.FAILED) for outcome in outcomes)
        sys.exit(exit_codes.INTERRUPTED if interrupted() else worst)


@click.command(cls=GroupedCommand)
@click.argument("source", metavar="FILE|SOURCE")
@click.option("--bind", metavar="HOST[:PORT]", help="Listen here, whatever the file says.")
@_wait_flag("Give up once no agent has joined for this long.")
@click.option("--invite", type=_PATH, metavar="FILE", help="Write the replicas' invitation here.")
@click.option("--key", type=_PATH, metavar="FILE", help="The key from `varmesh compose --swarm`.")
@click.option("--replicas", type=int, metavar="N", help="How many replicas are on their way.")
@click.option("--outlast", metavar="NAME", help="End after all others that bear this network name.")
@click.option("--dashboard-url", metavar="URL", help="Announce where the live page is published.")
@settings_flags(without=_LOCAL_OPTIONS)
@json_flag
def coordinator(
    source: str,
    bind: str | None,
    wait_s: float,
    invite: Path | None,
    key: Path | None,
    replicas: int | None,
    outlast: str | None,
    dashboard_url: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Wait for agents that run elsewhere, watch them solve, and check their answer.

    FILE is the coordinator.json from `varmesh split`. With --invite or --key, the buses of SOURCE
    are instead handed out to replicas, and a variable such as VARMESH_DROP stands for its flag.
    """
    if dashboard_url:
        _say(f"Watch the run at {dashboard_url}")
    if invite or key:
        _coordinate_replicas(source, options, bind, wait_s, invite, key, replicas, outlast, as_json)
    given = [name for name, value in options.items() if value is not None]
    if replicas is not None or set(given) - set(OUTPUT_OPTIONS):
        raise click.UsageError(
            "the agents' files fix the run's options; give them to varmesh split"
        )
    _coordinate_split(Path(source), options, bind, wait_s, as_json)


def _coordinate_split(
    path: Path, options: dict[str, Any], bind: str | None, wait_s: float, as_json: bool
) -> NoReturn:
    from coordinator.deploy.admission import SplitEngine
    from coordinator.deploy.files import COORDINATOR_FILE, CoordinatorFile, read_record
    from coordinator.deploy.remote import Reception
    from coordinator.deploy.split import restore_problem

    path = path / COORDINATOR_FILE if path.is_dir() else path
    stored = read_record(path, CoordinatorFile)
    problem, specs = restore_problem(stored, path, options)
    address = _address("--bind", bind or stored.bind, parse_address(stored.bind).port)
    reception = Reception(address, stored.secret_key, wait_s, _say)
    _run(problem, SplitEngine(specs, reception, stored.members), as_json)


def _coordinate_replicas(
    source: str,
    options: dict[str, Any],
    bind: str | None,
    wait_s: float,
    invitation_path: Path | None,
    key_path: Path | None,
    replicas: int | None,
    fleet: str | None,
    as_json: bool,
) -> NoReturn:
    from coordinator.deploy.invitations import inviting

    # Before the slow imports, since replicas that find no invitation soon leave.
    with inviting(key_path, invitation_path) as key:
        from coordinator.config.problem import pose_problem
        from coordinator.deploy.admission import ReplicaEngine, too_few_replicas
        from coordinator.deploy.compose import options_from_environment
        from coordinator.deploy.hosts import COORDINATOR_PORT
        from coordinator.deploy.remote import Reception
        from coordinator.deploy.split import one_spec_per_bus

        given = {name: value for name, value in options.items() if value is not None}
        problem = pose_problem(source, options_from_environment() | given)
        specs = one_spec_per_bus(problem)
        if replicas is not None and replicas < len(specs):
            raise InputError(f"{source}: {too_few_replicas(replicas, len(specs))}")
        address = _address("--bind", bind or ALL_IPV4, COORDINATOR_PORT)
        reception = Reception(address, key.secret_key, wait_s, _say)
        _run(problem, ReplicaEngine(specs, reception, key.token, fleet), as_json)


def _run(problem: "Problem", engine: "Engine", as_json: bool) -> NoReturn:
    """The engine is open from the first, so that agents are sent home even if nothing is solved."""
    from varmesh.cli.run import run_and_exit

    with closing(engine):
        run_and_exit(problem, lambda _: engine, as_json)


@click.command(cls=GroupedCommand)
@click.argument("source")
@_folder_flag
@click.option("--swarm", is_flag=True, help="Write a stack and its keys, for a Docker swarm.")
@_force_flag
@settings_flags(without=(*_LOCAL_OPTIONS, *OUTPUT_OPTIONS))
def compose(source: str, folder: Path, swarm: bool, force: bool, **options: Any) -> None:
    """Write a folder from which Docker runs a feeder, one container per bus."""
    from coordinator.deploy.compose import STACK_FILE, write_folder

    agents, notes = write_folder(source, options, folder, swarm, force)
    for note in notes:
        _say(f"Note: {note}")
    command = f"docker stack deploy -c {STACK_FILE} varmesh" if swarm else "docker compose up"
    click.echo(f"To start {counted(agents, 'agent')}: cd {_quoted(folder)} && {command}")


def _print_outcomes(outcomes: Sequence["Outcome"], as_json: bool, quiet: bool = False) -> None:
    for trouble in dict.fromkeys(outcome.trouble for outcome in outcomes if outcome.trouble):
        _say(f"Error: {trouble}")
    if as_json:
        keys = ("bus", "status", "q_kvar", "rounds")
        buses = [{key: getattr(outcome, key) for key in keys} for outcome in outcomes]
        click.echo(json.dumps({"format": 1, "buses": buses}, indent=1))
        return
    for bus, status, q_kvar, rounds, *_ in () if quiet else outcomes:
        if status:
            click.echo(f"bus {bus!r}: {q_kvar:.6f} kvar, {status} after {counted(rounds, 'round')}")


def _address(flag: str, text: str, default_port: int | None = None) -> Address:
    try:
        return parse_address(text, default_port)
    except ValueError as cause:
        raise InputError(f"{flag}: {cause}") from None


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))


def _say(text: str) -> None:
    # Looked up each time, because the progress line stands in for it while it is drawn.
    print(text, file=sys.stderr, flush=True)
