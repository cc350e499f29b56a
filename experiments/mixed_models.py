"""Time us beside HiGHS alone on MPS files with continuous variables, one run after the other on the same cores.

python experiments/mixed_models.py folder/*.mps.gz
"""

import argparse
import gzip
import os
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import highspy

import dem_jax


class Alone(NamedTuple):
    objective: float
    is_proven: bool
    seconds: float


def highs_alone(path: Path, seconds: float) -> Alone:
    """With its defaults, but for a gap of zero."""
    with tempfile.TemporaryDirectory() as folder:
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        (plain := Path(folder, "model.mps")).write_bytes(content[: content.index(b"ENDATA")] + b"ENDATA\n")
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(plain))
    highs.setOptionValue("time_limit", seconds)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.setOptionValue("threads", os.cpu_count() or 1)
    began = time.perf_counter()
    highs.run()
    is_proven = highs.getModelStatus().name == "kOptimal"
    return Alone(highs.getInfo().objective_function_value, is_proven, time.perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--seconds", type=float, default=10.0, help="the time limit of each run")
    arguments = parser.parse_args()
    print("| model | HiGHS alone | ours | behind by | HiGHS proves in | `prove=True` proves in |\n" + "|---" * 6 + "|")
    for path in arguments.files:
        problem, alone = dem_jax.read(path), highs_alone(path, arguments.seconds)
        result = dem_jax.solve(problem, time_limit=arguments.seconds)
        behind = problem.sign * (result.objective - alone.objective) / abs(alone.objective)
        cells = [path.name.partition(".")[0], f"{alone.objective:.8g}"]
        cells += [f"{result.objective:.8g}", f"{round(behind, 6) + 0:.2%}"] if result.feasible else ["infeasible", ""]
        if alone.is_proven:
            proof = dem_jax.solve(problem, time_limit=arguments.seconds, prove=True)
            cells += [f"{alone.seconds:.1f} s", f"{proof.seconds:.1f} s" if proof.optimal else "never"]
        else:
            cells += ["never", "not tried"]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
