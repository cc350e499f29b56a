"""Results as JSON, and assignments from plain lists."""

import dataclasses
import json
import os
from typing import Any

import numpy as np

from dem_jax.api.result import Result
from dem_jax.formats.models import fields_of, parse_json
from dem_jax.formats.source import Source
from dem_jax.system.files import check_writable, label_from_json, label_to_json, write_atomically

FORMAT_VERSION = 1
_OPTIONAL = {
    "violations": [],
    "optimal": False,
    "bound_trace": [],
    "infeasible": False,
    "conflict": [],
    "continuous": [],
    "unbounded": False,
}
"""Keys that a result need not have."""
_NUMBERS_BY_LABEL = ("violations", "continuous")
_ARRAYS = {
    "x": np.int64,
    "samples": np.int64,
    "objectives": float,
    "factor": np.float32,
    "history": float,
    "values": float,
}


def _option_to_json(value: Any) -> Any:
    """Numbers and words as they are. A warm start, a factor or an optimiser is only named."""
    return value if value is None or isinstance(value, bool | int | float | str) else f"<{type(value).__name__}>"


def result_to_json(result: Result) -> str:
    content: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        content[field.name] = value.tolist() if isinstance(value, np.ndarray) else value
    content["labels"] = [label_to_json(label) for label in result.labels]
    content["conflict"] = [label_to_json(name) for name in result.conflict]
    content["options"] = {name: _option_to_json(value) for name, value in result.options.items()}
    for name in _NUMBERS_BY_LABEL:
        content[name] = [[label_to_json(label), value] for label, value in content[name].items()]
    return json.dumps(content | {"gap": result.gap, "feasible": result.feasible})


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result as JSON, atomically.

    Args:
        result: from `solve`.
        path: where to write it.

    Returns:
        Nothing.

    Example:
        >>> import dem_jax
        >>> dem_jax.save_result(dem_jax.solve(dem_jax.from_qubo([[-2]])), "result.json")
        >>> dem_jax.load_result("result.json").objective
        -2.0
    """
    check_writable(path)
    write_atomically(path, (result_to_json(result) + "\n").encode())


def result_from_json(source: Source, content: Any) -> Result:
    with fields_of(source, "dem-jax result"):
        if (version := content.get("format_version")) != FORMAT_VERSION:
            cause = (
                "it has no format_version" if version is None else f"format_version {version!r} needs a newer dem-jax"
            )
            raise source.error(f"it is not a result that can be read: {cause}")
        try:
            content = _OPTIONAL | content
            values = {field.name: content[field.name] for field in dataclasses.fields(Result)}
            for name in _NUMBERS_BY_LABEL:
                values[name] = {label_from_json(label): float(value) for label, value in values[name]}
            values |= {
                name: np.array(values[name], dtype) for name, dtype in _ARRAYS.items() if values[name] is not None
            }
            if values["x"].tolist() != content["x"] or len(values["x"]) != len(values["labels"]):
                raise ValueError("x must have one whole number for each label")
            values |= {name: tuple(map(label_from_json, values[name])) for name in ("labels", "conflict")}
            values |= {name: tuple(map(tuple, values[name])) for name in ("trace", "bound_trace", "plan")}
            values["notes"] = tuple(values["notes"])
            return Result(**values)
        except (TypeError, ValueError) as error:
            raise source.error(f"it is not a valid dem-jax result: {error}") from None


def load_result(path: Any) -> Result:
    """Read what `save_result` or `dem-jax solve --out` wrote. It can be a warm start: `solve(..., initial=result)`.

    Args:
        path: a file's name, or an open file.

    Returns:
        The `Result`.

    Example:
        >>> import dem_jax
        >>> dem_jax.save_result(dem_jax.solve(dem_jax.from_qubo([[-2]])), "result.json")
        >>> dem_jax.load_result("result.json").objective
        -2.0
    """
    source = Source.open(path)
    return result_from_json(source, parse_json(source))
