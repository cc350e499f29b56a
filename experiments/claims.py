"""Look for false claims on seeded models, each judged in exact fractions. It exits with 1 if there is any.

python experiments/claims.py --models 20000 --first 0 --workers 2
python experiments/claims.py --show 17
"""

import argparse
import multiprocessing
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed

from support import stated_models
from support.exact_truth import best_known
from support.false_claims import Verdict, verdict
from support.stated import lp_text

COLUMNS = ["models", "optimal", "infeasible", "unbounded", "feasible", "has an answer", "false claims", "exceptions"]


def show(seed: int) -> None:
    """Print the model as an LP file, with the rest in comments."""
    model = stated_models.model(seed)
    best = best_known(model)
    truth = "none" if best is None else f"{model.sign * float(best.cost)!r} at {best.assignment}"
    print(f"\\ families: {', '.join(sorted(model.families))}")
    print(f"\\ options: {model.options}")
    print(f"\\ best known answer: {truth}")
    print(lp_text(model), end="")


def judge(seeds: range, workers: int) -> list[Verdict]:
    verdicts = []
    pool = ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))
    try:
        for future in as_completed([pool.submit(verdict, seed) for seed in seeds]):
            verdicts.append(future.result())
            for fault in verdicts[-1].faults:
                print(f"seed {verdicts[-1].seed}: {fault}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return verdicts


def summarise(verdicts: list[Verdict]) -> None:
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for each in verdicts:
        for family in (*each.families, "all"):
            counts[family].update(each.counts)
    print("\nA model counts in each of its families. A claim counts only if none in its result is false.\n")
    print(f"{'family':20}", *COLUMNS, sep="  ")
    for family in sorted(counts, key=lambda family: (family == "all", family.lower())):
        print(f"{family:20}", *(f"{counts[family][column]:{len(column)}}" for column in COLUMNS), sep="  ")
    slowest = sorted(verdicts, key=lambda each: -each.seconds)[:5]
    print("\nSlowest:", ", ".join(f"seed {each.seed} in {each.seconds:.1f} s" for each in slowest))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=int, default=20_000, help="how many models to judge")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=2, help="how many processes to use")
    parser.add_argument("--show", type=int, metavar="SEED", help="only print this seed's model")
    arguments = parser.parse_args()
    if arguments.show is not None:
        show(arguments.show)
        return 0
    verdicts = judge(range(arguments.first, arguments.first + arguments.models), arguments.workers)
    summarise(verdicts)
    return int(any(each.faults for each in verdicts))


if __name__ == "__main__":
    sys.exit(main())
