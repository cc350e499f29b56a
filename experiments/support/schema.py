"""The settings of a script."""

from collections.abc import Collection
from typing import Any

from dem_jax.experiment.schema import plain, register
from dem_jax.experiment.targets import make_instance

__all__ = ["make_instance", "plain", "register", "with_parts"]


def with_parts(config: Any, parts: Collection[str]) -> dict[str, Any]:
    """The `plain` settings of a script whose key `parts` chooses among these."""
    settings = plain(config)
    if unknown := set(settings["parts"]) - set(parts):
        raise SystemExit(f"there is no part {unknown.pop()}; choose from {', '.join(parts)}")
    return settings
