"""Saved experiments. Each cell is one JSON file, named by a hash of its configuration and its instance.

So a sweep that is started again finds its finished cells, any number of processes can share a folder, and a cell
that fails costs only itself.
"""

import hashlib
import json
import math
import os
import platform
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from dem_jax import __version__
from dem_jax.model.problem import Problem
from dem_jax.system.files import write_atomically

__all__ = ["Run", "cell", "load", "table"]

FORMAT_VERSION = 1
_SUFFIX = ".run.json"


@dataclass(frozen=True)
class Run:
    """One cell.

    Attributes:
        config: everything that determines it.
        seed: `config["seed"]`, if there is one.
        instance: the SHA-256 of the problem, if there is one.
        versions: of Python and the libraries.
        numbers: what was measured, with arrays as lists, and None for what is not finite.
        error: why it failed, or None.
    """

    config: dict[str, Any]
    seed: int | None
    instance: str | None
    versions: dict[str, str]
    numbers: dict[str, Any]
    error: str | None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"a run cannot store a {type(value).__name__}")


def _instance_hash(problem: Problem) -> str:
    digest, pairs = hashlib.sha256(f"{problem.kind} {problem.sense} {problem.n}".encode()), problem.quadratic
    arrays: list[Any] = [[problem.offset], problem.linear, pairs.indptr, pairs.indices, pairs.data]
    if rows := problem.constraints:
        arrays += [rows.matrix.indptr, rows.matrix.indices, rows.matrix.data, rows.lower, rows.upper]
        arrays += [*vars(rows.products).values(), *(rows.prices or ())]
    arrays += problem.bounds if problem.kind == "integer" else []
    arrays += problem._continuous.bounds
    for array in arrays:
        digest.update((np.asarray(array, "<f8") + 0.0).tobytes())
    return digest.hexdigest()


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "optax", "clarabel")}
    return {"python": platform.python_version(), "dem_jax": __version__, **libraries}


def _read(path: Path) -> Run:
    try:
        content = json.loads(path.read_bytes())
        if (version := content.pop("format_version")) == FORMAT_VERSION:
            return Run(**content)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"{path} is not a saved run ({error!r}); delete it to have it computed again") from None
    raise ValueError(f"{path} has format_version {version!r}, which needs a newer dem-jax")


def cell(
    folder: str | os.PathLike[str],
    config: Mapping[str, Any],
    compute: Callable[[], Mapping[str, Any]],
    problem: Problem | None = None,
) -> Run:
    """The saved cell for this configuration and problem, computed and saved first if there is none.

    An exception in `compute` is saved as the cell's `error`, not raised, and the cell is tried again next time.

    Args:
        folder: where the cells are kept.
        config: everything that determines this one, as JSON can hold it.
        compute: gives the numbers to save.
        problem: the instance, if there is one; its content joins the name.

    Returns:
        The `Run`.

    Example:
        >>> from dem_jax import runs
        >>> runs.cell("store", {"seed": 1}, lambda: {"value": 4}).numbers
        {'value': 4}
    """
    config, instance = _plain(config), None if problem is None else _instance_hash(problem)
    name = hashlib.sha256(json.dumps([config, instance], sort_keys=True).encode()).hexdigest()[:20]
    path = Path(folder) / (name + _SUFFIX)
    if path.exists() and (saved := _read(path)).error is None:
        return saved
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        numbers, error = _plain(compute()), None
    except Exception as failure:
        numbers, error = {}, f"{type(failure).__name__}: {failure}"
    run = Run(dict(config), config.get("seed"), instance, _versions(), numbers, error)
    write_atomically(path, json.dumps({"format_version": FORMAT_VERSION, **asdict(run)}).encode())
    return run


def load(path: str | os.PathLike[str]) -> list[Run]:
    """One saved run, or all those in and below a folder, failed ones included, sorted by configuration.

    Args:
        path: a file or a folder.

    Returns:
        A list of `Run`.

    Example:
        >>> from dem_jax import runs
        >>> _ = runs.cell("store", {"seed": 1}, dict)
        >>> [run.seed for run in runs.load("store")]
        [1]
    """
    path = Path(path)
    if not path.exists():
        raise ValueError(f"there are no saved runs at {path}")
    found = [_read(file) for file in (path.rglob(f"*{_SUFFIX}") if path.is_dir() else [path])]
    return sorted(found, key=lambda run: (json.dumps(run.config, sort_keys=True), run.instance or ""))


def table(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """The saved runs as a table, one row a run, which `pandas.DataFrame` takes as it is.

    The columns are the config's keys, such as `solver.steps`; the measured numbers, such as `objective`; and `error`,
    `instance` and the `versions`. A key that has the name of another column gets the prefix `config.`. Lists in the
    config become tuples, so that they can be grouped by. Measured lists, such as `x`, are left to `load`.

    Args:
        path: a file or a folder.

    Returns:
        One dictionary for each run, in the order of `load`. All have the same keys, with None where a run has no value.

    Example:
        >>> from dem_jax import runs
        >>> _ = runs.cell("store", {"solver": {"steps": 10}}, lambda: {"objective": 4})
        >>> [(row["solver.steps"], row["objective"]) for row in runs.table("store")]
        [(10, 4)]
    """
    found = load(path)
    results = [
        {name: value for name, value in _flat(run.numbers).items() if not isinstance(value, tuple)}
        | _flat({"error": run.error, "instance": run.instance, "versions": run.versions})
        for run in found
    ]
    measured = dict.fromkeys(name for result in results for name in result)
    configs = [
        {f"config.{key}" if key in measured else key: value for key, value in _flat(run.config).items()}
        for run in found
    ]
    empty = dict.fromkeys(key for config in configs for key in config) | measured
    return [empty | config | result for config, result in zip(configs, results, strict=True)]


def _flat(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: _as_tuples(value)}
    return flat


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
