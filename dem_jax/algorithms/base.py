"""The shape that every algorithm has, and the way to make one's own."""

import inspect
import math
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dem_jax.kernels import noise, trees
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.convert import Matrix, check_rows, coerce
from dem_jax.kernels.sharding import any_sharding

State = TypeVar("State")


class _Functions(NamedTuple, Generic[State]):
    init: Callable[..., State]
    step: Callable[[Array, Couplings, State, Array], State]
    sample: Callable[[Array, Couplings, State], Array]
    factor: Callable[[State], Array] | None
    converged: Callable[[State], Array] | None


class Algorithm(Generic[State]):
    """A search for spins of low energy s'Qs, as three pure functions.

        state = init(key, Q);  state = step(key, Q, state, progress), again and again;  spins = sample(key, Q, state)

    Each function is handed a fresh JAX key, and Q as couplings: they have `n` and `matmul(block)`, and go into any
    function of `maths`. The state is any pytree of arrays, and must keep its shapes and dtypes from step to step.

    Args:
        init: (key, couplings) ↦ state. If it also has a parameter `start`, that is given a warm start where there is
            one: a factor (n, rank) if the algorithm has a `factor`, and otherwise spins (n, count).
        step: (key, couplings, state, progress) ↦ state. `progress` rises to 1, which it is on the last step.
        sample: (key, couplings, state) ↦ spins of ±1, (n, count).
        factor: state ↦ its factor, (n, rank). With it and a `start`, the algorithm works in `rank_sweep`.
        converged: state ↦ whether further steps are useless.
        name: what a `Result` calls it.

    Returns:
        An algorithm for `run`, `dem_jax.solve` and `dem_jax.rank_sweep`. It is a pytree, so it can go into `jit`.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms, maths
        >>> restarts = algorithms.Algorithm(
        ...     init=lambda key, Q: jax.random.rademacher(key, (Q.n, 8), Q.dtype),
        ...     step=lambda key, Q, spins, progress: maths.descend(Q, spins),
        ...     sample=lambda key, Q, spins: spins,
        ... )
        >>> float(algorithms.run(restarts, jax.random.key(0), 1 - jnp.eye(4), steps=1).energy)
        -4.0
    """

    most_exact_steps: ClassVar[float] = math.inf

    def __init__(
        self,
        init: Callable[..., State],
        step: Callable[[Array, Couplings, State, Array], State],
        sample: Callable[[Array, Couplings, State], Array],
        factor: Callable[[State], Array] | None = None,
        converged: Callable[[State], Array] | None = None,
        name: str = "custom",
    ) -> None:
        self._functions, self._name = _Functions(init, step, sample, factor, converged), str(name)
        for role, function in self._functions._asdict().items():
            if not callable(function) and (function is not None or role in ("init", "step", "sample")):
                raise TypeError(f"{role} must be a function, not {function!r}")

    def __repr__(self) -> str:
        return f"Algorithm(name={self.name!r})"

    @any_sharding
    def init(self, key: Array, Q: Matrix, start: ArrayLike | None = None) -> State:
        """The state before the first step.

        Args:
            key: a JAX key.
            Q: the matrix, (n, n): an array, a BCOO or couplings.
            start: a factor, (n, rank), if the algorithm has one, and otherwise spins, (n, count). Random by default.

        Returns:
            The state, a pytree of arrays.
        """
        couplings = coerce(Q)
        if start is not None:
            return self._functions.init(_typed(key), couplings, start=self._checked_start(couplings, start))
        if self.takes_start:
            return self._functions.init(_typed(key), couplings, start=None)
        return self._functions.init(_typed(key), couplings)

    @any_sharding
    def step(self, key: Array, Q: Matrix, state: State, progress: Array | float) -> State:
        """One step of the search.

        Args:
            key: a JAX key, fresh for each step.
            Q: the matrix that `init` was given, (n, n).
            state: from `init` or the last step.
            progress: how much of the run is done after this step, from 0 to 1. Schedules follow it.

        Returns:
            The next state, with the same shapes and dtypes.
        """
        couplings = coerce(Q)
        return self._functions.step(_typed(key), couplings, state, jnp.asarray(progress, couplings.dtype))

    @any_sharding
    def sample(self, key: Array, Q: Matrix, state: State) -> Array:
        """The answers that a state stands for.

        Args:
            key: a JAX key.
            Q: the matrix that `init` was given, (n, n).
            state: from `init` or `step`.

        Returns:
            Spins of ±1 as columns, (n, count).
        """
        couplings = coerce(Q)
        spins = jnp.asarray(self._functions.sample(_typed(key), couplings, state))
        check_rows(couplings, spins.shape, f"what the sample of {self.name} returns")
        return jnp.where(spins > 0, 1, -1).astype(couplings.dtype).reshape(couplings.n, -1)

    def factor(self, state: State) -> Array:
        """The factor of a state, (n, rank), for an algorithm that `has_factor`."""
        if self._functions.factor is None:
            raise TypeError(f"{self.name} has no factor")
        return self._functions.factor(state)

    def converged(self, state: State) -> Array:
        """Whether further steps are useless. It is always false unless the algorithm `can_converge`."""
        return jnp.asarray(self._functions.converged is not None and self._functions.converged(state), bool)

    def violation(self, couplings: Couplings, spins: Array) -> Array:
        """By how much one vector of spins misses the algorithm's constraints, summed over the rows."""
        return jnp.zeros((), couplings.dtype)

    def responding(self, couplings: Couplings, state: State) -> State:
        """The same last state, with a derivative that stands in for that of a run beyond `most_exact_steps`."""
        return state

    @property
    def name(self) -> str:
        return self._name

    @property
    def has_factor(self) -> bool:
        return self._functions.factor is not None

    @property
    def can_converge(self) -> bool:
        return self._functions.converged is not None

    @property
    def has_constraints(self) -> bool:
        return False

    @property
    def takes_start(self) -> bool:
        return "start" in inspect.signature(self._functions.init).parameters

    def default_steps(self, n: int) -> int:
        """The length of a run on n spins, where none is given."""
        return 1000

    def _checked_start(self, couplings: Couplings, start: ArrayLike) -> Array:
        if not self.takes_start:
            raise TypeError(f"{self.name} cannot be given a start, since its init has no parameter `start`")
        block = jnp.asarray(start, couplings.dtype)
        check_rows(couplings, block.shape, "start")
        if block.ndim != 2 and (self.has_factor or block.ndim > 2):
            wanted = "a factor, (n, rank)" if self.has_factor else "spins, (n,) or (n, count)"
            raise ValueError(f"{self.name} starts from {wanted}, but the shape of start is {block.shape}")
        return block.reshape(couplings.n, -1)


trees.register(Algorithm, leaves=(), static=("_functions", "_name"))


def _typed(key: Array) -> Array:
    """A key that every function of `jax.random` takes."""
    words = noise.words(key)
    return jax.random.wrap_key_data(words, impl="threefry2x32") if key.dtype == np.uint32 else key
