"""A run, and the file that holds it."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from dem_jax.system.files import write_atomically

FORMAT_VERSION = 1
SUFFIX = ".run.json"


@dataclass(frozen=True)
class Run:
    """One cell of an experiment. In a file of an earlier release, the last three fields are empty.

    Attributes:
        config: everything that determines it.
        seed: `config["seed"]`, if there is one.
        instance: the SHA-256 of the problem, if there is one.
        versions: of Python and the libraries.
        numbers: what was measured, with arrays as lists, and None for what is not finite.
        error: why it failed, or None.
        code: a hash of the package's source, and one of each module of the user's that was imported, by name.
        saved_at: when it was saved, in UTC. It is saved again if its code comes back after another's.
        defaults: values of keys such as "solver.steps" that mean the same as leaving the key out.
    """

    config: dict[str, Any]
    seed: int | None
    instance: str | None
    versions: dict[str, str]
    numbers: dict[str, Any]
    error: str | None
    code: dict[str, str] = field(default_factory=dict)
    saved_at: str = ""
    defaults: dict[str, Any] = field(default_factory=dict)


def read(path: Path) -> Run:
    try:
        content = json.loads(path.read_bytes())
        if (version := content.pop("format_version")) == FORMAT_VERSION:
            return Run(**content)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"{path} is not a saved run ({error!r}); delete it to have it computed again") from None
    raise ValueError(f"{path} has format_version {version!r}, which needs a newer dem-jax")


def write(run: Run, path: Path) -> None:
    write_atomically(path, json.dumps({"format_version": FORMAT_VERSION, **asdict(run)}).encode())


def plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"a run cannot store a {type(value).__name__}")


def flat(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """With keys such as "solver.steps"."""
    found: dict[str, Any] = {}
    for key, value in nested.items():
        found |= flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return found


def settings(config: Mapping[str, Any], defaults: Mapping[str, Any]) -> str:
    """A text that two configs share if they differ only by keys that have these default values."""
    chosen = {key: value for key, value in flat(config).items() if key not in defaults or value != defaults[key]}
    return json.dumps(chosen, sort_keys=True)


def short_hash(content: Any, length: int) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:length]
