"""The command line. Commands import what is heavy only once they run."""

import atexit
import gc
import io
import sys
from importlib import import_module
from typing import Any

import click

from coordinator.results import exit_codes
from scenarios.errors import FaultyAlgorithmError, InputError, VoltageCollapseError
from varmesh.cli.streams import guarded_streams

# Each command's module in this package, and its line in `--help`, which then imports none of them.
COMMANDS = {
    "run": ("run", "Let one agent per bus solve a feeder, and check the result."),
    "track": ("track", "Follow changing load and PV, and compare controllers."),
    "study": ("study", "Run a grid of options in the simulator."),
    "flow": ("feeders", "Compute the exact power flow of a feeder as given."),
    "convert": ("feeders", "Write any source as a feeder table."),
    "split": ("deploy", "Write one private file per bus, for separate hosts."),
    "agent": ("agent", "Run agents on this host or in this container."),
    "coordinator": ("deploy", "Watch and check agents that run elsewhere."),
    "compose": ("deploy", "Write the Compose or Swarm files for a feeder."),
    "paper": ("paper", "Make the paper's tables and figures."),
}
OBJECTS_PER_COLLECTION = 50_000


class _Commands(click.Group):
    def list_commands(self, context: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"{__name__}.{COMMANDS[name][0]}"), name)
        return command

    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def main(self, *arguments: Any, **options: Any) -> Any:
        # A bus's name may have letters that the terminal's encoding lacks.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        # The solvers are a great many objects, and no garbage. Searching them slows their loading,
        # and is most of the time that the program takes to end.
        gc.set_threshold(OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
        with guarded_streams():
            return super().main(*arguments, **options)

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except (FaultyAlgorithmError, VoltageCollapseError) as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(exit_codes.FAILED)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(exit_codes.BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            sys.exit(exit_codes.INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="varmesh")
def main() -> None:
    """Distributed control of reactive power on a distribution feeder, one agent per bus.

    SOURCE is case1 to case7, a feeder table (.csv, .tsv, .xlsx), a pandapower .json, a MATPOWER
    .m or .mat, an OpenDSS .dss, or a scenario .toml. Start with: varmesh run case3
    """
