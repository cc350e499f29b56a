import numpy as np
import pytest
from marks import thorough
from truth import symmetric

import dem_jax
from dem_jax.runtime import compiler


@pytest.mark.parametrize(
    ("solver", "layout"), [("dem_rc", "dense"), thorough("dem_annealed", "sparse"), thorough("dem_exact", "dense")]
)
def test_each_lane_equals_its_single_run_and_each_rank_compiles_once(solver, layout, monkeypatch):
    problem = dem_jax.from_qubo(symmetric(23, density=0.4) + np.eye(23), offset=3, sense="max")
    options, compiled, real = {"steps": 10, "rounds": 32, "layout": layout}, [], compiler.compile_now
    compiler.wait()
    monkeypatch.setattr(compiler, "compile_now", lambda *arguments: compiled.append(1) or real(*arguments))
    sweep = dem_jax.rank_sweep(problem, solver, [2, 5], [0, 7], **options)
    dem_jax.rank_sweep(problem, solver, [5, 3], [1, 2], **options)
    assert len(compiled) == 3
    for i, rank in enumerate(sweep.ranks):
        for j, seed in enumerate(sweep.seeds):
            single = dem_jax.solve(problem, solver, seed, rank=rank, replicas=1, record=True, **options)
            assert sweep.expected[i, j] == pytest.approx(single.expected, rel=1e-3)
            assert sweep.best[i, j] == pytest.approx(single.objective)
            assert np.isclose(sweep.values[i, j], single.values).mean() > 0.9
