"""Every solver as three pure functions, `init`, `step` and `sample`, and the pure loop `run` that drives them.

They minimise s'Qs over spins of ±1, and work under `jit` and `vmap`. `dem_jax.solve` runs these same functions.
"""

from dem_jax.algorithms.base import Algorithm
from dem_jax.algorithms.burer2 import burer2
from dem_jax.algorithms.closest_points import closest_points
from dem_jax.algorithms.dem_angle import dem_angle
from dem_jax.algorithms.dem_annealed import dem_annealed
from dem_jax.algorithms.dem_exact import dem_exact
from dem_jax.algorithms.dem_path import dem_path
from dem_jax.algorithms.dem_rc import dem_rc
from dem_jax.algorithms.exchange import exchange
from dem_jax.algorithms.gw_sdp import gw_sdp
from dem_jax.algorithms.loop import run
from dem_jax.algorithms.protes import protes
from dem_jax.algorithms.sa import sa
from dem_jax.algorithms.sb import sb
from dem_jax.algorithms.sqa import sqa
from dem_jax.algorithms.tabu import tabu
from dem_jax.algorithms.weighted_tabu import weighted_tabu

__all__ = [
    "Algorithm",
    "burer2",
    "closest_points",
    "dem_angle",
    "dem_annealed",
    "dem_exact",
    "dem_path",
    "dem_rc",
    "exchange",
    "gw_sdp",
    "protes",
    "run",
    "sa",
    "sb",
    "sqa",
    "tabu",
    "weighted_tabu",
]
