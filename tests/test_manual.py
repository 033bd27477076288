"""The README's commands and code run as written, and every link in the manual resolves."""

import json
import re
import shlex
import subprocess
import sys

import pytest

from tests.support import COMMAND, ROOT

README = (ROOT / "README.md").read_text()
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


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
