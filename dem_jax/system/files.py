"""Writing files so that a failure loses nothing, and labels so that JSON keeps them."""

import numbers
import os
import shutil
import uuid
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now, before any long work, if `write_atomically` could not write here."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {Path(path).parent} does not exist")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"cannot write {path}: it is read-only")
    if target.is_file() or not target.exists():
        probe = _beside(target)
        try:
            probe.touch(exist_ok=False)
            probe.unlink()
        except OSError as error:
            raise ValueError(f"cannot write {path}: {error.strerror}") from None


def _beside(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.partial")


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file in one step: a reader sees the old content or the new, never a part."""
    if Path(path).exists() and not Path(path).is_file():  # A pipe or a device must not be replaced.
        Path(path).write_bytes(content)
        return
    target = Path(os.path.realpath(path))
    partial = _beside(target)
    try:
        with open(partial, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def label_to_json(label: Any) -> Any:
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    if label is None or isinstance(label, str | numbers.Real):
        return label
    raise TypeError(f"the label {label!r} cannot be stored: use numbers, strings or tuples of them")


def label_from_json(value: Any) -> Hashable:
    if isinstance(value, dict):
        raise ValueError(f"{value!r} is not a label")
    return tuple(label_from_json(part) for part in value) if isinstance(value, list) else value
