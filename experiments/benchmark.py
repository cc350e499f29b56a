"""Any solvers beside any peers, on any instances: the value after a time limit, and the time to the best peer's value.

    python experiments/benchmark.py folder=PATH                 # every family; it takes hours, and resumes
    python experiments/benchmark.py folder=PATH 'instances=[G22,K2000]' 'solvers=[auto,sa]' seconds=5

Run nothing else meanwhile. `docs/benchmarks.md` gives the method.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
from benchmarking import figures, pages, provenance, reports, suite
from benchmarking.contest import STARTS, Contest, time_limit
from benchmarking.standings import Side, Standing, standings_of
from measurements import starting
from omegaconf import DictConfig
from support import instances, peers, schema, tables

from dem_jax import plots, runs
from dem_jax.runs import Run
from dem_jax.runs.tables import latest
from dem_jax.system.files import write_atomically

START_UP = (starting.one_model, starting.many_models, starting.first_second, starting.dense_array)


def _computed(entries: list[suite.Entry], settings: dict[str, Any]) -> Iterator[Run]:
    """Unless instances are asked for by name, one that the folder lacks is left out."""
    if settings["start_up"] and not (settings["instances"] or settings["families"]):
        for measure in START_UP:
            config = {"measurement": measure.__name__, "seeds": settings["seeds"]}
            compute = lambda: {"rows": list(measure(settings)), **provenance.here()}  # noqa: B023, E731
            yield runs.cell(Path(settings["out"], "runs"), config, compute)
    with peers.workers() as pools:
        for entry in entries:
            try:
                instance = instances.load(entry.name, settings["folder"])
            except instances.NotFound:
                if settings["instances"]:
                    raise
                print(f"{entry.name} is left out, since the folder does not have it", flush=True)
                continue
            yield from Contest(entry, instance, settings, pools).cells()


def _saved(settings: dict[str, Any]) -> Iterator[Run]:
    for cell in latest(runs.load(Path(settings["out"], "runs"))):
        limit = time_limit(settings, cell.config.get("start", ""), cell.config.get("prove", False))
        if "measurement" in cell.config or ("start" in cell.config and cell.config["seconds"] == limit):
            yield cell


def _save_records(standings: list[Standing], out: Path) -> None:
    """An answer that beats the best known value, as one line for each variable. Published values may be rounded."""
    for each in standings:
        found, name = each.top.numbers, Path(each.entry.name).name
        if (
            each.known is not None
            and "x" in found
            and found["objective"] is not None
            and each.gap(found["objective"]) < -1e-5
        ):
            (out / "records").mkdir(exist_ok=True)
            write_atomically(out / "records" / f"{name}.txt", "".join(f"{value}\n" for value in found["x"]).encode())
            print(f"{name}: {found['objective']:.10g} beats the best known, {each.known:.10g}")


def _report(entries: list[suite.Entry], cells: list[Run], settings: dict[str, Any]) -> None:
    out, sides = (
        Path(settings["out"]),
        [(solver, start) for solver in settings["solvers"] for start in settings["starts"]],
    )

    def is_whole(side: Side) -> bool:
        return side[1] == "warm" or "warm" not in settings["starts"]

    for cell in cells:
        if "rows" in cell.numbers:
            tables.save(cell.numbers["rows"], out / cell.config["measurement"])
    if not (standings := standings_of(entries, cells, sides)):
        return
    tables.save(list(reports.instances(standings, sides, is_whole)), out / "table")
    _save_records(standings, out)
    wholes, searches = list(filter(is_whole, sides)), [each for each in standings if not each.entry.is_proof]
    if any(each.peers for each in standings):
        tables.save(list(reports.families(standings, sides, wholes[0])), out / "families")
        plots.save(figures.leads(standings, sides), out / "leads")
    if searches:
        tables.save(list(reports.summary(searches, sides, is_whole)), out / "summary")
        shown = [each for each in searches if each.entry.name in settings["plotted"]] or searches[:4]
        plots.save(figures.gap_against_time(shown, wholes), out / "gap_against_time")


@hydra.main(config_path="../conf", config_name="benchmark", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.plain(config)
    suite.check_peers(settings["peers"])
    if unknown := set(settings["starts"]) - set(STARTS):
        raise SystemExit(f"there is no start {unknown.pop()}; choose from cold, warm and compiled")
    os.environ["DEM_JAX_CACHE_DIR"] = str(Path(settings["out"], "cache").resolve())
    entries = suite.entries(settings)
    cells = list(_computed(entries, settings) if settings["compute"] else _saved(settings))
    _report(entries, cells, settings)
    if errors := [cell.error for cell in cells if cell.error]:
        raise SystemExit(f"{len(errors)} cells failed. The first: {errors[0]}")
    if settings["docs"] is not None:
        pages.archive(cells, settings, Path(settings["docs"]))
        pages.write(Path(settings["docs"]))


if __name__ == "__main__":
    main()
