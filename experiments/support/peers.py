"""Other libraries at their best for a given wall time.

A peer gets every core: one process per core, or one process with that many threads for torch. Short pilot runs choose
among its default settings and ones derived from the coefficients, and measure its speed, so that its schedule fills
the time. What a call costs with no steps at all is not taken out of that time.
"""

import math
import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from dem_jax import Problem
from dem_jax.runtime.layout import layout_of
from support import peer_calls

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
PILOT_SHARE = 0.04
DENSE_LIMIT = 5000
"""Tabu and torch hold an n×n matrix. Above this, they do not get through a schedule in seconds."""


class Library(NamedTuple):
    call: str
    module: str
    package: str
    method: str  # the solver of this project that it corresponds to


PEERS = {
    "dwave_sa": Library("dwave_sa", "dwave.samplers", "dwave-samplers", "sa"),
    "dwave_tabu": Library("dwave_tabu", "dwave.samplers", "dwave-samplers", "tabu"),
    "openjij": Library("openjij", "openjij", "openjij", "sqa"),
    "openjij_sqa": Library("openjij", "openjij", "openjij", "sqa"),
    "torch_sb": Library("torch_sb", "simulated_bifurcation", "simulated-bifurcation", "sb"),
    "qaia": Library("qaia", "mindquantum", "mindquantum", "sb"),
}


def applies(name: str, problem: Problem) -> bool:
    return name not in ("dwave_tabu", "torch_sb") or problem.n <= DENSE_LIMIT


def candidates(name: str, problem: Problem) -> list[dict[str, Any]]:
    """The settings to try. A tie goes to the earlier one."""
    scales = layout_of(problem).scales
    field = float(scales.typical_field)
    hot, cold = 1.4 * field, min(0.25 * field, float(scales.small_coupling))
    if name == "dwave_sa":
        return [{"hot": hot, "cold": 0.25 * field}, {"hot": hot, "cold": cold / 2}, {}]
    if name == "dwave_tabu":
        return [{}, {"tenure": max(1, problem.n // 12)}]
    step = 1.35 / math.sqrt(1 + scales.stiffness / 2)
    if name == "qaia":
        methods: list[dict[str, Any]] = [
            {"method": "DSB", "dt": step},
            {"method": "BSB", "dt": step / 2},
            {"method": "DSB"},
            {"method": "CFC"},
        ]
        return [method | {"batch": 4} for method in methods]
    if name == "torch_sb":
        shared = {"agents": 16, "threads": CORES}
        return [
            shared | {"mode": mode, "step": dt}
            for mode, dt in (("discrete", step), ("discrete", step / 2), ("ballistic", step / 2))
        ]
    # OpenJij's Hamiltonian at the end is beta/trotter times the energy of each slice.
    quantum = [{"quantum": True, "trotter": 4, "beta": 4 / t, "gamma": field} for t in (0.3 * field, cold / 2)]
    if name == "openjij_sqa":
        return [*quantum, {"quantum": True}]
    return [
        {"quantum": False, "beta_min": 1 / hot, "beta_max": 1 / min(0.25 * field, 2 * cold)},
        {"quantum": False},
        quantum[0],
    ]


@contextmanager
def workers() -> Iterator[list[ProcessPoolExecutor]]:
    """One process per core. They are spawned, since a fork would copy JAX's threads."""
    with ExitStack() as stack:
        yield [stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))) for _ in range(CORES)]


class Answer(NamedTuple):
    x: np.ndarray
    objective: float
    seconds: float
    wall_seconds: float = 0.0  # with what the call costs before its first step


@dataclass
class _Setting:
    values: dict[str, Any]
    overhead: float = 0.0
    step_seconds: float = 0.0


class Peer:
    """One library on one problem. Peers that share workers must be of one problem."""

    def __init__(self, name: str, problem: Problem, pools: list[ProcessPoolExecutor]) -> None:
        if find_spec(PEERS[name].module.split(".")[0]) is None:
            raise ImportError(f'{name} needs the extras for peers: pip install ".[peers,qaia]"')
        self.name, self.problem, self.pools = name, problem, pools[:1] if name == "torch_sb" else pools
        for done in [pool.submit(peer_calls.hold, problem) for pool in self.pools]:
            done.result()
        self.setting, self.cold_seconds = _Setting({}), 0.0

    def call(self, length: int, reads: int, seed: int, values: dict[str, Any]) -> list[Answer]:
        """The same call on every core, with different seeds."""
        futures = [
            pool.submit(peer_calls.call, PEERS[self.name].call, length, reads, seed * CORES + k + 1, values)
            for k, pool in enumerate(self.pools)
        ]
        return [
            Answer(x, self.problem.evaluate(x), seconds, seconds)
            for x, seconds in (future.result() for future in futures)
        ]

    def _timed(self, setting: _Setting, steps: float, seed: int) -> list[Answer]:
        """About `steps` steps. Past 100 steps per variable, more reads do better than a longer one."""
        steps = max(2, round(steps))
        reads = 1 if self.name == "dwave_tabu" else max(1, round(steps / max(2000, 100 * self.problem.n)))
        answers = self.call(steps // reads, reads, seed, setting.values)
        answers = [answer._replace(seconds=max(answer.seconds - setting.overhead, 1e-4)) for answer in answers]
        setting.step_seconds = 1e-3 if self.name == "dwave_tabu" else max(answer.seconds for answer in answers) / steps
        return answers

    def tune(self, seconds: float, among: list[dict[str, Any]] | None = None) -> None:
        """Choose among these settings, or else among the usual `candidates`."""
        started, scores = time.perf_counter(), []
        settings = [_Setting(values) for values in among or candidates(self.name, self.problem)]
        self.call(1, 1, 0, settings[0].values)
        self.cold_seconds = time.perf_counter() - started
        share = PILOT_SHARE * (2.5 if self.name == "torch_sb" else 1)  # Its steps are slow, and short runs mislead.
        for setting in settings:
            setting.overhead = max(answer.seconds for answer in self.call(1, 1, 0, setting.values))
            pilot, steps = max(share * seconds, setting.overhead / 2), 1e7 / (self.problem.quadratic.nnz + 100)
            steps = 1e3 * pilot if self.name == "dwave_tabu" else min(steps, 200)
            while (answers := self._timed(setting, steps, 1000)) and steps * setting.step_seconds < 0.6 * pilot:
                steps = min(pilot / setting.step_seconds, 30 * steps)
            scores.append(sum(self.problem.sign * answer.objective for answer in answers))
        self.setting = settings[int(np.argmin(scores))]

    def run(self, seconds: float, seed: int) -> Answer:
        """The best answer in about `seconds`. A schedule that ends early is followed by one for the rest."""
        self.call(1, 1, 0, self.setting.values)  # Another peer may have had the workers, and dropped this one's model.
        spent, answers = 0.0, list[Answer]()
        while spent < 0.9 * seconds:
            answers += self._timed(
                self.setting, (seconds - spent) / self.setting.step_seconds, 100 * seed + len(answers)
            )
            spent += max(answer.seconds for answer in answers[-len(self.pools) :])
        return min(answers, key=lambda answer: self.problem.sign * answer.objective)._replace(seconds=spent)

    def ladder(self, seconds: float, seed: int, goes_on: Callable[[Answer], bool]) -> list[Answer]:
        """Separate runs, each twice as long as the last, up to `seconds`. Each has the wall time of its own call.

        These libraries give no answer before their schedule ends, so this is how soon each could have had a value, if
        its user had guessed the right length.
        """
        self.call(1, 1, 0, self.setting.values)
        setting, answers = self.setting, list[Answer]()
        shortest = max(2 * setting.step_seconds, setting.overhead / 4, 5e-4)
        for halvings in range(max(0, int(math.log2(seconds / shortest))), 0, -1):
            budget, known = seconds / 2**halvings, setting.step_seconds
            found = self._timed(setting, budget / known, 1000 * seed + 10_000 + halvings)
            if budget < 3 * setting.overhead + 0.1:  # Too short to tell the speed by.
                setting.step_seconds = known
            best = min(found, key=lambda answer: self.problem.sign * answer.objective)
            answers.append(best._replace(seconds=max(answer.wall_seconds for answer in found)))
            if not goes_on(answers[-1]):
                return answers
        last = self.run(seconds, seed)
        return [*answers, last._replace(seconds=last.seconds + setting.overhead)]
