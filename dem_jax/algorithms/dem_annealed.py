"""Annealed DEM, which is this project's own."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Defaults, Real, affordable_rounds, algorithm
from dem_jax.algorithms.factors import TakesCounts
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.noise import uniform_table
from dem_jax.kernels.rows import SpinConstraints
from dem_jax.maths.counting import Counts
from dem_jax.maths.geometry import project, retract, used_columns
from dem_jax.maths.objective import gradient
from dem_jax.model.options import option
from dem_jax.model.scales import Scales


class State(NamedTuple):
    factor: Array
    velocity: Array
    options: "dem_annealed | None" = None
    counts: Counts | None = None


@algorithm
class dem_annealed(TakesCounts[State]):
    """DEM with annealed smoothing. With cluster fusion, the strongest on lattices and very sparse graphs.

        V ← project(momentum · V - step_size · √e · (Q / √(1 - X² + e)) F / ‖Q_i‖ + noise),  F ← normalise(F + V)

    It descends the smoothed expectation Φ_e while e falls from the SDP's side towards Φ. The curvature of Φ_e grows as
    1/√e, hence the √e. The noise fades out over the run. Options left at None follow from Q.

    It is not in the paper.

    Args:
        rank: columns of the factor; 4 by default.
        rounds: roundings of each factor.
        smoothing: e at the start.
        final_smoothing: e at the end; it falls geometrically.
        step_size: the step, in units of √e over the row's norm.
        momentum: the share of the velocity that a step keeps.
        noise: the deviation of the random kick at the start.
        constraints: counting rows, from `maths.as_constraints`. `solve` takes them from the problem.

    Returns:
        An algorithm whose state has a `factor`, (n, rank), and whose samples are its roundings, (n, rounds).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.dem_annealed(noise=0.05)
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=100).energy)
        -6.0
    """

    rank: int = option(int, static=True, least=1)
    rounds: int = option(int, static=True, least=1)
    smoothing: Real = option(float, 0.6, least=1e-7)
    final_smoothing: Real = option(float, 0.002, least=1e-7)
    step_size: Real = option(float, above=0)
    momentum: Real = option(float, 0.98, least=0, below=1)
    noise: Real = option(float, 0.02, least=0)
    constraints: SpinConstraints | None = option(tuple)

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        step_size = scales.xp.minimum(0.4, 2.4 / (3 + scales.stiffness))
        return {"rank": 4, "rounds": affordable_rounds(scales.n, 32), "step_size": step_size}

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        return State(start, jnp.zeros_like(start), counts=self._counts_on(couplings))

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        factor, counts = state.factor, state.counts
        smoothing = self.smoothing * (self.final_smoothing / self.smoothing) ** progress
        fields = gradient(couplings, factor, 0.0, smoothing) * (math.pi / 4)
        scaling = couplings.relative_inverse(couplings.row_norms[:, None])
        if counts is not None:
            fields, scaling = fields + counts.fields(factor), counts.damped(scaling, couplings.largest)
        slope = fields / couplings.largest * scaling
        kick = (uniform_table(key, couplings.n, factor.shape[1], factor.dtype) - 0.5) * math.sqrt(12)
        velocity = self.momentum * state.velocity - self.step_size * jnp.sqrt(smoothing) * slope
        velocity = project(factor, velocity + self.noise * (1 - progress) * kick * used_columns(factor))
        return State(retract(factor, velocity), velocity, counts=counts)
