"""The one loop over steps. `run` takes all of them at once, and `dem_jax.solve` takes them in chunks."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dem_jax.algorithms.base import Algorithm, State
from dem_jax.kernels import control, noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.convert import Matrix, coerce
from dem_jax.kernels.sharding import any_sharding
from dem_jax.maths.descent import descend
from dem_jax.maths.objective import energy, expectation
from dem_jax.model.options import Rules

Seen = TypeVar("Seen")

INIT, STEPS, SAMPLE = range(3)
"""The substreams of a run's key."""


class Outcome(NamedTuple, Generic[State]):
    """The best spins that a run sampled, their energy s'Qs, and its last state."""

    spins: Array
    energy: Array
    state: State


class Recorded(NamedTuple, Generic[State]):
    """An `Outcome`, with the `history` of the run."""

    spins: Array
    energy: Array
    state: State
    history: Array


class Ramp(NamedTuple):
    """Progress that rises evenly: once k steps are done, it is `base + (k - origin) / steps_per_unit`."""

    origin: ArrayLike
    base: ArrayLike
    steps_per_unit: ArrayLike


class Advanced(NamedTuple, Generic[State, Seen]):
    """A state, the number of steps that led to it in this call, and what an observer has gathered on the way."""

    state: State
    taken: Array
    seen: Seen


def advance(
    method: Algorithm[State],
    key: Array,
    couplings: Couplings,
    state: State,
    first: ArrayLike,
    count: ArrayLike,
    ramp: Ramp,
    observe: Callable[[Advanced[State, Seen]], Seen] = lambda so_far: so_far.seen,
    seen: Seen = None,  # type: ignore[assignment]
) -> Advanced[State, Seen]:
    """Take the steps numbered from `first`, `count` of them or until the algorithm has converged.

    A step's key depends only on its number, so it does not matter how a run is cut into calls.
    """
    step_keys = noise.fold(key, STEPS)

    def take_step(so_far: Advanced[State, Seen]) -> Advanced[State, Seen]:
        number = so_far.taken + first
        risen = (number + 1 - ramp.origin).astype(couplings.dtype) / ramp.steps_per_unit
        state = method.step(noise.fold(step_keys, number), couplings, so_far.state, jnp.clip(ramp.base + risen, 0, 1))
        stepped = Advanced(state, so_far.taken + 1, so_far.seen)
        return stepped._replace(seen=observe(stepped))

    def unfinished(so_far: Advanced[State, Seen]) -> Array:
        return (so_far.taken < count) & ~method.converged(so_far.state)

    start = Advanced(state, jnp.int32(0), seen)
    if isinstance(count, int) and not method.can_converge:  # Only a loop of known length has a reverse mode.
        end, _ = control.scan(lambda so_far, _: (take_step(so_far), None), start, length=count)
        return end
    return control.while_loop(unfinished, take_step, start)


@any_sharding
def run(
    method: Algorithm[State],
    key: Array,
    Q: Matrix,
    steps: int | Array | None = None,
    *,
    start: ArrayLike | None = None,
    polish: bool = False,
    record: bool = False,
) -> Outcome[State] | Recorded[State]:
    """Run an algorithm from start to end, as a pure function.

        state ← step(key_k, Q, state, k / steps)  for k = 1, ..., steps;  then the sample of least s'Qs

    It works under `jit`, and under `vmap` over keys, continuous options and matrices. With `steps` as a Python
    integer, `grad` goes through the whole descent of `dem_rc` and `dem_annealed`.

    Args:
        method: from a constructor such as `dem_rc`, or an `Algorithm` of your own.
        key: a JAX key.
        Q: the matrix, (n, n): an array, a BCOO or couplings.
        steps: how many steps to take, unless the algorithm converges first. By default, its usual number.
        start: a factor, (n, rank), if the algorithm has one, and otherwise spins, (n, count). Random by default.
        polish: whether to finish every sample by one-flip descent.
        record: whether to keep a history. Then `steps` cannot be traced.

    Returns:
        The best `spins`, (n,), their `energy`, and the last `state`. With `record`, also the `history`, (steps + 1,):
        at the start and after each step, Φ if there is a factor, and otherwise the least energy of the state's samples.
        Once the algorithm has converged, its last value repeats.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> matrices = jnp.stack([1 - jnp.eye(4), jnp.eye(4) - 1])
        >>> out = jax.vmap(lambda Q: algorithms.run(algorithms.dem_rc(), jax.random.key(0), Q, steps=100))(matrices)
        >>> out.energy.tolist(), out.spins.shape
        ([-4.0, -12.0], (2, 4))
    """
    if not isinstance(method, Algorithm):
        raise TypeError(f"run needs an algorithm, such as algorithms.dem_rc(), not {method!r}")
    if polish and method.has_constraints:
        raise ValueError("polish flips single spins, which would break the constraints")
    couplings, words = coerce(Q), noise.words(key)
    start = None if start is None else jnp.asarray(start)
    if isinstance(steps, jax.core.Tracer):
        if record:
            raise TypeError("with record=True, steps sets the shape of the history, so it must be a Python integer")
        return _run(method, words, couplings, start, steps.astype(np.int32), bool(polish), False)
    length = method.default_steps(couplings.n) if steps is None else _STEPS.checked("steps", steps)
    return _run_of_known_length(method, words, couplings, start, length, bool(polish), bool(record))


_STEPS = Rules(int, least=0, below=2**31)


def _run(
    method: Algorithm[State],
    key: Array,
    couplings: Couplings,
    start: Array | None,
    steps: int | Array,
    polish: bool,
    record: bool,
) -> Outcome[State] | Recorded[State]:
    given, sample_key = couplings, noise.fold(key, SAMPLE)
    if getattr(method, "calls_host", False):  # No derivative goes through the host, but the energy still has one.
        method, couplings, start = lax.stop_gradient((method, couplings, start))

    def value(state: State) -> Array:
        if method.has_factor:
            return expectation(couplings, method.factor(state))
        return energy(couplings, method.sample(sample_key, couplings, state)).min()

    def observe(so_far: Advanced[State, Array | None]) -> Array | None:
        return None if so_far.seen is None else so_far.seen.at[so_far.taken].set(value(so_far.state))

    state = method.init(noise.fold(key, INIT), couplings, start)
    ramp = Ramp(0, 0, jnp.maximum(steps, 1).astype(couplings.dtype))
    history = jnp.full(steps + 1, value(state)) if record else None
    state, taken, history = advance(method, key, couplings, state, 0, steps, ramp, observe, history)
    spins = method.sample(sample_key, couplings, state)
    spins = lax.stop_gradient(descend(couplings, spins) if polish else spins)
    energies = energy(given, spins)
    best = jnp.argmin(energies)
    if history is None:
        return Outcome(spins[:, best], energies[best], state)
    return Recorded(spins[:, best], energies[best], state, history[jnp.minimum(jnp.arange(len(history)), taken)])


_run_of_known_length = partial(jax.jit, static_argnames=("steps", "polish", "record"))(_run)
