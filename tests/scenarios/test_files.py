import os
import stat
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scenarios.errors import InputError
from scenarios.files import (
    csv_text,
    protect_cell,
    read_bytes,
    read_toml,
    restore_cell,
    suggest,
    write_atomically,
)


def test_a_write_makes_its_folder_and_leaves_no_draft(tmp_path):
    path = tmp_path / "new" / "key"
    write_atomically(path, "old")
    write_atomically(path, "é", private=True)
    assert path.read_bytes() == "é".encode()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("target", ["folder", "file/below"])
def test_a_failed_write_is_a_message_and_leaves_nothing(tmp_path, target):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        write_atomically(tmp_path / target, "text")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "folder"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("feedr.csv", "no such file; did you mean feeder.csv"),
        ("feeder.csv", "larger than"),
        (".", "a folder"),
        ("pipe", "a pipe"),
    ],
)
def test_only_regular_files_within_the_limit_are_read(tmp_path, name, cause):
    (tmp_path / "feeder.csv").write_text("12345")
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=cause):
        read_bytes(tmp_path / name, max_bytes=4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_toml_is_read_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "s.toml").write_bytes(f'a = "Süd"{ending}b = 2{ending}'.encode(encoding))
    assert read_toml(tmp_path / "s.toml") == {"a": "Süd", "b": 2}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"a = 1\nb = \n", "line 2"),
        (b'a = 1\nb = "\xfc"', "line 2 is not UTF-8"),
        (b"a = " + b"[" * 20 + b"]" * 20, "nested"),
        (b"a = " + b"[" * 100_000, "nested"),
        (b"a." * 100_000 + b"a = 1", "nested"),
    ],
    ids=["syntax", "code page", "deep", "very deep", "dotted"],
)
def test_bad_toml_is_refused(tmp_path, content, cause):
    (tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_toml(tmp_path / "s.toml")


def test_formulas_are_neutralised_and_numbers_are_not():
    rows = [["=1+1", -1.5], ["@x", None], ["-1", 0], ["+a,b", 2]]
    assert csv_text(["bus", "q"], rows) == "bus,q\n'=1+1,-1.5\n'@x,\n-1,0\n\"'+a,b\",2\n"


@given(st.text("'=+-@1. \ta", max_size=5))
@settings(derandomize=True, deadline=None, max_examples=300)
def test_neutralising_can_be_undone(text):
    assert restore_cell(protect_cell(text)) == text
    assert not protect_cell(text).lstrip().startswith(("=", "@"))


def test_a_suggestion_is_made_only_for_a_near_miss():
    assert suggest("Algoritm", ["algorithm", "seed"]) == "; did you mean algorithm?"
    assert suggest("colour", ["algorithm", "seed"]) == ""


def test_the_light_modules_do_not_load_numpy():
    code = "import sys, scenarios.files, scenarios.placement; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0
