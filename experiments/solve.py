"""`python -m dem_jax.experiment`, with the configs of this checkout.

python experiments/solve.py solver=dem_exact solver.rank=5 problem=gaussian problem.n=200
"""

from pathlib import Path

from dem_jax.experiment.application import main

if __name__ == "__main__":
    main(Path(__file__).parents[1] / "conf")
