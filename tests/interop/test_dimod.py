import sys
import unittest

import dimod
import numpy as np
import pytest
from dwave.samplers import SimulatedAnnealingSampler
from truth import assignments, optimum, random_problem

import dem_jax


@dimod.testing.load_sampler_bqm_tests(dem_jax.DEMSampler)
class TestDimodsOwn(unittest.TestCase):
    def test_api(self):
        dimod.testing.assert_sampler_api(dem_jax.DEMSampler())


def test_it_stands_in_for_simulated_annealing():
    bqm, sampler = dimod.generators.gnp_random_bqm(10, 0.7, "BINARY", random_state=1), dem_jax.DEMSampler()
    with pytest.warns(dimod.exceptions.SamplerUnknownArgWarning, match="num_sweeps"):
        found = sampler.sample(bqm, num_reads=5, seed=1, num_sweeps=100)
    dimod.testing.assert_sampleset_energies(found, bqm)
    np.testing.assert_allclose(found.record.energy, np.sort(dimod.ExactSolver().sample(bqm).record.energy)[:5])
    assert len(sampler.sample_qubo({("a", "a"): -1}, num_reads=7)) == 7
    assert sampler.sample_ising({"a": 1}, {("a", (0, 1)): 2}, time_limit=1).first.sample == {"a": -1, (0, 1): 1}
    warm = sampler.sample(bqm, solver="sa", steps=0, initial_states=found.change_vartype("SPIN", inplace=False))
    assert len(warm) == 5 and warm.first.energy == pytest.approx(found.first.energy)


@pytest.mark.parametrize("seed", range(20))
def test_models_convert_both_ways_and_any_sampler_is_a_solver(seed):
    problem = random_problem(seed, n=1 + seed % 5)
    bqm = dem_jax.to_bqm(problem)
    for x in assignments(problem.n, problem.kind):
        energy = bqm.energy(dict(zip(problem.labels, x, strict=True)))
        assert energy == pytest.approx(problem.sign * problem.evaluate(x))
        assert dem_jax.from_bqm(bqm).evaluate(x) == pytest.approx(energy)
    result = dem_jax.solve(problem, dem_jax.from_sampler(dimod.ExactSolver()))
    assert (result.objective, result.solver) == (pytest.approx(optimum(problem)), "ExactSolver")


def test_a_samplers_answers_can_be_seeded_polished_and_fused():
    problem = dem_jax.families.toroidal_maxcut((10, 10)).problem
    solver = dem_jax.from_sampler(SimulatedAnnealingSampler(), num_sweeps=2, num_reads=10)
    raw = dem_jax.solve(problem, solver, seed=4)
    assert dem_jax.solve(problem, solver, seed=4).x.tolist() == raw.x.tolist()
    assert dem_jax.solve(problem, solver, seed=4, polish=True, fuse=True).objective > raw.objective


@pytest.mark.thorough
def test_independent_reads_spread_over_equal_optima():
    reads = dem_jax.DEMSampler().sample(dimod.generators.combinations(6, 1), num_reads=100, independent=True, seed=0)
    counts = reads.aggregate().record.num_occurrences
    assert len(reads) == 100 and (reads.record.energy == 0).all() and len(counts) == 6 and counts.min() >= 5
    cqm = dimod.CQM()
    cqm.add_discrete(range(6))
    reads = dem_jax.DEMSampler().sample_cqm(cqm, num_reads=60, independent=True, seed=0)
    assert len(reads) == 60 and reads.record.is_feasible.all() and len(reads.aggregate()) == 6


@pytest.mark.thorough
@pytest.mark.parametrize("shape", ["two equal choices", "all equal", "beside a heavier term"])
def test_independent_reads_spread_over_what_looks_like_slack(shape):
    cqm, x = dimod.CQM(), list(dimod.Binaries(range(40)))
    cqm.set_objective(sum(0 * y for y in x) + (0 if shape == "all equal" else sum(x[2:])))
    cqm.add_constraint({"two equal choices": x[0] + x[1], "all equal": sum(x)}.get(shape, x[0] + x[1] + 2 * x[2]) == 1)
    reads = dem_jax.DEMSampler().sample_cqm(cqm, num_reads=120, independent=True, seed=0)
    counts = reads.record.sample.sum(axis=0)
    assert len(reads) == 120 and reads.record.is_feasible.all() and (reads.record.energy == 0).all()
    assert counts.max() < 15 if shape == "all equal" else counts[:2].min() > 40


def test_an_independent_read_that_failed_is_not_replaced_by_another():
    cqm, weights = dimod.CQM(), np.random.default_rng(0).integers(10**6, size=30)
    cqm.add_variables("BINARY", range(30))
    cqm.add_constraint(list(enumerate(weights)), "==", weights[:15].sum())
    assert len(dem_jax.DEMSampler().sample_cqm(cqm, num_reads=64, independent=True, steps=1, seed=0).aggregate()) > 60


def test_a_fixed_integer_is_substituted_and_comes_back_in_the_samples():
    cqm, n, s, x = dimod.CQM(), dimod.Integer("n", lower_bound=3, upper_bound=3), dimod.Spin("s"), dimod.Binary("x")
    cqm.set_objective(n * x - 5 * x + n + s)
    cqm.add_constraint(n + x <= 4, label="room")
    cqm.add_constraint(n >= 2, label="enough")
    best = dem_jax.DEMSampler().sample_cqm(cqm, initial_states={"n": 3, "s": 1, "x": 0}).first
    assert (best.sample, best.energy, best.is_satisfied.tolist()) == ({"n": 3, "s": -1, "x": 1}, 0, [True, True])


def test_it_takes_what_dwave_samplers_takes():
    bqm, calls = dimod.BQM({"a": 1, "b": -2}, {"ab": 3}, 0, "SPIN"), iter(range(10**9))
    for sampler in (SimulatedAnnealingSampler(), dem_jax.DEMSampler()):
        reads = sampler.sample(bqm, initial_states={"a": 1, "b": 0}, seed=0)
        assert set(reads.info["timing"]) == {"preprocessing_ns", "sampling_ns", "postprocessing_ns"}
    assert sampler.sample(bqm, initial_states={"a": 1, "b": 0}, target=99).first.sample == {"a": 1, "b": -1}
    glass = dimod.generators.ran_r(1, 30, seed=0)
    stopped = sampler.sample(glass, time_limit=600, interrupt_function=lambda: next(calls) > 5)
    assert stopped.info["stop_reason"] == "interrupted" and stopped.info["timing"]["sampling_ns"] > 0


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "dimod", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[dimod\]"'):
        dem_jax.to_bqm(random_problem(0))
