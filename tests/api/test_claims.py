"""No `exact`, `feasible` or `optimal` is false, judged in exact fractions, on problems too large to enumerate."""

from fractions import Fraction

import dimod
import numpy as np
import pytest
import scipy.sparse as sp
from truth import assignments, exact_value

import dem_jax
from dem_jax import from_qubo

pytestmark = pytest.mark.xdist_group("constrained")

F = np.float32
COSTS = {
    "whole": lambda rng, size: rng.integers(-20, 21, size) * 1.0,
    "prices that nearly tie": lambda rng, size: 50000 + rng.integers(0, 30, size) / 100,
    "reals that nearly tie": lambda rng, size: rng.choice([-1e9, 1e9], size) + rng.normal(size=size) / 1e4,
    "float32": lambda rng, size: rng.normal(size=size).astype(F).astype(float),
    "mostly nothing": lambda rng, size: rng.normal(size=size) * (rng.random(size) < 0.3),
}


def one_hot(rng, planted):
    return np.ones(len(planted)), planted.sum(), planted.sum()


def big_m(rng, planted):
    """The last variable switches the row off, by being 1 or by being 0."""
    row, M = rng.uniform(0.2, 2, len(planted)).round(rng.choice([2, 9])), 10.0 ** rng.integers(6, 13)
    row[-1] = rng.choice([-M, M])
    return row, -np.inf, max(row[-1], 0) + planted[:-1] @ row[:-1] * rng.integers(2)


def float32_row(rng, planted):
    row = (rng.integers(-3, 9, len(planted)) / 10).astype(F)
    limit = float(row @ planted.astype(F))
    return row.astype(float), rng.choice([-np.inf, limit]), limit


def with_slack(rng, planted):
    row = np.append(rng.integers(1, 6, len(planted) - 3), [1, 2, 4]) * 1.0
    return row, row @ planted, row @ planted


def awkward(seed):
    """Two blocks of variables that nothing joins, shuffled together. So brute force can take each block alone."""
    rng = np.random.default_rng(seed)
    draw, blocks = list(COSTS.values())[seed % len(COSTS)], []
    for size in rng.integers(11, 16, 2):
        Q = np.diag(draw(rng, size)) + np.triu(rng.integers(-3, 4, (size, size)) * (rng.random((size, size)) < 0.1), 1)
        planted = rng.integers(2, size=size)
        kinds = rng.choice([one_hot, big_m, float32_row, with_slack], rng.integers(1, 3))
        if rng.random() < 0.5:
            Q[-3:], Q[:, -3:] = 0, 0
        blocks.append((Q, *map(np.array, zip(*(kind(rng, planted) for kind in kinds), strict=True))))
    Qs, As, lower, upper = zip(*blocks, strict=True)
    order = rng.permutation(sum(map(len, Qs)))
    Q, A = sp.block_diag(Qs).toarray()[np.ix_(order, order)], sp.block_diag(As).toarray()[:, order]
    problem = from_qubo(Q, rng.choice([0, 1e9, 1e17]), str(rng.choice(["min", "max"])))
    return problem.subject_to(A, np.concatenate(lower), np.concatenate(upper)), blocks


def exact_miss(row, lower, upper, x):
    value = sum(map(Fraction, row[x > 0]))
    return max(0, Fraction(lower) - value if lower > -np.inf else 0, value - Fraction(upper))


def leeway(row, limit):
    """A miss of more than this is plainly one: it is past float32's rounding of the row's ordinary terms."""
    return 1e-5 * np.abs(row[np.abs(row) < 1e5]).sum() + 4e-16 * abs(limit)


def best_of_block(block, sign):
    """The best value among assignments that keep the rows exactly, or but for the rounding of float32 numbers."""
    Q, A, lower, upper = block
    x, allowed = assignments(len(Q), "qubo"), [6e-8 * np.abs(row).sum() * (row == row.astype(F)).all() for row in A]
    allowed = np.where(np.abs(A).max(axis=1) < 1e5, allowed, 0) * (np.rint(A) != A).any(axis=1) / 2
    x = x[((x @ A.T > lower - 1e-2) & (x @ A.T < upper + 1e-2)).all(axis=1)]
    values, best = sign * np.sum(x @ Q * x, axis=1), None
    for k in np.argsort(values):
        if best is not None and values[k] > best + 1e-13 * np.abs(Q).sum():
            break
        if all(exact_miss(*row, x[k]) <= give for *row, give in zip(A, lower, upper, allowed, strict=True)):
            value = sign * exact_value(from_qubo(np.diag(np.diag(Q))), x[k]) + sign * int(x[k] @ np.triu(Q, 1) @ x[k])
            best = value if best is None else min(best, value)
    return best


@pytest.mark.thorough
@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 200), id="long run")])
def test_no_claim_is_false(seeds):
    counts, proofs, bounds = dict.fromkeys(["feasible", "exact", "optimal"], 0), 0, 0
    for seed in seeds:
        problem, blocks = awkward(seed)
        rows, parts = problem.constraints, [best_of_block(block, problem.sign) for block in blocks]
        # A start with no steps leaves the proof a poor answer to be wrong about.
        for options in ({"steps": 10}, {"steps": 0, "bound": True}):
            result = dem_jax.solve(problem, seed=seed, **options)
            for row, lower, upper, name in zip(rows.matrix.toarray(), rows.lower, rows.upper, rows.names, strict=True):
                miss = exact_miss(row, lower, upper, result.x)
                assert miss > 0 if name in result.violations else miss <= leeway(row, upper), seed
            claims = {"feasible": result.feasible, "exact": result.stage == "exact", "optimal": result.optimal}
            counts = {name: count + claims[name] for name, count in counts.items()}
            if None in parts:
                continue
            best = sum(parts) + problem.sign * Fraction(problem.offset)
            # Prices are meant as decimals, which float64 holds only to its last digit.
            last_digit = Fraction(2e-16 * np.abs(problem.linear).sum() * (seed % len(COSTS) == 1))
            if claims["exact"] or claims["optimal"]:
                assert result.feasible and problem.sign * exact_value(problem, result.x) <= best + last_digit, seed
                proofs += 1
            if result.bound is not None:
                assert problem.sign * result.bound <= np.nextafter(float(best + last_digit), np.inf), seed
                bounds += 1
    assert proofs > len(seeds) / 2 and bounds > len(seeds) / 2, (proofs, bounds)
    assert counts["feasible"] > len(seeds) and counts["optimal"] > len(seeds) / 10 and counts["exact"] > 0, counts


@pytest.mark.parametrize("count", [21, 22, 30])
@pytest.mark.parametrize("equal", [0, 3])
def test_the_cheapest_of_close_prices_is_picked(count, equal):
    prices = np.append(50000 + np.arange(count - equal)[::-1] / 100, [50000.1] * equal)
    result = dem_jax.solve(from_qubo(np.diag(prices)).subject_to(np.ones(count), 1, 1))
    assert result.objective == 50000


def test_runners_up_include_those_that_differ_only_in_their_slack():
    problem = from_qubo(np.diag([0] * 5 + list(range(1, 19)))).subject_to(np.ones(23), 2, 2)
    assert dem_jax.solve(problem, keep=11).objectives.tolist() == [0] * 10 + [1]


def test_a_big_m_row_is_kept():
    problem = from_qubo({("use", "use"): -5, ("open", "open"): 3}).subject_to({"use": 0.75, "open": -1e9}, upper=0)
    result = dem_jax.solve(problem, prove=True)
    assert (result.objective, result.assignment, result.optimal) == (-2, {"use": 1, "open": 1}, True)


@pytest.mark.parametrize("n", [6, 24])
def test_a_row_of_float32_numbers_is_judged_as_dimod_judges_it(n):
    cqm, x = dimod.CQM(), list(dimod.Binaries(range(n)))
    cqm.set_objective(-sum((i + 1) * y for i, y in enumerate(x)))
    cqm.add_constraint(sum(float(F(0.2)) * y for y in x) <= 1)
    cqm.add_constraint(0.3333333 * sum(x[-3:]) == 1)
    samples = dem_jax.DEMSampler().sample_cqm(cqm, prove=True, seed=0)
    assert samples.first.energy == 10 - 5 * n and samples.info["optimal"]
    assert samples.first.is_feasible and cqm.check_feasible(samples.first.sample)


def test_the_sampler_judges_rows_as_the_solver_does():
    cqm, (x, y) = dimod.CQM(), dimod.Binaries("xy")
    cqm.add_constraint(x + y >= 2, label="both")
    cqm.add_constraint(1e9 * x + 0.75 * y <= 1e9, label="big")
    samples = dem_jax.DEMSampler().sample_cqm(cqm)
    assert samples.first.sample == {"x": 1, "y": 1} and samples.info["constraint_labels"] == ["both", "big"]
    assert not samples.first.is_feasible and samples.first.is_satisfied.tolist() == [True, False]


@pytest.mark.parametrize("offset", [1e11, 0])
def test_a_near_multiple_proves_nothing(offset):
    P = 1e11
    terms = {(0, 0): -P, (1, 1): -(P + 6e-5), (0, 1): 2 * P} | {(k, k): 1 for k in range(2, 24)}
    problem = from_qubo(terms, offset)
    result = dem_jax.solve(problem, "sa", steps=0, initial=[1] + [0] * 23, prove=True)
    best = problem.evaluate([0, 1] + [0] * 22)
    assert result.bound <= best and (result.objective == best or not result.optimal)


def test_prices_in_cents_under_heavy_penalties_are_still_proven():
    prices = from_qubo(np.diag(np.random.default_rng(0).integers(100, 9999, 24) / 100))
    problem = prices.subject_to(np.kron(np.eye(6), np.ones(4)), 1, 1).with_penalties(1e6)
    result = dem_jax.solve(problem, prove=True)
    assert result.optimal and result.objective == pytest.approx(prices.linear.reshape(6, 4).min(1).sum())


def test_an_offset_that_swallows_the_objective_does_not_hide_the_best():
    problem = from_qubo(np.diag([1, -2, 3]), offset=1e18)
    for solver in ("auto", "sa"):
        result = dem_jax.solve(problem, solver, initial=[1, 0, 1], steps=0, prove=True)
        assert result.optimal and result.x.tolist() == [0, 1, 0]


def test_trying_every_assignment_of_a_rounded_form_is_not_convergence():
    result = dem_jax.solve(from_qubo(sp.block_diag([[[-1e-5, 1e12], [0, -2e-5]]] * 30)))
    assert result.stop_reason == "steps"


def test_fewer_answers_than_asked_for_get_a_note():
    assert (
        "Only 4 of the 9 answers asked for were found; there are no"
        in dem_jax.solve(from_qubo(np.eye(2)), keep=9).notes[0]
    )
    assert "more may exist" in dem_jax.solve(dem_jax.families.gaussian(40).problem, time_limit=0, keep=99).notes[-1]
