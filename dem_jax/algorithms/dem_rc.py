"""DEM-RC, the paper's Riemannian descent with clipping."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Defaults, Real, affordable_rounds, algorithm
from dem_jax.algorithms.factors import TakesCounts
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.rows import SpinConstraints
from dem_jax.maths.counting import Counts
from dem_jax.maths.geometry import project, retract
from dem_jax.maths.objective import gradient
from dem_jax.model.options import option
from dem_jax.model.scales import Scales

if TYPE_CHECKING:
    import optax


class State(NamedTuple):
    factor: Array
    optimizer: "optax.OptState | None"
    options: "dem_rc | None" = None
    counts: Counts | None = None


@algorithm
class dem_rc(TakesCounts[State]):
    """The paper's DEM with clipping. Fast and simple; within a few percent of the best.

        F ← normalise(F - η project(G)),  G = (2/π) (Q / √(1 - X²)) F,  with X = FF' clipped to ±(1 - ε)

    The diagonal of Q is left out: it only adds a constant, and clipping would give it enormous weight.
    Options left at None follow from Q.

    In the paper, this is Algorithm 7.

    Args:
        rank: columns of the factor; 10 by default.
        rounds: roundings of each factor.
        step_size: η, in units of one over the root mean square of the row norms.
        clip: ε.
        row_scaling: scale each row's step by its own norm; on if one row dwarfs the rest.
        optimizer: an optax transformation to use in place of the plain step.
        constraints: counting rows, from `maths.as_constraints`. `solve` takes them from the problem.

    Returns:
        An algorithm whose state has a `factor`, (n, rank), and whose samples are its roundings, (n, rounds).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.dem_rc(rank=3)
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=100).energy)
        -6.0
    """

    rank: int = option(int, static=True, least=1)
    rounds: int = option(int, static=True, least=1)
    step_size: Real = option(float, above=0)
    clip: Real = option(float, 0.1, least=1e-7, below=1)
    row_scaling: bool | Array = option(bool)
    optimizer: "optax.GradientTransformation | None" = option(object, static=True)
    constraints: SpinConstraints | None = option(tuple)

    optional = ("optimizer", "constraints")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimizer is not None and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            wanted = "an optax transformation, such as optax.adam(0.05)"
            raise TypeError(f"optimizer must be {wanted}, not {self.optimizer!r}")

    def default_steps(self, n: int) -> int:
        return 2000

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        return {
            "rank": 10,
            "rounds": affordable_rounds(scales.n, 1000),
            "step_size": scales.xp.minimum(0.3, 1.5 / (2 + scales.stiffness)),
            "row_scaling": scales.has_dominant_row,
        }

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        memory = None if self.optimizer is None else self.optimizer.init(start)
        return State(start, memory, counts=self._counts_on(couplings))

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        factor, counts = state.factor, state.counts
        scaling = couplings.relative_inverse(jnp.where(self.row_scaling, couplings.row_norms[:, None], couplings.scale))
        slope = gradient(couplings, factor, self.clip)
        if counts is not None:
            slope, scaling = slope + (4 / math.pi) * counts.fields(factor), counts.damped(scaling, couplings.largest)
        slope = project(factor, slope / couplings.largest) * (scaling / 2)  # The paper has 2/π for 4/π.
        if self.optimizer is None:
            return state._replace(factor=retract(factor, -self.step_size * slope))
        update, memory = self.optimizer.update(slope, state.optimizer, factor)
        step = project(factor, jnp.asarray(update, factor.dtype))
        return state._replace(factor=retract(factor, step), optimizer=memory)
