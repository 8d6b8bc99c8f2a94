"""What goes wrong with Numba's cache costs a compilation, and the loops also run uncompiled."""

import errno
import importlib
import sys

import numpy as np
import pytest
from numba.core import event
from numba.core.caching import IndexDataCacheFile

from sparse_gears.linalg import jit as compiling
from sparse_gears.linalg.jit import jit


@pytest.fixture
def compile_anew(tmp_path, monkeypatch):
    """Each call gives x ↦ `factor`·x as a new process would find it: with nothing but the cache on disk."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def compiled(factor=2):
        path, source, names = (
            tmp_path / "loop.py",
            f"def loop(x):\n    return {factor} * x\n",
            {"__name__": "numpy"},
        )
        if not path.exists() or path.read_text() != source:
            path.write_text(source)
        compiling._source_digest.cache_clear()
        exec(compile(source, path, "exec"), names)
        return jit(names["loop"])

    return compiled


def compiled_and_value(loop):
    with event.install_recorder("numba:compile") as compilations:
        value = loop(1)
    return bool(compilations.buffer), value


def fill_the_disk(monkeypatch, method):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, method, fail)


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_that_is_cut_short_is_written_again(compile_anew, tmp_path, suffix, kept):
    compile_anew()(1)
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert [compiled_and_value(compile_anew()) for _ in range(3)] == [(True, 2), (True, 2), (False, 2)]


@pytest.mark.parametrize("method", ["_save_index", "_save_data"])
def test_a_full_disk_neither_raises_nor_revives_old_code(compile_anew, monkeypatch, method):
    compile_anew(2)(1)
    fill_the_disk(monkeypatch, method)
    assert [compile_anew(30)(1) for _ in range(2)] == [30, 30]


@pytest.mark.parametrize("changed", ["constants.py", "inner/callee.py", "unrelated.py"])
def test_an_upgrade_of_what_a_loop_imports_is_noticed(tmp_path, monkeypatch, changed):
    head = "from sparse_gears.linalg.jit import jit\n"
    sources = {
        "loop.py": head + "from .inner import (\n    callee,\n)\nloop = jit(lambda x: callee.scaled(x))",
        "inner/callee.py": head + "from ..constants import FACTOR\nscaled = jit(lambda x: 2 * FACTOR * x)",
        "constants.py": "FACTOR = 2",
        "unrelated.py": "FACTOR = 2",
    }
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "upgraded/inner").mkdir(parents=True)

    def run_anew(written):
        for name, source in written.items():
            (tmp_path / "upgraded" / name).write_text(source)
        compiling._source_digest.cache_clear()
        loop = importlib.import_module("upgraded.loop").loop
        outcome = compiled_and_value(loop)
        for name in [name for name in sys.modules if name.startswith("upgraded")]:
            del sys.modules[name]
        return outcome

    assert run_anew(sources) == (True, 4)
    expected = (False, 4) if changed == "unrelated.py" else (True, 60)
    assert run_anew({changed: sources[changed].replace("2", "30")}) == expected


def test_an_install_with_no_writable_cache_folder(run_script, tmp_path):
    (blocked := tmp_path / "file").touch()
    # Root may write anywhere, so the one cache folder allowed is put under a file.
    settings = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": f"{blocked}/cache",
    }
    script = "from sparse_gears.linalg.jit import jit; print(jit(lambda x: 2 * x)(21))"
    assert run_script(script, **settings) == "42"


def test_solves_without_compilation(run_script):
    """At rank 2 an exact fit has distance 0, which takes the sums in double-double to see."""
    script = """
import numpy as np, scipy.sparse as sp, sparse_gears as sg
A = sp.random_array((90, 90), density=0.05, rng=0) * (1 + 2j)
values = np.linalg.svd((A - A.T).toarray() / 2, compute_uv=False)
print(sg.nearest(A - A.T, 2, rng=0, n_starts=1).distance / (2 * np.linalg.norm(values[2:])))
u, v = (sp.random_array((4200, 1), density=0.003, rng=seed) for seed in (0, 1))
print(1 + sg.nearest(sg.to_disk(u @ v.T - v @ u.T, __file__ + ".store"), 2, rng=0, n_starts=1).distance)
"""
    ratios = np.array(run_script(script, NUMBA_DISABLE_JIT="1").split(), float)
    assert ratios == pytest.approx([1, 1], abs=1e-6)
