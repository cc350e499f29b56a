"""Fill the cache of compiled programs ahead of time, by a solve of no steps on one problem of each class."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dem_jax.api.solve import solve
from dem_jax.model.inputs import Entries
from dem_jax.model.problem import Problem, from_entries
from dem_jax.runtime import compiler, sizes
from dem_jax.runtime.solvers import AUTO
from dem_jax.search import auto
from dem_jax.search.portfolio import Member
from dem_jax.search.subsolver import Job
from dem_jax.search.subsolvers.chain import Chain

AMPLE_SECONDS = 3600.0


def warm(problem: Problem, solver: str = "auto", bound: bool = False, challengers: bool = True, **options: Any) -> None:
    """Compile what a solve of this problem needs. Merged spins can put it in another class, so `keep` takes both."""
    for keep in (1, 2):
        settings: dict[str, Any] = options | {"steps": 0, "keep": keep, "progress": False}
        if solve(problem, solver, bound=bound, **settings).stop_reason == "interrupted":
            raise KeyboardInterrupt
    if solver == "auto":
        wanted = (member for member in auto.AUTO if challengers or not member.is_challenger)
        members = tuple(member._replace(make=partial(_prepare, member)) for member in wanted)
        solve(problem, dataclasses.replace(AUTO, portfolio=members), time_limit=AMPLE_SECONDS, **options)
    if bound:  # Under a time limit the SDP comes first, even where a solve without one had no need of it.
        solve(problem, "gw_sdp", steps=0, rounds=1, workers=1, progress=False, device=options.get("device"))
    compiler.wait()


def _prepare(member: Member, job: Job) -> None:
    if subsolver := member.make(job):
        job.session.compiled(subsolver.prepare_every_stage() if isinstance(subsolver, Chain) else subsolver.prepare())


def one_of_each_class(sparse_up_to: int, dense_up_to: int) -> Iterator[tuple[str, Problem]]:
    """A description and a problem, for the classes of `auto`. The most used come first."""
    rng = np.random.default_rng(0)
    for signs, weights in (("mixed signs", rng.normal(size=780)), ("one sign", np.ones(780))):
        yield f"dense, up to {sizes.SMALL} spins, weights of {signs}", _graph(*np.triu_indices(40, 1), weights)
    for n in (sizes.SMALL, *_classes(sparse_up_to, lambda n: sizes.sparse_shape(n, 1, sizes.Needs()))):
        # Each vertex has four equal heavy edges, so none is merged. The light ones bring in the stage for penalties.
        rows, is_heavy = np.tile(np.arange(n), 4), np.repeat([True, True, False, False], n)
        shapes = {"sparse": [round(n**power) for power in (0, 0.25, 0.5, 0.75)], "lattice": [1, 2, 3, 4]}
        widths = {"real": 10 * math.pi, "8-bit": 30, "16-bit": 100}
        for shape, kind in itertools.product(shapes, widths) if n > sizes.SMALL else [("sparse", "real")]:
            cols, weights = (rows + np.repeat(shapes[shape], n)) % n, np.where(is_heavy, widths[kind], 1.0)
            yield f"{shape}, up to {n:,} spins, {kind} weights", _graph(rows, cols, weights)
    for n in _classes(dense_up_to, lambda n: sizes.dense_shape(n, sizes.Needs())):
        rows, cols = np.triu_indices(n, 1)
        for kind, largest in (("real", None), ("8-bit", 100), ("16-bit", 1000)):
            values = rng.normal(size=len(rows)) if largest is None else 1.0 * rng.integers(-largest, largest, len(rows))
            yield f"dense, up to {n:,} spins, {kind} weights", _graph(rows, cols, values)


def _classes(up_to: int, shape_of: Callable[[int], sizes.Shape]) -> Iterator[int]:
    n = sizes.SMALL
    while n < up_to:
        n = shape_of(n + 1).spins or n + 1
        yield n


def _graph(rows: np.ndarray, cols: np.ndarray, weights: np.ndarray) -> Problem:
    return from_entries("maxcut", Entries(range(int(cols.max()) + 1), rows, cols, weights), sense="max")
