"""The runs on one instance. Each leaves a *trace*: the seconds that its call had taken at each better value."""

import copy
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from support import instances, own_call, peers
from support.instances import Instance, is_as_good
from support.specialists import SPECIALISTS

from benchmarking import provenance, suite
from benchmarking.standings import PEER, REFERENCE, Standing, ending
from dem_jax import runs
from dem_jax.api.warm import warm
from dem_jax.runs import Run
from dem_jax.runtime import compiler

Numbers = dict[str, Any]

STARTS = ("compiled", "warm", "cold")
"""In the order in which they run. A warm process finds the programs that this one has stored."""
HOPELESS = 16
"""Past a quarter of the time, a peer stops if another one had as good a value in this many times less."""
MOST_REPEATS = 4
REFERENCE_SEED = 1000


def time_limit(settings: dict[str, Any], start: str, is_proof: bool) -> float:
    if start == REFERENCE:
        return settings["references"]["seconds"]
    return settings["proof_seconds" if is_proof else "seconds"]


def in_a_fresh_process(asked: dict[str, Any], is_cold: bool = False) -> Numbers:
    """What `fresh_process.py` answers. `start_up` is the time from its launch to its call."""
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    with tempfile.TemporaryDirectory() as empty:
        environment = {"PYTHONPATH": os.pathsep.join(paths)} | ({"DEM_JAX_CACHE_DIR": empty} if is_cold else {})
        line = [sys.executable, "-P", "-m", "support.fresh_process", json.dumps(asked | {"is_cache_dropped": is_cold})]
        launched = time.time()
        answer = json.loads(subprocess.check_output(line, env=os.environ | environment).splitlines()[-1])
    return {"start_up": answer.pop("called") - launched, **answer}


class Contest:
    """The peers run first, since the value that the best of them ends at is the *goal*."""

    def __init__(self, entry: suite.Entry, instance: Instance, settings: dict[str, Any], pools: Any) -> None:
        self.entry, self.instance, self.problem = entry, instance, instance.problem
        self.settings, self.pools, self.seeds = settings, pools, range(settings["seeds"])
        self.seconds = time_limit(settings, PEER, entry.is_proof)
        self.source, self.best_known = {"instance": entry.name, "folder": settings["folder"]}, instance.best_known
        self.tuned: dict[str, peers.Peer] = {}
        self.heats: dict[str, Run] = {}
        self._warm_up = cache(partial(warm, self.problem, bound=entry.is_proof))

    @property
    def target(self) -> float | None:
        return self.best_known if self.settings["stop_at_best_known"] and not self.entry.is_proof else None

    def cells(self) -> Iterator[Run]:
        if self.entry.name in self.settings["references"]["instances"]:
            yield (reference := self._cell("auto", REFERENCE, REFERENCE_SEED, self._reference))
            self.best_known = reference.numbers.get("objective")
        for name in suite.peers_for(self.entry, self.instance, self.settings["peers"]):
            self.heats[name] = self._cell(name, PEER, 0, self._peer)
        yield from (theirs := [*self.heats.values(), *self._final()])
        finished = [run for run in theirs if not run.error]
        goal = Standing(self.entry, finished).goal if finished and not self.entry.is_proof else None
        for solver in self.settings["solvers"]:
            yield from self._own_cells(solver, goal)

    def _own_cells(self, solver: str, goal: float | None) -> Iterator[Run]:
        """Where warm runs give the value at the limit, the others are needed only for their time to the goal."""
        starts = [start for start in STARTS if start in self.settings["starts"]]
        for start in starts:
            stop = {} if goal is None or start == "warm" or "warm" not in starts else {"goal": goal}
            for seed in self.seeds:
                yield (run := self._cell(solver, start, seed, partial(self._own, start, stop), **stop))
                if self.entry.is_proof and (start, seed) == (starts[0], 0) and not _has_answer(run):
                    return

    def _final(self) -> Iterator[Run]:
        """The leaders go on to the other seeds, unless their first is behind every one of an earlier leader's.

        So does the one that leads when each counts from the launch of its process.
        """
        heats, most = {name: run for name, run in self.heats.items() if not run.error}, self.settings["finalists"]
        ranked, to_beat = sorted(heats, key=lambda name: ending(heats[name])), (math.inf, math.inf)
        from_launch = min(ranked, key=lambda name: ending(heats[name], whole_process=True), default=None)
        for place, name in enumerate(ranked):
            if most is None or (place < most and ending(heats[name]) <= to_beat) or (most and name == from_launch):
                own = self._all_seeds(name)
                to_beat = min(to_beat, max(ending(run) for run in own if not run.error))
                yield from own[1:]

    def _all_seeds(self, name: str) -> list[Run]:
        own = [self.heats[name]]
        for seed in self.seeds[1:]:
            if sum(not _has_answer(run) for run in own) >= (1 if self.entry.is_proof else len(self.seeds) / 2):
                break  # The median has no answer, whatever follows. A proof that fails is not tried again.
            own.append(self._cell(name, PEER, seed, self._peer))
        return own

    def _cell(self, solver: str, start: str, seed: int, compute: Callable[[str, int], Numbers], **more: float) -> Run:
        name, problem = self.entry.name, self.problem
        seconds = time_limit(self.settings, start, self.entry.is_proof)
        config = {"instance": name, "n": problem.n, "sign": problem.sign, "best_known": self.best_known}
        config |= {"solver": solver, "start": start, "seed": seed, "seconds": seconds, "target": self.target, **more}
        config |= {"prove": True} if self.entry.is_proof else {}
        folder = Path(self.settings["out"], "runs")
        run = runs.cell(folder, config, lambda: compute(solver, seed) | provenance.here(), problem)
        found = f"{run.numbers['objective']:.10g} after {ending(run)[1]:.3f} s" if _has_answer(run) else "none"
        print(name, solver, start, seed, run.error or found, flush=True)
        return run

    # Our own runs.

    def _arguments(self, solver: str, seed: int) -> dict[str, Any]:
        target = self.target and instances.loosened(self.problem.sign, self.target)
        return {
            "solver": solver,
            "seed": seed,
            "time_limit": self.seconds,
            "target": target,
            "prove": self.entry.is_proof,
        }

    def _own(self, start: str, stop: dict[str, float], solver: str, seed: int) -> Numbers:
        arguments = self._arguments(solver, seed) | stop
        if start != "cold":
            self._warm_up(solver)
        if start == "compiled":
            return self._checked(self._compiled(arguments))
        return self._checked(in_a_fresh_process(self.source | {"arguments": arguments}, is_cold=start == "cold"))

    def _reference(self, solver: str, seed: int) -> Numbers:
        self._warm_up(solver)
        limit = time_limit(self.settings, REFERENCE, self.entry.is_proof)
        return self._checked(own_call.solved(copy.copy(self.problem), seed=seed, time_limit=limit))

    def _compiled(self, arguments: dict[str, Any]) -> Numbers:
        """A run that had to wait for a program is made again. Laying out the problem is part of every run."""
        for _ in range(MOST_REPEATS):
            found = own_call.solved(copy.copy(self.problem), **arguments)
            compiler.wait()
            if not found["has_compiled"] or (self.entry.is_proof and not found["optimal"]):
                break
        return found

    def _checked(self, found: Numbers) -> Numbers:
        """The trace of a proof has only the moment of that proof."""
        numbers: Numbers = {
            key: found[key] for key in ("seconds", "stage", "optimal", "trace", "start_up") if key in found
        }
        numbers |= self._rescored(np.array(found["x"]), found["objective"] if found["feasible"] else None)
        if not self.entry.is_proof:
            return numbers
        if not found["optimal"]:
            return numbers | {"objective": None, "trace": []}
        if self.best_known is not None and not is_as_good(self.problem.sign, found["objective"], self.best_known):
            raise ValueError(f"{found['objective']} was proven optimal, but {self.best_known} is known")
        return numbers | {"trace": [(found["seconds"], found["objective"])]}

    def _rescored(self, x: np.ndarray, claimed: float | None) -> Numbers:
        objective, arm = instances.rescored(self.problem, x), self.instance.arm
        if claimed is not None and (objective is None or not np.isclose(objective, claimed, rtol=1e-9, atol=1e-9)):
            raise ValueError(f"the solver claimed {claimed}, but its answer scores {objective}")
        return {"objective": claimed, "x": x} | ({"one_hot": arm.decode(x).one_hot} if arm else {})

    # The peers' runs.

    def _peer(self, name: str, seed: int) -> Numbers:
        package = (SPECIALISTS[name] if name in SPECIALISTS else peers.PEERS[name]).package
        numbers = self._specialist(name, seed) if name in SPECIALISTS else self._ladder(name, seed)
        return numbers | {"package": f"{package} {metadata.version(package)}"}

    def _specialist(self, name: str, seed: int) -> Numbers:
        asked = {"specialist": name, "module": SPECIALISTS[name].module}
        arguments = (self.seconds, seed, self._arguments(name, seed)["target"])
        numbers, sign = in_a_fresh_process(self.source | asked | {"arguments": arguments}), self.problem.sign
        values = (value for _, value in numbers["trace"])
        return numbers | {"objective": min(values, key=lambda value: sign * value, default=None)}

    def _ladder(self, name: str, seed: int) -> Numbers:
        if name not in self.tuned:
            self.tuned[name] = peers.Peer(name, self.problem, self.pools)
            self.tuned[name].tune(self.seconds)
        peer, sign = self.tuned[name], self.problem.sign
        others = [pair for run in self.heats.values() for pair in run.numbers.get("trace", ())]
        may_drop = seed == 0 and self.entry.name not in self.settings["plotted"]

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
        library = peers.PEERS[name]
        asked = {"library": library.call, "module": library.module, "settings": peer.setting.values}
        return self._rescored(best.x, best.objective) | numbers | in_a_fresh_process(self.source | asked)


def _has_answer(run: Run) -> bool:
    return run.numbers.get("objective") is not None
