"""What the scripts for the paper's results share. Each computes cells, and then draws from the saved numbers alone."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from hydra.core.hydra_config import HydraConfig
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import DictConfig

import dem_jax
from dem_jax import runs
from dem_jax.runs import Run
from support import schema
from support.cells import solve_cell

Settings = dict[str, Any]
NAMES = {"dem_exact": "exact DEM", "dem_rc": "DEM-RC", "gw_sdp": "GW-SDP", "dem_annealed": "annealed DEM"}


def launch(
    name: str, compute: Callable[[Settings], Iterable[Run]], draw: Callable[[list[Run], Settings], None]
) -> None:
    """Run the experiment that conf/`name`.yaml describes, at the size that it selects."""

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
        draw(cells, settings)
        if errors := [cell.error for cell in cells if cell.error]:
            raise SystemExit(f"{len(errors)} cells failed, and will be tried again next time. The first: {errors[0]}")

    main()


def _added_keys() -> set[str]:
    """Those of overrides such as +n=30, which Hydra takes whether or not anything reads them."""
    added = (text.lstrip("+").partition("=")[0] for text in HydraConfig.get().overrides.task if text.startswith("+"))
    return {key.removeprefix("quick.").removeprefix("full.") for key in added if not key.startswith("rows.")}


def saved_cell(
    settings: Settings, config: Settings, compute: Callable[[], Settings], problem: dem_jax.Problem | None = None
) -> Run:
    """With compute=false, a run that is not saved ends the script."""

    def missing() -> Settings:
        raise SystemExit(
            f"there is no saved run of {config}; leave out compute=false, or give the settings that it had"
        )

    return runs.cell(settings["store"], config, compute if settings["compute"] else missing, problem)


def solve(settings: Settings, problem: Settings, solver: Settings, seed: int = 0, **labels: Any) -> Run:
    """One run of the solver's usual length, cut short only by the experiment's cap."""
    config = {"problem": problem, "solver": solver | {"fill_time": False}, "seed": seed, "time_limit": settings["cap"]}
    return solve_cell(settings["store"], config | labels, cell=lambda _, *arguments: saved_cell(settings, *arguments))


def table_cells(settings: Settings, family: str) -> Iterable[Run]:
    for n in settings["sizes"]:
        for place, (row, solver) in enumerate(settings["rows"].items()):
            for instance in range(settings["instances"]):
                shortened = {"steps": settings["steps"]} if settings["steps"] else {}
                yield solve(
                    settings, {"name": family, "n": n, "seed": instance}, solver | shortened, row=row, place=place
                )


def rank_cells(settings: Settings) -> Iterable[Run]:
    """A vmapped sweep over ranks and seeds for each solver, and GW-SDP for reference."""
    gaussian = {"name": "gaussian", "n": settings["n"], "seed": 0}
    problem = schema.make_instance(gaussian).problem
    yield solve(settings, gaussian, {"name": "gw_sdp", "record": True})
    for solver in settings["solvers"]:
        arguments = {"ranks": settings["ranks"], "seeds": list(range(settings["seeds"]))}
        arguments |= {"steps": settings["steps"]} if settings["steps"] else {}

        def sweep(solver: str = solver, arguments: Settings = arguments) -> dict[str, Any]:
            return dataclasses.asdict(dem_jax.rank_sweep(problem, solver, **arguments))

        yield saved_cell(settings, {"problem": gaussian, "solver": {"name": solver}, **arguments}, sweep, problem)


def grouped(cells: Iterable[Run], key: Callable[[Settings], Any]) -> dict[Any, list[Run]]:
    groups = defaultdict(list)
    for cell in cells:
        groups[key(cell.config)].append(cell)
    return dict(sorted(groups.items()))


def finished(cells: Iterable[Run]) -> list[Run]:
    return [cell for cell in cells if not cell.error]


def mean(cells: list[Run], name: str) -> float:
    return float(np.mean([cell.numbers[name] for cell in cells]))


def seconds(cells: list[Run]) -> str:
    """The mean time without compilation."""
    late = any(cell.numbers["stop_reason"] == "time_limit" for cell in cells)
    return f"{mean(cells, 'seconds') - mean(cells, 'compile_seconds'):.2f}" + (" (out of time)" if late else "")


def table(
    cells: list[Run], headings: list[str], summarise: Callable[[list[Run], list[Run]], list[str]]
) -> list[list[str]]:
    """A row for each method, and for each size the columns that `summarise(its cells, tabu's cells)` gives."""
    by_size = grouped(cells, lambda config: config["problem"]["n"])
    rows = [
        ["Method", *(f"n={n}: {heading}" if k == 0 else heading for n in by_size for k, heading in enumerate(headings))]
    ]
    for _, row in grouped(cells, lambda config: (config["place"], config["row"])):
        rows.append([row])
        for same_size in by_size.values():
            own = [cell for cell in same_size if cell.config["row"] == row]
            tabu = finished(cell for cell in same_size if cell.config["solver"]["name"] == "tabu")
            rows[-1] += summarise(own, tabu) if own and finished(own) == own else ["failed"] * len(headings)
    return rows


def figure(columns: int = 1, width: float = 6.4, **sharing: Any) -> tuple[Figure, list[Axes]]:
    made = Figure(figsize=(width, 4), layout="constrained")
    panels = list(made.subplots(1, columns, squeeze=False, **sharing)[0])
    for axes in panels:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return made, panels
