"""The generated pages of the manual. `python -m tests.reference` writes them."""

import dataclasses
import inspect
import re
import typing

import click

import varmesh
import varmesh.public
from tests.support import ROOT
from varmesh import plugins
from varmesh.cli import main

FOLDER = ROOT / "docs" / "reference"
NOTICE = "This page is generated from the source by `python -m tests.reference`. Do not edit it."


def pages():
    bodies = {
        "flags": ("Commands and flags", flags()),
        "result-keys": ("Result keys", result_keys()),
        "python-api": ("Python API", python_api()),
    }
    return {
        FOLDER / f"{name}.md": "\n\n".join([f"# {title}", NOTICE, *parts]) + "\n"
        for name, (title, parts) in bodies.items()
    }


def table(header, rows):
    lines = (header, ["---"] * len(header), *rows)
    cells = ([cell.replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def flags():
    context = click.Context(main)
    commands = {name: main.get_command(context, name) for name in main.list_commands(context)}
    yield table(
        ("command", "does"),
        ((f"`{name}`", x.get_short_help_str(200)) for name, x in commands.items()),
    )
    yield inspect.cleandoc(main.help).split("\n\n")[1]
    groups = {}
    for name, command in commands.items():
        for flag in (x for x in command.params if isinstance(x, click.Option)):
            if row := flag.get_help_record(click.Context(command)):
                group = groups.setdefault(getattr(flag, "group", "") or "Of single commands", {})
                group.setdefault(row, []).append(name)
    for title, rows in groups.items():
        yield f"## {title}"
        described = ((f"`{flag}`", text, ", ".join(names)) for (flag, text), names in rows.items())
        yield table(("flag", "meaning", "commands"), described)


def comments_of(kind):
    """Each field's comment: the one beside it, or else the one above."""
    found, above = {}, []
    for line in inspect.getsource(kind).splitlines():
        if field := re.match(r"    (\w+): ", line):
            found[field[1]] = line.partition("  # ")[2] or " ".join(above)
        above = [*above, line[6:]] if line.startswith("    # ") else []
    return found


def records_in(annotation):
    if dataclasses.is_dataclass(annotation):
        yield annotation
    for part in typing.get_args(annotation):
        yield from records_in(part)


def own_doc(thing):
    """Not one that was inherited, or that a decorator made up."""
    text = vars(thing).get("__doc__") if inspect.isclass(thing) else thing.__doc__
    is_written = text and not text.startswith(f"{getattr(thing, '__name__', '')}(")
    return inspect.cleandoc(text) if is_written else ""


def result_keys():
    yield "`run` writes a `Result` as `result.json`, and `track` a `TrackResult`. None is null."
    kinds = [varmesh.Result, varmesh.TrackResult]
    for kind in kinds:
        rows, hints = [], typing.get_type_hints(kind)
        for name, meaning in comments_of(kind).items():
            inner = list(records_in(hints[name]))
            kinds += [each for each in inner if each not in kinds]
            links = " ".join(f"[{x.__name__}](#{x.__name__.lower()})" for x in inner)
            rows.append((f"`{name}`", links, meaning))
        yield from filter(None, (f"## {kind.__name__}", own_doc(kind)))
        yield table(("key", "holds", "meaning"), rows)


def call_of(name, function):
    """Without annotations, whose text differs between versions of Python."""
    given = (x for x in inspect.signature(function).parameters.values() if x.name != "self")
    return f"{name}{inspect.Signature([x.replace(annotation=x.empty) for x in given])}"


def members_of(kind):
    for name, member in vars(kind).items():
        member = getattr(member, "fget", None) or getattr(member, "func", member)
        if not name.startswith("_") and inspect.isfunction(member) and member.__doc__:
            is_method = inspect.isfunction(vars(kind)[name])
            yield call_of(name, member) if is_method else name, own_doc(member).split("\n\n")[0]
    if inspect.getmodule(kind) is not varmesh.public and not own_keys(kind):
        yield from comments_of(kind).items()


def own_keys(kind):
    return kind in (varmesh.Result, varmesh.TrackResult, varmesh.BusResult)


def python_api():
    yield "A result's fields are its [keys](result-keys.md), and options are the [flags](flags.md)."
    for module in (varmesh, plugins):
        yield f"## `{module.__name__}`"
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"### `{call_of(name, thing) if inspect.isfunction(thing) else name}`"
            if inspect.isfunction(thing) or inspect.isclass(thing):
                yield from filter(None, [own_doc(thing)])
            if inspect.isclass(thing) and (members := list(members_of(thing))):
                if plain := [f"`{member}`" for member, text in members if not text]:
                    yield f"Fields: {', '.join(plain)}."
                if rows := [(f"`{k}`", " ".join(text.split())) for k, text in members if text]:
                    yield table(("member", "meaning"), rows)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, text in pages().items():
        path.write_text(text)
