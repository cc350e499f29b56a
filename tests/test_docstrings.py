"""Every public function says what it takes and returns, and has an example that runs."""

import doctest
import inspect
import re

import pytest
from truth import ROOT

import dem_jax

MODULES = [dem_jax, *(getattr(dem_jax, name) for name in dem_jax._MODULES)]
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
RECORDS = ("Problem", "Result", "Run", "Couplings")
"""Classes that users are handed, and do not call."""


@pytest.mark.parametrize("name", [name for name in PUBLIC if name.rpartition(".")[2] not in RECORDS])
def test_the_docstring_is_complete_and_its_example_runs(name, tmp_path, monkeypatch):
    text = inspect.getdoc(PUBLIC[name])
    assert "\nReturns:\n" in text and "\nExample:\n" in text
    for parameter in inspect.signature(PUBLIC[name]).parameters:
        assert f"\n    {parameter}: " in text or f"\n    **{parameter}: " in text
    monkeypatch.chdir(tmp_path)
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert outcome.attempted and not outcome.failed


PLUMBING = ("Algorithm", "run", "Couplings", "as_couplings", "stack_couplings", "as_constraints")
METHODS = [name for name in PUBLIC if name.split(".")[1] in ("algorithms", "maths") and not name.endswith(PLUMBING)]


@pytest.mark.parametrize("name", METHODS)
def test_a_method_says_where_the_paper_has_it_and_the_map_names_it(name):
    place = r"In the paper, [^\n]*(Equation|Algorithm|Section)s? \d|It is not in the paper"
    assert re.search(place, inspect.getdoc(PUBLIC[name]))
    page = (ROOT / "docs" / "paper.md").read_text()
    assert f"`{name.rpartition('.')[2]}`" in page.partition("## From the paper to the code")[2].partition("\n## ")[0]
