"""What a program can rely on: names, arguments, attributes and flags, as plain data.

Only the names of attributes count. A class that has no public name may be renamed or replaced.
"""

import dataclasses
import enum
import inspect
import typing
from collections.abc import Mapping

import click
import numpy as np

import varmesh
import varmesh.plugins
from varmesh.cli import main

OWN_PACKAGES = ("agents", "coordinator", "protocol", "scenarios", "varmesh")
# These attributes must exist, but what they hold is the solver's or the reader's own.
OPAQUE = {"arrays", "feeder", "grid", "origin", "reread", "state"}


def describe():
    context = click.Context(main)
    commands = {
        name: describe_command(main.get_command(context, name))
        for name in main.list_commands(context)
    }
    return {
        "names": describe_module(varmesh),
        "plugins": describe_module(varmesh.plugins),
        "commands": commands,
        "flags": describe_command(main),
    }


def describe_module(module):
    return {name: describe_object(getattr(module, name)) for name in module.__all__}


def describe_object(thing):
    if not inspect.isclass(thing):
        return {"arguments": describe_arguments(thing)}
    if issubclass(thing, enum.Enum):
        return {"members": {member.name: member.value for member in thing}}
    if issubclass(thing, Exception):
        bases = {base.__name__: True for base in thing.__mro__ if base.__module__ == "builtins"}
        return {"bases": bases, "attributes": describe_attributes(thing)}
    abstract = getattr(thing, "__abstractmethods__", ())
    return {
        "arguments": describe_arguments(thing),
        "attributes": describe_attributes(thing),
        "overrides": {name: {"required": True} for name in abstract},
    }


def describe_attributes(kind, holders=()):
    """Fields, properties and methods, and those of the records that fields and properties hold."""
    attributes, hints = {}, {}
    for base in reversed(own_classes(kind)):
        hints |= inspect.get_annotations(base)
    for name in filter(is_public, sorted({*hints, *own_members(kind)})):
        member = inspect.getattr_static(kind, name, None)
        if isinstance(member, classmethod | staticmethod):
            member = getattr(kind, name)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        attributes[name] = describe_arguments(member) if is_method else {}
        getter = getattr(member, "fget", None) or getattr(member, "func", None)
        hint = inspect.get_annotations(getter).get("return") if getter else hints.get(name)
        for record in records_in(hint):
            if name not in OPAQUE and record not in holders:
                attributes[name] |= describe_attributes(record, (*holders, kind))
    return attributes


def is_public(name):
    return not name.startswith("_") or name in ("__len__", "_repr_html_")


def own_classes(kind):
    return [base for base in kind.__mro__ if base.__module__.partition(".")[0] in OWN_PACKAGES]


def own_members(kind):
    return {name for base in own_classes(kind) for name in vars(base)}


def records_in(annotation):
    is_record = dataclasses.is_dataclass(annotation) or hasattr(annotation, "_fields")
    if is_record and inspect.isclass(annotation) and own_classes(annotation):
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
        if each.kind is each.VAR_KEYWORD:
            facts["any_keyword"] = True
        described[each.name] = facts | ({"required": True} if required else {})
    return described


def describe_command(command):
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    described = {f"argument {i}": {"count": each.nargs} for i, each in enumerate(arguments)}
    for each in (each for each in command.params if isinstance(each, click.Option)):
        facts = {
            "repeats": each.multiple,
            "required": each.required,
            "variable": each.envvar,
            "default": repr(each.default) if type(each.default) in (int, float, str) else None,
            "choices": dict.fromkeys(getattr(each.type, "choices", ()), True),
        }
        facts = {"takes_value": not each.is_flag} | {k: v for k, v in facts.items() if v}
        described |= dict.fromkeys([*each.opts, *each.secondary_opts], facts)
    return described


def observe(thing, like=None):
    """An object as plain data, with its containers' types and every public attribute's value.

    With an earlier observation `like`, only the attributes that it has are read.
    """
    like = like if isinstance(like, dict) else None
    if isinstance(thing, bool | int | float | str | None):
        return thing if thing == thing else "NaN"
    if isinstance(thing, complex):
        return [thing.real, thing.imag]
    if callable(thing):
        return "<callable>"
    if isinstance(thing, Mapping):
        return {str(k): observe(v, like and like.get(str(k))) for k, v in thing.items()}
    if isinstance(thing, np.ndarray):
        return {"<array>": [observe(each) for each in thing.tolist()]}
    is_record = own_classes(type(thing)) and (
        hasattr(thing, "_fields") or not isinstance(thing, tuple)
    )
    if "<attributes>" in like if like else is_record:
        old = like["<attributes>"] if like else dict.fromkeys(attribute_names(thing))
        names = filter(set(dir(thing)).__contains__, old)
        return {"<attributes>": {name: observe_attribute(thing, name, old[name]) for name in names}}
    for kind in (tuple, list):
        if isinstance(thing, kind):
            key = f"<{kind.__name__}>"
            old = like and like.get(key)
            items = (observe(x, old and old[min(i, len(old) - 1)]) for i, x in enumerate(thing))
            return {key: list(items)}
    return f"<{type(thing).__name__}>"


def attribute_names(thing):
    names = {*own_members(type(thing)), *getattr(thing, "__dict__", ())}
    return sorted(name for name in names if not name.startswith("_"))


def observe_attribute(thing, name, like):
    if name in OPAQUE and like in (None, "<opaque>"):
        return "<opaque>"
    return observe(getattr(thing, name), like)
