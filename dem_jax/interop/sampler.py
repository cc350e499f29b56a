"""dem_jax as a dimod sampler."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from dem_jax.driver import solvers
from dem_jax.driver.solve import solve
from dem_jax.interop.bqm import from_bqm, import_dimod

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
        problem, known = from_bqm(bqm), _option_names(solver)
        for name in [name for name in options if name not in known]:
            warnings.warn(f"Ignoring unknown kwarg: {name!r}", dimod.exceptions.SamplerUnknownArgWarning, stacklevel=2)
            del options[name]
        if initial_states is not None:
            states, labels = dimod.as_samples(initial_states)
            if getattr(initial_states, "vartype", bqm.vartype) is not bqm.vartype:
                states = np.where(states > 0, 1, min(bqm.vartype.value))
            options["initial"] = [dict(zip(labels, state, strict=True)) for state in states] or None
        if num_reads is None:
            num_reads = len(options.get("initial") or [None])
        if not isinstance(num_reads, int | np.integer):
            raise TypeError(f"num_reads must be a whole number, not {num_reads!r}")
        if num_reads < 1:
            raise ValueError(f"num_reads must be at least 1, not {num_reads}")
        result = solve(problem, solver, seed, time_limit, target, bound, keep=num_reads, **options)
        rows = np.sort(np.arange(num_reads) % len(result.samples))
        info = {name: getattr(result, name) for name in ("solver", "seed", "stage", "stop_reason", "seconds", "bound")}
        samples = (result.samples[rows].astype(np.int8), list(problem.labels))
        return dimod.SampleSet.from_samples_bqm(samples, bqm, info=info)
