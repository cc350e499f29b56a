"""What programs that were written for Leap's hybrid samplers do, with `DEMSampler` in their place."""

import dimod
import numpy as np
import pytest
from marks import thorough
from mixed import random_model

import dem_jax
from dem_jax import DEMSampler
from dem_jax.heuristics import enumeration


def assert_as_dimod_judges(samples, cqm):
    theirs = dimod.SampleSet.from_samples_cqm((samples.record.sample, samples.variables), cqm)
    assert samples.record.energy == pytest.approx(theirs.record.energy)
    assert samples.info["constraint_labels"] == theirs.info["constraint_labels"]
    for verdict in ("is_satisfied", "is_feasible"):
        assert (samples.record[verdict] == theirs.record[verdict]).all()


@pytest.mark.parametrize("first", range(1000, 1300, 50))
@pytest.mark.parametrize("enumerates", [True, thorough(False)])
def test_mixed_models_equal_dimods_exact_solver(enumerates, first, monkeypatch):
    if not enumerates:
        monkeypatch.setattr(enumeration, "ENUMERABLE", 1)
    feasible = 0
    for seed in range(first, first + 50):
        model = random_model(seed, for_dimod=True, size=(3, 6))
        exact = dimod.ExactCQMSolver().sample_cqm(cqm := model.cqm())
        exact = exact.filter(lambda row: row.is_feasible) if model.rows else exact
        samples, result = DEMSampler().sample_cqm(cqm, num_reads=3, seed=0), dem_jax.solve(model.problem(), bound=True)
        assert_as_dimod_judges(samples, cqm)
        assert samples.first.is_feasible == result.feasible == bool(len(exact)), seed
        if len(exact):
            assert [samples.first.energy, model.sign * result.objective] == pytest.approx([exact.first.energy] * 2), (
                seed
            )
            assert model.sign * result.bound <= exact.first.energy + 1e-9, seed
            feasible += 1
    assert feasible > 40


def test_what_programs_ask_of_the_sampler_itself():
    cqm = random_model(0, for_dimod=True).cqm()
    with DEMSampler(token="unused") as sampler:
        assert sampler.solver.name == "dem_jax" and "cqm" in sampler.solver.supported_problem_types
        seconds = sampler.min_time_limit(cqm)
        assert seconds >= sampler.properties["minimum_time_limit_s"] > 0 and "label" in sampler.parameters
        info = sampler.sample_cqm(cqm=cqm, time_limit=seconds, label="Example").info
        assert info["problem_label"] == "Example" and info["run_time"] > 0
        bqm = dimod.BQM({"a": 1}, {}, 0, "BINARY")
        assert sampler.sample(bqm, sampler.min_time_limit(bqm), label="Example").first.energy == 0
    with pytest.raises(TypeError, match="no setting 'time_limit'"):
        DEMSampler(time_limit=5)


def test_spins_integers_and_reals_come_back_as_the_model_has_them():
    s, n, total, idle = dimod.Spin("s"), dimod.Integer("n", lower_bound=-500), dimod.Real("total"), dimod.Real("idle")
    cqm = dimod.CQM()
    cqm.set_objective(s * n - total)
    cqm.add_constraint(total - 0.5 * n - s == 0, label="sum")
    cqm.add_constraint(3 * n + idle == 1000, label="room")
    cqm.add_constraint(s * n >= 0, label="wish", weight=0.25)
    start = {"s": -1, "n": 4, "total": 1.0, "idle": 988.0}
    samples = DEMSampler().sample_cqm(cqm, num_reads=4, initial_states=start)
    assert_as_dimod_judges(samples, cqm)
    assert samples.first.sample == {"s": -1, "n": 333, "total": 165.5, "idle": 1}


def test_an_integer_that_only_the_rows_fix_keeps_their_value():
    cqm, x, n = dimod.CQM(), dimod.Binary("x"), dimod.Integer("n")
    cqm.set_objective(x * n - x)
    cqm.add_constraint(2 * n == 6)
    assert DEMSampler().sample_cqm(cqm).first.sample == {"x": 0, "n": 3}


@pytest.mark.parametrize("variables", [0, 4, 9])
def test_a_discrete_model_equals_dimods_exact_solver(variables):
    rng, dqm = np.random.default_rng(variables), dimod.DQM()
    for k in range(variables):
        dqm.set_linear(
            dqm.add_variable(rng.integers(1, 5), label=f"v{9 - k}"), rng.normal(size=dqm.num_cases(f"v{9 - k}"))
        )
    for u, v in zip(list(dqm.variables)[1:], dqm.variables, strict=False):
        dqm.set_quadratic(u, v, rng.normal(size=(dqm.num_cases(u), dqm.num_cases(v))))
    dqm.offset, sampler = 2.5, DEMSampler()
    samples = sampler.sample_dqm(
        dqm, label="Example", initial_states=dict.fromkeys(dqm.variables, 0) or None, num_reads=2
    )
    assert len(samples) == 2 and samples.first.energy == dqm.energy(samples.first.sample)
    assert samples.first.energy == pytest.approx(
        dimod.ExactDQMSolver().sample_dqm(dqm).first.energy if variables else 2.5
    )
    assert sampler.min_time_limit(dqm) > 0


def test_a_bad_start_for_a_discrete_model_is_named():
    dqm = dimod.DQM()
    dqm.add_variable(3, "colour")
    with pytest.raises(ValueError, match="'colour' has no case 3"):
        DEMSampler().sample_dqm(dqm, initial_states={"colour": 3})


def test_independent_reads_of_integers_are_within_their_bounds():
    cqm = dimod.CQM()
    cqm.set_objective(
        dimod.quicksum((dimod.Integer(k, lower_bound=-200, upper_bound=200) - 150) ** 2 for k in range(3))
    )
    samples = DEMSampler().sample_cqm(cqm, num_reads=8, independent=True, seed=0)
    assert len(samples) == 8 and np.abs(samples.record.sample - 150).max() <= 50
    assert_as_dimod_judges(samples, cqm)
