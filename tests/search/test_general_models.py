"""The search on models with integers, products in rows and soft rows."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from marks import quick_only
from mixed import random_model

import dem_jax
from dem_jax.api.warm import warm
from dem_jax.heuristics import enumeration
from dem_jax.linear import building, highs
from dem_jax.runtime import compiler
from dem_jax.search.answers import scored
from dem_jax.search.subsolvers import linear
from dem_jax.transforms import general
from dem_jax.transforms.base import Context, Guarantee
from dem_jax.transforms.followers import NONE, followers


@pytest.fixture
def no_enumeration(monkeypatch):
    monkeypatch.setattr(enumeration, "ENUMERABLE", 1)


@pytest.fixture
def no_highs(monkeypatch):
    monkeypatch.setattr(linear, "_applies", lambda job: False)


def check(model, result):
    """Whether it is the model's optimum, and claims nothing false."""
    ranked = model.ranked()
    assert len({tuple(x) for x in result.samples}) == len(result.samples)
    assert result.objectives == pytest.approx(model.objectives(result.samples))
    assert ((model.lower <= result.samples) & (result.samples <= model.upper)).all()
    if not len(ranked):
        assert not result.feasible and not result.optimal
        return
    assert result.feasible and not result.infeasible and not model.violations(result.samples).any()
    assert result.objective == pytest.approx(ranked[0], abs=1e-9)
    assert all(model.sign * (bound - ranked[0]) <= 1e-9 for _, bound in result.bound_trace)


def test_enumeration_gives_the_best_few():
    feasible = 0
    for seed in range(300):
        model = random_model(seed)
        result = dem_jax.solve(model.problem(), keep=5, bound=True)
        check(model, result)
        assert result.infeasible or (result.optimal and result.objectives == pytest.approx(model.ranked()[:5]))
        feasible += result.feasible
    assert feasible > 250


@pytest.mark.parametrize("first", quick_only(range(0, 300, 30), 0))
def test_the_search_finds_and_proves_the_optimum_without_enumeration(first, no_enumeration):
    results = []
    for model in map(random_model, range(first, first + 30)):
        results.append(dem_jax.solve(model.problem(), keep=3, bound=True))
        check(model, results[-1])
    assert sum(each.optimal or each.infeasible for each in results) >= 24  # Not every soft row has a common step.
    assert sum(each.feasible for each in results) > 20


@pytest.mark.thorough
@pytest.mark.parametrize("first", range(300, 360, 10))
def test_the_search_and_the_bound_need_no_highs(first, no_enumeration, no_highs):
    bounded = 0
    for model in map(random_model, range(first, first + 10)):
        check(model, result := dem_jax.solve(model.problem(), bound=True))
        bounded += result.feasible and bool(result.bound_trace)
    assert bounded > 5


@pytest.mark.parametrize("solver", quick_only(["weighted_tabu", "sa", "dem_rc"], "sa"))
def test_a_named_solver_answers_in_the_users_variables(solver):
    problem = dem_jax.from_integers([[1, 1], [0, 1]], [-9, 4], lower=-4, upper=6)
    problem = problem.subject_to_quadratic([[0, 1], [0, 0]], lower=-6).subject_to([1, 1], upper=1, weight=0.5)
    result = dem_jax.solve(problem, solver, polish=True)
    assert result.feasible and result.objective == problem.evaluate(result.x) and result.solver == solver
    assert dem_jax.polish(problem, result).tolist() == [result.x.tolist()]
    assert solver == "dem_rc" or result.objective == -28  # Penalties steer a factor poorly.


def test_the_transforms_keep_every_feasible_assignment_and_its_objective():
    compared = 0
    for seed in range(250):
        model = random_model(seed)
        x = model.assignments()
        x = np.random.default_rng(0).permutation(x[model.violations(x) == 0])[:8].T
        simple = general.simplified(model.problem())
        for form in (simple, simple.then(general.as_bits(simple.problem))):
            scores = [scored(form.problem, y) for y in form.restrict(x).T]
            assert np.array_equal(form.lift(form.restrict(x)), x) and not any(each.violation for each in scores), seed
            if form.guarantee == Guarantee.EXACT:
                assert [each.objective for each in scores] == pytest.approx(model.objectives(x.T), abs=1e-8), seed
                compared += len(scores)
    assert compared > 2500


def test_highs_gets_one_column_for_each_integer_and_finds_the_optimum():
    solved = 0
    for seed in range(120):
        model = random_model(seed)
        form, found = general.simplified(model.problem()), []
        if not form.problem.n:
            continue
        program = building.program_of(form.problem)
        assert program.bounds.upper[: program.n].tolist() == form.problem.bounds.upper.tolist()
        assert program.matrix.has_canonical_format  # Threads share it, so nothing may reorder it later.
        outcome = highs.branch_and_bound(program, highs.Limits(), {"answer": found.append})
        assert outcome.is_infeasible == (not len(model.ranked())), seed
        if not outcome.is_infeasible:
            best = model.sign * model.ranked()[0]
            assert best - 0.05 * (1 + abs(best)) <= program.as_objective(outcome.bound) <= best + 1e-6, seed
            values = program.matrix @ program.extended(program.assignment(found[-1])[:, 0])
            assert (program.lower - 1e-6 <= values).all() and (values <= program.upper + 1e-6).all(), seed
            solved += 1
    assert solved > 90


def autocorrelations(n):
    """Low autocorrelation binary sequences, with an integer for each correlation."""
    lags = np.arange(n - 1, 0, -1)
    problem = dem_jax.from_integers(np.diag([0] * n + [1] * (n - 1)), lower=[0] * n + [*-lags], upper=[1] * n + [*lags])
    for k in range(1, n):
        Q = np.pad(4 * np.eye(n, k=k), (0, n - 1))
        linear = -(Q.sum(axis=0) + Q.sum(axis=1)) / 2 - np.eye(2 * n - 1)[n + k - 1]
        problem = problem.subject_to_quadratic(Q, linear, k - n, k - n)
    return problem


def test_variables_that_rows_define_follow_the_others(no_highs):
    problem = autocorrelations(20)
    assert followers(problem).tolist() == list(range(20, 39))
    assert dem_jax.solve(problem, time_limit=60, target=26).objective == 26  # Known from exhaustive search.


def test_no_follower_depends_on_itself():
    ring = dem_jax.from_integers(None, [1, 1, 1], upper=5).subject_to([[1, -1, 0], [0, 1, -1], [-1, 0, 1]], 0, 0)
    assert (followers(ring) != NONE).sum() == 2


def test_a_variable_that_stands_for_a_product_leaves_a_plain_qubo():
    n, rng = 8, np.random.default_rng(0)
    pairs = list(itertools.combinations(range(n), 2))
    costs = dict(zip([*range(n), *pairs], rng.integers(-9, 9, 36), strict=True))
    problem = dem_jax.from_integers(None, costs, upper=1)
    for pair in pairs:
        problem = problem.subject_to_quadratic({pair: 1}, {pair: -1}, 0, 0)
    simple = general.simplified(problem).problem
    assert simple.n == n and simple.constraints is None
    result = dem_jax.solve(problem)
    assert result.optimal and all(result.assignment[i, j] == result.x[i] * result.x[j] for i, j in pairs)
    qubo = {(key, key) if isinstance(key, int) else key: cost for key, cost in costs.items()}
    assert result.objective == dem_jax.solve(dem_jax.from_qubo(qubo)).objective


def test_soft_rows_cost_the_default_search_no_variable():
    rng = np.random.default_rng(0)
    problem = dem_jax.from_qubo(rng.normal(size=(30, 30))).subject_to(rng.integers(9, size=(5, 30)), upper=40, weight=2)
    simple = general.simplified(problem).problem
    assert simple.n == general.as_bits_to_search(simple, Context()).problem.n == 30


def test_a_step_of_one_is_easy_where_every_bit_would_flip(no_highs):
    """Each variable is tied to the next, and the optimum lies just past a power of two."""
    n = 40
    steps = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    problem = dem_jax.from_integers(steps.T @ steps + sp.eye_array(n), np.full(n, -2 * 2**15), upper=2**16)
    assert (dem_jax.solve(problem, initial=np.full(n, 2**15 - 1)).x == 2**15).all()
    assert (dem_jax.solve(problem).x == 2**15).all()


def test_a_plain_problem_meets_none_of_this(monkeypatch):
    monkeypatch.setattr(general, "without_followers", None)
    problem = dem_jax.from_integers(None, -np.arange(30), upper=1).subject_to(np.ones(30), upper=3, weight=None)
    assert dem_jax.solve(problem, keep=2).objectives.tolist() == [-84, -83]


def orders(n=24):
    rng = np.random.default_rng(1)
    problem = dem_jax.from_integers(rng.integers(-3, 4, (n, n)), lower=-3, upper=9, sense="max")
    problem = problem.subject_to(np.ones(n), 20, 20, "total").subject_to(rng.integers(5, size=n), upper=30, weight=2)
    return problem.subject_to_quadratic(np.eye(n), upper=200, name="spread")


def test_keep_initial_target_and_callbacks_are_in_the_users_variables():
    problem, gains = orders(), []
    start = np.array([-3, 3] * 2 + [1] * 20)
    result = dem_jax.solve(problem, initial=start, keep=6, callback=gains.append)
    assert gains[0].stage == "initial" and gains[0].x.tolist() == start.tolist() and len(gains) > 1
    assert all(gain.objective == problem.evaluate(gain.assignment) for gain in gains)
    assert len(np.unique(result.samples, axis=0)) == 6 and not any(map(problem.violations, result.samples))
    assert result.objectives.tolist() == sorted(map(problem.evaluate, result.samples), reverse=True)
    reached = dem_jax.solve(problem, target=result.objective / 2, time_limit=60)
    assert reached.stop_reason == "target" and reached.objective >= result.objective / 2


@pytest.mark.thorough
def test_warming_leaves_nothing_to_compile(own_cache, monkeypatch):
    warm(orders())
    compiled, compile_now = [], compiler.compile_now
    monkeypatch.setattr(compiler, "compile_now", lambda *given: compiled.append(given[0]) or compile_now(*given))
    dem_jax.solve(orders())
    dem_jax.solve(orders(), time_limit=0.5)
    compiler.wait()
    assert compiled == []


@pytest.mark.thorough
def test_dem_recovers_a_qam_signal_that_traps_the_annealer():
    rng, n = np.random.default_rng(0), 64
    H = rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))
    for k in range(1, n):
        H[:, k] = 0.9 * H[:, k - 1] + 0.19**0.5 * H[:, k]
    H, sent = np.block([[H.real, -H.imag], [H.imag, H.real]]), rng.integers(4, size=2 * n)
    y = H @ sent + 0.1 * rng.normal(size=2 * n)
    problem = dem_jax.from_integers(H.T @ H, -2 * H.T @ y, upper=3, offset=y @ y)
    assert dem_jax.solve(problem).x.tolist() == sent.tolist()
    assert dem_jax.solve(problem, "sa", polish=True).objective > 10 * problem.evaluate(sent)


def test_a_seed_repeats_the_answer():
    first, second = (dem_jax.solve(orders(), seed=3, steps=20) for _ in range(2))
    assert first.x.tolist() == second.x.tolist()


def test_there_is_an_answer_however_short_the_time(slow_compiler):
    for seconds in (0, 0.3, 1):  # The first feasible answer takes 0.2 s on an idle machine.
        result = dem_jax.solve(orders(), time_limit=seconds)
        assert result.objective == orders().evaluate(result.x) and result.stop_reason == "time_limit"
    assert result.feasible


def test_polish_ends_where_no_step_helps_and_fuse_is_no_worse():
    for seed in range(60):
        model = random_model(seed)
        problem, starts = model.problem(), np.random.default_rng(seed).permutation(model.assignments())[:3]

        def ranks(x, model=model):
            return list(zip(model.violations(x).round(9), (model.sign * model.objectives(x)).round(9), strict=True))

        for start, end in zip(starts, dem_jax.polish(problem, starts), strict=True):
            steps = np.eye(len(end), dtype=int)
            near = np.clip(np.vstack([end + steps, end - steps, start]), model.lower, model.upper)
            assert ranks(end[None])[0] <= min(ranks(near)), seed
        assert ranks(dem_jax.fuse(problem, starts)[None])[0] <= min(ranks(starts)), seed
    apart = dem_jax.from_integers(np.eye(2), [-6, 4], lower=-5, upper=5)
    assert dem_jax.fuse(apart, [[3, 5], [-5, -2]]).tolist() == [3, -2]


def test_a_conflict_names_only_the_hard_rows_that_contradict_each_other():
    problem = orders().subject_to_quadratic({(0, 1): 1}, lower=30, name="large")
    problem = problem.subject_to([{0: 1, 1: 1}], -4, 10, "small")
    result = dem_jax.solve(problem.subject_to([{0: 1}], lower=99, weight=1), prove=True)
    assert result.infeasible and set(result.conflict) == {"large", "small"}


def test_a_broken_soft_row_leaves_the_answer_feasible_and_is_told():
    problem = dem_jax.from_ising([1, 1], None).subject_to(
        [1, 1], lower=1, names="some", weight=0.25, penalty="quadratic"
    )
    result = dem_jax.solve(problem)
    assert result.feasible and result.x.tolist() == [-1, -1] and result.objective == 0.25
    assert "The objective includes 2.25 for breaking the soft constraint 'some' by 3." in result.notes


@pytest.mark.parametrize("make", [lambda W: dem_jax.from_ising(None, W), dem_jax.from_maxcut], ids=["ising", "maxcut"])
def test_spins_take_products_and_soft_rows_too(make, monkeypatch):
    rng = np.random.default_rng(0)
    W, Q = np.triu(rng.integers(1, 9, (2, 10, 10)), 1)
    problem = make(W).subject_to_quadratic(Q, lower=20).subject_to(np.arange(10), upper=-9, weight=1.5)
    values = [problem.evaluate(s) for s in itertools.product([-1, 1], repeat=10) if s @ Q @ s >= 20]
    best = problem.sign * min(problem.sign * np.array(values))
    assert dem_jax.solve(problem).objective == best
    monkeypatch.setattr(enumeration, "ENUMERABLE", 1)
    assert dem_jax.solve(problem, prove=True).objective == best
