"""Flags made from the fields of `Settings`, and those that several commands share."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import fields
from typing import Any, TypeVar, cast

import click

from coordinator.config.options import BadOptionsError, Option, flag_of, options_of
from coordinator.config.profile_settings import PlantSettings, ProfileSettings
from coordinator.config.settings import GROUPS, OUTPUT, Settings
from scenarios.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])
BRIEF_HELP = "Show the usual options and exit."


class GroupedFlag(click.Option):
    def __init__(self, *arguments: Any, group: str, **details: Any) -> None:
        super().__init__(*arguments, **details)
        self.group = group


def by_flag(error: InputError) -> str:
    """The message, naming the flag where it is about an option's value."""
    if isinstance(error, BadOptionsError) and error.source == "options":
        name, _, cause = error.problems[0].partition(" ")
        for flag in (x for x in click.get_current_context().command.params if x.name == name):
            return f"Invalid value for '{flag.opts[0]}': {cause}"
    return str(error)


class GroupedCommand(click.Command):
    """Its `--help` lists all flags under headings, and its `-h` those that most people need."""

    def __init__(self, *arguments: Any, usual: str, **details: Any) -> None:
        """`usual` has the flags for `-h`, without their dashes."""
        super().__init__(*arguments, **details)
        self.usual = [f"--{name}" for name in usual.split()]
        brief = {"is_flag": True, "is_eager": True, "expose_value": False, "help": BRIEF_HELP}
        self.params.append(click.Option(["-h"], callback=self._show_usual, **cast(Any, brief)))

    def get_help_option_names(self, context: click.Context) -> list[str]:
        return ["--help"]

    def _show_usual(self, context: click.Context, _: click.Parameter, is_asked: bool) -> None:
        if not is_asked or context.resilient_parsing:
            return
        formatter = context.make_formatter()
        self.format_usage(context, formatter)
        self.format_help_text(context, formatter)
        rows = {flag.opts[0]: flag.get_help_record(context) for flag in self.params}
        with formatter.section("Usual options"):
            formatter.write_dl([row for name in self.usual if (row := rows[name])], col_max=24)
        click.echo(f"{formatter.getvalue()}\n`{context.command_path} --help` lists all options.")
        context.exit()

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except BadOptionsError as error:
            raise InputError(by_flag(error)) from None

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        rows: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Options", *GROUPS)}
        for flag in self.get_params(context):
            if isinstance(flag, click.Option) and (row := flag.get_help_record(context)):
                rows[getattr(flag, "group", "") or "Options"].append(row)
        for title in filter(rows.get, rows):
            with formatter.section(title):
                formatter.write_dl(rows[title], col_max=24)


json_flag = click.option(
    "--json", "as_json", cls=GroupedFlag, group=OUTPUT, is_flag=True, help="Print one JSON object."
)


def settings_flags(
    only: Collection[str] | None = None, without: Collection[str] = (), record: Any = Settings
) -> Callable[[F], F]:
    """A flag that is not given arrives as None, so that a scenario's value stands."""

    def decorate(command: F) -> F:
        for each in reversed(fields(record)):
            if each.name not in without and (only is None or each.name in only):
                command = _flag(each.name, options_of(record)[each.name], each.default)(command)
        return command

    return decorate


def track_flags(command: F) -> F:
    """The flags that only a track has."""
    return settings_flags(record=ProfileSettings)(settings_flags(record=PlantSettings)(command))


def _flag(name: str, described: Option, default: Any) -> Callable[[F], F]:
    def number_or_word(text: str) -> int | str:
        with suppress(ValueError):
            return int(text)
        return text

    kind = number_or_word if described.words else described.kind
    shown = described.unset
    if default not in (None, ()) and default is not False:
        shown = f"{default:g}" if isinstance(default, float) else str(default)
    return click.option(
        f"--{flag_of(name, described)}",
        name,
        cls=GroupedFlag,
        group=described.group,
        type=click.Choice(list(described.choices)) if described.choices else kind,
        is_flag=kind is bool,
        multiple=described.repeats,
        default=None,
        metavar=described.metavar or ("N" if kind is int else None),
        help=f"{described.help}  [default: {shown}]" if shown else described.help,
        callback=lambda _, __, value: None if value == () else value,
    )
