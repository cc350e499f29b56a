"""What the package's own algorithms share: checked options, defaults that follow Q, and random starts.

Each is a frozen dataclass of options with the hooks `_defaults`, `_init`, `_step` and `_sample`. It is a pytree whose
leaves are the options that are not static, so those can be traced, mapped over and differentiated.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dem_jax.algorithms.base import Algorithm, State
from dem_jax.kernels import control, noise, trees
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.convert import Matrix, coerce
from dem_jax.kernels.dense import DenseCouplings
from dem_jax.kernels.sharding import any_sharding
from dem_jax.maths.geometry import normalize_rows
from dem_jax.maths.rounding import signs
from dem_jax.model.options import Rules, rules_of
from dem_jax.model.scales import Scales

Real: TypeAlias = float | Array
Whole: TypeAlias = int | Array
Defaults: TypeAlias = dict[str, ArrayLike]
Class = TypeVar("Class", bound=type)


class Builtin(Algorithm[State]):
    """An algorithm whose options left at None take their values from Q.

    Its state is a named tuple with the field `options`: this algorithm with those values filled in. `init` derives
    them once, and later steps look them up there.
    """

    rules: ClassVar[dict[str, Rules]]
    optional: ClassVar[tuple[str, ...]] = ()
    """The options for which None means "none", and not "from Q"."""
    calls_host: ClassVar[bool] = False
    """Whether a step calls back to the host, and so may take any time."""
    needs_a_cpu: ClassVar[bool] = False
    """Whether its steps are long loops over single spins, and have no array form that an accelerator could use."""
    skips_padding: ClassVar[bool] = False
    """Whether nearly all its time goes to loops that stop where the problem does, and none to whole arrays."""
    sweeps_narrow: ClassVar[bool] = False
    """Whether it gains from tiles whose whole weights are packed into 8 or 16 bits."""
    visits_every_entry: ClassVar[bool] = False
    """Whether it works on the whole list of a sparse matrix's entries, and so would pay for their padding."""
    gains_from_length: ClassVar[bool] = True
    """Whether a longer run gives better answers, so that a time limit should lengthen it."""
    over_integers: ClassVar[bool] = False
    """Whether its starts and samples are integers in place of spins, so that s'Qs does not score them."""

    def __post_init__(self) -> None:
        for name, rules in self.rules.items():
            value = getattr(self, name)
            if value is None:
                vars(self)[name] = getattr(type(self), name)
            elif not isinstance(value, jax.core.Tracer):
                vars(self)[name] = rules.checked(name, value)
            elif rules.static or value.ndim:
                reason = "is compiled in, so it cannot be traced" if rules.static else "must be a scalar"
                raise TypeError(f"the option {name} of {self.name} {reason}")

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self.values().items() if value is not None)
        return f"{self.name}({', '.join(given)})"

    # What each algorithm defines.

    @abstractmethod
    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        """A value for each option that may be None. `warm` says whether the run starts from a given answer."""

    @abstractmethod
    def _init(self, key: Array, couplings: Couplings, start: Array) -> State: ...

    @abstractmethod
    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State: ...

    @abstractmethod
    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array: ...

    @abstractmethod
    def numbers_held(self, n: int, entries: int) -> int:
        """About how many numbers one state needs at once, for the memory limit."""

    @property
    def holds_users_code(self) -> bool:
        return any(value is not None for name, value in self.values().items() if self.rules[name].kind is object)

    @property
    def is_self_contained(self) -> bool:
        """Whether its programs hold no code but this package's, so that they can be stored."""
        return not (self.calls_host or self.holds_users_code)

    def report(self, state: State) -> dict[str, float]:
        """Counts and times for a result's diagnostics."""
        return {}

    def inheriting(self, state: State, earlier: State) -> State:
        """A new state, with what is worth keeping of the last state of the run before.

        It is called outside any program, so it may only choose among their arrays.
        """
        return state

    # The public functions, around those hooks.

    @any_sharding
    def init(self, key: Array, Q: Matrix, start: ArrayLike | None = None) -> State:
        couplings = coerce(Q)
        given = None if start is None else self._checked_start(couplings, start)
        if given is not None and self.has_factor and (rank := vars(self)["rank"]) not in (None, given.shape[1]):
            raise ValueError(f"{self.name} has the rank {rank}, but start has {given.shape[1]} columns")
        return _init(self, noise.words(key), couplings, given)

    @any_sharding
    def step(self, key: Array, Q: Matrix, state: State, progress: Real) -> State:
        couplings = coerce(Q)
        return _step(self, noise.words(key), couplings, state, jnp.asarray(progress, couplings.dtype))

    @any_sharding
    def sample(self, key: Array, Q: Matrix, state: State) -> Array:
        return _sample(self, noise.words(key), coerce(Q), state)

    def factor(self, state: State) -> Array:
        raise TypeError(f"{self.name} has no factor")

    def converged(self, state: State) -> Array:
        return jnp.bool_(False)

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def has_factor(self) -> bool:
        return type(self).factor is not Builtin.factor

    @property
    def can_converge(self) -> bool:
        return type(self).converged is not Builtin.converged

    @property
    def inherits(self) -> bool:
        return type(self).inheriting is not Builtin.inheriting

    @property
    def takes_start(self) -> bool:
        return True

    # Options.

    @property
    def width_option(self) -> str:
        """The option that says how many columns a start has."""
        return "rank" if self.has_factor else "replicas"

    def values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.rules}

    def replaced(self, **values: object) -> Self:
        """A copy with other values, which are not checked."""
        return trees.assemble(type(self), **(self.values() | values))

    def filled(self, defaults: Mapping[str, object]) -> Self:
        """A copy in which the options that are None take these values."""
        return self.replaced(**{name: value for name, value in defaults.items() if getattr(self, name) is None})

    def without_data(self) -> Self:
        """A copy without the options that are trees of arrays, which a state need not carry."""
        return self.replaced(**{name: None for name, rules in self.rules.items() if rules.kind is tuple})

    def with_defaults(self, scales: Scales, warm: bool) -> Self:
        complete = all(value is not None or name in self.optional for name, value in self.values().items())
        return self if complete else self.filled(self._defaults(scales, warm))

    def _as_arrays(self, dtype: np.dtype) -> Self:
        """A copy whose leaves have fixed dtypes, with real numbers in the precision of the couplings."""
        dtypes, arrays = {float: dtype, int: np.dtype(np.int32), bool: np.dtype(bool)}, {}
        for name, value in self.values().items():
            if value is not None and not self.rules[name].static and self.rules[name].kind in dtypes:
                arrays[name] = jnp.asarray(value, dtypes[self.rules[name].kind])
        return self.replaced(**arrays)


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def algorithm(cls: Class) -> Class:
    """Make a subclass of `Builtin` a dataclass of its options, and a pytree."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)
    made.rules = rules_of(made)
    static = [name for name, rules in made.rules.items() if rules.static]
    trees.register(made, [name for name in made.rules if name not in static], static)
    return made


def replicas_for_tiny(n: int) -> int:
    """Replicas of a problem with a handful of spins cost next to nothing, and guard against one unlucky start."""
    return 16 if n <= 8 else 1


def affordable_rounds(n: int, wanted: int) -> int:
    """`wanted` roundings, or fewer where they would fill memory."""
    return max(32, min(wanted, 2**24 >> (n - 1).bit_length()))


def scales_of(couplings: Couplings) -> Scales:
    def product(vector: Array) -> Array:
        return couplings.weighted_matmul(couplings.weights, vector[:, None])[:, 0] / unit

    dense, unit = isinstance(couplings, DenseCouplings), couplings.largest
    norms, weights = couplings.row_norms / unit, couplings.weights / unit
    return Scales(jnp, dense, couplings.live, norms, weights, product, unit)  # type: ignore[arg-type]


def _resumed(method: Builtin[State], state: Any, couplings: Couplings) -> Builtin[State]:
    """The algorithm with the defaults that `init` derived. Options that it was given itself come first."""
    if type(getattr(state, "options", None)) is not type(method):
        raise TypeError(f"the state is not one that {method.name} made")
    return method.filled(state.options.values())._as_arrays(couplings.dtype)


# Each key is folded before use, since the hash mixes too little to tell the keys of the seeds 0, 1, 2, ... apart.


@partial(jax.jit, inline=True)
def _init(method: Builtin[Any], key: Array, couplings: Couplings, start: Array | None) -> Any:
    if start is not None:
        method = method.replaced(**{method.width_option: start.shape[1]})
    method = method.with_defaults(scales_of(couplings), warm=start is not None)._as_arrays(couplings.dtype)
    if start is None:
        shape = (couplings.n, getattr(method, method.width_option))
        gaussian = noise.normal_table(noise.fold(key, 1), *shape, couplings.dtype)
        start = normalize_rows(gaussian) if method.has_factor else signs(gaussian)
    state = method._init(noise.fold(key, 0), couplings, start)._replace(options=method.without_data())
    return control.varying_as(state, method, key, couplings, start)  # So that it can be the carry of a user's loop.


@partial(jax.jit, inline=True)
def _step(method: Builtin[Any], key: Array, couplings: Couplings, state: Any, progress: Array) -> Any:
    stepped = _resumed(method, state, couplings)._step(noise.fold(key, 0), couplings, state, progress)
    return control.varying_as(stepped._replace(options=state.options), state)


@partial(jax.jit, inline=True)
def _sample(method: Builtin[Any], key: Array, couplings: Couplings, state: Any) -> Array:
    return _resumed(method, state, couplings)._sample(noise.fold(key, 0), couplings, state)
