"""The Hydra application that `python -m dem_jax.experiment` runs. No other part of the library imports Hydra."""
