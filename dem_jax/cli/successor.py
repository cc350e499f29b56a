"""Fill the cache in a process that outlives the command, so that nobody waits for a compilation after the answer."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from typing import Any

from dem_jax.system import cache

NICENESS = 10


def hand_over(*arguments: Any, **options: Any) -> bool:
    """Start a process that calls `warm` with these. Return whether it could be started, and has a cache to fill."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    apart: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "start_new_session": True}
    try:
        cache.writable_folder()
        with tempfile.TemporaryFile() as order:
            pickle.dump((arguments, options), order)
            order.seek(0)
            subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=order, env=environment, **apart)
    except OSError:
        return False
    return True


def main() -> None:
    """Such processes run one at a time, so a later one finds what an earlier one compiled."""
    with contextlib.suppress(ImportError, OSError):  # Windows has neither.
        import fcntl

        os.nice(NICENESS)
        fcntl.flock(os.open(cache.writable_folder(), os.O_RDONLY), fcntl.LOCK_EX)
    from dem_jax.api.warm import warm

    arguments, options = pickle.load(sys.stdin.buffer)
    warm(*arguments, **options)


if __name__ == "__main__":
    main()
