"""The limits that Linux control groups put on this process. In a container, psutil sees only the machine.

A limit on any group above the process counts. Version 2 has one tree of groups; version 1 has a tree for
each controller, and other names for the files.
"""

from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def memory_headroom(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> list[int]:
    """The bytes left under each limit. File cache counts as free, since it is dropped on demand."""
    headroom = []
    for version, folder in _groups("memory", root, membership):
        if version == 2:  # past memory.high a process is not killed, but throttled
            limits = _numbers(folder / "memory.max") + _numbers(folder / "memory.high")
            used, prefix = _numbers(folder / "memory.current"), ""
        else:
            limits = _numbers(folder / "memory.limit_in_bytes")
            used, prefix = _numbers(folder / "memory.usage_in_bytes"), "total_"
        if limits and used:
            words = _words(folder / "memory.stat")
            statistics = dict(zip(words[::2], words[1::2], strict=False))
            cache = sum(int(statistics.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
            headroom.append(min(limits) - used[0] + cache)
    return headroom


def core_quotas(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> list[float]:
    """The cores' worth of time that each limit allows."""
    quotas = []
    for version, folder in _groups("cpu", root, membership):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        numbers = [number for name in names for number in _numbers(folder / name)]
        if len(numbers) == 2 and all(numbers):
            quota, period = numbers
            quotas.append(quota / period)
    return quotas


def _groups(controller: str, root: Path, membership: Path) -> Iterator[tuple[int, Path]]:
    """The version and the folder of the process's own group, and of each above it."""
    for line in _text(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        version, top = (1, root / controller) if controllers else (2, root)
        own = Path(group.lstrip("/"))
        for path in own, *own.parents:
            yield version, top / path


def _numbers(path: Path) -> list[int]:
    """Without the "max" or −1 that stands for no limit."""
    return [int(word) for word in _words(path) if word.isdecimal()]


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:  # not Linux, or no such group in this container's view
        return ""
