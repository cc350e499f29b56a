"""Integer least squares beside GPTQ, a plain K-best search and fpylll. Run nothing else meanwhile.

    python experiments/integer_least_squares.py folder=PATH

The folder's `layers/*.npz` hold a layer's weights `W` and the second moments `H` of its inputs.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import hydra
import jax
import numpy as np
from omegaconf import DictConfig
from support import schema, tables

import dem_jax
from dem_jax import algorithms, families
from dem_jax.api.warm import warm
from dem_jax.heuristics import k_best
from dem_jax.model.bounds import Bounds
from dem_jax.transforms.convex import Quadratic, box_optimum

Settings = dict[str, Any]
Rows = Iterator[list[Any]]


class Layer(NamedTuple):
    """Its targets are columns, in levels."""

    H: np.ndarray
    targets: np.ndarray
    top: int

    @classmethod
    def read(cls, path: Path, bits: int) -> "Layer":
        weights, moments = (np.load(path)[name].astype(np.float64) for name in "WH")
        first, top = families.quantisation(weights[0], moments, bits), 2**bits - 1
        sizes = np.sqrt(np.mean(weights**2, axis=1))
        return cls(first.H, weights.T / (first.step * sizes / sizes[0]) + top / 2, top)

    def only(self, columns: Any) -> "Layer":
        return self._replace(targets=self.targets[:, columns])

    def in_gptqs_order(self) -> k_best.Triangle:
        order = np.argsort(-self.H.diagonal())
        lower = np.linalg.cholesky(self.H[np.ix_(order[::-1], order[::-1])]).T[::-1, ::-1]
        return k_best.Triangle(order, lower / lower.diagonal()[:, None], lower.diagonal() ** 2)

    def gptq(self) -> np.ndarray:
        """Each weight is rounded in turn, the heaviest first, and the later ones make up for its error."""
        order, unit, _ = self.in_gptqs_order()
        errors, targets = np.zeros_like(self.targets), self.targets[order]
        for i, row in enumerate(unit):
            errors[i] = np.clip(np.rint(targets[i] - row[:i] @ errors[:i]), 0, self.top) - targets[i]
        return (errors + targets)[np.argsort(order)]

    def over_gptq(self, found: np.ndarray) -> float:
        """The mean over the rows of the error's ratio."""
        ours, theirs = (np.sum((x - self.targets) * (self.H @ (x - self.targets)), 0) for x in (found, self.gptq()))
        return float(np.mean(ours / theirs))


def _files(settings: Settings) -> list[Path]:
    return sorted(Path(settings["folder"], "layers").glob("*.npz"), key=lambda path: len(np.load(path)["W"]))


def one_row(settings: Settings) -> Rows:
    yield ["`auto` in 1 s, over GPTQ's error", *(f"{bits} bits" for bits in settings["bits"])]
    for path in _files(settings):
        ratios = []
        for bits in settings["bits"]:
            layer = Layer.read(path, bits).only(slice(-settings["rows"], None))
            H, top = layer.H, layer.top
            problems = [dem_jax.from_integers(H, -2 * H @ w, upper=top, offset=w @ H @ w) for w in layer.targets.T]
            warm(problems[0])
            ratios.append(layer.over_gptq(np.column_stack([dem_jax.solve(p, time_limit=1).x for p in problems])))
        yield [f"the layer of {len(np.load(path)['W']):,} rows", *(f"{ratio:.3f}" for ratio in ratios)]


def _in_numpy(layer: Layer, triangle: k_best.Triangle) -> np.ndarray:
    bounds, found = Bounds(np.zeros(len(layer.H)), np.full(len(layer.H), layer.top)), []
    for target in layer.targets.T:
        quadratic = Quadratic(layer.H, -2 * layer.H @ target)
        centre = box_optimum(quadratic, bounds, target)
        found.append(k_best.search(triangle, centre, quadratic.half_gradient(centre), bounds, 1024).assignments)
    return np.hstack(found)


def whole_layer(settings: Settings) -> Rows:
    """At 3 bits, on the largest layer. The NumPy search is this project's own, and is handed its triangle."""
    whole = Layer.read(_files(settings)[-1], 3)
    some = whole.only(slice(-settings["sample"], None))

    def row(name: str, layer: Layer, search: Callable[[Layer], Any], turns: int = 2) -> list[str]:
        seconds = []
        for _ in range(turns):
            began, found = time.perf_counter(), np.asarray(search(layer))
            seconds.append(time.perf_counter() - began)
        count = layer.targets.shape[1]
        return [name, f"{count:,}", f"{layer.over_gptq(found):.3f}", f"{seconds[0]:.2f}", f"{seconds[-1]:.2f}"]

    def ours(width: int) -> Callable[[Layer], Any]:
        return lambda layer: algorithms.closest_points(jax.random.key(0), layer.H, layer.targets, 0, layer.top, width)

    yield ["method", "rows", "over GPTQ's error", "first call, s", "again, s"]
    yield row("`closest_points`", whole.only(slice(whole.targets.shape[1] // 10)), ours(64))
    yield row("`closest_points`", whole, ours(64))
    for width in settings["widths"]:
        yield row(f"`closest_points`, width {width:,}", some, ours(width))
    for name, triangle in (("GPTQ's", some.in_gptqs_order()), ("our", k_best.Triangle.of(some.H))):
        yield row(f"NumPy, K = 1,024, in {name} order", some, lambda layer: _in_numpy(layer, triangle), 1)  # noqa: B023


def _by_fpylll(basis: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The optimum, by enumeration after BKZ. It takes whole numbers, so the basis is rounded to 20 bits."""
    from fpylll import BKZ, CVP, LLL, IntegerMatrix

    rounded = np.rint(basis * 2**20)
    lattice = LLL.reduction(IntegerMatrix.from_matrix(rounded.T.astype(int).tolist()))
    BKZ.reduction(lattice, BKZ.Param(20))
    nearest = CVP.closest_vector(lattice, np.rint(rounded @ point).astype(int).tolist())
    return np.rint(np.linalg.solve(rounded, np.array(nearest, np.float64)))


def wide_bounds(settings: Settings) -> Rows:
    yield ["integers", "`auto` has the optimum in 2 s", "its median, s", "fpylll's proof, s"]
    for n in settings["sizes"]:
        hits, seconds = [], []
        for condition, seed in ((each, seed) for each in settings["conditions"] for seed in settings["seeds"]):
            rng = np.random.default_rng([n, condition, seed])
            left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
            basis, point = left * np.geomspace(1, condition, n) @ right, rng.uniform(-100, 100, n)
            H = basis.T @ basis
            problem = dem_jax.from_integers(H, -2 * H @ point, lower=-10_000, upper=10_000, offset=point @ H @ point)
            began = time.perf_counter()
            target = problem.evaluate(_by_fpylll(basis, point)) * (1 + 1e-6)
            theirs = time.perf_counter() - began
            result = dem_jax.solve(problem, time_limit=2, target=target)
            hits.append(result.objective <= target)
            seconds.append((result.seconds, theirs))
        yield [n, f"{sum(hits)} of {len(hits)}", *(f"{each:.2f}" for each in np.median(seconds, axis=0))]


PARTS = {"one_row": one_row, "whole_layer": whole_layer, "wide_bounds": wide_bounds}


@hydra.main(config_path="../conf", config_name="integer_least_squares", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.with_parts(config, PARTS)
    for part in settings["parts"]:
        tables.save(list(PARTS[part](settings)), Path(settings["out"], part))


if __name__ == "__main__":
    main()
