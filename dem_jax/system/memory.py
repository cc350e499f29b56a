"""How much memory this process may use, and the signs that it has run out."""

import os
import re
import sys
from functools import cache
from pathlib import Path


class OverTheLimit(ValueError):
    """Something would need more memory than the process may use."""


def memory_bytes() -> int:
    """The least of the machine's memory, `ulimit -v` and `-d`, and the limits of the process's control groups."""
    return min(_physical_bytes(), *resource_limits(), *_group_limits(), 2**62)


def _physical_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16 * 2**30


def resource_limits() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    return [soft for soft, _ in map(resource.getrlimit, (resource.RLIMIT_AS, resource.RLIMIT_DATA)) if soft > 0]


@cache
def _group_limits(root: Path = Path("/")) -> list[int]:
    """Slurm and Docker set these. A group is also bound by those above it. Both versions of cgroups are read."""
    limits = []
    for entry in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = entry.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            base, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            group = Path(path.lstrip("/"))
            limits += [_text(root / "sys/fs/cgroup" / base / each / name) for each in (group, *group.parents)]
    return [int(limit) for limit in limits if limit.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def check_memory(needed: int, purpose: str) -> None:
    if needed > 2**24 and needed > (limit := memory_bytes()):
        raise OverTheLimit(
            f"{purpose} would need about {needed / 2**30:,.1f} GiB, "
            f"over the limit of {limit / 2**30:,.1f} GiB of memory that this process may use"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """XLA, the loader and the threads each have their own words for it, and some libraries hide it as a cause."""
    if isinstance(error, OverTheLimit):  # It has words of its own.
        return False
    words = "out of memory|resource_exhausted|bad_alloc|allocate memory|failed to map segment|start new thread"
    if isinstance(error, MemoryError) or (not isinstance(error, ValueError) and re.search(words, str(error), re.I)):
        return True
    if resource_limits() and (isinstance(error, SystemError) or "initializing the extension" in str(error)):
        return True
    cause = error.__cause__ or error.__context__
    return cause is not None and is_out_of_memory(cause)
