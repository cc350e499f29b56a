"""dem_jax as a dimod sampler."""

import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dem_jax.algorithms.weighted_tabu import independent_walks
from dem_jax.api.solve import Hooks, hooked_solve
from dem_jax.core import frames
from dem_jax.core.problem import Problem
from dem_jax.interop.bqm import from_bqm, import_dimod
from dem_jax.interop.cqm import from_cqm, spins_of
from dem_jax.runtime import solvers
from dem_jax.runtime.devices import choose

if TYPE_CHECKING:
    import dimod
else:
    dimod = import_dimod()

_OWN = (
    *("num_reads", "independent", "seed", "initial_states", "initial_states_generator", "interrupt_function"),
    *("time_limit", "target", "bound", "prove", "solver"),
)
_REPLACED = ("keep", "initial")
_INDEPENDENT_WALKS = solvers.Solver("weighted_tabu", independent_walks())


def _option_names(solver: str) -> list[str]:
    return [name for name in solvers.options(solvers.get(solver)) if name not in _REPLACED]


class DEMSampler(dimod.Sampler):
    """A stand-in for `SimulatedAnnealingSampler` that by default returns the best answers found."""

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
        independent: bool = False,
        seed: int | None = None,
        initial_states: Any = None,
        initial_states_generator: str = "random",
        interrupt_function: Callable[[], object] | None = None,
        time_limit: float | None = None,
        target: float | None = None,
        bound: bool = False,
        prove: bool = False,
        solver: str = "auto",
        **options: Any,
    ) -> Any:
        """Minimise `bqm`.

        Args:
            bqm: a binary quadratic model.
            num_reads: rows to return: the best distinct answers, repeated in turn if fewer were found.
                By default one, or one for each initial state.
            independent: make each row the end of an anneal of its own, so that their counts mean something.
            seed: None draws a fresh one, as dimod's samplers do.
            initial_states: warm starts, in any form that `dimod.as_samples` takes, as bits or as spins.
            initial_states_generator: accepted for compatibility; the replicas always take the states in turn.
            interrupt_function: called now and then with no arguments. A true value ends the search.
            time_limit: as for `dem_jax.solve`, and so are `target`, `bound`, `prove` and `solver`.
            **options: the solver's options. Unknown ones give a warning and are ignored, as dimod asks.
        """
        call = _Call(num_reads, independent, initial_states, interrupt_function, time.perf_counter_ns())
        problem = from_bqm(bqm)
        rows, info = call.reads(problem, (solver, seed, time_limit, target, bound, prove), options)
        return dimod.SampleSet.from_samples_bqm((rows, list(problem.labels)), bqm, info=info)

    def sample_cqm(
        self,
        cqm: Any,
        time_limit: float | None = None,
        *,
        num_reads: int | None = None,
        independent: bool = False,
        seed: int | None = None,
        initial_states: Any = None,
        interrupt_function: Callable[[], object] | None = None,
        target: float | None = None,
        bound: bool = False,
        prove: bool = False,
        solver: str = "auto",
        **options: Any,
    ) -> Any:
        """Minimise a constrained model that `from_cqm` takes. The arguments are those of `sample`.

        Each row has `is_feasible` and `is_satisfied`. Unless they are independent, rows are infeasible only if no
        feasible answer was found.
        """
        call = _Call(num_reads, independent, initial_states, interrupt_function, time.perf_counter_ns())
        problem = from_cqm(cqm)
        call = call._replace(substituted=frozenset(cqm.variables) - set(problem.labels))
        rows, info = call.reads(problem, (solver, seed, time_limit, target, bound, prove), options)
        return _constrained_samples(cqm, problem, rows, info)


def _constrained_samples(cqm: Any, problem: Problem, rows: np.ndarray, info: dict[str, Any]) -> Any:
    """As `SampleSet.from_samples_cqm` makes them, but with the rows judged by this package's rule."""
    is_spin = np.isin(np.arange(problem.n), [problem.labels.index(label) for label in spins_of(cqm)])
    known = set(problem.labels)
    fixed = {label: cqm.lower_bound(label) for label in cqm.variables if label not in known}
    values = np.where(rows > 0, 1, -is_spin.astype(np.int8)).astype(np.int8)
    if fixed:
        values = np.hstack([values, np.tile(list(fixed.values()), (len(rows), 1))])
    samples = (values, [*problem.labels, *fixed])

    names = problem.constraints.names if problem.constraints else ()
    holds = problem.constraints.violations(rows.T).T == 0 if problem.constraints else np.ones((len(rows), 0), bool)
    place = {name: k for k, name in enumerate(names)}
    verdicts = {"is_satisfied": holds[:, [place[name] for name in cqm.constraints]], "is_feasible": holds.all(axis=1)}
    info = info | {"constraint_labels": list(cqm.constraints)}
    return dimod.SampleSet.from_samples(samples, "INTEGER", cqm.objective.energies(samples), info=info, **verdicts)


class _Call(NamedTuple):
    """The arguments that `solve` does not have, when the call began, and the variables that the problem lacks."""

    num_reads: Any
    independent: bool
    initial_states: Any
    interrupt_function: Callable[[], object] | None
    began: int
    substituted: frozenset[Any] = frozenset()

    def reads(
        self, problem: Problem, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """The rows and the info. `arguments` are those of `solve` from `solver` to `prove`."""
        solver, seed, time_limit, target, bound, prove = arguments
        if self.independent and solver == "auto":
            solver = "weighted_tabu" if problem.constraints else "sa"
        for name in options.keys() - set(_option_names(solver)):
            warnings.warn(f"Ignoring unknown kwarg: {name!r}", dimod.exceptions.SamplerUnknownArgWarning, stacklevel=3)
            del options[name]
        starts = self._starts(problem)
        count, runs = self._count(starts), dict[int, np.ndarray]()
        options |= {"initial": starts} | (
            _one_search_each(count, solver, options) if self.independent else {"keep": count}
        )

        def keep_longest(steps: int, samples: np.ndarray) -> None:
            if steps >= max(runs, default=0):
                runs.clear()
                runs[steps] = samples.T[:count]

        prepared, hooks = (
            time.perf_counter_ns(),
            Hooks(None, self.interrupt_function, keep_longest if self.independent else None),
        )
        chosen = _INDEPENDENT_WALKS if self.independent and solver == "weighted_tabu" else solver
        result = hooked_solve(problem, chosen, seed, time_limit, target, bound, prove, None, hooks, options)
        solved = time.perf_counter_ns()
        if not self.independent:
            rows = result.samples[np.sort(np.arange(count) % len(result.samples))]
        elif not (problem.quadratic.nnz or problem.linear.any() or problem.constraints):  # Everything is optimal.
            rows = problem.from_bits(np.random.default_rng(result.seed).integers(2, size=(count, problem.n)))
        else:  # A search that was stopped before its first run has only its one answer.
            rows = next(iter(runs.values()), result.samples)
        names = (
            "solver",
            "seed",
            "stage",
            "stop_reason",
            "seconds",
            "bound",
            "optimal",
            "infeasible",
            "conflict",
            "notes",
        )
        moments = np.diff([self.began, prepared, solved, time.perf_counter_ns()]).tolist()
        timing = dict(zip(("preprocessing_ns", "sampling_ns", "postprocessing_ns"), moments, strict=True))
        return rows.astype(np.int8), {name: getattr(result, name) for name in names} | {"timing": timing}

    def _starts(self, problem: Problem) -> list[dict[Any, int]] | None:
        if self.initial_states is None:
            return None
        given = self.initial_states
        if frames.is_frame(given) or frames.is_series(given):
            given = frames.assignments_in(given if frames.is_frame(given) else given.to_frame().T, problem.labels)
        states, labels = dimod.as_samples(given)
        kept = [k for k, label in enumerate(labels) if label not in self.substituted]
        states, labels = states[:, kept], [labels[k] for k in kept]
        if np.isin(states, (-1, 0, 1)).all():
            states = problem.from_bits(states)
        return [dict(zip(labels, state, strict=True)) for state in states] or None

    def _count(self, starts: list[Any] | None) -> int:
        count = len(starts or [None]) if self.num_reads is None else self.num_reads
        if not isinstance(count, int | np.integer):
            raise TypeError(f"num_reads must be a whole number, not {count!r}")
        if count < 1:
            raise ValueError(f"num_reads must be at least 1, not {count}")
        return int(count)


def _one_search_each(count: int, solver: str, options: dict[str, Any]) -> dict[str, Any]:
    """Options for at least `count` replicas that share nothing. Their number is rounded up, to compile less often."""
    if solver in ("exchange", "protes") or options.get("resample") or "replicas" in options:
        raise ValueError(
            "independent reads need num_reads replicas that share nothing; try solver='sa' without options"
        )
    if "rounds" in _option_names(solver):
        return {"replicas": count, "rounds": 1, "polish": options.get("polish", True)}
    workers = options.get("workers") or choose(None).default_workers
    each = -(-count // workers)
    each = 1 << (each - 1).bit_length() if each < 32 else -(-each // 32) * 32
    return {"replicas": workers * each, "polish": options.get("polish", True)}
