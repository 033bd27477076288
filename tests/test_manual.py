"""The README's commands and code run, the manual's commands parse, and its links resolve."""

import json
import re
import shlex
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from tests import reference
from tests.support import COMMAND, ROOT
from varmesh.cli import main

README = (ROOT / "README.md").read_text()
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)


# `make` is what runs this, and the tests of deployment start Compose.
COMMANDS = [
    shlex.split(line, comments=True)[1:]
    for block in blocks("sh")
    for line in block.replace("\\\n", "").splitlines()
    if line.startswith("varmesh")
]


@pytest.fixture
def call(tmp_path):
    for name in ("examples", "tests"):
        (tmp_path / name).symlink_to(ROOT / name)

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=280)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.mark.slow
@pytest.mark.timeout(300)
@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_a_command_of_the_readme_succeeds(call, words):
    assert call(*COMMAND, *words)


def test_the_command_for_your_own_feeder_holds_the_limits(call, tmp_path):
    (words,) = (words for words in COMMANDS if words[:2] == ["run", "tests/data/baran-wu-33.csv"])
    call(*COMMAND, *words)
    result = json.loads((tmp_path / "results" / "result.json").read_text())
    assert (result["verified"], result["limits_held"]) == (True, True)


def test_the_readmes_code_runs(call):
    (code,) = blocks("python")
    assert call(sys.executable, "-c", code).startswith("True True")


def commands_in(text):
    """The words after `varmesh` in each line of a shell block, and in each piece of inline code."""
    fence = r"```(\w*)\n(.*?)```"
    lines = [
        line.removeprefix("$ ")
        for language, block in re.findall(fence, text, re.DOTALL)
        if language in ("sh", "console")
        for line in block.replace("\\\n", "").splitlines()
    ]
    lines += re.findall(r"`([^`]+)`", re.sub(fence, "", text, flags=re.DOTALL))
    return [shlex.split(line, comments=True)[1:] for line in lines if re.match(r"varmesh\s", line)]


def refusal(words):
    """What the command line says against these words. Prose may leave out what is required."""
    name, *rest = words
    if name in ("--help", "--version"):
        return None
    command = main.get_command(click.Context(main), name)
    if command is None:
        return f"no command {name}"
    context = click.Context(command)
    try:
        given, left_over, flags = command.make_parser(context).parse_args(rest)
        for flag in flags:
            # The value's own check would import a user's algorithm.
            if isinstance(flag, click.Option):
                flag.type_cast_value(context, given[flag.name])
    except click.UsageError as error:
        return error.format_message()
    return f"too many arguments: {left_over}" if left_over else None


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_every_command_parses(page):
    refusals = {shlex.join(words): refusal(words) for words in commands_in(page.read_text())}
    assert {command: said for command, said in refusals.items() if said} == {}


@pytest.mark.parametrize(
    "text",
    [
        "`varmesh solve case1`",
        "`varmesh run\ncase1 case2`",
        "```sh\nvarmesh run case1 \\\n    --dorp 0.1\n```",
        "```console\n$ varmesh run case1 --engine simulator\n```",
    ],
)
def test_a_wrong_command_is_noticed(text):
    (words,) = commands_in(text)
    assert refusal(words)


def anchors(page):
    text = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_every_link_resolves(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_generated_pages_are_current():
    stale = [path.name for path, text in reference.pages().items() if path.read_text() != text]
    assert not stale, "run python -m tests.reference"


@pytest.mark.parametrize("name", main.list_commands(None))
def test_the_short_help_has_a_dozen_flags_at_most_and_the_long_one_all(name):
    # In a process of its own, since click keeps the first names that a command's help has had.
    brief = subprocess.run([*COMMAND, name, "-h"], capture_output=True, text=True).stdout
    whole = CliRunner().invoke(main, [name, "--help"]).output
    listed = [set(re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)) for text in (brief, whole)]
    flags = {x.opts[0] for x in main.get_command(None, name).params if not getattr(x, "hidden", 0)}
    assert 0 < len(listed[0]) <= 12
    assert listed[0] <= listed[1] >= {flag for flag in flags if flag.startswith("--")}
