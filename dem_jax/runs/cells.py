"""Finding a saved run, or making it. Its file is `CELL-CODE.run.json`, after hashes of its settings and its code."""

import dataclasses
import functools
import hashlib
import json
import os
import platform
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from dem_jax import __version__
from dem_jax.model.problem import Problem
from dem_jax.runs import code, files
from dem_jax.runs.files import Run


def cell(
    folder: str | os.PathLike[str],
    config: Mapping[str, Any],
    compute: Callable[[], Mapping[str, Any]],
    problem: Problem | None = None,
    *,
    reuse_old: bool = False,
    defaults: Mapping[str, Any] | None = None,
    packages: Collection[str] = (),
) -> Run:
    """The saved run for this configuration, problem and code, computed and saved first if there is none.

    The code is this package, and every module of your own that the run imported, your script among them. A run of
    other code stays in the folder. An exception in `compute` is saved as the run's `error`, not raised, and the run is
    tried again next time.

    Args:
        folder: where the runs are kept.
        config: everything that determines this one, as JSON can hold it.
        compute: gives the numbers to save.
        problem: the instance, if there is one; its content joins the name.
        reuse_old: take the latest saved run, whatever code made it.
        defaults: a part of a config, whose values mean the same as leaving their keys out. So a key that you add to
            an experiment, with its default here, still matches the runs from before it.
        packages: the names of installed packages that count as your own code.

    Returns:
        The `Run`.

    Example:
        >>> from dem_jax import runs
        >>> runs.cell("store", {"seed": 1}, lambda: {"value": 4}).numbers
        {'value': 4}
    """
    folder, config, defaults = Path(folder), files.plain(config), files.flat(files.plain(defaults or {}))
    identity = (files.settings(config, defaults), None if problem is None else _instance_hash(problem))
    name = files.short_hash(identity, 20)
    paths = list(folder.glob(f"{name}-*{files.SUFFIX}"))
    if reuse_old:
        paths += _without_a_record_of_code(folder.resolve(), json.dumps(defaults)).get(identity, [])
    saved = {path: files.read(path) for path in paths if path.exists()}
    latest_first = sorted(saved, key=lambda path: saved[path].saved_at, reverse=True)

    for path in latest_first:
        run = saved[path]
        if run.error is not None or files.settings(run.config, defaults) != identity[0]:  # A default may have changed.
            continue
        if reuse_old:
            return run
        if code.is_unchanged(run.code, packages):
            return run if path == latest_first[0] else _saved_now(run, path)

    folder.mkdir(parents=True, exist_ok=True)
    code.in_use(packages)  # It notes the hashes now, before a long run gives anyone the time for an edit.
    try:
        numbers, error = files.plain(compute()), None
    except Exception as failure:
        numbers, error = {}, f"{type(failure).__name__}: {failure}"
    used = code.in_use(packages)
    run = Run(dict(config), config.get("seed"), identity[1], _versions(), numbers, error, used, defaults=defaults)
    for path, earlier in saved.items():
        if earlier.error is not None and earlier.code:
            path.unlink(missing_ok=True)
    return _saved_now(run, folder / f"{name}-{files.short_hash([used, defaults], 8)}{files.SUFFIX}")


def _saved_now(run: Run, path: Path) -> Run:
    run = dataclasses.replace(run, saved_at=datetime.now(UTC).isoformat(timespec="microseconds"))
    files.write(run, path)
    return run


@functools.cache
def _without_a_record_of_code(folder: Path, defaults: str) -> dict[tuple[str, str | None], list[Path]]:
    """The runs of earlier releases, by their settings and instance. Their names are hashes of whole configs."""
    found = defaultdict(list)
    for path in folder.glob(f"*{files.SUFFIX}"):
        if "-" not in path.name:
            run = files.read(path)
            found[files.settings(run.config, json.loads(defaults)), run.instance].append(path)
    return found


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
