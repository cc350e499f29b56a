"""The benchmark's own instances. The defaults were tuned on other seeds than theirs."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

import dem_jax
from dem_jax import Problem, families
from support import least_squares, regret_families
from support.instances import Instance, assignment

SEED = 1000
KEPT_EDGES = 0.99
"""Of a triangulation, as in Gset."""


def planar_union(n: int, weights: str, seed: int) -> Problem:
    """MaxCut on two random triangulations of the same vertices. `weights` is "unit" or "signs".

    Each vertex in turn splits a random face, so the first few gather hundreds of edges, as in Gset's planar unions.
    """
    rng, halves = np.random.default_rng(seed), []
    for _ in range(2):
        faces, edges = [(0, 1, 2), (0, 1, 2)], [(0, 1), (0, 2), (1, 2)]
        for vertex in range(3, n):
            a, b, c = faces[split := rng.integers(len(faces))]
            faces[split] = (a, b, vertex)
            faces += [(a, c, vertex), (b, c, vertex)]
            edges += [(a, vertex), (b, vertex), (c, vertex)]
        halves.append(np.array(edges)[rng.random(len(edges)) < KEPT_EDGES])
    pairs = np.unique(np.vstack(halves), axis=0)
    values = rng.choice([-1.0, 1.0], len(pairs)) if weights == "signs" else np.ones(len(pairs))
    return dem_jax.from_maxcut(sp.csr_array((values, pairs.T), shape=(n, n)))


def _sites(name: str, n: int, is_grid: bool) -> Instance:
    """Uniform flows and distances, as in Taillard's instances; or sparse flows on a grid, as in Skorin-Kapov's."""
    rng = np.random.default_rng(SEED)
    flows, distances = np.triu(rng.integers(100, size=(2, n, n)), 1)
    if is_grid:
        places = np.transpose(np.divmod(np.arange(n), 10))
        flows = (1 + flows % 10) * np.triu(rng.random((n, n)) < 0.3, 1)
        distances = np.triu(np.abs(places[:, None] - places).sum(axis=2))
    return assignment(name, flows + flows.T, distances + distances.T)


def _inverse(name: str, kind: str, noise: float, **settings: object) -> Instance:
    """The residual of the planted signal stands in for the best known value."""
    given = least_squares.instance(kind, noise, SEED, **settings)
    return Instance(name, given.problem, given.problem.evaluate(given.planted.ravel()))


def _random_set(n: int, edges: int) -> Problem:
    graph = families.random_maxcut(n, edges, seed=SEED).problem.quadratic
    return dem_jax.from_qubo(2 * graph - sp.eye_array(n))


def _random_graph(n: int, edges: int, weights: str) -> Problem:
    return families.random_maxcut(n, edges, weights, SEED).problem


def _torus(shape: tuple[int, ...], weights: str) -> Problem:
    return families.toroidal_maxcut(shape, weights, SEED).problem


PROBLEMS: dict[str, Callable[[], Problem]] = {
    **{
        f"planar-{n}-{weights}": partial(planar_union, n, weights, SEED + n)
        for n in (2000, 5000, 7000)
        for weights in ("unit", "signs")
    },
    "random-5000-unit": partial(_random_graph, 5000, 12_500, "unit"),
    "random-7000-signs": partial(_random_graph, 7000, 17_150, "signs"),
    "random-10000-unit": partial(_random_graph, 10_000, 25_000, "unit"),
    "random-70-unit": partial(_random_graph, 70, 1200, "unit"),
    "random-100-signs": partial(_random_graph, 100, 500, "signs"),
    "torus-25x25": partial(_torus, (25, 25), "gaussian"),
    "torus-6x6x6": partial(_torus, (6, 6, 6), "signs"),
    "geometric-set-10000": partial(regret_families.geometric_set, 10_000, SEED),
    "random-set-1500": partial(_random_set, 1500, 30_000),
    "hopfield-1200": regret_families.HELD_BACK["Hopfield network"],
    "max-2-sat-4000": regret_families.HELD_BACK["weighted Max-2-SAT"],
    "dispersion-600": regret_families.HELD_BACK["dispersion by a penalty"],
    "power-law-8000": regret_families.HELD_BACK["power-law graph"],
    "mesh-6000-in-2": lambda: families.mesh_partition(6000, 2, SEED).problem,
    "mesh-3000-in-6": lambda: families.mesh_partition(3000, 6, SEED).problem,
}
INSTANCES: dict[str, Callable[[str], Instance]] = {
    "uniform-60-sites": partial(_sites, n=60, is_grid=False),
    "grid-90-sites": partial(_sites, n=90, is_grid=True),
    "blurred-image": partial(_inverse, kind="blur", noise=0.03, shape=(36, 36), width=0.9),
    "blurred-signal": partial(_inverse, kind="blur", noise=0.006, shape=(2000,), width=1.6),
    "correlated-channel": partial(_inverse, kind="channel", noise=0.08, n=400, correlation=0.98),
    "motion-blur": partial(_inverse, kind="motion", noise=0.02, side=36, length=7),
    "tomography": partial(_inverse, kind="tomography", noise=0.1, side=32, angles=12),
    "falling-spectrum": partial(_inverse, kind="spectrum", noise=0.01, n=400, condition=1000),
}


def made(name: str) -> Instance | None:
    if name in PROBLEMS:
        return Instance(name, PROBLEMS[name]())
    return INSTANCES[name](name) if name in INSTANCES else None
