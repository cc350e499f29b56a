"""Solving with constraints, given or hidden. All these problems share one size class, and so few compilations."""

import itertools
import json

import dimod
import jax
import numpy as np
import pytest
from marks import thorough
from truth import (
    all_values,
    assignments,
    constrained_optimum,
    optimum,
    quick_jit,
    random_constrained,
    shuffled,
    table_rows,
    total_misses,
)

import dem_jax
from dem_jax import algorithms, cli, families, maths

pytestmark = pytest.mark.xdist_group("constrained")

COSTS = np.arange(1.0, 41)
FIVE_OF_FORTY = dem_jax.from_qubo(np.diag(COSTS)).subject_to(np.ones(40), 5, 5, ["five"])
IMPOSSIBLE = FIVE_OF_FORTY.subject_to(np.ones(40), lower=7, names=["seven"])


@pytest.mark.parametrize(
    ("solver", "count", "options"),
    [("auto", 300, {}), thorough("weighted_tabu", 150, {"steps": 8}), thorough("exchange", 150, {"steps": 40})],
)
def test_small_problems_equal_brute_force(solver, count, options):
    infeasible = 0
    for seed in range(count):
        problem, rows = random_constrained(seed)
        result, (miss, best) = dem_jax.solve(problem, solver, **options), constrained_optimum(problem, rows)
        assert result.objective == problem.evaluate(result.x) and result.feasible == (miss == 0), seed
        assert sum(result.violations.values()) == pytest.approx(total_misses(rows, result.x))
        if miss == 0 or solver == "auto":
            assert (total_misses(rows, result.x), result.objective) == pytest.approx((miss, best)), seed
        infeasible += miss > 0
    assert count / 20 < infeasible < count / 2


def test_other_solvers_get_penalties_that_suffice():
    feasible = 0
    for seed in range(25):
        problem, rows = random_constrained(seed, n=5)
        result, (miss, best) = dem_jax.solve(problem, "tabu", steps=30), constrained_optimum(problem, rows)
        assert result.feasible == (miss == 0) and (miss or result.objective == pytest.approx(best)), seed
        feasible += result.feasible
    assert feasible > 15
    chain = dem_jax.from_qubo(-np.eye(6)).subject_to(np.eye(6) - np.eye(6, k=-1), upper=0)  # One row holds back all.
    assert dem_jax.solve(chain, "tabu").x.tolist() == [0] * 6
    assert dem_jax.solve(chain, dem_jax.from_sampler(dimod.ExactSolver())).x.tolist() == [0] * 6


def best_permutation(size, Q, width=None):
    width = width or size
    places = np.array(list(itertools.permutations(range(width), size))) + width * np.arange(size)
    return Q[places[:, :, None], places[:, None, :]].sum(axis=(1, 2)).min()


@pytest.mark.parametrize("shape", [thorough("assignment"), "tour", "one-way tour", "spare places"])
def test_permutations_given_and_hidden(shape):
    rng, width = np.random.default_rng(0), 8 if shape == "spare places" else 7
    distances = rng.integers(1, 50, (7, 7)) * (1 - np.eye(7))
    Q = rng.normal(size=(7 * width, 7 * width))
    if "tour" in shape:
        Q = np.kron(distances + distances.T * (shape == "tour"), np.roll(np.eye(7), 1, axis=1))
    rows, columns = table_rows(7, width)
    problem = dem_jax.from_qubo(Q).subject_to(rows, 1, 1).subject_to(columns, 1 if width == 7 else 0, 1)
    best = pytest.approx(best_permutation(7, Q, width), abs=1e-6)
    result = dem_jax.solve(problem)
    assert result.feasible and result.objective == best
    hidden = dem_jax.solve(shuffled(problem.with_penalties(1e5)))
    assert hidden.objective == best and "one-hot rows" in hidden.notes[0] and "breaks" not in str(hidden.notes)


def test_a_hidden_knapsack_equals_dynamic_programming():
    rng = np.random.default_rng(0)
    values, weights, best = rng.integers(10, 99, 40), rng.integers(5, 60, 40), np.zeros(301)
    for value, weight in zip(values, weights, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
    bag = dem_jax.from_qubo(np.diag(values), sense="max").subject_to(weights, upper=300)
    assert dem_jax.solve(bag).objective == best[-1]
    for limit in (None, 0.5):
        result = dem_jax.solve(shuffled(bag.with_penalties(1e6)).to_ising(), time_limit=limit)
        assert result.objective == best[-1] and "1 inequality row, 9 slack bits" in result.notes[0]


def test_a_penalty_too_heavy_for_float32():
    assert dem_jax.solve(FIVE_OF_FORTY.with_penalties(1e7)).objective == 15


@pytest.mark.parametrize("limit", [None, 0.5])
def test_a_weak_penalty_loses_to_an_infeasible_optimum(limit):
    rows, _ = table_rows(10, 6)
    together = -1.0 * np.kron(1 - np.eye(10), np.ones((6, 6)))
    weak = dem_jax.from_qubo(together).subject_to(rows, 1, 1).with_penalties(10)
    result = dem_jax.solve(weak, time_limit=limit)
    assert result.stage != "exact" and (limit is None or "10 one-hot rows" in result.notes[0])
    assert limit is None or "The best answer breaks them" in str(result.notes)
    assert result.objective == 10 * 10 * 25 - 90 * 36 == weak.evaluate(np.ones(60))


def test_small_penalty_forms_equal_brute_force():
    forms = (random_constrained(seed, n=6)[0].with_penalties([None, 0.3][seed % 2]) for seed in range(100))
    small = [penalised for penalised in forms if penalised.n <= 13]
    assert len(small) > 70
    for penalised in small:
        assert dem_jax.solve(penalised).objective == pytest.approx(optimum(penalised), abs=1e-6)


@pytest.mark.parametrize("limits", [None, (-1.5, 2.0)])
def test_arms_reach_the_best_pose(limits):
    arm = families.inverse_kinematics([1.2, 0.7, 0.9], (0.4, 1.9), 30, limits)
    poses = (np.eye(30, dtype=int)[list(angles)].ravel() for angles in itertools.product(range(30), repeat=3))
    errors = np.sum(
        (np.array(list(poses)) @ np.outer(arm.links, np.exp(1j * arm.grid)).reshape(-1, 1).view(float) - arm.goal) ** 2,
        axis=1,
    )
    in_order = (np.eye(30)[list(np.unravel_index(k, (30,) * 3))].ravel() for k in np.argsort(errors))
    best = next(pose.error for pose in map(arm.decode, in_order) if pose.feasible)
    for problem in (arm.constrained, arm.problem):
        pose = arm.decode(dem_jax.solve(problem).x)
        assert pose.feasible and pose.error == pytest.approx(best)


@pytest.mark.thorough
def test_an_infeasible_problem_names_its_rows_and_has_no_gap(tmp_path):
    result = dem_jax.solve(IMPOSSIBLE, target=1e9, bound=True)
    assert not result.feasible and sum(result.violations.values()) == 2 and result.stop_reason != "target"
    assert "'five', 'seven' cannot hold together" in result.notes[-1] and "'seven' by 2" in result.notes[-1]
    assert result.gap is None and result.trace == () and "feasible=False" in repr(result)
    dem_jax.save_result(result, tmp_path / "result.json")
    assert dem_jax.load_result(tmp_path / "result.json").violations == result.violations


def test_targets_runners_up_starts_and_bounds_mind_the_rows():
    result = dem_jax.solve(FIVE_OF_FORTY, initial=np.zeros(40), target=15, keep=4, bound=True)
    assert (result.objective, result.stop_reason) == (15, "target") and result.bound <= 15
    assert (result.samples.sum(axis=1) == 5).all()
    for solver in ("exchange", "tabu"):
        assert dem_jax.solve(FIVE_OF_FORTY, solver, initial=result, steps=0).objective == 15


def test_an_answer_before_any_compilation_is_feasible(slow_compiler):
    for limit in (0, 0.3):
        result = dem_jax.solve(FIVE_OF_FORTY.to_ising(), time_limit=limit)
        assert (result.feasible, result.objective) == (True, 15) and result.stage in ("fallback", "construction")


def test_polish_and_fuse_never_trade_a_row_for_the_objective():
    for seed in range(60):
        problem, rows = random_constrained(seed)
        everything, rng = assignments(problem.n, problem.kind), np.random.default_rng(seed)
        ranks = np.column_stack([total_misses(rows, everything).round(6), problem.sign * all_values(problem).round(9)])
        rank_of = dict(zip(map(tuple, everything.tolist()), map(tuple, ranks.tolist()), strict=True))
        samples = rng.choice(everything, 4)
        assert rank_of[tuple(dem_jax.fuse(problem, samples))] <= min(rank_of[tuple(x)] for x in samples)
        for before, after in zip(samples, dem_jax.polish(problem, samples), strict=True):
            neighbours = problem.from_bits((after > 0) ^ np.eye(problem.n, dtype=bool))
            assert rank_of[tuple(after)] <= min(rank_of[tuple(x)] for x in (before, *neighbours))
    pairs = dem_jax.from_qubo(np.diag([1, 2, 4, 3])).subject_to(table_rows(2, 2)[0], 1, 1)
    assert dem_jax.fuse(pairs, [[1, 0, 1, 0], [0, 1, 0, 1]]).tolist() == [1, 0, 0, 1]


def test_what_cannot_keep_constraints_refuses_them(tmp_path):
    calls = [dem_jax.to_bqm, lambda problem: dem_jax.rank_sweep(problem, "dem_rc", [2])]
    calls += [
        lambda problem, name=name: dem_jax.write(problem, tmp_path / name) for name in ("a.qubo", "a.csv", "a.bqm")
    ]
    for call in calls:
        with pytest.raises(ValueError, match="with_penalties"):
            call(FIVE_OF_FORTY)
    method = algorithms.exchange(constraints=maths.as_constraints(np.ones(40), 0, 0))
    with pytest.raises(ValueError, match="subject_to"):
        dem_jax.solve(FIVE_OF_FORTY, method)
    with pytest.raises(ValueError, match="would break the constraints"):
        algorithms.run(method, jax.random.key(0), np.eye(40), polish=True)
    assert not list(tmp_path.iterdir())


def test_the_command_exits_with_1_on_a_broken_row(tmp_path, capsys):
    for problem, status in ((FIVE_OF_FORTY, 0), (IMPOSSIBLE, 1)):
        model, saved = str(tmp_path / "model.lp"), str(tmp_path / "result.json")
        dem_jax.write(problem, model)
        assert cli.main(["solve", model, "--out", saved, "--json"]) == status
        assert json.loads(capsys.readouterr().out)["feasible"] == (not status)
        assert cli.main(["evaluate", model, saved]) == status
        assert ("It breaks constraint" in capsys.readouterr().err) == status
    assert cli.main(["convert", model, str(tmp_path / "a.qubo")]) == 2
    assert cli.main(["convert", model, str(tmp_path / "a.qubo"), "--penalties"]) == 0
    assert dem_jax.read(tmp_path / "a.qubo").n > 40


@pytest.mark.parametrize("method", [algorithms.exchange, algorithms.weighted_tabu])
def test_one_set_of_constraints_serves_a_vmap_over_matrices(method):
    rows = (
        np.vstack([np.pad(table_rows(3, 3)[0], ((0, 0), (0, 1))), np.arange(10) - 2.5]),
        [-1, -1, -1, -9],
        [-1, -1, -1, 0],
    )
    matrices, spins = np.random.default_rng(0).normal(size=(4, 10, 10)).astype(np.float32), assignments(10)
    constrained = method(constraints=maths.as_constraints(*rows))
    out = quick_jit(jax.vmap(lambda Q: algorithms.run(constrained, jax.random.key(0), Q, 20)), brief=True)(matrices)
    allowed = spins[total_misses(tuple(map(np.array, rows)), spins) == 0]
    assert out.energy == pytest.approx(np.einsum("si,qij,sj->qs", allowed, matrices, allowed).min(axis=1), abs=1e-4)


def test_moves_within_a_group_do_not_drift():
    """In a symmetric valley, a scan that always went upwards would leave its slot on the lower slope."""
    Q = np.zeros((42, 42), np.float32)
    Q[:41, 41] = np.linspace(-1, 1, 41) ** 2
    rows = maths.as_constraints([[1] * 41 + [0], [0] * 41 + [1]], [-39, 1], [-39, 1])
    method = algorithms.exchange(constraints=rows, rate=8, final_rate=8)

    def place(key):
        return algorithms.run(method, key, Q, 8).state.ladder.replicas.filling.slots[0, 0]

    places = quick_jit(jax.vmap(place), brief=True)(jax.random.split(jax.random.key(0), 200))
    assert places.std() > 1 and abs(places.mean() - 20) < 4 * places.std() / 200**0.5
