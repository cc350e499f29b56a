import math

import numpy as np
import pytest
import scipy.sparse as sp
from truth import assignments, optimum, random_problem, symmetric, unit_rows

import dem_jax
from dem_jax import families
from dem_jax.proofs import certificate


def test_the_bound_never_crosses_the_optimum():
    for seed in range(400):
        problem = random_problem(seed, n=(2, 4, 7)[seed % 3])
        result = dem_jax.solve(problem, bound=True)
        assert problem.sign * result.bound <= problem.sign * optimum(problem) + 1e-15
        assert problem.sign * result.bound <= problem.sign * result.objective
        assert not result.notes


@pytest.mark.parametrize("seed", range(20))
def test_any_factor_gives_a_valid_bound_even_if_lanczos_is_wrong(seed, monkeypatch):
    monkeypatch.setattr(certificate, "lanczos_values", lambda *arguments: (0.0, 0.0))
    Q, spins = symmetric(9, seed, density=0.6), assignments(9)
    matrix = sp.csr_array(Q)
    bound = certificate.certify(matrix, certificate.Band(matrix), unit_rows(9, 2, seed), math.inf)
    assert bound <= np.sum(spins @ Q * spins, axis=1).min()


def test_the_bordered_band_agrees_with_dense_eigenvalues():
    Q = symmetric(300, density=0.01)
    Q[:2, 2:] = np.random.default_rng(0).normal(size=(2, 298))
    Q = np.triu(Q, 1) + np.triu(Q, 1).T
    band, least = certificate.Band(sp.csr_array(Q)), np.linalg.eigvalsh(Q)[0]
    assert sorted(band.hubs) == [0, 1]
    assert band.is_positive_definite(np.full(300, -least + 1e-6))
    assert not band.is_positive_definite(np.full(300, -least - 1e-6))


@pytest.mark.parametrize(
    ("n", "value"), [(4, 4), (5, (25 + 5 * math.sqrt(5)) / 8), (301, 301 * (1 + math.cos(math.pi / 301)) / 2)]
)
def test_cycles_have_their_known_relaxation(n, value):
    result = dem_jax.solve(dem_jax.from_maxcut({(i, (i + 1) % n): 1 for i in range(n)}), bound=True)
    assert result.objective == n - n % 2
    assert value <= result.bound < value * 1.001
    assert result.gap == result.bound - result.objective


def test_a_search_that_ends_at_its_target_still_gets_its_bound():
    result = dem_jax.solve(families.random_maxcut(3000, 4000).problem, "sa", target=0, bound=True, time_limit=100)
    assert (result.stop_reason, result.notes) == ("target", ()) and result.bound < 3900


def test_a_costly_certificate_gives_way_to_a_loose_one_and_says_so(monkeypatch):
    monkeypatch.setattr(certificate, "MAX_BAND_BYTES", 10)
    result = dem_jax.solve(families.random_maxcut(12, 30).problem, bound=True)
    assert result.bound == pytest.approx(30) and "loose" in result.notes[0]
