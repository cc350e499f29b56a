"""PROTES, by Batsheva et al. (2023)."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Builtin, Defaults, Real, algorithm
from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.maths import tensor_train
from dem_jax.maths.objective import energy
from dem_jax.model.options import option
from dem_jax.model.scales import Scales

if TYPE_CHECKING:
    import optax


class State(NamedTuple):
    cores: Array
    optimizer: "optax.OptState"
    best: Array  # the best spins that each column of the batch has held
    best_energy: Array
    options: "protes | None" = None


@algorithm
class protes(Builtin[State]):
    """Tensor-train sampling. A baseline that treats the objective as a black box.

        s ~ p,  then one Adam step on the cores of p that raises Σ log p(s) over the `elite` lowest samples

    The paper's summary says highest, but everything here minimises.

    In the paper, this is Algorithm 3, on the distribution of Equation 1.

    Args:
        replicas: samples drawn in a step; 96 by default.
        rank: the rank of the tensor train.
        elite: samples whose likelihood a step raises.
        step_size: Adam's learning rate.

    Returns:
        An algorithm whose samples are the best that each place in the batch has held, (n, replicas).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.protes(rank=2)
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=5).energy)
        -6.0
    """

    replicas: int = option(int, static=True, least=1)
    rank: int = option(int, 5, static=True, least=1)
    elite: int = option(int, 10, static=True, least=1)
    step_size: Real = option(float, 0.05, above=0)

    gains_from_length = False
    needs_a_cpu = True  # It draws each bit given those before it.

    def default_steps(self, n: int) -> int:
        return 500

    def numbers_held(self, n: int, entries: int) -> int:
        return 8 * n * (self.replicas + 2 * self.rank**2) + 2 * self.replicas * self.rank**2

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        return {"replicas": 96}

    def _adam(self) -> "optax.GradientTransformation":
        import optax  # Slow to import, and nothing else needs it.

        return optax.adam(self.step_size)

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        """The cores lean towards what the starting spins agree on, which for random ones is next to nothing."""
        lean = 0.8 * start.mean(axis=1) * (start.shape[1] > 1)
        odds = jnp.stack([1 - lean, 1 + lean], axis=1)[:, :, None, None]
        cores = odds * noise.uniform(key, (couplings.n, 2, self.rank, self.rank))
        return State(cores, self._adam().init(cores), start, energy(couplings, start))

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        count = state.best.shape[1]
        bits = tensor_train.sample(key, state.cores, count)
        spins = jnp.where(bits, 1, -1).astype(state.best.dtype)
        energies = energy(couplings, spins)
        elite = bits[:, jnp.argsort(energies)[: min(self.elite, -(-count // 2))]]
        slope = jax.grad(lambda cores: -tensor_train.log_likelihood(cores, elite).mean())(state.cores)
        update, optimizer = self._adam().update(slope, state.optimizer)
        best = jnp.where(energies < state.best_energy, spins, state.best)
        return State(state.cores + update, optimizer, best, jnp.minimum(energies, state.best_energy))

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return state.best
