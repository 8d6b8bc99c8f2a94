import os

import pytest

from sparse_gears.io.atomic import WriteError, atomic_write, check_writable, remove_drafts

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


@pytest.mark.parametrize("start", ["[a]", "a" * 240])
def test_only_the_targets_own_drafts_are_removed(tmp_path, start):
    with atomic_write(tmp_path / f"{start}1"):
        remove_drafts(tmp_path / f"{start}2")
        assert len(list(tmp_path.iterdir())) == 1
        [draft] = tmp_path.iterdir()
        remove_drafts(tmp_path / f"{start}1")
        assert not draft.exists()
        draft.touch()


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
