"""Folders that 0.1.0 and 0.2.0 wrote have no digests, and are still varmesh's own."""

import os
import tarfile
from pathlib import Path

import pytest

from tests.support import DATA
from tests.varmesh.files.commands import MANIFEST, backups, contents, write

WRITTEN_S = 1_700_000_000
COMMANDS = ("run", "track", "study", "paper", "split", "compose", "swarm")
FOLDERS = [(release, command) for release in ("0.1.0", "0.2.0") for command in COMMANDS]
FOLDERS += [pytest.param("0.2.0", c, marks=pytest.mark.slow) for c in ("lane", "lane-compose")]


def unpack(release, command):
    with tarfile.open(DATA / "folders-of-releases.tar.gz") as archive:
        for member in archive:
            if (name := member.name.removeprefix(f"{release}/{command}/")) != member.name:
                put(name, archive.extractfile(member).read())
    return contents("out")


def put(name, data, time_s=WRITTEN_S):
    path = Path("out", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    os.utime(path, (time_s, time_s))


@pytest.mark.parametrize(("release", "command"), FOLDERS)
def test_a_folder_is_used_again_as_before(release, command):
    earlier = unpack(release, command)
    Path("feeder.csv").write_text(Path("feeder.csv").read_text().replace("410", "411"))
    done = write(command, "out")
    assert (done.exit_code, backups("out")) == (0, {})
    # Also those that came out the same as before are now known by their digests.
    assert all(f'"{name}"' in Path("out", MANIFEST).read_text() for name in earlier)


@pytest.mark.parametrize(("release", "command"), FOLDERS)
def test_a_file_that_only_has_the_name_of_one_of_its_files_is_kept(release, command):
    # The file that tells the folder from any other stays, or all would be kept.
    telling = ("result.json", "study.csv", "table-rounds.csv", "coordinator.json", ".yml")
    copies = ("feeder.dss", "data-1")  # which could hold anything
    names = [name for name in unpack(release, command) if not name.endswith(telling + copies)]
    for name in names:
        put(name, b"mine")
    assert write(command, "out").exit_code == 0
    assert {name for name, data in backups("out").items() if data == b"mine"} == {
        f"{name}.bak" for name in names
    }


@pytest.mark.parametrize(
    ("command", "name", "later_s"),
    [("run", "feeder_setpoints.csv", 1), ("run", "buses.csv", 600), ("compose", "run.sh", 600)],
)
def test_a_file_that_is_newer_than_the_rest_is_kept(command, name, later_s):
    edited = unpack("0.2.0", command)[name] + b"# mine\n"
    put(name, edited, WRITTEN_S + later_s)
    write(command, "out")
    assert backups("out") == {f"{name}.bak": edited}


@pytest.mark.parametrize(("command", "name"), [("run", "buses.csv"), ("compose", "feeder.csv")])
def test_a_file_that_looks_like_varmeshs_is_not_without_its_folder(command, name):
    alike = unpack("0.2.0", command)[name] + b"# mine\n"
    Path("out").rename("earlier")
    put(name, alike)
    write(command, "out")
    assert backups("out") == {f"{name}.bak": alike}


def test_looks_do_not_count_once_there_are_digests():
    alike = unpack("0.2.0", "track")["steps.csv"]
    write("run", "out")
    assert not Path("out/steps.csv").exists()
    Path("out/steps.csv").write_bytes(alike)
    write("run", "out")
    assert Path("out/steps.csv").read_bytes() == alike
