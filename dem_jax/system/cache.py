"""A cache of bytes on disk, for what is slow to make. Whatever goes wrong with it costs only time.

Its entries are code that will be run, so it trusts only folders and files that nobody else can write. Each entry is
written in one step and carries a checksum, so processes can share the folder, and a damaged entry is simply made again.
"""

import contextlib
import hashlib
import math
import os
import platform
import stat
import struct
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

from dem_jax.system import source

DEFAULT_MEGABYTES = 512
_SUFFIX = ".dem_jax"
_OFF = ("off", "0", "false", "none")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_TIME = struct.Struct("<d")
"""When an entry was stored. The file's own time says when it was last used."""


def folder() -> Path | None:
    """Where the entries are, or None if the cache is turned off."""
    chosen, base = os.environ.get("DEM_JAX_CACHE_DIR", ""), os.environ.get("XDG_CACHE_HOME", "")
    if chosen.lower() in _OFF:
        return None
    try:
        home = Path(chosen).expanduser() if chosen else Path(base or Path.home() / ".cache") / "dem_jax"
    except RuntimeError:  # There is no home folder.
        return None
    return home / "programs"


def load(key: str, max_age: float = math.inf) -> bytes | None:
    """The entry, unless it was stored more than `max_age` seconds ago."""
    if (place := folder()) is None:
        return None
    try:
        with open(path := place / _name(key), "rb") as file:
            if not (_is_private(place.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            checksum, stored_at, content = file.read(_CHECKSUM_BYTES), file.read(_TIME.size), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The entries that were used longest ago are the first to go.
    is_whole = checksum == _checksum(path, stored_at + content)
    return content if is_whole and time.time() - _TIME.unpack(stored_at)[0] <= max_age else None


def store(key: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        place = writable_folder()
        path, dated = place / _name(key), _TIME.pack(time.time()) + content
        descriptor, partial = tempfile.mkstemp(_SUFFIX, "partial-", place)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(path, dated) + dated)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(place)


def writable_folder() -> Path:
    """The folder, made if need be. If entries cannot be stored, an `OSError` says why."""
    if (place := folder()) is None:
        raise OSError("the cache is turned off, or there is no home folder; set DEM_JAX_CACHE_DIR to a folder")
    place.parent.mkdir(0o700, parents=True, exist_ok=True)
    place.mkdir(0o700, exist_ok=True)
    if not _is_private(place.stat()):
        raise OSError(f"the cache {place} is not used, because another user owns it or can write to it")
    if not os.access(place, os.W_OK):
        raise OSError(f"the cache {place} is read-only")
    return place


def most_bytes() -> float:
    try:
        return float(os.environ["DEM_JAX_CACHE_MB"]) * 2**20
    except (KeyError, ValueError):
        return DEFAULT_MEGABYTES * 2**20


def entries(place: Path) -> list[tuple[Path, os.stat_result]]:
    """Those that are there now, the most recently used first."""
    found = []
    for path in place.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # Another process may have removed it.
            found.append((path, path.stat()))
    return sorted(found, key=lambda entry: -entry[1].st_mtime_ns)


def _trim(place: Path) -> None:
    room = most_bytes()
    for path, status in entries(place):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)


def _is_private(status: os.stat_result) -> bool:
    """Root's files count too, so that a container image can be filled before it has its user."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's own folder private by other means.
        return True
    return status.st_uid in (os.getuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _name(key: str) -> str:
    """Besides its key, every entry depends on this package's source and on the machine."""
    if (code := source.digest()) is None:
        raise OSError("the package's files have changed since it was imported")
    return hashlib.sha256(f"{code}\n{_machine()}\n{key}".encode()).hexdigest()[:40] + _SUFFIX


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@cache
def _machine() -> str:
    return "\n".join([sys.version, sys.platform, platform.machine(), _cpu()])


def _cpu() -> str:
    """The model and its instruction sets. Code compiled for one CPU can crash on another."""
    lasting = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU implementer", "CPU part", "isa")
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first_core = file.read(16384).partition("\n\n")[0]
        return "\n".join(line for line in first_core.splitlines() if line.startswith(lasting))
    if sys.platform == "darwin":
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            return subprocess.check_output(["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"], text=True)
    return f"{platform.processor()} {platform.node()}"
