"""dem_jax as a dimod sampler."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from dem_jax.api.solve import Hooks, hooked_solve
from dem_jax.interop.bqm import from_bqm, import_dimod
from dem_jax.interop.cqm import from_cqm, spins_of
from dem_jax.interop.dqm import Cases
from dem_jax.model import frames
from dem_jax.model.bounds import LARGEST_VALUE
from dem_jax.model.problem import Problem, column_labels, completed, misses_at, rows_of
from dem_jax.runtime import solvers

if TYPE_CHECKING:
    import dimod
else:
    dimod = import_dimod()

_OWN = (
    *("num_reads", "independent", "seed", "initial_states", "initial_states_generator", "interrupt_function"),
    *("time_limit", "target", "bound", "prove", "solver", "label", "device"),
)
_CONNECTION = (
    *("token", "endpoint", "region", "solver", "profile", "config_file", "client", "proxy", "headers"),
    *("permissive_ssl", "request_timeout", "polling_timeout", "connection_close"),
)
"""What programs hand to Leap's samplers, to reach the service."""
COLD_START_SECONDS, SECONDS_A_TERM = 3.0, 2e-6
_DEFAULTS: dict[str, Any] = {
    "num_reads": None,
    "independent": False,
    "initial_states": None,
    "interrupt_function": None,
    "label": None,
}
_DEFAULTS |= {"solver": "auto", "seed": None, "target": None, "bound": False, "prove": False}
_REPLACED = ("keep", "initial")


def _option_names(solver: str) -> list[str]:
    return [name for name in solvers.options(solvers.get(solver)) if name not in _REPLACED]


class _Solver(NamedTuple):
    name: str = "dem_jax"
    id: str = "dem_jax"
    supported_problem_types: frozenset[str] = frozenset({"bqm", "cqm", "dqm"})


class DEMSampler(dimod.Sampler):
    """A stand-in for `SimulatedAnnealingSampler` and for Leap's hybrid samplers.

    By default it returns the best answers found. It takes the settings of a connection to Leap, such as `token`, and
    ignores them. `solver.name` is "dem_jax".
    """

    solver = _Solver()

    def __init__(self, **connection: Any) -> None:
        for name in connection.keys() - set(_CONNECTION):
            raise TypeError(f"DEMSampler has no setting {name!r}; options go to sample, sample_cqm and sample_dqm")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """There is nothing to release."""

    def min_time_limit(self, model: Any) -> float:
        """Seconds in which a first solve of this model can set up, compile and search. Any shorter limit works too."""
        if isinstance(model, dimod.DiscreteQuadraticModel):
            terms = model.num_cases() + model.num_case_interactions()
        else:
            terms = model.num_biases() if hasattr(model, "num_biases") else model.num_variables + model.num_interactions
        return round(COLD_START_SECONDS + SECONDS_A_TERM * terms, 1)

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {name: [] for name in (*_OWN, *(option for solver in solvers.NAMES for option in _option_names(solver)))}

    @property
    def properties(self) -> dict[str, Any]:
        return {"solvers": list(solvers.NAMES), "category": "software", "minimum_time_limit_s": COLD_START_SECONDS}

    def sample(
        self,
        bqm: Any,
        time_limit: float | None = None,
        *,
        num_reads: int | None = None,
        independent: bool = False,
        seed: int | None = None,
        initial_states: Any = None,
        initial_states_generator: str = "random",
        interrupt_function: Callable[[], object] | None = None,
        target: float | None = None,
        bound: bool = False,
        prove: bool = False,
        solver: str = "auto",
        label: str | None = None,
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
            label: a name for the run, which comes back as `info["problem_label"]`.
            **options: `device`, as for `dem_jax.solve`, and the solver's options. Unknown ones give a warning and
                are ignored, as dimod asks.
        """
        call = _Call(num_reads, independent, initial_states, interrupt_function, time.perf_counter_ns(), label)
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
        label: str | None = None,
        **options: Any,
    ) -> Any:
        """Minimise a constrained model that `from_cqm` takes. The arguments are those of `sample`.

        Each row has `is_feasible` and `is_satisfied`. Unless they are independent, rows are infeasible only if no
        feasible answer was found. As in dimod, its energy has the prices of the soft constraints that it breaks.
        """
        call = _Call(num_reads, independent, initial_states, interrupt_function, time.perf_counter_ns(), label)
        problem = from_cqm(cqm)
        call = call._replace(substituted=frozenset(cqm.variables) - set(problem.labels), spins=frozenset(spins_of(cqm)))
        rows, info = call.reads(problem, (solver, seed, time_limit, target, bound, prove), options)
        return _constrained_samples(cqm, problem, rows, info)

    def sample_dqm(
        self, dqm: Any, time_limit: float | None = None, compress: bool = False, compressed: Any = None, **options: Any
    ) -> Any:
        """Minimise a discrete quadratic model. A sample holds the number of each variable's case.

        `compress` and `compressed` are about an upload, and are ignored. The others are those of `sample_cqm`.
        """
        cases = Cases.of(dqm)
        if (states := options.get("initial_states")) is not None:
            options["initial_states"] = cases.as_bits(*dimod.as_samples(states)), range(cases.problem.n)
        own = [options.pop(name, default) for name, default in _DEFAULTS.items()]
        num_reads, independent, initial_states, interrupt_function, label, solver, seed, *goals = own
        call = _Call(num_reads, independent, initial_states, interrupt_function, time.perf_counter_ns(), label)
        rows, info = call.reads(cases.problem, (solver, seed, time_limit, *goals), options)
        samples = cases.chosen(rows), cases.labels
        return dimod.SampleSet.from_samples(samples, "INTEGER", dqm.energies(samples), info=info, sort_labels=False)


def _constrained_samples(cqm: Any, problem: Problem, rows: np.ndarray, info: dict[str, Any]) -> Any:
    """As `SampleSet.from_samples_cqm` makes them, but with the rows judged by this package's rule."""
    spins, own, point = set(spins_of(cqm)), rows_of(problem), completed(problem, rows.T)
    labels = list(column_labels(problem))
    values = np.where(np.array([label in spins for label in labels], bool) & (point.values.T <= 0), -1, point.values.T)
    samples, misses = (values, labels), misses_at(problem, point).T
    place = {name: k for k, name in enumerate(own.names)}
    verdicts = {
        "is_satisfied": misses[:, [place[name] for name in cqm.constraints]] == 0,
        "is_feasible": ~misses[:, ~own.all_prices.is_soft].any(axis=1),
    }
    energies = cqm.objective.energies(samples) + own.all_prices.of(misses).sum(axis=1)
    info = info | {"constraint_labels": list(cqm.constraints)}
    return dimod.SampleSet.from_samples(samples, "INTEGER", energies, info=info, **verdicts)


class _Call(NamedTuple):
    """The arguments that `solve` does not have, when the call began, and the model's spins and left-out variables."""

    num_reads: Any
    independent: bool
    initial_states: Any
    interrupt_function: Callable[[], object] | None
    began: int
    label: str | None
    substituted: frozenset[Any] = frozenset()
    spins: frozenset[Any] = frozenset()

    def reads(
        self, problem: Problem, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """The rows and the info. `arguments` are those of `solve` from `solver` to `prove`."""
        solver, seed, time_limit, target, bound, prove = arguments
        device = options.pop("device", None)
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
        chosen = _independent_walks() if self.independent and solver == "weighted_tabu" else solver
        result = hooked_solve(problem, chosen, seed, time_limit, target, bound, prove, device, hooks, options)
        solved = time.perf_counter_ns()
        if not self.independent:
            rows = result.samples[np.sort(np.arange(count) % len(result.samples))]
        elif not (problem.quadratic.nnz or problem.linear.any() or problem.constraints):  # Everything is optimal.
            rng, (lower, upper) = (
                np.random.default_rng(result.seed),
                np.clip(problem.bounds, -LARGEST_VALUE, LARGEST_VALUE),
            )
            if problem.kind != "integer":
                rows = problem.from_bits(rng.integers(2, size=(count, problem.n)))
            else:
                rows = rng.integers(lower.astype(np.int64), upper.astype(np.int64) + 1, (count, problem.n))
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
            "unbounded",
            "notes",
        )
        moments = np.diff([self.began, prepared, solved, time.perf_counter_ns()]).tolist()
        timing = dict(zip(("preprocessing_ns", "sampling_ns", "postprocessing_ns"), moments, strict=True))
        microseconds = sum(moments) // 1000
        as_leap = {"run_time": microseconds, "charge_time": microseconds, "qpu_access_time": 0}
        as_leap |= {} if self.label is None else {"problem_label": self.label}
        info = {name: getattr(result, name) for name in names} | {"timing": timing} | as_leap
        return rows.astype(np.int64 if problem.kind == "integer" else np.int8), info

    def _starts(self, problem: Problem) -> list[dict[Any, int]] | None:
        if self.initial_states is None:
            return None
        given = self.initial_states
        if frames.is_frame(given) or frames.is_series(given):
            given = frames.assignments_in(given if frames.is_frame(given) else given.to_frame().T, problem.labels)
        states, labels = dimod.as_samples(given)
        kept = [k for k, label in enumerate(labels) if label not in self.substituted]
        states, labels = states[:, kept], [labels[k] for k in kept]
        if problem.kind == "integer":
            is_spin = np.array([label in self.spins for label in labels], bool)
            states = np.where(is_spin, states > 0, states)
        elif np.isin(states, (-1, 0, 1)).all():
            states = problem.from_bits(states)
        return [dict(zip(labels, state, strict=True)) for state in states] or None

    def _count(self, starts: list[Any] | None) -> int:
        count = len(starts or [None]) if self.num_reads is None else self.num_reads
        if not isinstance(count, int | np.integer):
            raise TypeError(f"num_reads must be a whole number, not {count!r}")
        if count < 1:
            raise ValueError(f"num_reads must be at least 1, not {count}")
        return int(count)


@functools.cache
def _independent_walks() -> solvers.Solver:
    from dem_jax.algorithms.weighted_tabu import independent_walks  # It needs JAX.

    return solvers.Solver("weighted_tabu", independent_walks())


def _one_search_each(count: int, solver: str, options: dict[str, Any]) -> dict[str, Any]:
    """Options for at least `count` replicas that share nothing. Their number is rounded up, to compile less often."""
    if solver in ("exchange", "protes") or options.get("resample") or "replicas" in options:
        raise ValueError(
            "independent reads need num_reads replicas that share nothing; try solver='sa' without options"
        )
    if "rounds" in _option_names(solver):
        return {"replicas": count, "rounds": 1, "polish": options.get("polish", True)}
    from dem_jax.runtime.devices import choose  # It needs JAX.

    workers = options.get("workers") or choose(None).default_workers
    each = -(-count // workers)
    each = 1 << (each - 1).bit_length() if each < 32 else -(-each // 32) * 32
    return {"replicas": workers * each, "polish": options.get("polish", True)}
