"""Whatever stands under varmesh's own names, in any command, stays or is kept as a backup."""

import os
import shutil
import stat
from pathlib import Path

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from tests.varmesh.files.commands import COMMANDS, MANIFEST, backups, contents, write

KINDS = ("file", "edit", "link", "hard link", "broken link", "pipe", "folder", "file and backup")
NOT_WRITTEN = {  # and yet looked at
    "run": ["result.previous.json", "steps.csv", "other_setpoints.csv"],
    "track": ["result.previous.json", "buses.csv"],
    "split": ["old-host/bus-9.json"],
    "coordinator": ["invitation.json"],
}
SCRIPTS = ("lane", "lane-compose")  # OpenDSS takes a second to start


def put_in_the_way(path, kind, elsewhere):
    """Make a user's file at this path. Returns all the paths that are then the user's."""
    text = f"my own {path}\n".encode()
    path.parent.mkdir(parents=True, exist_ok=True)
    if kind == "edit":
        with path.open("ab") as file:
            file.write(text)
        return [path]
    path.unlink(missing_ok=True)
    elsewhere.write_bytes(text)
    if kind == "link":
        path.symlink_to(elsewhere.absolute())
    elif kind == "broken link":
        path.symlink_to(elsewhere.with_suffix(".gone").absolute())
    elif kind == "hard link":
        path.hardlink_to(elsewhere)
    elif kind == "pipe":
        os.mkfifo(path)
    elif kind == "folder":
        path.mkdir()
        return [Path(shutil.copy(elsewhere, path))]
    else:
        path.write_bytes(text)
        path.chmod(0o640)
    if kind == "file and backup":
        return [path, Path(shutil.copy(elsewhere, f"{path}.bak"))]
    return [path, elsewhere]


def identity(path):
    if not os.path.lexists(path):
        return None
    mode = path.lstat().st_mode
    if stat.S_ISREG(mode):
        return mode, path.read_bytes()
    return mode, path.readlink() if path.is_symlink() else None


def check_command(command, examples):
    assert write(command, "earlier").exit_code in (0, 1)
    assert backups("earlier") == {}
    names = sorted([*contents("earlier"), *NOT_WRITTEN.get(command, [])])
    # Named by the user, so a pipe is there to be written to.
    kinds = [kind for kind in KINDS if (command, kind) != ("convert", "pipe")]
    plain = dict.fromkeys(set(names) - {"invitation.json"}, "file")
    edits = dict.fromkeys(set(contents("earlier")) - {MANIFEST}, "edit")

    @given(
        st.dictionaries(st.sampled_from(names), st.sampled_from(kinds), min_size=1), st.booleans()
    )
    @example(plain, False)
    @example(edits, True)
    @settings(
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=examples,
        suppress_health_check=list(HealthCheck),
    )
    def nothing_is_lost(obstacles, reused):
        for folder in ("out", "elsewhere"):
            shutil.rmtree(folder, ignore_errors=True)
        Path("elsewhere").mkdir()
        if reused:
            shutil.copytree("earlier", "out")
        theirs = {}
        for number, (name, kind) in enumerate(obstacles.items()):
            paths = put_in_the_way(Path("out", name), kind, Path("elsewhere", str(number)))
            theirs |= {path: identity(path) for path in paths}

        done = write(command, "out")

        for path, before in theirs.items():
            if identity(path) != before:
                # Only a link that the user named is written through.
                assert path.parts[0] == "out" or command == "convert"
                (backup,) = (
                    b for b in path.parent.glob(f"{path.name}*.bak") if identity(b) == before
                )
                assert backup.name in done.stderr
        if done.exit_code == 2:
            assert "folder" in done.stderr or "invitation.json" in obstacles
            assert all(identity(path) == before for path, before in theirs.items())
        else:
            assert contents("out").keys() >= contents("earlier").keys() - {MANIFEST}
        assert command == "convert" or not list(Path("elsewhere").glob("*.*"))

    nothing_is_lost()


@pytest.mark.parametrize("command", [name for name in COMMANDS if name not in SCRIPTS])
def test_no_command_loses_a_file_that_is_in_its_way(command):
    check_command(command, examples=5)


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_nor_among_many_more_obstacles(command):
    check_command(command, examples=3 if command in SCRIPTS else 40)


def test_these_are_all_the_commands_that_write():
    from varmesh.cli import COMMANDS as ALL

    assert ALL.keys() - {line.split()[0] for line in COMMANDS.values()} == {"flow", "agent"}
