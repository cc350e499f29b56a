"""Which cases of a test `make test` runs. A case is thorough if any one of its parameters is."""

import pytest


def thorough(*values, id=None):
    return pytest.param(*values, id=id, marks=pytest.mark.thorough)


def quick_only(values, *quick):
    """The values as parameters, all thorough but those that are named."""
    assert all(each in values for each in quick), quick
    return [value if value in quick else thorough(value) for value in values]


def of_solver(name, *values, is_quick):
    """The cases of one solver run in one process, where they share its programs."""
    marks = [pytest.mark.xdist_group(name)]
    return pytest.param(name, *values, marks=marks if is_quick else [*marks, pytest.mark.thorough])
