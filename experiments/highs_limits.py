"""Count the false claims of HiGHS's branch and bound, by how large a program's terms can get.

Each program has a few integers, whole rows and a planted answer. HiGHS solves it as the product hands it over, and
twice more in other ways. Its first verdict is false if any of those answers keeps the rows exactly, and beats it.

python experiments/highs_limits.py --models 6000
"""

import argparse
import math
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

import dem_jax
from dem_jax.linear import highs, trust
from dem_jax.linear.building import program_of
from dem_jax.linear.program import Program

OTHER_WAYS: tuple[dict[str, Any], ...] = ({"presolve": "off"}, {"random_seed": 1, "mip_feasibility_tolerance": 1e-9})
SECONDS, KILLED_AFTER = 0.05, 0.4


class Kind(NamedTuple):
    rows: str
    digits: int
    is_trusted: bool


def planted_model(seed: int) -> tuple[dem_jax.Problem, np.ndarray]:
    """Every other one has equalities."""
    rng: Any = np.random.default_rng(seed)
    n, count = rng.integers(3, 8), rng.integers(1, 4)
    digits, largest = rng.integers(1, 8), 10 ** rng.integers(1, 6)
    upper = 10 ** np.where(rng.random(n) < 0.7, digits, rng.integers(0, digits + 1, n))
    rows = rng.integers(-largest * rng.integers(2), largest + 1, (count, n)) * (rng.random((count, n)) < 0.9)
    planted = rng.integers(0, upper + 1)
    is_equality = (np.arange(count) < rng.integers(1, 3)) & (seed % 2 == 0)
    most = rows @ planted + rng.integers(0, largest, count) * ~is_equality
    problem = dem_jax.from_integers(None, rng.integers(-1000, 1001, n), upper=upper)
    return problem.subject_to(rows, np.where(is_equality, most, -np.inf), most), planted


def kind_of(program: Program) -> Kind:
    is_equality = program.lower == program.upper
    terms = (abs(program.matrix).toarray() * program.bounds.upper)[is_equality | ~is_equality.any()]
    digits = math.ceil(math.log10(max(terms.max(), 1e4)))
    return Kind("equalities" if is_equality.any() else "inequalities", digits, trust.is_trusted(program))


def solved(program: Program, found: list[np.ndarray], **options: Any) -> highs.Outcome:
    end = time.perf_counter() + KILLED_AFTER
    limits = highs.Limits(lambda: time.perf_counter() > end, SECONDS)
    return highs.branch_and_bound(program, limits, {"answer": found.append}, **options)


def judged(seed: int) -> tuple[Kind, str]:
    """Whether the verdict was "right" or "false", or there was "none"."""
    problem, planted = planted_model(seed)
    program, found = program_of(problem), list[np.ndarray]()
    first = solved(program, found)
    if not (first.is_optimal or first.is_infeasible):
        return kind_of(program), "none"
    for options in OTHER_WAYS:
        solved(program, found, **options)
    answers = [planted, *(program.assignment(z)[:, 0] for z in found)]
    best = min(problem.evaluate(x) for x in answers if not problem.violations(x))
    is_false = first.is_infeasible or program.as_objective(first.bound) - program.tolerance_at(first.bound) > best
    return kind_of(program), "false" if is_false else "right"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=int, default=6000, help="how many programs to judge")
    parser.add_argument("--workers", type=int, default=2, help="how many to solve at once")
    arguments, counts = parser.parse_args(), defaultdict[Kind, Counter[str]](Counter)
    with ThreadPoolExecutor(arguments.workers) as pool:
        for seed, (kind, verdict) in enumerate(pool.map(judged, range(arguments.models))):
            counts[kind][verdict] += 1
            if verdict == "false":
                print(f"seed {seed}: a false verdict on {kind}", flush=True)
    print("| rows | terms up to | trusted | right | false | no verdict |\n|---|---|---|---|---|---|")
    for kind, count in sorted(counts.items()):
        verdicts = " | ".join(str(count[each]) for each in ("right", "false", "none"))
        print(f"| {kind.rows} | 1e{kind.digits} | {'yes' if kind.is_trusted else 'no'} | {verdicts} |")


if __name__ == "__main__":
    main()
