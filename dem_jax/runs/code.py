"""Which code made a run, and whether it is still the same.

The code is the package, and each imported module that is the user's own: any that is not installed, or that belongs to
a package which is named. A notebook has no file, so there the functions that it defines stand for it.

    {"dem_jax": "5be1…", "mine": "0c3f…", "__main__:train": "77a2…"}

A module runs the text that it had at its import. So a hash is taken once for each import, and a module whose file was
edited while this process ran gets a random one, which no other process will match.
"""

import functools
import hashlib
import importlib.util
import inspect
import os
import sys
import sysconfig
import time
import uuid
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from types import ModuleType

from dem_jax.system import source

PACKAGE = "dem_jax"
MAIN = "__main__"
DIGITS = 16

_CHANGED_PACKAGE = uuid.uuid4().hex
_hashes: dict[str, tuple[object, str]] = {}
"""By a module's name: its spec, which each import or reload makes anew, and its hash."""


def in_use(packages: Collection[str] = ()) -> dict[str, str]:
    """The hashes of the code that has been imported. These `packages` count even if they are installed."""
    found = {PACKAGE: (source.digest() or _CHANGED_PACKAGE)[:DIGITS]}
    for name, module in list(sys.modules.items()):
        path = _file_of(module)
        is_alias = name == "__mp_main__"  # What multiprocessing calls the script.
        if path is None or is_alias or source.is_in_the_package(path):
            continue
        if name.partition(".")[0] in packages or not _is_installed(path):
            found[name] = _hash_at_import(name, module, path)
    return found | dict(_functions_of_a_notebook())


def is_unchanged(saved: Mapping[str, str], packages: Collection[str] = ()) -> bool:
    """Whether this process would run the same code. The run may have imported modules that it has not."""
    now = in_use(packages)
    return bool(saved) and all((now.get(name) or _hash_on_import(name)) == known for name, known in saved.items())


def differ(first: Mapping[str, str], second: Mapping[str, str]) -> bool:
    """Whether two runs had different texts of some module. One with no record differs from any that has one."""
    shared = first.keys() & second.keys()
    return bool(first) != bool(second) or any(first[name] != second[name] for name in shared)


def _file_of(module: object) -> str | None:
    """Some libraries make up modules, with the bare name of a file that does not exist."""
    path = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return path if isinstance(path, str) and (os.path.isabs(path) or os.path.isfile(path)) else None


@functools.cache
def _is_installed(path: str) -> bool:
    is_of_python = any(Path(path).is_relative_to(sysconfig.get_path(part)) for part in ("stdlib", "scripts"))
    return is_of_python or not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)


def _hash_at_import(name: str, module: ModuleType, path: str) -> str:
    spec = vars(module).get("__spec__")
    if name not in _hashes or _hashes[name][0] is not spec:
        is_certain = os.path.isfile(path) and not source.IMPORTED_AT < os.path.getmtime(path) <= time.time()
        _hashes[name] = spec, _hash(Path(path).read_bytes()) if is_certain else uuid.uuid4().hex[:DIGITS]
    return _hashes[name][1]


def _hash_on_import(name: str) -> str | None:
    """Of the text that an import would now find, if it would find one."""
    try:
        spec = importlib.util.find_spec(name)
        return _hash(Path(spec.origin).read_bytes()) if spec and spec.origin else None
    except Exception:  # Finding a module runs its parents, and the run itself will report what they raise.
        return None


def _functions_of_a_notebook() -> Iterator[tuple[str, str]]:
    main = sys.modules[MAIN]
    if _file_of(main) is not None:
        return
    for name, value in list(vars(main).items()):
        members = {f"{name}.{key}": it for key, it in vars(value).items()} if inspect.isclass(value) else {name: value}
        for label, member in members.items():
            if callable(member) and getattr(member, "__module__", None) == MAIN:
                try:
                    yield f"{MAIN}:{label}", _hash(inspect.getsource(member).encode())
                except (OSError, TypeError):  # A plain prompt keeps no source.
                    continue


def _hash(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:DIGITS]
