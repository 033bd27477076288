"""`varmesh split`, `coordinator` and `compose`."""

import math
import shlex
import sys
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import click

from coordinator.config.settings import EXPERIMENT_OPTIONS, OUTPUT_OPTIONS, with_adopted_algorithm
from coordinator.deploy.invitations import inviting
from coordinator.results import exit_codes
from protocol.transport.addresses import ALL_IPV4, parse_address
from scenarios.errors import InputError, counted
from varmesh.cli.agent import PATH, address_of, say, wait_flag
from varmesh.cli.flags import GroupedCommand, by_flag, json_flag, settings_flags, track_flags

if TYPE_CHECKING:
    from coordinator.config.problem import Problem
    from coordinator.deploy.portable import Portable
    from coordinator.runtime.engines.base import Engine

# docker-compose 1 shows the coordinator's log only if it could start every container.
STAY_AFTER_ERROR_S = 10.0

_LOCAL_OPTIONS = ("engine", "workers", "restarts")
_NOT_DEPLOYED = {*_LOCAL_OPTIONS, *OUTPUT_OPTIONS} - {*EXPERIMENT_OPTIONS}
_folder_flag = click.option(
    "--out", "folder", required=True, type=PATH, metavar="DIR", help="The folder to write."
)
_force_flag = click.option(
    "--force", is_flag=True, help="Replace what is there, with a backup of any file of yours."
)


@click.command(
    cls=GroupedCommand,
    usual="out host hosts coordinator force algorithm model delay drop "
    "faults merge-buses dashboard-control",
)
@click.argument("source")
@_folder_flag
@click.option(
    "--host", "host_texts", multiple=True, metavar="HOST[:PORT],...",
    help="Share the buses among these hosts, from that port on.  [default: 127.0.0.1:7401]",
)  # fmt: skip
@click.option(
    "--hosts", "host_table", type=PATH, metavar="FILE.csv",
    help="A table instead, with the columns host, port, bind, bind_port and bus.",
)  # fmt: skip
@click.option(
    "--coordinator", "coordinator_text", metavar="HOST[:PORT]",
    help="Where agents call the coordinator.  [default: the first host, port 7400]",
)  # fmt: skip
@_force_flag
@track_flags
@settings_flags(without=_NOT_DEPLOYED)
def split(
    source: str,
    folder: Path,
    host_texts: tuple[str, ...],
    host_table: Path | None,
    coordinator_text: str | None,
    force: bool,
    **options: Any,
) -> None:
    """Write one private file per bus, and one for the coordinator.

    With an option that only track has, or a controller, the coordinator plays the grid over time.
    """
    from coordinator.config.inputs import files_of
    from coordinator.deploy import hosts
    from coordinator.deploy.files import COORDINATOR_FILE
    from coordinator.deploy.split import write_split

    if host_table and host_texts:
        raise click.UsageError("give --host or --hosts, not both")
    rows = hosts.hosts_from_flags(host_texts) or hosts.hosts_from_flags(["127.0.0.1"])
    if host_table:
        rows = hosts.read_hosts(host_table, lambda note: say(f"Note: {note}"))
    address = rows[0].address._replace(port=hosts.COORDINATOR_PORT)
    if coordinator_text:
        address = hosts.parse_host(coordinator_text, "--coordinator", hosts.COORDINATOR_PORT)
    if not address.port:
        raise InputError("--coordinator: agents cannot call port 0")
    portable = _checked_portable(source, options)
    problem = portable.problem
    places = hosts.place_buses(problem.feeder, rows, address)
    listening, read = hosts.Endpoints(address, address.default_bind), [source, host_table]
    counts = write_split(portable, places, listening, folder, force, files_of(read))
    for note in problem.feeder.notes:
        say(f"Note: {note}")
    algorithm = problem.settings.algorithm
    allow = f" --algorithm {shlex.quote(algorithm)}" if ":" in algorithm else ""
    click.echo("These files hold secret keys. Copy each to its own host only, and run:")
    click.echo(f"  varmesh coordinator {_quoted(folder / COORDINATOR_FILE)}{allow}  # at {address}")
    for host_folder, count in counts.items():
        click.echo(f"  varmesh agent {_quoted(host_folder)}{allow}  # {counted(count, 'bus')}")


def _checked_portable(source: str, options: dict[str, Any]) -> "Portable":
    from coordinator.deploy.portable import pose_portable
    from coordinator.experiments.track.task import pose_task

    if (portable := pose_portable(source, options)).track is not None:
        pose_task(source, options)  # so that a bad profile is refused here, and not on that host
    return portable


class _Replicas(NamedTuple):
    """The flags of a coordinator whose agents are replicas."""

    invite: Path | None
    key: Path | None
    replicas: int | None
    sized_for: int | None
    buses_per_agent: int | None
    outlast: str | None


@click.command(
    cls=GroupedCommand, usual="out wait bind algorithm dashboard dashboard-control trace json"
)
@click.argument("source", metavar="FILE|SOURCE")
@click.option("--bind", metavar="HOST[:PORT]", help="Listen here, whatever the file says.")
@wait_flag("Give up once no agent has joined for this long.")
@click.option("--invite", type=PATH, metavar="FILE", help="Write the replicas' invitation here.")
@click.option("--key", type=PATH, metavar="FILE", help="The key from `varmesh compose --swarm`.")
@click.option("--replicas", type=int, metavar="N", help="How many replicas are on their way.")
@click.option(
    "--sized-for", type=click.IntRange(1), metavar="BUSES",
    help="If --replicas is 0 or not given: as many are on their way as this many buses need.",
)  # fmt: skip
@click.option(
    "--buses-per-agent", type=click.IntRange(1), metavar="N",
    help="Give each replica up to this many buses.  [default: 1]",
)  # fmt: skip
@click.option("--outlast", metavar="NAME", help="End after all others that bear this network name.")
@track_flags
@settings_flags(without=_LOCAL_OPTIONS)
@json_flag
def coordinator(
    source: str,
    bind: str | None,
    wait_s: float,
    as_json: bool,
    **options: Any,
) -> None:
    """Wait for agents that run elsewhere, watch them solve, and check their answer.

    FILE is the coordinator.json from `varmesh split`. With --invite or --key, the buses of SOURCE
    are instead handed out to replicas, and a variable such as VARMESH_DROP stands for its flag.
    """
    flags = _Replicas(*(options.pop(name) for name in _Replicas._fields))
    given = with_adopted_algorithm({name: x for name, x in options.items() if x is not None})
    if flags.invite or flags.key:
        try:
            _coordinate_replicas(source, given, bind, wait_s, flags, as_json)
        except InputError as error:
            say(f"Error: {by_flag(error)}")
            time.sleep(STAY_AFTER_ERROR_S if flags.outlast else 0)
            sys.exit(exit_codes.BAD_INPUT)
    if any(value is not None for value in flags):
        raise click.UsageError("the flags for replicas need --invite or --key")
    _coordinate_split(Path(source), given, bind, wait_s, as_json)


def _coordinate_split(
    path: Path, options: dict[str, Any], bind: str | None, wait_s: float, as_json: bool
) -> NoReturn:
    from coordinator.deploy.admission import SplitEngine
    from coordinator.deploy.files import COORDINATOR_FILE, CoordinatorFile, read_record
    from coordinator.deploy.split import restore_problem
    from coordinator.runtime.engines.remote import ListenOptions

    path = path / COORDINATOR_FILE if path.is_dir() else path
    stored = read_record(path, CoordinatorFile)
    # The flag may repeat the file's algorithm, and so allow one that is not installed.
    named = stored.settings.get("algorithm")
    if options.pop("algorithm", named) != named or options.keys() - set(OUTPUT_OPTIONS):
        raise click.UsageError(
            "the agents' files fix the run's options; give them to varmesh split"
        )
    problem, specs, of_track = restore_problem(stored, path, options)
    address = address_of("--bind", bind or stored.bind, parse_address(stored.bind).port)
    listening = ListenOptions(address, stored.secret_key, wait_s, say)
    _run(problem, of_track, partial(SplitEngine, specs, listening, stored.members), [path], as_json)


def _coordinate_replicas(
    source: str,
    options: dict[str, Any],
    bind: str | None,
    wait_s: float,
    flags: _Replicas,
    as_json: bool,
) -> NoReturn:
    # Before the slow imports, since replicas that find no invitation soon leave.
    with inviting(flags.key, flags.invite) as key:
        from coordinator.config.problem import asks_for_track, pose_problem, pose_track_problem
        from coordinator.deploy.admission import ReplicaEngine, too_few_replicas
        from coordinator.deploy.compose import options_from_environment
        from coordinator.deploy.hosts import COORDINATOR_PORT
        from coordinator.deploy.machine import memory_advice
        from coordinator.deploy.split import deployment_specs
        from coordinator.runtime.engines.remote import ListenOptions

        options = options_from_environment() | options
        if asks_for_track(source, options):
            problem, of_track = pose_track_problem(source, options)
        else:
            problem, of_track = pose_problem(source, options), {}
        buses_per_agent, replicas = flags.buses_per_agent or 1, flags.replicas
        if flags.sized_for and not replicas:
            replicas = math.ceil(flags.sized_for / buses_per_agent)

        def open_engine() -> ReplicaEngine:
            specs = deployment_specs(problem, buses_per_agent)
            if replicas is not None and replicas < len(specs):
                raise InputError(f"{source}: {too_few_replicas(replicas, specs)}")
            if replicas and (advice := memory_advice(replicas)):
                say(f"Warning: {advice}.")
            address = address_of("--bind", bind or ALL_IPV4, COORDINATOR_PORT)
            listening = ListenOptions(address, key.secret_key, wait_s, say)
            return ReplicaEngine(specs, listening, key.token, flags.outlast)

        _run(problem, of_track, open_engine, [source, flags.key, flags.invite], as_json)


def _run(
    problem: "Problem",
    of_track: dict[str, Any],
    open_engine: Callable[[], "Engine"],
    read: list[Any],
    as_json: bool,
) -> NoReturn:
    """The engine is open from the first, so that agents are sent home even if nothing is solved."""
    from coordinator.experiments.track.job import TrackJob
    from coordinator.experiments.track.task import task_of
    from coordinator.job import Job, RunJob
    from varmesh.cli.run import carry_out_and_exit

    job: Job[Any, Any]
    if problem.plant_settings:
        job = TrackJob(task_of(problem, of_track), read, lambda _: engine)
    else:
        job = RunJob(problem, lambda _: engine, read)
    with job:
        job.clear_folder()
        with closing(open_engine()) as engine:
            # The solvers take seconds to load, in which a signal should still end this at once.
            import_module("coordinator.run")
            carry_out_and_exit(job, as_json)


@click.command(
    cls=GroupedCommand,
    usual="out buses-per-agent swarm force algorithm model profile "
    "delay drop faults merge-buses dashboard-control",
)
@click.argument("source")
@_folder_flag
@click.option("--swarm", is_flag=True, help="Write a stack and its keys, for a Docker swarm.")
@click.option(
    "--buses-per-agent", default=1, show_default=True, type=click.IntRange(1), metavar="N",
    envvar="VARMESH_BUSES_PER_AGENT", help="Put up to this many buses in each container.",
)  # fmt: skip
@_force_flag
@track_flags
@settings_flags(without=_NOT_DEPLOYED)
def compose(
    source: str, folder: Path, swarm: bool, buses_per_agent: int, force: bool, **options: Any
) -> None:
    """Write a folder from which Docker runs a feeder, with its agents in containers.

    With an option that only track has, or a controller, the coordinator plays the grid over time.
    """
    from coordinator.deploy.compose import STACK_FILE, write_folder

    portable = _checked_portable(source, options)
    agents, notes = write_folder(source, portable, folder, buses_per_agent, swarm, force)
    for note in notes:
        say(f"Note: {note}")
    deploy = f"docker stack deploy --resolve-image never -c {STACK_FILE} varmesh"
    command = deploy if swarm else "docker compose up"
    click.echo(f"To start {counted(agents, 'agent')}: cd {_quoted(folder)} && {command}")


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))
