import os
import subprocess
import sys

import pytest

from sparse_gears.io.atomic import WriteError, atomic_write, check_writable

LONG_NAMES = ["é" * 120 + ".npz", "行" * 83 + ".npz", "a" * 251 + ".npz", "𝜆" * 62 + ".mat"]


@pytest.mark.parametrize("name", LONG_NAMES, ids=range(4))
def test_any_legal_name_can_be_written(tmp_path, name):
    check_writable(tmp_path / name)
    with atomic_write(tmp_path / name) as file:
        file.write(b"whole")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [(name, b"whole")]


def test_a_name_that_is_too_long_is_refused_before_the_work(tmp_path):
    with pytest.raises(WriteError, match="too long"):
        check_writable(tmp_path / ("a" * (os.pathconf(tmp_path, "PC_NAME_MAX") + 1)))


def write(path, content):
    with atomic_write(path) as file:
        file.write(content)


@pytest.mark.parametrize("start", ["[a]", "a" * 240])
def test_a_later_write_removes_the_draft_of_a_killed_one_and_no_other(tmp_path, start):
    script = """
import os, sys
from sparse_gears.io.atomic import atomic_write
with atomic_write(sys.argv[1]):
    os._exit(9)
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / f"{start}1"]).returncode == 9
    [draft] = tmp_path.iterdir()
    write(tmp_path / f"{start}2", b"")
    assert draft.exists()
    write(tmp_path / f"{start}1", b"")
    assert sorted(os.listdir(tmp_path)) == [f"{start}1", f"{start}2"]


def test_a_draft_that_is_older_than_the_process_of_its_id_is_removed(tmp_path):
    """In a container, each run has the same id."""
    (draft := tmp_path / f".result.{os.getpid()}-0123abcd.partial").touch()
    os.utime(draft, (0, 0))
    write(tmp_path / "result", b"")
    assert not draft.exists()


def test_two_writers_of_one_file_both_succeed(tmp_path):
    with atomic_write(tmp_path / "result") as file:
        write(tmp_path / "result", b"first to end")
        file.write(b"last to end")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"last to end"]


def test_what_is_no_file_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [(".", "it is a folder"), ("pipe", "not a regular file"), ("no/x", "does not exist")]:
        with pytest.raises(WriteError, match=cause):
            check_writable(tmp_path / name)


def test_a_read_only_file_is_never_replaced(tmp_path, monkeypatch):
    (tmp_path / "kept").touch()
    monkeypatch.setattr(os, "access", lambda *_: False)  # a mode would not bind the superuser
    with pytest.raises(WriteError, match="read-only"):
        check_writable(tmp_path / "kept")


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    def fail_halfway():
        with atomic_write(path) as file:
            file.write(b"half")
            raise OSError("no room")

    (path := tmp_path / "result").write_bytes(b"earlier")
    with pytest.raises(WriteError, match=r"cannot write .*result: no room"):
        fail_halfway()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]
