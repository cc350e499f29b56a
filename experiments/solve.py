"""One solve, saved as a run; or with --multirun, a sweep.

python experiments/solve.py solver=dem_exact solver.rank=5 problem=gaussian problem.n=200
"""

import hydra
from omegaconf import DictConfig
from support import schema
from support.cells import solve_cell


@hydra.main(config_path="../conf", config_name="solve", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.plain(config)
    run = solve_cell(settings.pop("store"), settings)
    if run.error:
        raise RuntimeError(run.error)  # Hydra runs a sweep's other cells before it reports this.
    print(f"objective {run.numbers['objective']:.15g} ({run.numbers['stop_reason']}, {run.numbers['seconds']:.2f} s)")


if __name__ == "__main__":
    schema.register()
    main()
