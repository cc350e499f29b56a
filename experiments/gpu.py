"""Check every algorithm on a GPU against the CPU, and then time the solver there. It needs no files.

    python experiments/gpu.py
    python experiments/gpu.py --parts sweeps k2000

It exits with 1 if a check fails, and then times nothing. Run nothing else on the machine meanwhile.
"""

import argparse
import os
import sys
import time
import traceback
from pathlib import Path

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Or JAX would leave the peer little memory.

import jax
from accelerator import checks, timings
from benchmarking import provenance
from support import tables

from dem_jax.runtime import devices, solvers

CHECKS = "checks"


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = [CHECKS, *timings.PARTS]
    parser.add_argument("--device", default="gpu", help="a platform; cpu rehearses the command (default: gpu)")
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts, metavar="PART", help=", ".join(parts))
    parser.add_argument(
        "--solvers", nargs="+", default=solvers.NAMES, choices=solvers.NAMES, metavar="S", help="to check"
    )
    parser.add_argument("--seconds", type=float, default=10, help="the limit of one solve (default: 10)")
    parser.add_argument("--minutes", type=float, default=7.5, help="begin no part that would end later (default: 7.5)")
    parser.add_argument("--out", type=Path, default=Path("outputs/gpu"), help="for the tables (default: outputs/gpu)")
    return parser.parse_args()


def _checks_pass(arguments: argparse.Namespace) -> bool:
    rows = [["check", "seen", "verdict"]]
    for name, verdict in checks.verdicts(arguments.device, tuple(arguments.solvers)):
        rows.append([name, verdict.seen, "passed" if verdict.passed else "FAILED"])
        print(*rows[-1], sep="; ", file=sys.stderr, flush=True)
    tables.save(rows, arguments.out / CHECKS)
    return all(row[-1] == "passed" for row in rows[1:])


def _timings_run(arguments: argparse.Namespace, deadline: float) -> bool:
    """A part that fails does not stop the others."""
    bench, rows = timings.Bench(arguments.device, arguments.seconds), [timings.HEADER]
    left_out, all_ran = [], True
    for name in (name for name in arguments.parts if name != CHECKS):
        part = timings.PARTS[name]
        if time.perf_counter() + part.limits * bench.seconds > deadline:
            left_out.append(name)
            continue
        try:
            for row in part.measure(bench):
                rows.append(row)
                print(*row, sep="; ", file=sys.stderr, flush=True)
        except Exception:
            traceback.print_exc()
            all_ran = False
    if rows[1:]:
        tables.save(rows, arguments.out / "timings")
    if left_out:
        print("There was no time for the rest. Run it with --parts", *left_out)
    return all_ran


def main() -> None:
    began, arguments = time.perf_counter(), _arguments()
    try:
        chosen = devices.choose(arguments.device).chosen
    except ValueError as error:
        raise SystemExit(str(error)) from None
    here = provenance.here()
    print(f"{len(chosen)} × {chosen[0].device_kind}; {here['machine']}; JAX {jax.__version__}; {here['commit']}\n")
    if CHECKS in arguments.parts and not _checks_pass(arguments):
        raise SystemExit("A check failed, so nothing was timed.")
    all_ran = _timings_run(arguments, began + 60 * arguments.minutes)
    print(f"That took {time.perf_counter() - began:.0f} s.")
    if not all_ran:
        raise SystemExit("A timing failed; its error is above.")


if __name__ == "__main__":
    main()
