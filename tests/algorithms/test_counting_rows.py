"""Factor methods with a balance, a choice of k or one-hot groups, and the swaps that finish their answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from marks import thorough
from truth import quick_jit, symmetric

import dem_jax
from dem_jax import algorithms, maths
from dem_jax.heuristics.swaps import Groups, Swaps
from dem_jax.maths.counting import counts_of

KEY, N = jax.random.key(0), 12
GROUP = np.array([0, 1, 0, 2, 1, 0, 3, 0, 1, 4, 0, 1])
FEWEST, MOST = np.array([2, 1, 1, 0, 0]), np.array([2, 3, 1, 0, 1])
"""Two of five, one to three of four, a spin that is fixed each way, and a free one."""
MEMBERS = np.eye(5)[GROUP].T
LIMITS = [2 * counts - MEMBERS.sum(axis=1) for counts in (FEWEST, MOST)]
ROWS = maths.as_constraints(MEMBERS, *LIMITS)


def keeps_the_rows(spins):
    counts = MEMBERS @ (np.asarray(spins)[:N] > 0)
    return ((FEWEST[:, None] <= counts) & (counts <= MOST[:, None])).all(axis=0)


EVERY = np.array(list(itertools.product([-1, 1], repeat=N))).T
FEASIBLE = EVERY[:, keeps_the_rows(EVERY)]


@pytest.mark.parametrize("size", [N, 16])
def test_rounding_gives_the_feasible_spins_that_agree_most_with_the_scores(size):
    couplings = maths.as_couplings(np.pad(symmetric(N), (0, size - N)))
    counts = counts_of(couplings, jax.tree.map(jnp.asarray, maths.as_constraints(MEMBERS, *LIMITS, size=size)))
    scores = np.random.default_rng(0).normal(size=(size, 200)).astype(np.float32)
    assert np.asarray(counts.rounded(scores))[:N].tolist() == FEASIBLE[:, (scores[:N].T @ FEASIBLE).argmax(1)].tolist()


def test_the_penalty_is_zero_just_on_feasible_spins_and_its_fields_are_half_its_gradient():
    counts = counts_of(maths.as_couplings(symmetric(N)), jax.tree.map(jnp.asarray, ROWS))
    penalties = quick_jit(jax.vmap(counts.penalty))(EVERY.T[:, :, None] * np.float32([1, 0, 0]))
    assert ((np.asarray(penalties) < 1e-6) == keeps_the_rows(EVERY)).all()
    factor = maths.random_factor(KEY, N, 3)
    np.testing.assert_allclose(quick_jit(jax.grad(counts.penalty))(factor), 2 * counts.fields(factor), atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["dem_path", "dem_rc", "dem_annealed", "gw_sdp"])
def test_a_factor_method_is_steered_by_the_rows_and_keeps_them(name):
    """Unsteered, the factor of this ferromagnet collapses to one point, whose sorted roundings are noise."""
    ring = -np.roll(np.eye(60), 1, axis=1) - np.roll(np.eye(60), 2, axis=1)
    method = getattr(algorithms, name)(constraints=maths.as_constraints(np.ones(60), -20, -20), rounds=64, rank=4)
    out = algorithms.run(method, KEY, ring, 1500)
    assert out.energy == -120 + 2 * 6 and out.state.factor.sum(axis=0)[0] < -10
    assert (method.sample(KEY, ring, out.state).sum(axis=0) == -20).all()


def test_other_rows_are_refused_by_name():
    for rows in (maths.as_constraints([[1, 2, 3]], 0, 0), maths.as_constraints([[1, 1, 0], [0, 1, 1]], 0, 0)):
        with pytest.raises(ValueError, match="dem_path takes only rows that count"):
            algorithms.dem_path(constraints=rows)


def test_swaps_keep_the_rows_and_mostly_reach_the_optimum():
    rng, hits = np.random.default_rng(0), 0
    for seed in range(100):
        Q, start = symmetric(N, seed, density=0.5), FEASIBLE[:, rng.integers(FEASIBLE.shape[1])]
        found = Swaps(sp.csr_array(Q), Groups(GROUP, FEWEST, MOST)).improved(start)
        assert keeps_the_rows(found[:, None]).all() and found @ Q @ found <= start @ Q @ start
        hits += found @ Q @ found == pytest.approx(np.sum(FEASIBLE * (Q @ FEASIBLE), axis=0).min())
    assert hits >= 55


@pytest.mark.parametrize("kind", ["qubo", thorough("ising")])
def test_solve_hands_counting_rows_to_a_factor_method(kind):
    for seed in range(5):
        Q, fields = symmetric(N, seed), np.random.default_rng(seed).normal(size=N) * (seed > 0)
        problem = dem_jax.from_ising(fields, Q).subject_to(MEMBERS, *LIMITS)
        result = dem_jax.solve(problem.to_qubo() if kind == "qubo" else problem, "dem_path", steps=100, layout="sparse")
        assert result.feasible and result.diagnostics["penalty"] == 0
        assert result.objective == pytest.approx(min(problem.evaluate(spins) for spins in FEASIBLE.T))


@pytest.mark.thorough
def test_a_row_too_long_for_a_dense_matrix_is_kept():
    n = 100_000
    problem = dem_jax.from_ising(None, -sp.eye_array(n, k=1)).subject_to(np.ones(n), 0, 0)
    result = dem_jax.solve(problem, "dem_path", steps=30, rounds=1, replicas=1, polish=False)
    assert result.feasible and result.objective < -0.8 * n
