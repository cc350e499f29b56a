"""Sizes past which the library refuses, before it allocates anything."""

import os

MAX_VARIABLES = 20_000_000
MAX_ENTRIES = 500_000_000
MAX_FILE_BYTES = 4 * 2**30
"""The size of a file after decompression."""


def check_size(variables: int, entries: int = 0) -> None:
    if variables > MAX_VARIABLES:
        raise ValueError(f"{variables:,} variables are over the limit of {MAX_VARIABLES:,}")
    if entries > MAX_ENTRIES:
        raise ValueError(f"{entries:,} entries are over the limit of {MAX_ENTRIES:,}")


def memory_bytes() -> int:
    """The machine's physical memory, or 16 GiB where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16 * 2**30


def check_memory(needed: int, purpose: str) -> None:
    if needed > memory_bytes():
        raise ValueError(
            f"{purpose} would need about {needed // 2**30:,} GiB, "
            f"over the limit of this machine's {memory_bytes() // 2**30:,} GiB of memory"
        )
