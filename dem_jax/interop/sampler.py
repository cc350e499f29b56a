"""dem_jax as a dimod sampler."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dem_jax.core.problem import Problem
from dem_jax.driver import solvers
from dem_jax.driver.solve import solve
from dem_jax.interop.bqm import from_bqm, import_dimod
from dem_jax.interop.cqm import from_cqm, spins_of

if TYPE_CHECKING:
    import dimod
else:
    dimod = import_dimod()

_OWN = ("num_reads", "seed", "initial_states", "initial_states_generator", "time_limit", "target", "bound", "solver")
_REPLACED = ("keep", "initial")


def _option_names(solver: str) -> list[str]:
    return [name for name in solvers.options(solvers.get(solver)) if name not in _REPLACED]


class DEMSampler(dimod.Sampler):
    """A stand-in for `SimulatedAnnealingSampler` that returns the best answers found, not independent samples."""

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {name: [] for name in (*_OWN, *(option for solver in solvers.NAMES for option in _option_names(solver)))}

    @property
    def properties(self) -> dict[str, Any]:
        return {"solvers": list(solvers.NAMES)}

    def sample(
        self,
        bqm: Any,
        *,
        num_reads: int | None = None,
        seed: int | None = None,
        initial_states: Any = None,
        initial_states_generator: str = "random",
        time_limit: float | None = None,
        target: float | None = None,
        bound: bool = False,
        solver: str = "auto",
        **options: Any,
    ) -> Any:
        """Minimise `bqm`.

        Args:
            bqm: a binary quadratic model.
            num_reads: rows to return: the best distinct answers, repeated in turn if fewer were found.
                By default one, or one for each initial state.
            seed: None draws a fresh one, as dimod's samplers do.
            initial_states: warm starts, in any form that `dimod.as_samples` takes.
            initial_states_generator: accepted for compatibility; the replicas always take the states in turn.
            time_limit: as for `dem_jax.solve`, and so are `target`, `bound` and `solver`.
            **options: the solver's options. Unknown ones give a warning and are ignored, as dimod asks.
        """
        problem, starts = from_bqm(bqm), _starts(initial_states, bqm.vartype)
        result = _solved(problem, num_reads, starts, (solver, seed, time_limit, target, bound), options)
        return dimod.SampleSet.from_samples_bqm((result.rows, list(problem.labels)), bqm, info=result.info)

    def sample_cqm(
        self,
        cqm: Any,
        time_limit: float | None = None,
        *,
        num_reads: int | None = None,
        seed: int | None = None,
        initial_states: Any = None,
        target: float | None = None,
        bound: bool = False,
        solver: str = "auto",
        **options: Any,
    ) -> Any:
        """Minimise a constrained model that `from_cqm` takes. The arguments are those of `sample`.

        Each row has `is_feasible` and `is_satisfied`. Rows are infeasible only if no feasible answer was found.
        """
        problem, starts = from_cqm(cqm), _starts(initial_states, None)
        if starts:
            starts = [dict(zip(state, problem.from_bits(list(state.values())), strict=True)) for state in starts]
        result = _solved(problem, num_reads, starts, (solver, seed, time_limit, target, bound), options)
        is_spin = np.isin(np.arange(problem.n), [cqm.variables.index(label) for label in spins_of(cqm)])
        rows = np.where(result.rows > 0, 1, -is_spin.astype(np.int8)).astype(np.int8)
        return dimod.SampleSet.from_samples_cqm((rows, list(problem.labels)), cqm, info=result.info)


class _Reads(NamedTuple):
    rows: np.ndarray
    info: dict[str, Any]


def _starts(initial_states: Any, vartype: Any) -> list[dict[Any, int]] | None:
    if initial_states is None:
        return None
    states, labels = dimod.as_samples(initial_states)
    if vartype is not None and getattr(initial_states, "vartype", vartype) is not vartype:
        states = np.where(states > 0, 1, min(vartype.value))
    return [dict(zip(labels, state, strict=True)) for state in states] or None


def _solved(
    problem: Problem, num_reads: Any, starts: Any, arguments: tuple[Any, ...], options: dict[str, Any]
) -> _Reads:
    """`arguments` are those of `solve` that follow the problem."""
    known = _option_names(arguments[0])
    for name in [name for name in options if name not in known]:
        warnings.warn(f"Ignoring unknown kwarg: {name!r}", dimod.exceptions.SamplerUnknownArgWarning, stacklevel=3)
        del options[name]
    if num_reads is None:
        num_reads = len(starts or [None])
    if not isinstance(num_reads, int | np.integer):
        raise TypeError(f"num_reads must be a whole number, not {num_reads!r}")
    if num_reads < 1:
        raise ValueError(f"num_reads must be at least 1, not {num_reads}")
    result = solve(problem, *arguments, keep=num_reads, initial=starts, **options)
    names = ("solver", "seed", "stage", "stop_reason", "seconds", "bound", "notes")
    rows = result.samples[np.sort(np.arange(num_reads) % len(result.samples))]
    return _Reads(rows.astype(np.int8), {name: getattr(result, name) for name in names})
