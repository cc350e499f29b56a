"""A hash of the source code that this process runs.

Modules are imported on first use. So once a file has been edited, the process may run its old text or its new one, and
no hash is sure to describe it. The files' times are noted when the package is imported, which is quick, and the hash is
given out only for as long as they stay the same.
"""

import os
import time
from functools import cache

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def _files() -> list[str]:
    """The package's modules, as source or as bare bytecode, or else the zip file that holds them."""
    if archive := getattr(__spec__.loader, "archive", None):
        return [os.path.abspath(archive)]
    paths = []
    for folder, subfolders, names in os.walk(_PACKAGE):
        subfolders[:] = [name for name in subfolders if name.isidentifier() and name != "__pycache__"]
        for name in names:
            stem, suffix = os.path.splitext(name)
            if stem.isidentifier() and suffix in (".py", ".pyc"):  # An editor's backups have other names.
                paths.append(os.path.join(folder, name))
    return sorted(paths)


def _stamps() -> dict[str, tuple[int, ...]]:
    """Any write changes a file's `st_ctime`, even one that restores its text and its `st_mtime`."""
    try:
        statuses = {path: os.stat(path) for path in _files()}
    except OSError:
        return {}
    return {path: (each.st_size, each.st_mtime_ns, each.st_ctime_ns) for path, each in statuses.items()}


IMPORTED_AT = time.time()
_STAMPS_AT_IMPORT = _stamps()


def is_in_the_package(path: str) -> bool:
    return os.path.abspath(path).startswith(_PACKAGE + os.sep)


def digest() -> str | None:
    """The hash, or None if the files cannot be read or have changed since the package was imported."""
    try:
        found = _hash_of_files()
    except OSError:
        return None
    return found if _STAMPS_AT_IMPORT and _stamps() == _STAMPS_AT_IMPORT else None


@cache
def _hash_of_files() -> str:
    import hashlib  # Slow to import, and `import dem_jax` has no need of it.

    whole = hashlib.sha256()
    for path in _STAMPS_AT_IMPORT:
        with open(path, "rb") as file:
            whole.update(os.fsencode(os.path.relpath(path, _PACKAGE)) + hashlib.sha256(file.read()).digest())
    return whole.hexdigest()
