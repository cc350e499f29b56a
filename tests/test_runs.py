import numpy as np
import pandas as pd
import pytest

import dem_jax
from dem_jax import runs


def test_a_cell_is_computed_once_for_its_config_and_instance(tmp_path):
    calls = []

    def compute():
        calls.append(1)
        return {"values": np.array([1.5, np.inf]), "count": np.int64(len(calls))}

    first, second = dem_jax.from_qubo([[1]]), dem_jax.from_qubo([[2]])
    saved = runs.cell(tmp_path, {"seed": 4, "a": (1, 2)}, compute, first)
    assert runs.cell(tmp_path, {"a": [1, 2], "seed": 4}, compute, dem_jax.from_qubo({(0, 0): 1})) == saved
    assert (saved.numbers, saved.seed) == ({"values": [1.5, None], "count": 1}, 4)
    assert saved.versions["numpy"] == np.__version__
    assert runs.cell(tmp_path, {"seed": 4, "a": (1, 2)}, compute, second).numbers["count"] == 2
    assert len(runs.load(tmp_path)) == 2 and len(runs.load(next(tmp_path.iterdir()))) == 1


def test_a_failed_cell_is_kept_and_tried_again(tmp_path):
    assert "ZeroDivisionError" in runs.cell(tmp_path, {}, lambda: 1 / 0).error
    assert runs.load(tmp_path)[0].error
    assert runs.cell(tmp_path, {}, lambda: {"a": 1}) == runs.load(tmp_path)[0]
    assert runs.load(tmp_path)[0].numbers == {"a": 1}


@pytest.mark.parametrize(("content", "message"), [("{", "not a saved run"), ('{"format_version": 9}', "newer dem-jax")])
def test_a_file_that_cannot_be_read_is_named(tmp_path, content, message):
    (tmp_path / "a.run.json").write_text(content)
    with pytest.raises(ValueError, match=rf"a\.run\.json.*{message}"):
        runs.load(tmp_path)


def test_a_table_has_one_row_a_run_and_no_column_hides_another(tmp_path):
    numbers = {"bound": 7.5, "x": [0, 1], "options": {"steps": 3}}
    runs.cell(tmp_path, {"bound": True, "problem": {"shape": [2, 3]}}, lambda: numbers)
    runs.cell(tmp_path, {"bound": False, "note": "=1+1"}, lambda: 1 / 0)
    failed, good = rows = runs.table(tmp_path)
    assert list(failed) == list(good) and "x" not in good
    assert (good["config.bound"], good["bound"], good["options.steps"], good["note"]) == (True, 7.5, 3, None)
    assert (failed["note"], failed["bound"], failed["error"][:12]) == ("=1+1", None, "ZeroDivision")
    assert pd.DataFrame(rows).groupby("problem.shape")["bound"].mean().to_dict() == {(2, 3): 7.5}
