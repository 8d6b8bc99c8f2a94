"""How much memory may be allocated, and refusing work that needs more."""

import re
from numbers import Real
from typing import TypeAlias

import psutil

from .cgroups import memory_headroom
from .errors import InputError, MemoryLimitError

MemoryLimit: TypeAlias = int | float | str | None

_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*(?:([kmgt])(i)?)?b?\s*", re.IGNORECASE)


def resolve_limit(limit: MemoryLimit) -> int:
    """Bytes allowed by a number, a size such as "2GB" or "512 MiB", or None for what is free now."""
    if limit is None:
        return free_memory()
    size = float("nan")
    if isinstance(limit, str) and (match := _SIZE.fullmatch(limit)):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        size = float(number) * (1024 if binary else 1000) ** power
    elif isinstance(limit, Real) and not isinstance(limit, bool):
        size = float(limit)
    if not size >= 1:
        raise InputError(f"memory_limit must be a number of bytes or a size such as '2GB', not {limit!r}")
    return int(min(size, 2**62))  # infinity too becomes a number that NumPy can hold


def require_memory(needed: float, limit: int, purpose: str, advice: str = "") -> None:
    """Refuse `purpose`, a phrase such as "reading A.mtx", if it needs more than `limit` bytes."""
    if needed > limit:
        needed_text, limit_text = format_bytes_apart(needed, limit)
        message = f"{purpose} needs about {needed_text} of memory, and the limit is {limit_text}"
        raise MemoryLimitError(f"{message}; {advice}" if advice else message)


def format_bytes(size: float, digits: int = 3) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if float(f"{size:.{digits}g}") < 1000:
            return f"{size:.{digits}g} {unit}"
        size /= 1000
    return f"{size:.{digits}g} PB"


def format_bytes_apart(first: float, second: float) -> tuple[str, str]:
    """Two unequal sizes, with as many digits as it takes to tell them apart."""
    for digits in range(3, 18):  # 17 digits tell any two doubles apart
        texts = format_bytes(first, digits), format_bytes(second, digits)
        if texts[0] != texts[1]:
            break
    return texts


def free_memory() -> int:
    """The least of what the machine, the container and the address-space limit leave free."""
    return max(1, min([psutil.virtual_memory().available, *memory_headroom(), *_address_space_headroom()]))


def _address_space_headroom() -> list[int]:
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return [] if limit == psutil.RLIM_INFINITY else [limit - process.memory_info().vms]
