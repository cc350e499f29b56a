"""A program written against a release keeps working: each stored interface must still be part of today's."""

import json

import interface
import pytest
from truth import ROOT

pytestmark = pytest.mark.xdist_group("interface")

RELEASES = sorted((ROOT / "tests" / "stored").glob("interface-*.json"))

WIDENED_DEFAULTS = {("dem_jax.maths.as_couplings", "dtype=<class 'numpy.float32'>"): "dtype=None"}
"""Defaults that are now spelled differently, and still do what they did."""
LEFT_OUT_WHILE_UNSET = ("device",)
"""Keys that are no part of a saved run's config unless they have a value."""


@pytest.fixture(scope="module")
def today():
    return interface.describe()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    parts = json.loads(request.param.read_text())
    assert all(parts.values())  # Or a test would loop over nothing.
    return parts


def test_every_released_call_still_binds(released, today):
    for name, old in released["signatures"].items():
        old, new = [WIDENED_DEFAULTS.get((name, each), each) for each in old], today["signatures"][name]
        by_position = [each for each in old if not each.startswith("*")]
        assert new[: len(by_position)] == by_position, name
        assert all(each in new or each.removeprefix("*") in new for each in old), name  # A keyword may gain a place.
        assert all("=" in each or each.startswith("**") for each in set(new) - set(old)), name


@pytest.mark.parametrize("part", ["members", "flags", "options"])
def test_every_released_name_is_still_there(released, today, part):
    for owner, names in released[part].items():
        assert set(names) <= set(today[part][owner]), owner


def test_config_keys_stay_and_saved_runs_keep_their_names(released, today):
    for name, old in released["configs"].items():
        if "=" in name or name == "solve":  # These are hashed whole, so even a new key would orphan a sweep's cells.
            now = today["configs"][name]
            assert (now if "=" in name else [key for key in now if key not in LEFT_OUT_WHILE_UNSET]) == old, name
        else:
            assert set(old) <= set(today["configs"][name]), name
