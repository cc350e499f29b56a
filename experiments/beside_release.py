"""This checkout's `auto` beside that of a release, on instances drawn by lot. Run nothing else meanwhile.

    python experiments/beside_release.py folder=PATH baseline=CHECKOUT

The two take turns, seed by seed, and stop at the best known value. A cold run is a new process with an empty cache. For
a proof the time is that of the proof. `support/comparisons.py` explains `z`: below 0, this checkout is worse.
"""

import contextlib
import itertools
import math
import random
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
from benchmarking import suite
from measurements.releases import ROOT, Solve, server
from omegaconf import DictConfig
from support import cells, comparisons, instances, schema, tables
from support.comparisons import Numbers

SIDES = ("release", "this checkout")


def _drawn(settings: dict[str, Any]) -> list[suite.Entry]:
    entries = suite.entries(settings)
    if settings["instances"]:
        return entries
    rng, drawn = random.Random(settings["lot"]), []
    for _, family in itertools.groupby(entries, lambda each: each.family):
        members = list(family)
        drawn += rng.sample(members, math.ceil(len(members) / settings["one_in"]))
    return drawn


class _Side:
    """It keeps one process for the compiled runs."""

    def __init__(self, checkout: str | Path, settings: dict[str, Any], stack: contextlib.ExitStack) -> None:
        self._checkout, self._folder = checkout, settings["folder"]
        cache = str(Path(settings["out"], "cache").resolve())
        self._compiled: Solve = stack.enter_context(server(checkout, self._folder, DEM_JAX_CACHE_DIR=cache))

    def solve(self, name: str, start: str, **arguments: Any) -> dict[str, Any]:
        if start == "compiled":
            return self._compiled(name, warms=True, **arguments)
        with (
            tempfile.TemporaryDirectory() as empty,
            server(self._checkout, self._folder, DEM_JAX_CACHE_DIR=empty) as new,
        ):
            return new(name, **arguments)


def _measured(side: _Side, entry: suite.Entry, instance: instances.Instance, config: dict[str, Any]) -> Numbers:
    sign, known = instance.problem.sign, instance.best_known
    target = None if known is None or entry.is_proof else instances.loosened(sign, known)
    arguments = {"seed": config["seed"], "time_limit": config["limit"], "target": target, "prove": entry.is_proof}
    found = side.solve(entry.name, config["start"], **arguments)
    if not (found["optimal"] if entry.is_proof else found["feasible"]):
        return {"value": None, "seconds": found["seconds"]}
    return {
        "value": sign * found["objective"],
        "seconds": found["seconds"] if entry.is_proof else found["trace"][-1][0],
    }


def _rows(settings: dict[str, Any], sides: dict[str, _Side]) -> Iterator[list[Any]]:
    conditions = list(itertools.product(settings["starts"], settings["limits"]))
    yield ["family", "instance", *(f"{start}, {limit} s: loss (z)" for start, limit in conditions), "z over all"]
    for entry in _drawn(settings):
        instance, row, scores = instances.load(entry.name, settings["folder"]), [], []
        for start, limit in conditions:
            runs: dict[str, list[Numbers]] = {name: [] for name in sides}
            for seed, (name, side) in itertools.product(range(settings["seeds"]), sides.items()):
                config = {"instance": entry.name, "proof": entry.is_proof, "start": start, "limit": limit}
                config |= {"seed": seed, "side": name}
                runs[name].append(cells.cell(settings, config, lambda: _measured(side, entry, instance, config)))  # noqa: B023
            old, new = runs.values()
            scores.append(comparisons.z(new, old))
            row.append(f"{comparisons.loss(old, new)} ({scores[-1]:.1f})")
        yield [entry.family, Path(entry.name).name, *row, f"{comparisons.combined(scores):.1f}"]


@hydra.main(config_path="../conf", config_name="beside_release", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.plain(config)
    with contextlib.ExitStack() as stack:
        checkouts = zip(SIDES, (settings["baseline"], ROOT), strict=True)
        sides = {name: _Side(checkout, settings, stack) for name, checkout in checkouts}
        tables.save(list(_rows(settings, sides)), Path(settings["out"], "beside_release"))


if __name__ == "__main__":
    main()
