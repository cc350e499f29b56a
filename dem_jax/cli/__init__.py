"""The `dem-jax` command."""

import argparse
import os
import sys
from collections.abc import Sequence

from dem_jax.cli import endings
from dem_jax.cli.arguments import build_parser
from dem_jax.cli.commands import note
from dem_jax.core import memory


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # Labels may have letters that the terminal lacks.
    if argv is None and memory.resource_limits() and "jax" not in sys.modules:
        return endings.in_a_child(lambda: _run(arguments))
    return _run(arguments)


def _run(arguments: argparse.Namespace) -> int:
    status = 0
    try:
        with endings.sigterm_as_ctrl_c():
            status = arguments.run(arguments) or 0
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if memory.is_out_of_memory(error):
            return endings.report_no_memory()
        if not isinstance(error, ValueError | TypeError | OSError | ImportError):
            raise
        note(f"dem-jax: {error}")
        return endings.BAD_INPUT
    return status
