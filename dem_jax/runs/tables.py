"""Reading a folder of runs."""

import json
import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dem_jax.runs import code, files
from dem_jax.runs.files import Run


def load(path: str | os.PathLike[str]) -> list[Run]:
    """One saved run, or all those in and below a folder, with failed ones and those of older code.

    Args:
        path: a file or a folder.

    Returns:
        A list of `Run`, sorted by configuration and then from the oldest to the latest.

    Example:
        >>> from dem_jax import runs
        >>> _ = runs.cell("store", {"seed": 1}, dict)
        >>> [run.seed for run in runs.load("store")]
        [1]
    """
    path = Path(path)
    if not path.exists():
        raise ValueError(f"there are no saved runs at {path}")
    found = [files.read(file) for file in (path.rglob(f"*{files.SUFFIX}") if path.is_dir() else [path])]
    return sorted(found, key=lambda run: (json.dumps(run.config, sort_keys=True), run.instance or "", run.saved_at))


def table(path: str | os.PathLike[str], with_old: bool = False) -> list[dict[str, Any]]:
    """The saved runs as a table, one row a run, which `pandas.DataFrame` takes as it is.

    The columns are the config's keys, such as `solver.steps`; the measured numbers, such as `objective`; and `error`,
    `instance` and the `versions`. A key that has the name of another column gets the prefix `config.`. Lists in the
    config become tuples, so that they can be grouped by. Measured lists, such as `x`, are left to `load`.

    Three more columns tell runs of different code apart: `run.code` is a short hash of it, `run.saved_at` is the time,
    and `run.latest` says that no later run has taken this one's place.

    Args:
        path: a file or a folder.
        with_old: also show the runs whose place a later one has taken.

    Returns:
        One dictionary for each run, in the order of `load`. All have the same keys, with None where a run has no value.

    Example:
        >>> from dem_jax import runs
        >>> _ = runs.cell("store", {"solver": {"steps": 10}}, lambda: {"objective": 4})
        >>> [(row["solver.steps"], row["objective"]) for row in runs.table("store")]
        [(10, 4)]
    """
    found = load(path)
    current = {id(run) for run in latest(found)}
    shown = [run for run in found if with_old or id(run) in current]
    results = [_results(run, is_latest=id(run) in current) for run in shown]
    measured = dict.fromkeys(name for result in results for name in result)
    configs = [
        {f"config.{key}" if key in measured else key: value for key, value in _columns(run.config).items()}
        for run in shown
    ]
    empty = dict.fromkeys(key for config in configs for key in config) | measured
    return [empty | config | result for config, result in zip(configs, results, strict=True)]


def latest(found: list[Run]) -> list[Run]:
    """In their order, the runs whose place none has taken.

    A run takes the place of earlier ones with its settings if they had other code, which may have made another
    instance. Their configs may lack keys that it has at their defaults.
    """
    kinds_of_defaults = {json.dumps(run.defaults): run.defaults for run in found}
    later: dict[tuple[str, str], list[Run]] = defaultdict(list)
    kept = set()
    for run in sorted(found, key=lambda run: run.saved_at, reverse=True):
        places = {kind: (kind, files.settings(run.config, defaults)) for kind, defaults in kinds_of_defaults.items()}
        rivals = (other for place in places.values() for other in later.get(place, ()))
        if not any(code.differ(run.code, other.code) for other in rivals):
            kept.add(id(run))
            later[places[json.dumps(run.defaults)]].append(run)
    return [run for run in found if id(run) in kept]


def _results(run: Run, is_latest: bool) -> dict[str, Any]:
    numbers = {name: value for name, value in _columns(run.numbers).items() if not isinstance(value, tuple)}
    origin = {
        "code": files.short_hash(run.code, 8) if run.code else None,
        "saved_at": run.saved_at or None,
        "latest": is_latest,
    }
    return numbers | _columns({"error": run.error, "instance": run.instance, "versions": run.versions, "run": origin})


def _columns(nested: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _as_tuples(value) for key, value in files.flat(nested).items()}


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
