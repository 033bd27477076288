"""The command line. Commands import what is heavy only once they run."""

import io
import sys
from importlib import import_module
from typing import Any

import click

from coordinator import exit_codes
from scenarios.errors import InputError, VoltageCollapseError

# Each command and its module in this package.
COMMANDS = {
    "run": "run",
    "track": "track",
    "study": "study",
    "flow": "feeders",
    "convert": "feeders",
    "split": "deploy",
    "agent": "deploy",
    "coordinator": "deploy",
    "compose": "deploy",
    "paper": "paper",
}


class _Commands(click.Group):
    def list_commands(self, context: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"{__name__}.{COMMANDS[name]}"), name)
        return command

    def main(self, *arguments: Any, **options: Any) -> Any:
        # A bus's name may have letters that the terminal's encoding lacks.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        return super().main(*arguments, **options)

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(exit_codes.BAD_INPUT)
        except VoltageCollapseError as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(exit_codes.FAILED)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            sys.exit(exit_codes.INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="varmesh")
def main() -> None:
    """Distributed control of reactive power on a distribution feeder, one agent per bus.

    SOURCE is case1 to case7, a feeder table (.csv, .tsv, .xlsx), a pandapower .json, a MATPOWER
    .m or .mat, or a scenario .toml. Start with: varmesh run case3
    """
