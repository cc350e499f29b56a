"""A saved measurement."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from dem_jax import runs


def cell(settings: dict[str, Any], config: dict[str, Any], measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The numbers of any measurement: the saved ones, or else new. It prints them, and stops at a failure."""
    run = runs.cell(Path(settings["out"], "runs"), config, measure)
    print(*config.values(), run.error or run.numbers, flush=True)
    if run.error:
        raise SystemExit(run.error)
    return run.numbers
