"""Sizes past which the library refuses, before it allocates anything."""

MAX_VARIABLES = 20_000_000
MAX_ENTRIES = 500_000_000
MAX_FILE_BYTES = 4 * 2**30
"""The size of a file after decompression."""


def check_size(variables: int, entries: int = 0) -> None:
    if variables > MAX_VARIABLES:
        raise ValueError(f"{variables:,} variables are over the limit of {MAX_VARIABLES:,}")
    if entries > MAX_ENTRIES:
        raise ValueError(f"{entries:,} entries are over the limit of {MAX_ENTRIES:,}")
