import json
import os
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest

from sparse_gears.io.store.building import to_disk
from sparse_gears.io.store.opening import open_store
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.polynomials.stored import CsrFiles
from sparse_gears.runtime.errors import InputError
from tests.polynomials.truth import assert_represents

SAMPLE = Path(__file__).parent / "version_1"
SAMPLE_HOLDS = [[[1, 2, 0], [0, 0, -3.5], [4, 0, 0]], [[0, 1 + 2j, 0], [-1 - 2j, 0, 5], [0, -5, 0]]]
FILES = [f"{stem}.{array}" for stem in ("K0", "P0", "K1") for array in ("indptr", "indices", "data")]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "store")


def use(folder):
    store = open_store(folder)
    as_coefficients(store).multiply(np.ones((3, 1)))
    return [matrix.toarray() for matrix in store]


def rewrite_manifest(folder, change):
    """With a checksum that holds, as manifest.py defines it."""
    path = folder / "sparse-gears-store.json"
    manifest = json.loads(path.read_text())
    del manifest["checksum"]
    change(manifest)
    checksum = zlib.crc32(json.dumps(manifest, sort_keys=True, separators=(",", ":")).encode())
    path.write_text(json.dumps({**manifest, "checksum": checksum}))


def test_a_store_of_version_1_opens():
    """The sample must never be regenerated."""
    np.testing.assert_array_equal(use(SAMPLE), SAMPLE_HOLDS)
    assert_represents(as_coefficients(open_store(SAMPLE)), SAMPLE_HOLDS)


def test_a_store_of_version_2_opens_with_its_labels():
    store = open_store(SAMPLE.with_name("version_2"))
    np.testing.assert_array_equal([matrix.toarray() for matrix in store], SAMPLE_HOLDS)
    assert store.labels == (["mass", "Δp", 'a "b"'], ["x", "y", "V(s1)"])


def test_a_rectangular_store_of_version_2_opens():
    store = open_store(SAMPLE.with_name("version_2_rectangular"))
    assert_represents(as_coefficients(store, structure="general"), np.array(SAMPLE_HOLDS)[:, :2])
    assert store.labels == (["mass", "Δp"], ["x", "y", "z"])


@pytest.mark.parametrize("name", FILES)
def test_a_cut_or_missing_file_is_noticed_on_opening(folder, name):
    [path] = folder.glob(f"*/{name}")
    os.truncate(path, path.stat().st_size - 1)
    with pytest.raises(InputError, match=f"damaged: {name} has"):
        open_store(folder)
    path.unlink()
    with pytest.raises(InputError, match=f"damaged: {name} is missing"):
        open_store(folder)


@pytest.mark.parametrize("name", [*FILES, "sparse-gears-store.json"])
def test_a_flipped_bit_in_any_byte_is_noticed(folder, name):
    [path] = folder.rglob(name)
    sound, rng = path.read_bytes(), np.random.default_rng(0)
    for position in range(len(sound.rstrip(b"\n"))):
        damaged = bytearray(sound)
        damaged[position] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"damaged|format version"):
            use(folder)


@pytest.mark.parametrize(("array", "value"), [("indices", 3), ("indices", -1), ("indptr", 99)])
def test_wild_indices_are_refused_even_under_a_true_checksum(folder, array, value):
    [stem] = {path.with_suffix("") for path in folder.glob("*/K0.*")}
    np.memmap(f"{stem}.{array}", "<i4" if array == "indices" else "<i8")[1] = value
    contents = b"".join(Path(f"{stem}.{name}").read_bytes() for name in ("indptr", "indices", "data"))
    rewrite_manifest(folder, lambda m: m["coefficients"][0]["K"][0].__setitem__(2, zlib.crc32(contents)))
    with pytest.raises(InputError, match=r"out of (range|order)"):
        use(folder)


def test_blocks_are_checked_once_and_again_after_a_change(folder, monkeypatch):
    scans, scan = [], CsrFiles._scan
    monkeypatch.setattr(CsrFiles, "_scan", lambda *arguments: scans.append(1) or scan(*arguments))
    coefficients = as_coefficients(open_store(folder))
    assert not scans
    assert_represents(coefficients, SAMPLE_HOLDS)
    assert len(scans) == 2
    [path] = folder.glob("*/K1.data")
    os.truncate(path, 8)
    with pytest.raises(InputError, match="cut short"):
        coefficients.multiply(np.ones((3, 1)))


@pytest.mark.parametrize(
    "change",
    [
        lambda manifest: manifest.update(folder=f"../store/{manifest['folder']}"),
        lambda manifest: manifest.update(coefficients=[]),
        lambda manifest: manifest["coefficients"][0].update(dtype="int64"),
        lambda manifest: manifest["coefficients"][0]["K"][0].__setitem__(0, 2),
        lambda manifest: manifest["coefficients"][0]["K"].insert(0, [3, 0, 0]),
        lambda manifest: manifest.update(labels=[["a", "b"], None]),
        lambda manifest: manifest.update(labels=[None, [1, 2, 3]]),
    ],
    ids=range(7),
)
def test_a_senseless_manifest_is_refused_even_under_a_true_checksum(folder, change):
    rewrite_manifest(folder, change)
    with pytest.raises(InputError, match="has been cut or changed"):
        open_store(folder)


def test_a_newer_version_asks_for_an_upgrade(folder):
    rewrite_manifest(folder, lambda manifest: manifest.update(version=99))
    with pytest.raises(InputError, match=r"format version 99.*upgrade"):
        open_store(folder)


def test_other_folders_are_not_stores(tmp_path):
    with pytest.raises(InputError, match="is not a store"):
        open_store(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        open_store(tmp_path / "absent")


def test_a_killed_conversion_is_recognised_and_can_be_repeated(tmp_path):
    script = """
import os, sys
from sparse_gears.io.store import building as store
store.check_range = lambda *norms: os._exit(9)
store.to_disk([[0, 1], [2, 3]], sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == 9
    with pytest.raises(InputError, match="unfinished"):
        open_store(tmp_path)
    assert to_disk([[7]], tmp_path, overwrite=True)[0].toarray() == 7
    assert len(list(tmp_path.iterdir())) == 2
