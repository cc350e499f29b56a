"""The table of solvers, and which options each takes."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from dem_jax.model.options import Option, options_of, suggestion
from dem_jax.model.problem import Problem
from dem_jax.runtime import loading
from dem_jax.runtime.options import Options

if TYPE_CHECKING:
    from dem_jax.algorithms import Algorithm
    from dem_jax.algorithms.builtin import Builtin

FOR_SOME_SOLVERS = ("factor", "record", "rank", "rounds")
"""The fields of `Options` that not every solver takes."""
SET_BY_THE_RUNTIME = ("replicas", "seconds", "constraints", "conflicts", "model")
"""Options of an algorithm that `solve` works out for each worker."""


@dataclass(frozen=True, eq=False)
class Solver:
    """What `solve` can run: an algorithm or another library. With neither, it is `auto`.

    Attributes:
        name: what a result calls it.
        algorithm: the pure functions, with any options that they were given.
        external: (problem, seed) ↦ assignments as columns, from another library.
        defaults: those of its `Options` that differ from the usual ones.
        portfolio: members to run in place of the usual ones; see `search/auto.py`.
    """

    name: str
    algorithm: "Algorithm[Any] | None" = None
    external: Callable[[Problem, int], np.ndarray] | None = None
    defaults: Mapping[str, object] = field(default_factory=dict)
    portfolio: tuple[Any, ...] = ()

    @property
    def is_auto(self) -> bool:
        return self.algorithm is None and self.external is None

    @property
    def gains_from_length(self) -> bool:
        """Whether a time limit should buy longer runs, and not only more of them."""
        return getattr(self.algorithm, "gains_from_length", True)

    @property
    def summary(self) -> str:
        if self.is_auto:
            return _SUMMARY_OF_AUTO
        return (inspect.getdoc(self.algorithm) or "").partition("\n")[0]


AUTO = Solver("auto", defaults={"polish": True, "fuse": None})
NAMES = (
    *("auto", "dem_path", "dem_annealed", "dem_rc", "dem_exact", "dem_angle", "gw_sdp", "burer2"),
    *("sa", "tabu", "sqa", "sb", "protes", "exchange", "weighted_tabu"),
)
"""After the first, each is also the name of a constructor in `algorithms`."""
_DEFAULTS = {name: {"polish": True, "fuse": True} for name in ("dem_path", "dem_annealed")}
"""The options that differ from the usual ones, for the package's own algorithms."""
_SUMMARY_OF_AUTO = (
    "Runs the others side by side, and gives the time to those that do best. Start here."
)


class Request(NamedTuple):
    """A solver whose algorithm has the user's options, and the options for `solve` itself."""

    solver: Solver
    options: Options

    def with_options(self, **changes: Any) -> "Request":
        return self._replace(options=dataclasses.replace(self.options, **changes))

    def as_dict(self) -> dict[str, Any]:
        """Every option under the name that `solve` takes it by."""
        own = _own_options(self.solver)
        return {
            name: getattr(self.solver.algorithm if name in own else self.options, name)
            for name in options(self.solver)
        }


def get(solver: "str | Algorithm[Any] | Solver") -> Solver:
    """The solver for a name or an algorithm. Any but `auto` imports JAX."""
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, str) and solver == AUTO.name:
        return AUTO
    loading.load()
    from dem_jax import algorithms

    if isinstance(solver, algorithms.Algorithm):
        if _as_builtin(solver) and solver.has_constraints:
            raise ValueError(
                "solve takes the constraints from the problem; add them there, with subject_to"
            )
        defaults = _DEFAULTS.get(solver.name, {}) if _as_builtin(solver) else {}
        return Solver(solver.name, solver, defaults=defaults)
    if isinstance(solver, type) and issubclass(solver, algorithms.Algorithm):
        raise TypeError(
            f"solver must be an algorithm, not its constructor: call it, as in {solver.__name__}()"
        )
    if solver not in NAMES:
        raise ValueError(f"there is no solver {solver!r}.{suggestion(str(solver), NAMES)}")
    return get(getattr(algorithms, solver)())


def _as_builtin(algorithm: "Algorithm[Any] | None") -> "Builtin[Any] | None":
    """Unlike `isinstance`, this needs no import of JAX."""
    return cast("Builtin[Any]", algorithm) if hasattr(algorithm, "rules") else None


def common_options() -> dict[str, Option]:
    return {
        name: each for name, each in options_of(Options).items() if name not in FOR_SOME_SOLVERS
    }


def _own_options(solver: Solver) -> dict[str, Option]:
    if (builtin := _as_builtin(solver.algorithm)) is None:
        return {}
    return {
        name: each
        for name, each in options_of(type(builtin)).items()
        if name not in SET_BY_THE_RUNTIME
    }


def options(solver: Solver) -> dict[str, Option]:
    """Every option that `solve` takes for this solver."""
    names = list(common_options())
    if solver.is_auto:
        names += ["rank", "rounds"]
    elif solver.algorithm is not None and solver.algorithm.has_factor:
        names += ["rank", "factor", "record"] if solver.algorithm.takes_start else ["record"]
    common = {name: options_of(Options)[name] for name in names}
    changed = {
        name: common[name]._replace(default=value) for name, value in solver.defaults.items()
    }
    return common | changed | _own_options(solver)


def request(solver: "str | Algorithm[Any] | Solver", given: Mapping[str, object]) -> Request:
    """Check a user's options, and hand each to the algorithm or to `solve` itself.

    A value of None stands for the default.
    """
    found = get(solver)
    algorithm: Any = _as_builtin(found.algorithm)
    values: dict[str, Any] = dict(found.defaults)
    if algorithm is not None and not algorithm.has_factor:
        values["replicas"] = algorithm.values()["replicas"]
    values |= _checked(found, given)

    for_algorithm = {name: values.pop(name) for name in _own_options(found) if name in values}
    if for_algorithm:
        algorithm = dataclasses.replace(algorithm, **for_algorithm)
        found = dataclasses.replace(found, algorithm=algorithm)
    for name in ("steps", "replicas", "layout"):
        if found.external is not None and name in values:
            raise ValueError(
                f"{name} does not reach a dimod sampler; give its own parameters to from_sampler"
            )
    return Request(found, Options(**values))


def _checked(solver: Solver, given: Mapping[str, object]) -> dict[str, object]:
    """The options that are not None, as plain values of their kinds."""
    known = options(solver)
    for name in given:
        if name not in known:
            raise ValueError(f"{solver.name} has no option {name!r}.{suggestion(name, known)}")
    return {
        name: known[name].rules.checked(name, value)
        for name, value in given.items()
        if value is not None
    }
