import gc
import os
import threading

import pytest

gc.set_threshold(100_000, 20, 100)  # Tracing allocates a lot, and each collection walks all of JAX's modules.

# Tracing is quicker without source locations. XLA's flags stay as they are, so that the tests run what users run.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory, worker_id):
    """The tests and the programs that they start share their compilations, and keep them out of the user's cache."""
    folder = tmp_path_factory.getbasetemp()
    os.environ.pop("DEM_JAX_CACHE_DIR", None)
    os.environ["XDG_CACHE_HOME"] = str(folder if worker_id == "master" else folder.parent)


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """Nothing is compiled, in memory or on disk. Gives the folder that programs will be stored in."""
    from dem_jax.runtime import compiler

    compiler.wait()  # An earlier test may have left a compilation running.
    monkeypatch.setenv("DEM_JAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiler, "_held", type(compiler._held)())
    return tmp_path / "cache" / "programs"


@pytest.fixture
def slow_compiler(own_cache, monkeypatch):
    """No compilation ends before the test does."""
    from dem_jax.runtime import compiler

    over = threading.Event()

    def never(*arguments):
        over.wait(60)
        raise TimeoutError

    monkeypatch.setattr(compiler, "compile_now", never)
    yield
    over.set()
    compiler.wait()
