import os

import pytest

from sparse_gears.runtime import memory, threads
from sparse_gears.runtime.cgroups import core_quotas, memory_headroom
from sparse_gears.runtime.memory import require_memory, resolve_limit


@pytest.mark.parametrize(
    ("limit", "size"), [("2GB", 2 * 10**9), ("1.5 MiB", 3 << 19), ("1e9", 10**9), (4096, 4096)]
)
def test_sizes(limit, size):
    assert resolve_limit(limit) == size


@pytest.mark.parametrize("limit", ["much", -1, 0, True, float("nan"), "2 parsecs"])
def test_bad_sizes(limit):
    with pytest.raises(ValueError, match="memory_limit"):
        resolve_limit(limit)


@pytest.mark.parametrize(
    ("needed", "limit", "texts"),
    [
        (283_400_000, 283_000_000, ("283.4 MB", "283 MB")),
        (1_000_000_001, 10**9, ("1.000000001 GB", "1 GB")),
        (999_900, 999_600, ("999.9 kB", "999.6 kB")),
        (2_345_678, 1000, ("2.35 MB", "1 kB")),
    ],
)
def test_a_refusal_shows_enough_digits_to_tell_need_from_limit(needed, limit, texts):
    with pytest.raises(MemoryError, match="needs about {} of memory, and the limit is {}$".format(*texts)):
        require_memory(needed, limit, "this")


def container(folder, membership, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    (folder / "membership").write_text(membership)
    return folder, folder / "membership"


@pytest.mark.parametrize(("most", "high", "room"), [(1000, "max", 800), ("max", 950, 750), (1000, 950, 750)])
def test_a_containers_limits_count_and_its_file_cache_is_free(tmp_path, most, high, room):
    statistics = "anon 200\nfile 700\nactive_file 600\ninactive_file 100"
    files = {"job/memory.max": most, "job/memory.high": high, "job/step/memory.max": "max"}
    for group in "job", "job/step":
        files |= {f"{group}/memory.current": 900, f"{group}/memory.stat": statistics}
    assert memory_headroom(*container(tmp_path, "0::/job/step\n", files)) == [room]


def test_version_1_groups_seen_from_inside_the_container(tmp_path):
    files = {
        "memory/memory.limit_in_bytes": 1000,
        "memory/memory.usage_in_bytes": 900,
        "memory/memory.stat": "active_file 1\ntotal_active_file 600\ntotal_inactive_file 100",
        "cpu/cpu.cfs_quota_us": 250_000,
        "cpu/cpu.cfs_period_us": 100_000,
        "cpu/box/cpu.cfs_quota_us": -1,
        "cpu/box/cpu.cfs_period_us": 100_000,
    }
    places = container(tmp_path, "5:memory:/box/a1\n4:cpu,cpuacct:/box/a1\n3:cpuset:/box\n", files)
    assert (memory_headroom(*places), core_quotas(*places)) == ([800], [2.5])


def test_a_quota_of_time_limits_the_cores(tmp_path, monkeypatch):
    files = {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"}
    places = container(tmp_path, "0::/job/step\n", files)
    assert core_quotas(*places) == [1.5]
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(threads, "_ENVIRONMENT_THREADS", None)
    monkeypatch.setattr(threads, "_CORE_QUOTAS", core_quotas(*places))
    assert threads.thread_count() == 2


def test_the_default_limit_is_within_the_containers(monkeypatch):
    monkeypatch.setattr(memory, "memory_headroom", lambda: [5000, 3000])
    assert resolve_limit(None) == 3000


def test_a_system_without_groups_has_no_limits(tmp_path):
    assert memory_headroom(tmp_path, tmp_path / "none") == core_quotas(tmp_path, tmp_path / "none") == []
