"""Any solvers beside any peers, on any instances: the value after a time limit, and the time to the best peer's value.

python experiments/benchmark.py folder=PATH 'instances=[G22,K2000]' 'solvers=[auto,sa]' seconds=5

Every run leaves a *trace*: pairs of the seconds that a call had taken and the value that it held by then.
"""

import copy
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from omegaconf import DictConfig
from support import instances, peers, schema, standings
from support.instances import Instance, is_as_good, time_to

import dem_jax
from dem_jax import runs
from dem_jax.runs import Run
from dem_jax.runtime import compiler

FRESH_PROCESS = Path(__file__).parent / "support" / "fresh_process.py"
HOPELESS = 16
"""Past a quarter of the time, a peer stops if another one had as good a value in this many times less."""


def rescored(instance: Instance, x: np.ndarray, claimed: float) -> dict[str, Any]:
    """Score an answer term by term, apart from any solver's code, and insist that it is what was claimed."""
    problem, pairs = instance.problem, instance.problem.quadratic.tocoo()
    if not np.isin(x, (0 if problem.kind == "qubo" else -1, 1)).all():
        raise ValueError("the answer is not an assignment")
    products = x[pairs.row] != x[pairs.col] if problem.kind == "maxcut" else x[pairs.row] * x[pairs.col]
    objective = float(np.sum(pairs.data * products) + np.sum(problem.linear * x) + problem.offset)
    if not np.isclose(objective, claimed, rtol=1e-9, atol=1e-9):
        raise ValueError(f"the solver claimed {claimed}, but its answer scores {objective}")
    return {"objective": objective, "x": x} | ({"one_hot": instance.arm.decode(x).one_hot} if instance.arm else {})


def in_a_fresh_process(asked: dict[str, Any]) -> dict[str, Any]:
    """What `fresh_process.py` answers, with an empty cache. `start_up` is the time from its launch to its call."""
    with tempfile.TemporaryDirectory() as cache:
        line, environment = [sys.executable, str(FRESH_PROCESS), json.dumps(asked)], {"DEM_JAX_CACHE_DIR": cache}
        launched = time.time()
        answer = json.loads(subprocess.check_output(line, env=os.environ | environment).splitlines()[-1])
    return answer | {"start_up": answer["called"] - launched}


class Contest:
    """The runs on one instance."""

    def __init__(self, name: str, settings: dict[str, Any], pools: Any) -> None:
        self.instance, self.settings, self.pools = instances.load(name, settings["folder"]), settings, pools
        self.problem, self.seconds, self.seeds = self.instance.problem, settings["seconds"], range(settings["seeds"])
        self.target = self.instance.best_known if settings["stop_at_best_known"] else None
        self.source = {"instance": name, "folder": settings["folder"]}
        self.tuned: dict[str, peers.Peer] = {}
        self.heats: dict[str, Run] = {}

    def cells(self) -> Iterator[Run]:
        for solver in self.settings["solvers"]:
            for start in self.settings["starts"]:
                run = {"cold": self._cold, "compiled": self._compiled}[start]
                yield from (self._cell(solver, start, seed, run) for seed in self.seeds)
        for name in self.settings["peers"]:
            if peers.applies(name, self.problem):
                self.heats[name] = self._cell(name, "peer", 0, self._peer)
                yield self.heats[name]
        yield from self._final()

    def _final(self) -> Iterator[Run]:
        """The leaders go on to the other seeds, unless their first is behind every one of an earlier leader's."""
        standing = {name: self._standing(run) for name, run in self.heats.items() if not run.error}
        to_beat = (np.inf, np.inf)
        for name in sorted(standing, key=standing.__getitem__)[: self.settings["finalists"]]:
            if standing[name] > to_beat and self.settings["finalists"] is not None:
                return
            further = [self._cell(name, "peer", seed, self._peer) for seed in self.seeds[1:]]
            to_beat = min(to_beat, max([standing[name], *(self._standing(run) for run in further if not run.error)]))
            yield from further

    def _standing(self, run: Run) -> tuple[float, float]:
        value = run.numbers["objective"]
        return self.problem.sign * value, time_to(run.numbers["trace"], self.problem.sign, value)

    def _cell(self, solver: str, start: str, seed: int, compute: Callable[[str, int], dict[str, Any]]) -> Run:
        name, problem = self.instance.name, self.problem
        config = {"instance": name, "n": problem.n, "sign": problem.sign, "best_known": self.instance.best_known}
        config |= {"solver": solver, "start": start, "seed": seed, "seconds": self.seconds, "target": self.target}
        run = runs.cell(f"{self.settings['out']}/runs", config, partial(compute, solver, seed), problem)
        outcome = run.error or f"{run.numbers['objective']:.10g} after {self._standing(run)[1]:.3f} s"
        print(name, solver, start, seed, outcome, flush=True)
        return run

    def _cold(self, solver: str, seed: int) -> dict[str, Any]:
        arguments = {"solver": solver, "seed": seed, "time_limit": self.seconds, "target": self.target}
        answer = in_a_fresh_process(self.source | {"arguments": arguments})
        timing = {key: answer[key] for key in ("seconds", "trace", "stage", "start_up")}
        return rescored(self.instance, np.array(answer["x"]), answer["objective"]) | timing

    def _compiled(self, solver: str, seed: int) -> dict[str, Any]:
        """A run that had to wait for a program is made again. Laying out the problem is part of every run."""
        dem_jax.solve(self.problem, solver, steps=1)
        for _ in range(4):
            compiler.wait()
            result = dem_jax.solve(copy.copy(self.problem), solver, seed, time_limit=self.seconds, target=self.target)
            if result.stop_reason == "interrupted":
                raise KeyboardInterrupt
            if not (result.compile_seconds or "background_compilations" in result.diagnostics):
                break
        compiler.wait()
        timing = {"seconds": result.seconds, "trace": result.trace, "stage": result.stage}
        return rescored(self.instance, result.x, result.objective) | timing

    def _peer(self, name: str, seed: int) -> dict[str, Any]:
        if name not in self.tuned:
            self.tuned[name] = peers.Peer(name, self.problem, self.pools)
            self.tuned[name].tune(self.seconds)
        peer, sign = self.tuned[name], self.problem.sign
        others = [pair for run in self.heats.values() for pair in run.numbers.get("trace", ())]
        may_drop = seed == 0 and self.instance.name not in self.settings["plotted"]

        def goes_on(answer: peers.Answer) -> bool:
            is_behind = any(
                HOPELESS * seconds < answer.seconds and is_as_good(sign, value, answer.objective)
                for seconds, value in others
            )
            has_arrived = self.target is not None and is_as_good(sign, answer.objective, self.target)
            return not (has_arrived or (may_drop and is_behind and answer.seconds > 0.2 * self.seconds))

        answers = peer.ladder(self.seconds, seed, goes_on)
        best = min(answers, key=lambda answer: sign * answer.objective)
        numbers = {"trace": [(each.seconds, each.objective) for each in answers], "settings": peer.setting.values}
        if seed == min(1, self.seeds[-1]):  # Only a finalist's start is worth a process.
            call = {"library": peers.PEERS[name].call, "settings": peer.setting.values}
            numbers["start_up"] = in_a_fresh_process(self.source | call)["start_up"]
        return rescored(self.instance, best.x, best.objective) | numbers


@hydra.main(config_path="../conf", config_name="benchmark", version_base="1.3")
def main(config: DictConfig) -> None:
    settings, cells = schema.plain(config), list[Run]()
    if unknown := set(settings["peers"]) - set(peers.PEERS):
        raise SystemExit(f"there is no peer {unknown.pop()}; choose from {', '.join(peers.PEERS)}")
    if unknown := set(settings["starts"]) - {"cold", "compiled"}:
        raise SystemExit(f"there is no start {unknown.pop()}; choose from cold and compiled")
    listed = [name for half in ("tuned", "reported") for names in settings[half].values() for name in names]
    settings["instances"] = [str(name) for name in settings["instances"] or listed]
    if settings["compute"]:
        with peers.workers() as pools:
            for name in settings["instances"]:
                cells += Contest(name, settings, pools).cells()
    else:
        saved = runs.load(f"{settings['out']}/runs")
        cells = [cell for cell in saved if cell.config["seconds"] == settings["seconds"] and "start" in cell.config]
    standings.report(cells, settings, Path(settings["out"]))
    if errors := [cell.error for cell in cells if cell.error]:
        raise SystemExit(f"{len(errors)} cells failed. The first: {errors[0]}")


if __name__ == "__main__":
    main()
