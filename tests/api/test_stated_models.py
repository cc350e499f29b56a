"""Small models on which a result was once wrong, or that were refused. Each is held against its known answer."""

import io
import itertools
import pickle
import sys
import textwrap

import dimod
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import dem_jax
from dem_jax.linear import highs, trust
from dem_jax.model import grids
from dem_jax.transforms.general import simplified


def read(objective, rows, rest="", sense="Minimize"):
    return dem_jax.read(io.StringIO(f"{sense}\n obj: {objective}\nSubject To\n {rows}\n{rest}\nEnd\n"), format="lp")


def less(cents):
    return " ".join(f"- {c // 100}.{c % 100:02d} x{j}" for j, c in enumerate(map(int, cents)))


def names(count, between=" "):
    return between.join(f"x{j}" for j in range(count))


# Claims.


def knapsacks():
    rng = np.random.default_rng(0)
    return rng.integers(10, 100, 40), rng.integers(10, 100, (3, 40))


def test_a_slack_with_dimods_default_bound_leaves_its_row_in_force():
    (values, weights), x, cqm = knapsacks(), [dimod.Binary(j) for j in range(40)], dimod.CQM()
    cqm.set_objective(-dimod.quicksum(int(v) * b for v, b in zip(values, x, strict=True)))
    for k in range(3):
        load = dimod.quicksum(int(w) * b for w, b in zip(weights[k], x, strict=True))
        cqm.add_constraint(load + dimod.Real(f"s{k}") == 600)
    cqm.add_constraint(1 * x[0] == 1)
    result = dem_jax.solve(dem_jax.from_cqm(cqm))
    assert result.feasible and result.objective == -924


@pytest.mark.parametrize("far", [1e15, 1e17, 1e22, 1e30])
def test_a_far_limit_leaves_the_other_in_force(far):
    values, weights = knapsacks()
    problem = dem_jax.from_qubo(np.diag(values), sense="max").subject_to(weights, -far, 600)
    assert dem_jax.solve(problem).objective == 924
    small = dem_jax.from_qubo(-np.eye(3)).subject_to([0.5, 0.7, 0.9], -far, 1.3)
    assert dem_jax.solve(small.with_penalties()).x[:3].tolist() == [1, 1, 0]


@pytest.mark.parametrize("options", [{"prove": True, "time_limit": 0.5}, {"bound": True}])
def test_no_bound_cuts_off_the_optimum_under_an_equality_in_cents(options):
    problem = dem_jax.from_integers(None, [1, 5, 6], upper=[100000, 1, 10000], sense="max")
    problem = problem.subject_to([-664, -80, 925], upper=303243)
    problem = problem.subject_to([167.91, -568.70, 971.64], 9200030.13, 9200030.13)
    assert not problem.violations([10263, 0, 7695])
    result = dem_jax.solve(problem, **options)
    assert result.bound_trace and all(bound >= 56433 for _, bound in result.bound_trace)
    assert result.objective == 56433 or not result.optimal


def test_a_planted_answer_among_wide_integers_is_not_called_infeasible():
    rows, limits = [[120, 835, -708, 653, 0], [408, -895, 94, 454, 839]], [35890898, 7381788]
    problem = dem_jax.from_integers(None, [845, 614, 27, 712, 343], upper=[100000, 100000, 100000, 1000, 100000])
    problem = problem.subject_to(rows, limits, limits)
    assert not problem.violations([87971, 99694, 82565, 836, 62664])
    assert not any(dem_jax.solve(problem, seed=seed, workers=2, time_limit=0.5).infeasible for seed in range(3))


def test_a_worse_answer_among_millions_of_values_is_not_called_optimal():
    row, costs, better = np.array([33158, 53238, 23895]), np.array([26, 25, 8]), np.array([5291800, 2253180, 540])
    problem = dem_jax.from_integers(None, costs, upper=5291838, sense="max").subject_to(row, row @ better, row @ better)
    result = dem_jax.solve(problem, prove=True, time_limit=1, workers=2)
    assert result.bound >= costs @ better and (result.objective >= costs @ better or not result.optimal)


def test_a_cent_counts_beside_integers_of_millions():
    problem = dem_jax.from_integers(None, [1, 1], upper=10**7).subject_to([9999999.99, -9999999.98], 99999.99, 99999.99)
    assert not problem.violations([9999999, 9999999])
    assert problem.violations([10**7, 10**7]) == {0: pytest.approx(0.01)}


def bag():
    weights, values = np.random.default_rng(0).integers(20, 99, (2, 40))
    values, capacity = weights + values // 8, int(weights.sum() // 2)
    best = np.zeros(capacity + 1)
    for weight, value in zip(weights, values, strict=True):
        best[weight:] = np.maximum(best[weight:], best[: capacity + 1 - weight] + value)
    return dem_jax.from_qubo(np.diag(values), sense="max").subject_to(weights, upper=capacity), best[-1]


def test_a_model_that_highs_refuses_proves_nothing(tmp_path, monkeypatch):
    mock = f"""
        import importlib, sys
        sys.path.remove({str(tmp_path)!r})
        del sys.modules["highspy"]
        real = importlib.import_module("highspy")
        class Highs(real.Highs):
            def passModel(self, *arguments):
                if arguments[-1].any():
                    self.setOptionValue("large_matrix_value", 1.5)
                return super().passModel(*arguments)
        real.Highs = Highs
    """
    (tmp_path / "highspy.py").write_text(textwrap.dedent(mock))
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setattr(highs, "_servers", highs.Servers(highs.server, {}))
    problem, best = bag()
    result = dem_jax.solve(problem, workers=1)
    assert result.objective == best or not result.optimal
    assert any("it refused the model" in note for note in result.notes)


@pytest.mark.parametrize("outcome", [highs.Outcome("kSolveError", 0.0), highs.Outcome("kOptimal", -100.0)])
def test_a_bound_that_comes_with_an_error_or_that_an_answer_beats_is_dropped(outcome, monkeypatch):
    monkeypatch.setattr(highs, "branch_and_bound", lambda *arguments, **options: outcome)
    problem, best = bag()
    result = dem_jax.solve(problem, workers=1, bound=True)
    assert all(bound >= best for _, bound in result.bound_trace) and result.bound >= best


def test_an_answer_withdraws_a_claim_that_it_contradicts(monkeypatch):
    monkeypatch.setattr(highs, "branch_and_bound", lambda *arguments, **options: highs.Outcome("kInfeasible"))
    monkeypatch.setattr(trust, "is_trusted", lambda *arguments: True)
    result = dem_jax.solve(dem_jax.from_integers(None, [3, 5, 7, 2], upper=999).subject_to([3, 5, 7, 11], 997, 997))
    assert result.feasible and not result.infeasible and not result.conflict


# Continuous variables.


@pytest.mark.parametrize("count", [4, 24])
def test_large_sums_in_cents_break_even(count):
    revenues = [9885491590, 3868397546, 8096940422, 8829068605, *(500_000_000 + 1013 * j for j in range(count - 4))]
    costs = [9885837646, 3869300896, 8097158253, 8827819199, *(400_000_000 + 7 * j for j in range(count - 4))]
    rows = f"r: rev {less(revenues)} = 0\n c: cost {less(costs)} = 0\n even: rev - cost = 0\n"
    rows += f" some: {names(count, ' + ')} >= 1"
    result = dem_jax.solve(read(names(count, " + "), rows, f"Binary\n {names(count)}", "Maximize"))
    assert result.feasible and result.objective == 3
    assert result.continuous == {"rev": 225829577.41, "cost": 225829577.41}


def test_a_defined_variable_keeps_its_limit():
    rows = "year: 12 monthly - 7000001 a - 5000008 b - 1000 c = 0\n budget: monthly <= 1000000"
    problem = read("5 a + 4 b + c", rows, "Binary\n a b c", "Maximize")
    assert dem_jax.solve(problem).objective == 6
    assert problem.violations([1, 1, 0]) == {"budget": 0.75}


@pytest.mark.parametrize("count", [16, 24])
def test_a_square_is_scored_as_it_was_stated(count):
    rng = np.random.default_rng(2)
    cents, planted = rng.integers(10**8, 10**9, count), rng.integers(0, 2, count)
    planted[:2], cents[1] = (1, 0), cents[0] + 3
    target = int(cents @ planted)
    row = f"d: dev {less(cents)} = -{target // 100}.{target % 100:02d}"
    result = dem_jax.solve(read("[ 2 dev ^ 2 ] / 2", row, f"Bounds\n dev free\nBinary\n {names(count)}"))
    off = (int(cents @ result.x) - target) / 100
    assert result.continuous == {"dev": off} and result.objective == off**2 and result.optimal == (not off)


def test_a_conflict_has_the_row_that_bounds_were_taken_from():
    rows = "capacity: x + y <= 10\n demand: x + 2 y >= 35\n other: x - y <= 50"
    result = dem_jax.solve(read("3 x + 2 y", rows, "General\n x y", "Maximize"))
    assert result.infeasible and result.conflict == ("capacity", "demand")


def test_a_conflict_has_the_rows_that_define_its_variables():
    rows = "total: t - 3 a - 4 b = 0\n spare: a + b + u <= 9\n least: t + v >= 9\n cap: v + w <= 1.5"
    result = dem_jax.solve(read("a + w", rows, "Binary\n a b"))
    assert result.infeasible and result.conflict == ("total", "least", "cap")


@pytest.mark.parametrize(
    ("objective", "rows", "rest", "expected"),
    [
        (
            "a + 2 b - c + q",
            "q: - q + [ 3 a * b - 4 b * c ] <= 0\n r: a + b + c >= 2",
            "Bounds\n q free\nBin\n a b c",
            -3,
        ),
        ("3 a + 5 b + 2 short", "r: 2 a + 7 b + short >= 30", "Bounds\n a <= 9\n b <= 3\nGeneral\n a b", 29),
        ("5 a + 7 b + 4 c", "r: 2 a + 3 b + c >= 17\n q: a + 2 c >= 6", "General\n a b c", 42),
        ("- 5 a - b", "r: a + b <= 10", "Bounds\n a <= 6.999999999999999\n b <= 9\nGeneral\n a b", -38),
        ("t", "p: t - 3 a - 5 b - 4 c >= 0\n q: t + 3 a + 5 b + 4 c >= 12", "Binary\n a b c", 7),
        ("9 a + x + 2 y", "d: x + y >= 2.5\n u: x - 2 a <= 1\n e: y - x <= 1", "Binary\n a", 4),
        ("x + 2 y", "d: x + y >= 2.5\n e: x - y <= 1", "", 3.25),
        ("- n", "r: 3 n <= 3000000002", "Bounds\n n <= 1e18\nGeneral\n n", -1e9),
    ],
    ids=["epigraph", "shortfall", "no bound", "nearly whole", "makespan", "coupled", "no discrete", "huge"],
)
def test_an_ordinary_model_is_solved_and_proven(objective, rows, rest, expected):
    result = dem_jax.solve(read(objective, rows, rest), workers=1)
    assert result.objective == pytest.approx(expected, abs=1e-9) and result.feasible and result.optimal


@pytest.mark.parametrize("rest", ["", "General\n x", "General\n x y"])
def test_an_unbounded_model_is_reported_as_that(rest, tmp_path):
    result = dem_jax.solve(read("x + y", "r: 2 x - 3 y = 1", rest, "Maximize"), bound=True)
    assert result.unbounded and result.feasible and not result.optimal and result.bound is None
    dem_jax.save_result(result, tmp_path / "a.json")
    assert dem_jax.load_result(tmp_path / "a.json").unbounded


def test_a_square_without_a_bound_is_unbounded_only_if_it_gains_and_no_row_holds_it():
    gaining = dem_jax.from_integers([[1, 0], [0, 0]], [0, -1], sense="max")
    assert dem_jax.solve(gaining.subject_to([1, -1], lower=3)).unbounded
    assert not dem_jax.solve(gaining.subject_to([1, 1], upper=3)).unbounded
    valley = dem_jax.solve(dem_jax.from_integers([[1]], [-2e5], lower=None))
    assert valley.x.tolist() == [100_000] and not valley.unbounded and "searched only as far" in valley.notes[0]


def test_integers_that_their_rows_keep_to_0_and_1_are_searched_as_bits():
    problem = dem_jax.from_integers(None, [1, 2, 3]).subject_to([1, 1, 1], 1, 1)
    assert simplified(problem).problem.kind == "qubo"


def test_a_ray_without_a_feasible_answer_is_not_unbounded():
    result = dem_jax.solve(read("x + y", "r: 2 x - 2 y = 1", "General\n x y", "Maximize"))
    assert result.infeasible and not result.unbounded


def random_mixed(seed):
    """Three bits and four continuous variables, in rows so sparse that every kind of dependence occurs."""
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-4, 5, (4, 7)) * (rng.random((4, 7)) < [0.7] * 3 + [0.3] * 4)
    costs, limits = rng.integers(-3, 4, 7), rng.integers(-2, 7, 4)
    relations = rng.choice(["<=", ">=", "="], 4, p=[0.5, 0.25, 0.25])

    def terms(values):
        return " ".join(f"{value:+d} x{j}" for j, value in enumerate(values))

    rows = "\n ".join(f"r{k}: {terms(matrix[k])} {relations[k]} {limits[k]}" for k in range(4))
    bounds = "".join(f" -2 <= x{j} <= 7.5\n" for j in range(3, 7))
    problem = read(terms(costs), rows, f"Bounds\n{bounds}Binary\n {names(3)}")

    def truth(x):
        signs, is_equality = np.where(relations == ">=", -1, 1)[:, None], relations == "="
        parts = signs * matrix, signs[:, 0] * limits, matrix[is_equality], limits[is_equality]
        return linprog(costs, *parts, bounds=[*((each, each) for each in x), *[(-2, 7.5)] * 4]).fun

    return problem, truth


def test_an_assignment_gets_the_continuous_values_that_a_linear_program_gives_it():
    kinds, feasible = np.zeros(4), 0
    for seed in range(80):
        problem, truth = random_mixed(seed)
        form, dependence = simplified(problem), problem._completion.dependence
        kinds += [
            len(each) > 0
            for each in (dependence.defined, dependence.slacks.rows, dependence.extremes.rows, dependence.coupled)
        ]
        for x in itertools.product((0, 1), repeat=3):
            best = truth(x)
            assert bool(problem.violations(x)) == (best is None), seed
            if best is not None:
                y = form.restrict(np.array(x)[:, None])[:, 0]
                assert not form.problem.violations(y), seed
                assert [problem.evaluate(x), form.problem.evaluate(y)] == pytest.approx([best] * 2), seed
                feasible += 1
    assert kinds.min() >= 5 and feasible > 150


SHORTFALL = ("3 a + 2 short + 5 late", "r: 2 a + short + late >= 30", "Bounds\n a <= 9\n short <= 20\nGeneral\n a")


def test_given_continuous_values_are_used_and_the_others_are_the_best():
    problem = read(*SHORTFALL)
    assert problem.evaluate({"a": 1}) == 3 + 2 * 20 + 5 * 8
    assert problem.evaluate({"a": 1, "short": 10}) == 3 + 2 * 10 + 5 * 18
    assert problem.violations({"a": 1, "short": 10, "late": 1}) == {"r": 17}
    assert problem.violations({"a": 1, "short": 28}) == {("bound", "short"): 8}


def test_rows_can_be_added_on_continuous_variables():
    problem = read(*SHORTFALL).subject_to({"few": {"short": 1, "a": 1}}, upper=12).subject_to([1], upper=8)
    result = dem_jax.solve(pickle.loads(pickle.dumps(problem)))
    assert (result.assignment, result.continuous) == ({"a": 8}, {"short": 4, "late": 10})


@pytest.mark.parametrize("suffix", [".lp", ".mps", ".qplib", ".cqm"])
def test_a_written_file_has_the_stated_rows_and_bounds(suffix, tmp_path):
    n, b, cqm = dimod.Integer(("n", 1)), dimod.Binary("b"), dimod.CQM()
    y, z = dimod.Real(("y", 2), lower_bound=-1e30), dimod.Real("z", upper_bound=1)
    cqm.set_objective(y + 2 * n - b + z)
    cqm.add_constraint(y + n + z >= 2.5, label=("row", 1))
    cqm.add_constraint(y - z + b <= 1, label="other")
    problem = dem_jax.from_cqm(cqm)
    dem_jax.write(problem, tmp_path / f"a{suffix}")
    again = dem_jax.read(tmp_path / f"a{suffix}")
    assert (again.labels, again._continuous.labels) == ((("n", 1), "b"), (("y", 2), "z"))
    assert np.array_equal(again.bounds, [[0, 0], [np.inf, 1]])
    assert np.array_equal(again._continuous.bounds, [[-np.inf, 0], [np.inf, 1]])
    assert again.constraints.names == problem.constraints.names and np.array_equal(again.linear, problem.linear)
    assert not (again.constraints.matrix != problem.constraints.matrix).nnz


def machines(count):
    """Jobs on two machines. The longer of the two loads is to be short."""
    times = np.random.default_rng(1).integers(10, 99, count)
    load = " ".join(f"{time:+d} x{j}" for j, time in enumerate(times))
    rows = f"first: t {load.replace('+', '-')} >= 0\n second: t {load} >= {times.sum()}"
    return read("t", rows, f"Binary\n {names(count)}"), (times.sum() + 1) // 2


def test_our_own_searches_run_on_the_largest_of_some_rows(monkeypatch):
    monkeypatch.setattr(highs, "_servers", highs.Servers(highs.server, {}))
    monkeypatch.setattr(sys, "executable", "no such program")
    problem, best = machines(40)
    result = dem_jax.solve(problem)
    assert (result.objective, result.continuous, result.stage) == (best, {"t": best}, "ejection_chains")


def test_a_named_solver_polish_fuse_and_runners_up_take_a_mixed_model():
    problem, best = machines(30)
    assert dem_jax.solve(problem, "weighted_tabu").objective <= best + 10
    (polished,) = dem_jax.polish(problem, [np.zeros(30)])
    assert all(problem.evaluate(x) >= problem.evaluate(polished) for x in polished ^ np.eye(30, dtype=int))
    assert problem.evaluate(dem_jax.fuse(problem, [np.zeros(30), np.ones(30)])) < 1.2 * best
    result = dem_jax.solve(problem, keep=5)
    assert len({*map(tuple, result.samples)}) == 5 and result.objectives.tolist() == [best] * 5
    with pytest.raises(ValueError, match="'t' is no slack"):
        problem.with_penalties()


# The sampler, and starts.


def test_an_integer_with_one_value_comes_back_whole():
    n, (x, y), cqm = dimod.Integer("n", lower_bound=1.5, upper_bound=2.5), dimod.Binaries("xy"), dimod.CQM()
    cqm.set_objective(3 * n - x - 2 * y)
    cqm.add_constraint(n + x + y <= 3)
    first = dem_jax.DEMSampler().sample_cqm(cqm, seed=0).first
    assert (first.sample["n"], first.energy) == (2, 4)


def test_a_fixed_real_is_not_propagated_as_an_integer():
    n, rate, b = dimod.Integer("n"), dimod.Real("rate", lower_bound=2.5, upper_bound=2.5), dimod.Binary("b")
    cqm = dimod.CQM()
    cqm.set_objective(-n - b)
    cqm.add_constraint(n + rate <= 10.5)
    cqm.add_constraint(rate - 0.1 * b >= 2.2)
    assert dem_jax.DEMSampler().sample_cqm(cqm, seed=0).first.energy == -9


def test_a_start_may_break_a_row_that_implies_a_bound():
    (x, y), cqm = dimod.Integers("xy"), dimod.CQM()
    cqm.set_objective(-x - 2 * y)
    cqm.add_constraint(x + y <= 10)
    cqm.add_constraint(x >= 2)
    assert dem_jax.DEMSampler().sample_cqm(cqm, seed=0, initial_states={"x": 0, "y": 0}).first.energy == -18


def test_a_start_may_be_nearly_whole():
    problem = dem_jax.from_integers(None, {"a": 1, "b": 2}, upper=9)
    assert problem.evaluate({"a": 2.9999999999, "b": 1e-12}) == 3
    assert dem_jax.solve(problem, initial={"a": 9.0000001, "b": -1e-12}).objective == 0
    assert dem_jax.from_qubo([[2]]).evaluate([1 - 1e-9]) == 2


# Large models take work in proportion to their size.


def test_a_chain_of_stock_balances_is_not_multiplied_out():
    periods = range(1000)
    rows = [f"b{t}: s{t} - x{t}" + (f" - s{t - 1}" if t else "") + f" = -{5 + t % 10}" for t in periods]
    bounds = "".join(f" x{t} <= 20\n s{t} <= 100\n" for t in periods)
    costs = " + ".join(f"7 x{t} + 0.5 s{t}" for t in periods)
    problem = read(costs, "\n ".join(rows), f"Bounds\n{bounds}General\n {names(1000)}")
    assert problem.constraints.matrix.nnz == simplified(problem).problem.constraints.matrix.nnz == 2999
    result = dem_jax.solve(problem)
    assert result.optimal and result.objective == 7 * 9500


def test_the_steps_of_all_rows_are_found_at_once(monkeypatch):
    rng = np.random.default_rng(0)
    steps = rng.choice([1, 0.01, 0.25, 1 / 3, 1 / 7, 1e-9, np.pi], 700)
    matrix = rng.integers(-999, 1000, (700, 6)) * (rng.random((700, 6)) < 0.7) * steps[:, None]
    matrix[::10] = rng.random((70, 6))
    expected = [grids.common_step(row) or np.nan for row in matrix]
    monkeypatch.setattr(grids, "common_step", None)
    assert grids.steps_of_rows(sp.csr_array(matrix)) == pytest.approx(expected, rel=1e-9, nan_ok=True)
