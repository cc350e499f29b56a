"""A program written against a release keeps working: each stored interface must still be part of today's."""

import json

import interface
import pytest
from truth import ROOT

pytestmark = pytest.mark.xdist_group("interface")

RELEASES = sorted((ROOT / "tests" / "stored").glob("interface-*.json"))

WIDENED_DEFAULTS = {("dem_jax.maths.as_couplings", "dtype=<class 'numpy.float32'>"): "dtype=None"}
"""Defaults that are now spelled differently, and still do what they did."""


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
        old, new = ([each for each in side if not each.startswith("_")] for side in (old, new))
        by_position = [each for each in old if not each.startswith("*")]
        assert new[: len(by_position)] == by_position, name
        kept = {form for each in new for form in (each, "*" + each, each.partition("=")[0])}
        assert set(old) <= kept, name  # A keyword may gain a place or a default.
        assert all("=" in each or each.startswith("**") for each in set(new) - set(old)), name


@pytest.mark.parametrize("part", ["members", "flags", "options"])
def test_every_released_name_is_still_there(released, today, part):
    for owner, names in released[part].items():
        assert set(names) <= set(today[part][owner]), owner


def test_config_keys_stay_and_keep_their_defaults(released, today):
    for name, old in released["configs"].items():
        now = today["configs"][name]
        assert set(old) <= set(now), name
        assert "=" not in name or {key: now[key] for key in old} == old, name
