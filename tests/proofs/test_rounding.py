"""The bounds' allowances for rounding, on inputs where rounding errs the wrong way. Fractions are the judge."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from truth import symmetric

from dem_jax.proofs import certificate
from dem_jax.proofs.covering import Covering


def exact_sum(values):
    return sum(map(Fraction, values))


def least_accepted(band, diagonal, index):
    """`diagonal` with one entry lowered by bisection, as far as the factorisation still succeeds."""
    diagonal, low, high = diagonal.copy(), 0.0, 2 * diagonal[index]
    while low < (middle := (low + high) / 2) < high:
        diagonal[index] = middle
        low, high = (low, middle) if band.is_positive_definite(diagonal) else (middle, high)
    diagonal[index] = high
    return diagonal


def shortfall_and_allowance(weights):
    """With Q = -weights, equal spins are optimal and the row sums make Q + diag singular. Rounding admits less."""
    band = certificate.Band(matrix := sp.csr_array(-weights))
    diagonal = least_accepted(band, weights.sum(axis=1), 0)
    return -exact_sum(matrix.data) - exact_sum(diagonal), band.rounding_error(diagonal)


def test_the_allowance_covers_a_band_that_only_rounding_makes_positive_definite():
    found = [shortfall_and_allowance(np.abs(symmetric(12, seed))) for seed in range(20)]
    assert all(shortfall <= allowance for shortfall, allowance in found)
    assert any(shortfall > 0 for shortfall, _ in found)


def test_the_allowance_covers_the_long_sum_of_a_hub():
    """In a star with equal weights, the additions of the hub's sum round alike, so their errors add up."""
    leaves, found = np.arange(1, 10_000), []
    for weight in np.random.default_rng(0).uniform(1, 2, 10):
        spokes = sp.csr_array((np.full(len(leaves), weight), (0 * leaves, leaves)), (len(leaves) + 1,) * 2)
        found.append(shortfall_and_allowance(spokes + spokes.T))
    assert all(shortfall <= allowance for shortfall, allowance in found)
    assert any(shortfall > 0 for shortfall, _ in found)


def certified(weights):
    """From the SDP's own optimum for Q = -weights, which leaves no room for rounding."""
    matrix = sp.csr_array(-weights)
    return certificate.certify(matrix, certificate.Band(matrix), np.ones((len(weights), 1)), math.inf)


@pytest.mark.parametrize("seed", range(10))
def test_an_optimal_factor_gives_a_valid_and_tight_bound_even_with_an_isolated_spin(seed):
    weights = np.pad(np.abs(symmetric(12, seed)), (0, 1))
    optimum = -exact_sum(weights.ravel())
    assert optimum * (1 + Fraction(1, 10**5)) < certified(weights) <= optimum


def test_the_allowance_is_taken_off_the_bound(monkeypatch):
    usual = certified(weights := np.abs(symmetric(12)))
    monkeypatch.setattr(certificate.Band, "rounding_error", lambda self, diagonal: 1.0)
    assert certified(weights) == pytest.approx(usual - 1)


def least_cost(costs, cycles, prices):
    return Covering(costs, sp.csr_array(cycles), np.zeros(len(costs)), prices).least_cost()


@pytest.mark.parametrize("free_edges", [1, 3])
def test_the_prices_of_disjoint_cycles_prove_no_more_than_their_cheapest_edges(free_edges):
    for seed in range(20):
        costs = np.random.default_rng(seed).uniform(1, 2, (50, free_edges))
        cheapest, cycles = costs.min(axis=1), np.kron(np.eye(50), np.ones(free_edges))
        assert exact_sum(cheapest) - 1e-12 < least_cost(costs.ravel(), cycles, cheapest) <= exact_sum(cheapest)


@pytest.mark.parametrize("precision", [np.float64, np.longdouble])
def test_prices_that_vanish_in_an_edges_sum_prove_nothing(precision):
    """All cycles share one edge of cost 1, so the optimum is 1. The first price uses that up, and the rest are tiny."""
    count = 2**16
    cycles = sp.hstack([np.ones((count, 1)), sp.eye_array(count)])
    prices = np.append(1.0, np.full(count - 1, float(np.finfo(precision).eps) / 4))
    assert 1 - 1e-9 < least_cost(np.ones(count + 1), cycles, prices) <= 1
