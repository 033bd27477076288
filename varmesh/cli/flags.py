"""Flags made from the fields of `Settings`, and those that several commands share."""

import re
from collections.abc import Callable, Collection
from dataclasses import fields
from typing import Any, TypeVar

import click

from coordinator.config.options import BadOptionsError, Option, flag_of, options_of
from coordinator.config.settings import GROUPS, OUTPUT, Settings

F = TypeVar("F", bound=Callable[..., Any])


class GroupedFlag(click.Option):
    def __init__(self, *arguments: Any, group: str, **details: Any) -> None:
        super().__init__(*arguments, **details)
        self.group = group


class GroupedCommand(click.Command):
    """Its `--help` lists the flags under headings, the command's own first."""

    def invoke(self, context: click.Context) -> Any:
        """The values are checked where those from Python are. A fault is told by its flag."""
        try:
            return super().invoke(context)
        except BadOptionsError as error:
            name, _, cause = error.problems[0].partition(" ")
            if error.source == "options" and (flags := [x for x in self.params if x.name == name]):
                raise click.BadParameter(cause, context, flags[0]) from None
            raise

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


def _flag(name: str, described: Option, default: Any) -> Callable[[F], F]:
    def number_or_word(text: str) -> int | str:
        return int(text) if re.fullmatch(r"[-+]?\d{1,30}", text) else text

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
