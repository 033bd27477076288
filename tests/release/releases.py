"""The folders `tests/data/release-*`, and the ways to run what is in one.

A folder has inputs, a `release.toml` that lists commands, and perhaps a `program.py` whose
functions use the Python API. Everything here runs with a copy of it as the current folder.
"""

import csv
import json
import re
import runpy
import shutil
import tomllib
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import zmq
from click.testing import CliRunner

from tests.support import DATA, free_ports, start_command
from varmesh.cli import main

RELEASES = sorted(DATA.glob("release-*"))
# Stands in the stored files for the folder that they were written in.
FOLDER = "$FOLDER"


class Command(NamedTuple):
    line: str
    exit_code: int = 0
    prints: str | None = None  # the file that keeps its standard output
    also_writes: tuple[str, ...] = ()  # files that are too large or too incidental to keep
    slow: bool = False

    @property
    def verb(self):
        return self.line.split()[0]

    @property
    def output(self):
        """The file or folder that it makes."""
        words = self.line.split()
        return Path(self.prints or words[words.index("--out") + 1 if "--out" in words else -1])

    def run(self):
        done = CliRunner().invoke(main, self.line.split(), catch_exceptions=False)
        assert done.exit_code == self.exit_code, done.output
        if self.prints:
            self.output.write_text(done.stdout, encoding="utf-8")


def manifest(release):
    return tomllib.loads((release / "release.toml").read_text(encoding="utf-8"))


def commands(release):
    return [Command(**each) for each in manifest(release)["command"]]


def functions(release):
    """Those of `program.py`, by name, each with its settings."""
    return manifest(release).get("program", {})


def call(function):
    return runpy.run_path("program.py")[function]()


def files_in(path):
    return sorted(filter(Path.is_file, [path, *path.rglob("*")]))


def replace_in(path, old, new):
    for each in files_in(path):
        if old.encode() in (data := each.read_bytes()):
            each.write_bytes(data.replace(old.encode(), new.encode()))


def unpack(release, folder):
    shutil.copytree(release, folder)
    replace_in(folder, FOLDER, folder.as_posix())
    return folder


def read(path):
    """A JSON file as it is, and a table as its columns by name."""
    text = path.read_text(encoding="utf-8-sig")
    if path.suffix == ".json":
        return json.loads(text)
    header, *rows = csv.reader(text.splitlines())
    return {name: [_cell(row[index]) for row in rows] for index, name in enumerate(header)}


def _cell(text):
    try:
        return float(text)
    except ValueError:
        return text or None


def run_nodes(nodes):
    """Run what `split` wrote, with fresh keys and ports. Returns what both commands print."""
    _put_in_keys_and_ports(nodes)
    hosts = sorted(filter(Path.is_dir, nodes.iterdir()))
    lines = {"coordinator": [nodes / "coordinator.json"], "agent": hosts}
    printed = {}
    with ExitStack() as cleanup:
        started = {verb: start_command(verb, *files, "--json") for verb, files in lines.items()}
        for process in started.values():
            cleanup.callback(process.kill)
        for verb, process in started.items():
            output, errors = process.communicate(timeout=100)
            assert process.returncode == 0, errors
            printed[verb] = json.loads(output)
    return printed


def _put_in_keys_and_ports(nodes):
    pairs, first_port = {}, free_ports()

    def key(found):
        public, secret = pairs.setdefault(found[2], zmq.curve_keypair())
        return json.dumps((secret if found[1] == "secret" else public).decode())

    for path in nodes.rglob("*.json"):
        text = re.sub(r':74(\d\d)"', lambda m: f':{first_port + int(m[1])}"', path.read_text())
        path.write_text(re.sub(r'"(secret|public):(\w+)"', key, text))
