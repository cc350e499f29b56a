"""Saved experiments. Each run is one JSON file, named by its configuration, its instance and the code that made it.

So a sweep that is started again finds its finished runs, an edited algorithm runs again, any number of processes can
share a folder, and a run that fails costs only itself.
"""

from dem_jax.runs.cells import cell
from dem_jax.runs.files import Run
from dem_jax.runs.tables import load, table

__all__ = ["Run", "cell", "load", "table"]
