"""Flags made from the fields of `Settings`, and those that several commands share."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import click

from coordinator.config.options import Option, flag_of, options_of
from coordinator.config.settings import Settings

F = TypeVar("F", bound=Callable[..., Any])

json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def settings_flags(
    only: Collection[str] | None = None, without: Collection[str] = ()
) -> Callable[[F], F]:
    """A flag that is not given arrives as None, so that a scenario's value stands."""

    def decorate(command: F) -> F:
        for name, described in reversed(options_of(Settings).items()):
            if name not in without and (only is None or name in only):
                command = _flag(name, described)(command)
        return command

    return decorate


def _flag(name: str, described: Option) -> Callable[[F], F]:
    def check(_: click.Context, __: click.Parameter, value: Any) -> Any:
        try:
            return None if value is None or value == () else described.checked(value)
        except ValueError as cause:
            raise click.BadParameter(str(cause)) from None

    default = getattr(Settings, name)
    return click.option(
        f"--{flag_of(name, described)}",
        name,
        type=click.Choice(list(described.choices)) if described.choices else described.kind,
        is_flag=described.kind is bool,
        multiple=described.repeats,
        default=None,
        metavar=described.metavar or ("N" if described.kind is int else None),
        help=f"{described.help}  [default: {default}]" if default else described.help,
        callback=check,
    )
