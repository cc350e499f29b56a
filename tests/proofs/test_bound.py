import math

import numpy as np
import pytest
import scipy.sparse as sp
from truth import assignments, optimum, random_problem, symmetric, unit_rows

import dem_jax
from dem_jax import families
from dem_jax.proofs import certificate
from dem_jax.search.subsolvers import prover

GRAPH = families.random_maxcut(3000, 12_000).problem


def test_a_tiny_problem_gets_its_optimum_as_the_bound():
    for seed in range(400):
        problem = random_problem(seed, n=(2, 4, 7)[seed % 3])
        result = dem_jax.solve(problem, bound=True)
        assert result.bound == result.objective == pytest.approx(optimum(problem), abs=1e-12)
        assert result.optimal and not result.notes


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
    problem = dem_jax.from_maxcut({(i, (i + 1) % n): 1 for i in range(n)})
    (matrix, constant), factor = problem.spin_form(), dem_jax.solve(problem, "gw_sdp").factor
    assert value <= -constant - certificate.certify(matrix, certificate.Band(matrix), factor, math.inf) < value * 1.001


def test_a_search_that_ends_at_its_target_still_gets_its_bound():
    result = dem_jax.solve(families.random_maxcut(3000, 4000).problem, "sa", target=0, bound=True, time_limit=100)
    assert (result.stop_reason, result.notes) == ("target", ()) and result.bound < 3900


def test_without_the_certificate_a_sparse_graph_still_gets_more_than_the_trivial_bound(monkeypatch):
    monkeypatch.setattr(certificate, "MAX_BAND_BYTES", 10)
    result = dem_jax.solve(GRAPH, "sa", steps=20, bound=True)
    assert result.objective < result.bound < 0.9 * 12_000 and "loose" in result.notes[0]


def test_the_bound_is_as_tight_as_the_sdps_and_is_a_value_that_a_cut_can_have():
    doubled = dem_jax.from_maxcut(2 * GRAPH.quadratic)
    (matrix, constant), result = doubled.spin_form(), dem_jax.solve(doubled, "gw_sdp", bound=True)
    relaxed = -constant - np.sum(result.factor * (matrix @ result.factor))
    assert result.bound < 1.0002 * relaxed and result.bound % 2 == 0
    assert result.stage == "gw_sdp" and not result.optimal and result.gap == result.bound - result.objective


def test_the_bound_is_as_tight_as_the_trivial_one_in_the_users_terms():
    conflicts = dem_jax.from_qubo(np.triu(np.full((40, 40), 1000.0), 1) - np.eye(40))
    assert dem_jax.solve(conflicts, time_limit=0, bound=True).bound == -40
    three = dem_jax.solve(dem_jax.from_qubo(np.triu(np.full((3, 3), 1000.0), 1) - np.eye(3)), bound=True)
    assert (three.objective, three.bound, three.stage) == (-1, -1, "exact")


def test_time_that_the_bound_cannot_use_goes_to_the_search(monkeypatch):
    monkeypatch.setattr(prover.Prover, "_all_steps", lambda self: iter(()))
    dem_jax.solve(problem := dem_jax.from_ising(None, symmetric(30)), "sa", steps=10)
    result = dem_jax.solve(problem, "sa", time_limit=0.5, bound=True)
    assert result.seconds > 0.4 and result.stop_reason == "time_limit" and result.options["fill_time"]
