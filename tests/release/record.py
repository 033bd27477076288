"""Pin a release: `python -m tests.release.record tests/data/release-X.Y.Z`, at its commit.

The folder needs only the inputs, which may be copied from the release before. This adds what
varmesh writes and answers for them.
"""

import json
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import zmq

from tests.release.releases import FOLDER, call, commands, functions, read, replace_in, run_nodes
from tests.release.surface import describe, observe


def record(release):
    sys.dont_write_bytecode = True
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(release, Path(scratch).resolve() / "release")
        with chdir(folder):
            sys.path.insert(0, str(folder))
            write(Path("surface.json"), describe())
            for command in commands(release):
                record_command(command, folder.parent)
            for function in functions(release):
                write(Path("program", f"{function}.json"), observe(call(function)))
        replace_in(folder, folder.as_posix(), FOLDER)
        shutil.copytree(
            folder, release, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__")
        )


def record_command(command, scratch):
    command.run()
    for name in command.also_writes:
        (command.output / name).unlink()
    if command.verb == "split":
        take_out_keys(command.output)
        printed = run_nodes(shutil.copytree(command.output, scratch / command.output))
        write(command.output.with_suffix(".json"), printed)


def take_out_keys(nodes):
    for path in nodes.rglob("*.json"):
        secret, name = read(path)["secret_key"], path.stem.rpartition("-")[2]
        replace_in(nodes, secret, f"secret:{name}")
        replace_in(nodes, zmq.curve_public(secret.encode()).decode(), f"public:{name}")


def write(path, document):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(document, separators=(",", ":")) + "\n", encoding="utf-8")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
