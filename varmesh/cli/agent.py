"""`varmesh agent`. Every container runs this, so it loads no more than an agent needs."""

import json
import socket
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agents.algorithms import AlgorithmError, adopt_algorithm
from agents.runtime.remote import AgentOptions, Ending, run_node, run_replica
from coordinator.deploy.files import find_bus_files, read_record
from coordinator.deploy.invitations import InvitationReader
from coordinator.results import exit_codes
from coordinator.runtime.interrupts import deferred_interrupts
from protocol.control import Status
from protocol.transport.addresses import Address, parse_address
from protocol.transport.node_file import NodeFile
from protocol.transport.secure import Warn, once_each
from scenarios.errors import InputError, counted

if TYPE_CHECKING:
    from agents.runtime.supervisor import Parent

PATH = click.Path(path_type=Path)
_EXIT_CODES: dict[str | None, int] = {
    Status.CONVERGED: exit_codes.OK,
    Status.INFEASIBLE: exit_codes.INFEASIBLE,
    Status.INTERRUPTED: exit_codes.INTERRUPTED,
}


def wait_flag(text: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def positive(_: click.Context, __: click.Parameter, value: float) -> float:
        if not value > 0:
            raise click.BadParameter(f"must be above 0, not {value}")
        return value

    details: dict[str, Any] = {"metavar": "S", "show_default": True, "callback": positive}
    return click.option("--wait", "wait_s", default=3600.0, help=text, **details)


@click.command()
@click.argument("paths", metavar="[FILE|DIR]...", nargs=-1, type=PATH)
@click.option("--bind", metavar="HOST[:PORT]", help="Listen here, whatever the files say.")
@wait_flag("Give up on a coordinator that is silent for this long, before the start or paused.")
@click.option(
    "--restarts", default=3, show_default=True, type=click.IntRange(0), metavar="N",
    help="How often one of several agents is restarted if its process dies.",
)  # fmt: skip
@click.option("--invitation", type=PATH, metavar="FILE", help="Be a replica: claim any bus.")
@click.option("--coordinator", "coordinator_text", metavar="HOST:PORT", help="For a replica.")
@click.option("--name", help="What a replica is known by after a restart.  [default: host name]")
@click.option(
    "--algorithm", metavar="MODULE:CLASS",
    help="Allow this algorithm of your own, if the files or the coordinator name it.",
)  # fmt: skip
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def agent(
    paths: tuple[Path, ...],
    bind: str | None,
    wait_s: float,
    restarts: int,
    invitation: Path | None,
    coordinator_text: str | None,
    name: str | None,
    algorithm: str | None,
    as_json: bool,
) -> None:
    """Run the agents of files from `varmesh split`, each in its own process."""
    if bool(paths) == bool(invitation) or bool(invitation) != bool(coordinator_text):
        raise click.UsageError("give bus files or folders, or else --invitation and --coordinator")
    files, options = find_bus_files(paths), AgentOptions(wait_s, bind, algorithm)
    _allow(algorithm)
    if bind and address_of("--bind", bind, 0).port and len(files) > 1:
        raise InputError("--bind: several agents cannot share a port; give the host alone")
    with deferred_interrupts() as interrupted:
        if invitation and coordinator_text:
            reader = InvitationReader(invitation, address_of("--coordinator", coordinator_text))
            endings = run_replica(reader, name or socket.gethostname(), options, interrupted, say)
            # The verdict is the coordinator's, and a replica that failed would be restarted.
            _print(endings, as_json, quiet=not endings[0].alone)
            sys.exit(exit_codes.BAD_INPUT if endings[0].misconfigured else exit_codes.OK)
        if len(files) == 1:
            endings = [_run_file(files[0], options, interrupted, say)]
        else:
            from agents.runtime.nodes import run_nodes

            endings = run_nodes(_child, files, options, restarts, interrupted, once_each(say))
        if endings[0].misconfigured:
            raise InputError(endings[0].trouble)
        _print(endings, as_json)
        worst = max(_EXIT_CODES.get(ending.status, exit_codes.FAILED) for ending in endings)
        sys.exit(exit_codes.INTERRUPTED if interrupted() else worst)


def _allow(algorithm: str | None) -> None:
    try:
        if algorithm is not None:
            adopt_algorithm(algorithm)
    except AlgorithmError as cause:
        raise InputError(f"--algorithm {cause}") from None


def _child(argument: list[Any], parent: "Parent") -> None:
    path, options = Path(argument[0]), AgentOptions(*argument[1])
    parent.tell(_run_file(path, options, parent.stop_asked, parent.tell))


def _run_file(
    path: Path, options: AgentOptions, stop_asked: Callable[[], bool], warn: Warn
) -> Ending:
    try:
        _allow(options.algorithm)  # again, for a process that was spawned
        node = read_record(path, NodeFile)
    except InputError as error:
        return Ending(trouble=str(error), misconfigured=True)
    if sys.platform != "win32" and path.stat().st_mode & 0o077:
        warn(f"Other users can read secret keys in {path.parent}; use chmod 600 on the files.")
    ending = run_node(node, options, stop_asked, warn)
    return ending._replace(trouble=f"{path}: {ending.trouble}") if ending.misconfigured else ending


def _print(endings: Sequence[Ending], as_json: bool, quiet: bool = False) -> None:
    for trouble in dict.fromkeys(ending.trouble for ending in endings if ending.trouble):
        say(f"Error: {trouble}")
    if as_json:
        keys = ("bus", "status", "q_kvar", "rounds", "curtailed_kw")
        buses = [{key: getattr(ending, key) for key in keys} for ending in endings]
        for entry, ending in zip(buses, endings, strict=True):
            if each := ending.inverters:
                entry["inverters"] = [{"name": n, "p_kw": p, "q_kvar": q} for n, p, q in each]
        click.echo(json.dumps({"format": 1, "buses": buses}, indent=1))
        return
    for bus, status, q_kvar, rounds, *_, inverters, curtailed_kw in () if quiet else endings:
        if status:
            setpoint = f"{q_kvar:.6f} kvar"
            setpoint += f", {curtailed_kw:.6f} kW curtailed" if curtailed_kw else ""
            click.echo(f"bus {bus!r}: {setpoint}, {status} after {counted(rounds, 'round')}")
            for name, p_kw, own_kvar in inverters:
                click.echo(f"  inverter {name!r}: {p_kw:.6f} kW, {own_kvar:.6f} kvar")


def address_of(flag: str, text: str, default_port: int | None = None) -> Address:
    try:
        return parse_address(text, default_port)
    except ValueError as cause:
        raise InputError(f"{flag}: {cause}") from None


def say(text: str) -> None:
    # Looked up each time, because the progress line stands in for it while it is drawn.
    print(text, file=sys.stderr, flush=True)
