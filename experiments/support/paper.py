"""What the scripts for the paper's results share. Each computes cells, and then draws from the saved numbers alone."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import hydra
import jax
from hydra.core.hydra_config import HydraConfig
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import DictConfig

import dem_jax
from dem_jax import runs
from dem_jax.experiment.cells import solve_cell
from dem_jax.runs import Run
from dem_jax.runtime import devices
from support import schema

Settings = dict[str, Any]
NAMES = {"dem_exact": "exact DEM", "dem_rc": "DEM-RC", "gw_sdp": "GW-SDP", "dem_annealed": "annealed DEM"}
NAMES |= {"dem_angle": "exact DEM in angles"}
OURS = ("dem_path", "dem_annealed", "auto", "exchange", "weighted_tabu")
"""The solvers that are not in the paper. Figures keep them in a panel of their own."""


def launch(
    name: str,
    compute: Callable[[Settings], Iterable[Run]],
    draw: Callable[[list[Run], Settings], None],
    shows_failures: bool = False,
) -> None:
    """Run the experiment that conf/`name`.yaml describes, at the size that it selects.

    A table can mark the cells that failed, and so `shows_failures`. A figure is drawn only once it has all of them.
    """

    @hydra.main(config_path=str(Path(__file__).parents[2] / "conf"), config_name=name, version_base="1.3")
    def main(config: DictConfig) -> None:
        settings = schema.plain(config)
        if settings["size"] not in ("full", "quick"):
            raise SystemExit(f"size must be full or quick, not {settings['size']!r}")
        sized = settings[settings["size"]]
        if unknown := _added_keys() - sized.keys():
            raise SystemExit(f"{name} has no setting {unknown.pop()}; at this size it has {', '.join(sized)}")
        settings = sized | settings | {"store": f"{settings['out']}/runs/{name}", "stem": Path(settings["out"], name)}
        cells = list(compute(settings))
        errors = [cell.error for cell in cells if cell.error]
        if not errors or shows_failures:
            draw(cells, settings)
        if errors:
            raise SystemExit(f"{len(errors)} cells failed, and will be tried again next time. The first: {errors[0]}")

    main()


def _added_keys() -> set[str]:
    """Those of overrides such as +n=30, which Hydra takes whether or not anything reads them."""
    added = (text.lstrip("+").partition("=")[0] for text in HydraConfig.get().overrides.task if text.startswith("+"))
    return {key.removeprefix("quick.").removeprefix("full.") for key in added if not key.startswith("rows.")}


def saved_cell(
    settings: Settings,
    config: Settings,
    compute: Callable[[], Settings],
    problem: dem_jax.Problem | None = None,
    **naming: Any,
) -> Run:
    """With compute=false, a saved run of any code will do, and one that is not saved ends the script."""

    def missing() -> Settings:
        raise SystemExit(
            f"there is no saved run of {config}; leave out compute=false, or give the settings that it had"
        )

    def on_the_device() -> Settings:
        with jax.default_device(devices.choose(settings.get("device")).chosen[0]):  # For the pure functions.
            return compute()

    config = config | device_of(settings)
    naming["reuse_old"] = not settings["compute"]
    return runs.cell(settings["store"], config, on_the_device if settings["compute"] else missing, problem, **naming)


def solve(settings: Settings, problem: Settings, solver: Settings, seed: int = 0, **labels: Any) -> Run:
    """One run of the solver's usual length, cut short only by the experiment's cap."""
    if "constrained" in solver:
        solver = dict(solver)
        labels["constrained"] = solver.pop("constrained")
    config = config_of(settings, problem, solver, seed) | labels
    return solve_cell(settings["store"], config, lambda _, *given, **naming: saved_cell(settings, *given, **naming))


def config_of(settings: Settings, problem: Settings, solver: Settings, seed: int) -> Settings:
    config = {"problem": problem, "solver": solver | {"fill_time": False}, "seed": seed, "time_limit": settings["cap"]}
    return config | device_of(settings)


def device_of(settings: Settings) -> Settings:
    """For a config, or as an argument of `solve`. It is empty for the default device."""
    return {} if settings.get("device") is None else {"device": settings["device"]}


def shortened(settings: Settings, solver: Settings) -> Settings:
    """The solver with the experiment's own number of `steps`, if it sets one."""
    return solver | {"steps": settings["steps"]} if settings["steps"] else solver


def table_cells(settings: Settings, family: str) -> Iterable[Run]:
    for n in settings["sizes"]:
        for place, (row, solver) in enumerate(settings["rows"].items()):
            for instance in range(settings["instances"]):
                problem = {"name": family, "n": n, "seed": instance}
                yield solve(settings, problem, shortened(settings, solver), row=row, place=place)


def gaussians(settings: Settings) -> list[Settings]:
    return [{"name": "gaussian", "n": settings["n"], "seed": seed} for seed in range(settings["instances"])]


def yardstick(settings: Settings, problem: Settings) -> Run:
    """Tabu search, which is the best of the paper's methods. Figures show the gap to its value.

    Its one long walk is far quicker on a CPU, whatever the device of the experiment.
    """
    return solve(settings | {"device": None}, problem, {"name": "tabu", "steps": 50 * problem["n"]})


def grouped(cells: Iterable[Run], key: Callable[[Settings], Any]) -> dict[Any, list[Run]]:
    groups = defaultdict(list)
    for cell in cells:
        groups[key(cell.config)].append(cell)
    return dict(sorted(groups.items()))


def finished(cells: Iterable[Run]) -> list[Run]:
    return [cell for cell in cells if not cell.error]


def figure(columns: int = 1, width: float = 6.4, **sharing: Any) -> tuple[Figure, list[Axes]]:
    made = Figure(figsize=(width, 4), layout="constrained")
    return made, _styled(made.subplots(1, columns, squeeze=False, **sharing))


def stacked_figure(heights: list[int]) -> tuple[Figure, list[Axes]]:
    made = Figure(figsize=(9, 1.6 + 0.7 * sum(heights)), layout="constrained")
    return made, _styled(made.subplots(len(heights), squeeze=False, sharex=True, height_ratios=heights))


def _styled(grid: Any) -> list[Axes]:
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return list(grid.flat)
