"""What a program can rely on: names, arguments, attributes and flags, as plain data.

`python tests/release/surface.py` prints it for the varmesh that is installed.
"""

import dataclasses
import enum
import inspect
import json
import typing

import click

import varmesh
from varmesh.cli import main

OWN_PACKAGES = ("agents", "coordinator", "protocol", "scenarios", "varmesh")


def describe():
    names = {name: describe_object(getattr(varmesh, name)) for name in varmesh.__all__}
    context = click.Context(main)
    commands = {
        name: describe_command(main.get_command(context, name))
        for name in main.list_commands(context)
    }
    return {"names": names, "commands": commands}


def describe_object(thing):
    if not inspect.isclass(thing):
        return {"arguments": describe_arguments(thing)}
    if issubclass(thing, enum.Enum):
        return {"members": {member.name: member.value for member in thing}}
    if issubclass(thing, Exception):
        return {"bases": {b.__name__: True for b in thing.__mro__ if b.__module__ == "builtins"}}
    return {"arguments": describe_arguments(thing), "attributes": describe_attributes(thing)}


def describe_attributes(kind):
    """Fields, properties and methods, and those of the records that the fields hold."""
    attributes = {}
    for name in (name for name in dir(kind) if not name.startswith("_") or name == "__len__"):
        member = inspect.getattr_static(kind, name)
        attributes[name] = describe_arguments(member) if inspect.isfunction(member) else {}
    for field in dataclasses.fields(kind):
        attributes[field.name] = {}
        for record in records_in(field.type):
            attributes[field.name] |= describe_attributes(record)
    return attributes


def records_in(annotation):
    if dataclasses.is_dataclass(annotation) and annotation.__module__.startswith(OWN_PACKAGES):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from records_in(argument)


def describe_arguments(function):
    described = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        facts = {}
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            facts["position"] = position
        if isinstance(each.default, int | float | str | tuple | None):
            facts["default"] = repr(each.default)
        required = each.default is each.empty and each.kind not in (
            each.VAR_KEYWORD,
            each.VAR_POSITIONAL,
        )
        described[each.name] = facts | ({"required": True} if required else {})
    return described


def describe_command(command):
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    described = {f"argument {i}": {"count": each.nargs} for i, each in enumerate(arguments)}
    for each in (each for each in command.params if isinstance(each, click.Option)):
        facts = {"takes_value": not each.is_flag} | ({"repeats": True} if each.multiple else {})
        described |= dict.fromkeys(each.opts, facts | ({"required": True} if each.required else {}))
    return described


if __name__ == "__main__":
    print(json.dumps(describe(), separators=(",", ":"), sort_keys=True))
