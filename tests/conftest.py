import os

import pytest


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """Programs that the tests start share their compilations, and keep them out of the user's cache."""
    folder = str(tmp_path_factory.mktemp("cache"))
    os.environ.update(XDG_CACHE_HOME=folder, JAX_COMPILATION_CACHE_DIR=folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
