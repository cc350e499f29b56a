import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dem_jax.system import cache


def test_the_folder_can_be_moved_or_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.folder() == tmp_path / "dem_jax" / "programs"
    monkeypatch.setenv("DEM_JAX_CACHE_DIR", str(tmp_path / "other"))
    assert cache.folder() == tmp_path / "other" / "programs"
    monkeypatch.setenv("DEM_JAX_CACHE_DIR", "off")
    cache.store("key", b"content")
    assert cache.load("key") is None and not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_costs_nothing_but_the_entry(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DEM_JAX_CACHE_DIR", str(tmp_path / "file" / "cache"))
    cache.store("key", b"content")
    assert cache.load("key") is None


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: b"", lambda data: data[:-1] + b"?"])
def test_a_damaged_entry_is_not_used_and_can_be_replaced(own_cache, damage):
    cache.store("key", b"content")
    (entry,) = own_cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.load("key") is None
    cache.store("key", b"content")
    assert cache.load("key") == b"content"


def test_what_others_can_write_is_not_trusted(own_cache):
    cache.store("key", b"content")
    for path in (*own_cache.iterdir(), own_cache):
        mode = path.stat().st_mode
        path.chmod(mode | 0o020)
        assert cache.load("key") is None
        path.chmod(mode)
    assert cache.load("key") == b"content"


@pytest.mark.parametrize("part", ["entry", "folder"])
def test_only_what_the_user_or_root_owns_is_trusted(own_cache, monkeypatch, part):
    """Only root can give a file away, so the owners are changed in what `stat` reports."""
    user, stranger, root = 1000, 1001, 0
    cache.store("key", b"content")
    inode = (own_cache if part == "folder" else next(own_cache.iterdir())).stat().st_ino

    def with_owners(real_stat):
        def stat(*arguments, **keywords):
            status = real_stat(*arguments, **keywords)
            return os.stat_result((*status[:4], owner if status.st_ino == inode else user, *status[5:]))

        return stat

    monkeypatch.setattr(os, "getuid", lambda: user)
    monkeypatch.setattr(os, "fstat", with_owners(os.fstat))
    monkeypatch.setattr(Path, "stat", with_owners(Path.stat))
    for owner in (user, root, stranger):
        assert cache.load("key") == (None if owner == stranger else b"content")
    if part == "folder":
        with pytest.raises(OSError, match="another user owns it"):
            cache.writable_folder()


def test_an_entry_is_for_one_cpu(own_cache, monkeypatch):
    cache.store("key", b"content")
    assert cache._cpu() in cache._machine()
    monkeypatch.setattr(cache, "_machine", lambda: "another")
    assert cache.load("key") is None


def test_past_the_cap_the_entries_used_longest_ago_go(own_cache, monkeypatch):
    monkeypatch.setenv("DEM_JAX_CACHE_MB", "0.25")
    for age, key in enumerate("ab"):
        cache.store(key, bytes(100_000))
        os.utime(own_cache / cache._name(key), (age, age))
    cache.load("a")
    cache.store("c", bytes(100_000))
    assert [cache.load(key) is not None for key in "abc"] == [True, False, True]


def test_readers_beside_writers_see_a_whole_entry(own_cache):
    def write_and_read(k):
        cache.store("key", bytes([k]) * 200_000)
        return len(set(cache.load("key")))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(40))) == {1}
    assert len(list(own_cache.iterdir())) == 1
