"""QUBO, Ising and MaxCut in JAX, by direct expectation minimization.

The public interface is the names below and the modules `algorithms`, `maths`, `families`, `plots` and `runs`.
Each is imported on first use, so that the command can start without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dem_jax.system import forks as _forks
from dem_jax.system import source as _source  # noqa: F401  # It notes the state of the files, before any can be edited.

__version__ = "0.1.0"

_forks.watch()

_HOMES = {
    "Problem": "model.problem",
    "from_ising": "model.matrices",
    "from_maxcut": "model.matrices",
    "from_qubo": "model.matrices",
    "from_integers": "model.integers",
    "Result": "api.result",
    "solve": "api.solve",
    "fuse": "api.improve",
    "polish": "api.improve",
    "rank_sweep": "api.sweep",
    "read": "formats.reading",
    "write": "formats.writing",
    "load_result": "formats.results",
    "save_result": "formats.results",
    "from_bqm": "interop.bqm",
    "to_bqm": "interop.bqm",
    "from_cqm": "interop.cqm",
    "from_sampler": "interop.adapter",
    "DEMSampler": "interop.sampler",
}
_MODULES = ("algorithms", "families", "maths", "plots", "runs")

__all__ = [name for name in _HOMES if name != "DEMSampler"]  # A star import must work without dimod.

if TYPE_CHECKING:
    from dem_jax.api.improve import fuse as fuse
    from dem_jax.api.improve import polish as polish
    from dem_jax.api.result import Result as Result
    from dem_jax.api.solve import solve as solve
    from dem_jax.api.sweep import rank_sweep as rank_sweep
    from dem_jax.formats.reading import read as read
    from dem_jax.formats.results import load_result as load_result
    from dem_jax.formats.results import save_result as save_result
    from dem_jax.formats.writing import write as write
    from dem_jax.interop.adapter import from_sampler as from_sampler
    from dem_jax.interop.bqm import from_bqm as from_bqm
    from dem_jax.interop.bqm import to_bqm as to_bqm
    from dem_jax.interop.cqm import from_cqm as from_cqm
    from dem_jax.interop.sampler import DEMSampler as DEMSampler
    from dem_jax.model.integers import from_integers as from_integers
    from dem_jax.model.matrices import from_ising as from_ising
    from dem_jax.model.matrices import from_maxcut as from_maxcut
    from dem_jax.model.matrices import from_qubo as from_qubo
    from dem_jax.model.problem import Problem as Problem


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
