"""Run a command, and turn each way in which it can end into an exit status."""

import argparse
import io
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Sequence

from dem_jax.cli.arguments import build_parser
from dem_jax.cli.commands import note
from dem_jax.cli.signals import INTERRUPTED, Signals
from dem_jax.system import memory, processes

BAD_INPUT = 2
"""The exit status for input that cannot be used, or that is too large."""


def run(argv: Sequence[str] | None, signals: Signals) -> int:
    arguments = build_parser().parse_args(argv, argparse.Namespace(signals=signals))
    if signals.owns_process and isinstance(getattr(sys.stdout, "buffer", None), io.FileIO):
        # Unbuffered, as under `python -u`, a stream drops the rest of a write that a signal has cut short.
        sys.stdout = open(sys.stdout.fileno(), "w", buffering=1, encoding=sys.stdout.encoding, closefd=False)  # noqa: SIM115
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # Labels may have letters that the terminal lacks.
    if signals.owns_process and memory.resource_limits() and "jax" not in sys.modules:
        status = _in_a_child(lambda: _status_of(arguments), signals)
    else:
        status = _status_of(arguments)
    signals.finish(status)
    return status


def _status_of(arguments: argparse.Namespace) -> int:
    status = 0
    try:
        status = arguments.run(arguments) or 0
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        if memory.is_out_of_memory(error):
            return _report_no_memory()
        if not isinstance(error, ValueError | TypeError | OSError | ImportError):
            raise
        note(f"dem-jax: {error}")
        return BAD_INPUT
    return status


def _report_no_memory() -> int:
    note(f"dem-jax: out of memory; this process may use {memory.memory_bytes() / 2**30:,.1f} GiB")
    return BAD_INPUT


def _in_a_child(command: Callable[[], int], signals: Signals) -> int:
    """Run a command under `ulimit`, where XLA and BLAS abort if they get no memory.

    The child returns its own status. The parent passes on Ctrl-C and SIGTERM, returns once the
    child has ended, and turns an abort into one line.
    """
    status_reader, status_writer = os.pipe()
    native_errors = tempfile.TemporaryFile()  # noqa: SIM115

    def prepare_the_child() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal sends it to both.
        signals.listen_to(signal.SIGUSR1)
        sys.stderr = open(os.dup(2), "w", buffering=1, errors="backslashreplace")  # noqa: SIM115
        os.dup2(native_errors.fileno(), 2)

    passed_on: dict[int, int] = {signal.SIGINT: signal.SIGUSR1, signal.SIGTERM: signal.SIGTERM}
    exit_status = processes.fork(passed_on, prepare_the_child)
    if exit_status is None:
        status = 1
        try:
            status = command()
        finally:
            os.write(status_writer, bytes([status]))
        return status

    os.close(status_writer)
    reported = os.read(status_reader, 1)
    if not reported:
        return INTERRUPTED if exit_status == INTERRUPTED else _report_no_memory()
    if reported[0] != BAD_INPUT:
        native_errors.seek(0)
        sys.stderr.write(native_errors.read().decode(errors="replace"))
    return reported[0]
