"""Every command that writes, made quick, and what the tests of users' files share."""

import shlex
from pathlib import Path

from click.testing import CliRunner

from tests.support import DATA
from varmesh.cli import main

FEEDER = DATA / "release-0.1.0" / "feeder.csv"
OWN_FILES = DATA / "inputs" / "own-files"
MANIFEST = ".varmesh-files"
QUICK = "--engine sim --algorithm sweep"
# Each is followed by its folder, and is run beside copies of its inputs.
COMMANDS = {
    "run": f"run feeder.csv {QUICK} --out",
    "lane": "run lane.dss --engine sim --out",
    "track": f"track feeder.csv --profile profile.csv {QUICK} --out",
    "study": "study feeder.csv --vary drop=0 --seeds 1 --jobs 1 --algorithm sweep --out",
    "paper": "paper --quick --out",
    "split": "split feeder.csv --force --out",
    "compose": "compose feeder.csv --faults faults.toml --force --out",
    "swarm": "compose feeder.csv --swarm --force --out",
    "lane-compose": "compose lane.dss --force --out",
    "coordinator": "coordinator feeder.csv --invite {out}/invitation.json --bind 127.0.0.1:0 "
    "--wait 0.01 --algorithm sweep --out",
    "convert": "convert feeder.csv {out}/table.csv",
}


def cli(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def write(command, out):
    line = COMMANDS[command].format(out=out)
    return cli(f"{line} {out}" if line.endswith("--out") else line)


def contents(folder):
    """Every file below a folder, by its name."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def backups(folder):
    return {name: data for name, data in contents(folder).items() if name.endswith(".bak")}
