"""The table of solvers. A solver's module is imported when it is first asked for, to keep start-up short."""

from importlib import import_module

from dem_jax.solvers.base import Solver
from dem_jax.solvers.options import suggestion

NAMES = (
    "auto",
    "dem_annealed",
    "dem_rc",
    "dem_exact",
    "dem_angle",
    "gw_sdp",
    "burer2",
    "sa",
    "tabu",
    "sqa",
    "sb",
    "protes",
)


def get(name: str) -> Solver:
    if name not in NAMES:
        raise ValueError(f"there is no solver {name!r}.{suggestion(str(name), list(NAMES))}")
    return import_module(f"{__name__}.{name}").SOLVER
