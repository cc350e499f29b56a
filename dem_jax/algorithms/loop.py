"""The one loop over steps. `run` takes all of them at once, and `dem_jax.solve` takes them in chunks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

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
from dem_jax.maths.objective import energy, rough_expectation
from dem_jax.model.options import Rules

Seen = TypeVar("Seen")

INIT, STEPS, SAMPLE = range(3)
"""The substreams of a run's key."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Outcome(Generic[State]):
    """How a run ended. It also unpacks as its spins, energy and state, and any history.

    Attributes:
        spins: the best that it sampled.
        energy: their s'Qs.
        state: its last.
        violation: by how much the spins miss the method's constraints in all. It is 0 if they keep them.
        history: if the run was recorded.
    """

    spins: Array
    energy: Array
    state: State
    violation: Array
    history: Array | None = None

    def __getitem__(self, place: int | slice) -> Any:
        recorded = () if self.history is None else (self.history,)
        return (self.spins, self.energy, self.state, *recorded)[place]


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
        checkpointed = jax.checkpoint(take_step, prevent_cse=False)  # `grad` then keeps each state, and nothing n×n.
        end, _ = control.scan(lambda so_far, _: (checkpointed(so_far), None), start, length=count)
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
    gradient_steps: int | None = None,
) -> Outcome[State]:
    """Run an algorithm from start to end, as a pure function.

        state ← step(key_k, Q, state, k / steps)  for k = 1, ..., steps;  then the sample of least s'Qs

    It works under `jit`, and under `vmap` over keys, continuous options and matrices. With `steps` as a Python
    integer, `grad` goes through the descent of `dem_rc`, `dem_annealed` and `dem_path`.

    Args:
        method: from a constructor such as `dem_rc`, or an `Algorithm` of your own.
        key: a JAX key.
        Q: the matrix, (n, n): an array, a BCOO or couplings.
        steps: how many steps to take, unless the algorithm converges first. By default, its usual number.
        start: a factor, (n, rank), if the algorithm has one, and otherwise spins, (n, count). Random by default.
        polish: whether to finish every sample by one-flip descent.
        record: whether to keep a history. Then `steps` cannot be traced.
        gradient_steps: differentiate only so many of the last steps. By default all, but see `dem_path`.

    Returns:
        The best `spins`, (n,), their `energy`, the last `state`, and the spins' `violation`, which is 0 if they keep
        the method's constraints. With `record`, also the `history`, (steps + 1,):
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
    last: Any = None if gradient_steps is None else _STEPS.checked("gradient_steps", gradient_steps)
    wishes = _Wishes(bool(polish), bool(record), last)
    if isinstance(steps, jax.core.Tracer):
        if record:
            raise TypeError("with record=True, steps sets the shape of the history, so it must be a Python integer")
        return _run(method, words, couplings, start, steps.astype(np.int32), wishes)
    length = method.default_steps(couplings.n) if steps is None else _STEPS.checked("steps", steps)
    return _run_of_known_length(method, words, couplings, start, length, wishes)


_STEPS = Rules(int, least=0, below=2**31)


class _Wishes(NamedTuple):
    polish: bool
    record: bool
    gradient_steps: int | None


def _run(
    method: Algorithm[State], key: Array, couplings: Couplings, start: Array | None, steps: int | Array, wishes: _Wishes
) -> Outcome[State]:
    given, sample_key = couplings, noise.fold(key, SAMPLE)
    if getattr(method, "calls_host", False):  # No derivative goes through the host, but the energy still has one.
        method, couplings, start = lax.stop_gradient((method, couplings, start))
    state = method.init(noise.fold(key, INIT), couplings, start)
    history = jnp.full(steps + 1, _value(method, key, couplings, state)) if wishes.record else None

    constants = lax.stop_gradient((method, key, couplings, state, history))
    if wishes.gradient_steps is not None and isinstance(steps, int) and wishes.gradient_steps < steps:
        first = steps - wishes.gradient_steps
        state, history = _stretch(*constants, 0, first, steps)
        state, history = _stretch(method, key, couplings, state, history, first, steps - first, steps)
    elif wishes.gradient_steps is None and isinstance(steps, int) and steps > method.most_exact_steps:
        state, history = _stretch(*constants, 0, steps, steps)
        state = method.responding(couplings, state)
    else:
        state, history = _stretch(method, key, couplings, state, history, 0, steps, steps)

    spins = method.sample(sample_key, couplings, state)
    spins = lax.stop_gradient(descend(couplings, spins) if wishes.polish else spins)
    best = spins[:, jnp.argmin(energy(lax.stop_gradient(couplings), spins))]
    return Outcome(best, energy(given, best), state, method.violation(couplings, best), history)


def _stretch(
    method: Algorithm[State],
    key: Array,
    couplings: Couplings,
    state: State,
    history: Array | None,
    first: int,
    count: int | Array,
    steps: int | Array,
) -> tuple[State, Array | None]:
    """So many of a run's steps, from the one numbered `first`."""

    def observe(so_far: Advanced[State, Array | None]) -> Array | None:
        if so_far.seen is None:
            return None
        return so_far.seen.at[first + so_far.taken].set(_value(method, key, couplings, so_far.state))

    ramp = Ramp(0, 0, jnp.maximum(steps, 1).astype(couplings.dtype))
    state, taken, history = advance(method, key, couplings, state, first, count, ramp, observe, history)
    if history is None:
        return state, None
    return state, history[jnp.minimum(jnp.arange(len(history)), first + taken)]


def _value(method: Algorithm[State], key: Array, couplings: Couplings, state: State) -> Array:
    if method.has_factor:
        return rough_expectation(couplings, method.factor(state))
    return energy(couplings, method.sample(noise.fold(key, SAMPLE), couplings, state)).min()


_run_of_known_length = partial(jax.jit, static_argnames=("steps", "wishes"))(_run)
