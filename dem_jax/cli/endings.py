"""The ways in which a command can be ended from outside: by a signal, or by a lack of memory."""

import contextlib
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator

from dem_jax.core import memory

BAD_INPUT = 2
"""The exit status for input that cannot be used, or that is too large."""


def report_no_memory() -> int:
    print(f"dem-jax: out of memory; this process may use {memory.memory_bytes() / 2**30:,.1f} GiB", file=sys.stderr)
    return BAD_INPUT


@contextlib.contextmanager
def sigterm_as_ctrl_c() -> Iterator[None]:
    """Slurm and `timeout` end a job with SIGTERM. Only the first counts, since they may send it more than once."""

    def interrupt(number: int, frame: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is interrupt:
            signal.signal(signal.SIGTERM, before)


def in_a_child(command: Callable[[], int]) -> int:
    """Run a command under `ulimit`, where XLA and BLAS abort if they get no memory, and turn that into one line.

    The child returns its own status. The parent passes on Ctrl-C and SIGTERM, and returns once the child has ended.
    """
    (reader, writer), native_errors = os.pipe(), tempfile.TemporaryFile()  # noqa: SIM115
    if (child := os.fork()) == 0:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal sends it to both, and it must count once.
        signal.signal(signal.SIGUSR1, signal.default_int_handler)
        sys.stderr = open(os.dup(2), "w", buffering=1, errors="backslashreplace")  # noqa: SIM115
        os.dup2(native_errors.fileno(), 2)
        status = 1
        try:
            return (status := command())
        finally:
            os.write(writer, bytes([status]))
    os.close(writer)
    signal.signal(signal.SIGINT, lambda *_: os.kill(child, signal.SIGUSR1))
    signal.signal(signal.SIGTERM, lambda *_: os.kill(child, signal.SIGTERM))
    os.waitpid(child, 0)
    if not (said := os.read(reader, 1)):
        return report_no_memory()
    native_errors.seek(0)
    sys.stderr.write("" if said[0] == BAD_INPUT else native_errors.read().decode(errors="replace"))
    return said[0]
