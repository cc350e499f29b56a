import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from truth import phi, symmetric, unit_rows

import dem_jax
from dem_jax import maths
from dem_jax.maths.derivative import concave_gradient, local_model
from dem_jax.solvers import cone_program

Q = symmetric(30)
PROBLEM = dem_jax.from_ising(None, Q)


def solve_conic(costs, constraints, limits, cones):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    zero = sp.csc_matrix((len(costs),) * 2)
    solution = clarabel.DefaultSolver(zero, costs, sp.csc_matrix(constraints), limits, cones, settings).solve()
    assert str(solution.status) == "Solved"
    return solution.obj_val


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_one_dem_rc_step_is_the_papers(layout):
    factor, clip, step_size = unit_rows(30, 3), 0.05, 0.2
    X = np.clip(factor @ factor.T, -1 + clip, 1 - clip)
    euclidean = 2 / np.pi * (Q / np.sqrt(1 - X**2)) @ factor
    eta, expected = step_size / np.sqrt(np.sum(Q**2) / 30), factor.copy()
    for i in range(30):
        expected[i] -= eta * (euclidean[i] - (euclidean[i] @ factor[i]) * factor[i])
        expected[i] /= np.linalg.norm(expected[i])
    result = dem_jax.solve(PROBLEM, "dem_rc", factor=factor, steps=1, clip=clip, step_size=step_size, layout=layout)
    np.testing.assert_allclose(result.factor, expected, atol=1e-5)


def test_dem_rc_records_and_takes_another_optimizer():
    problem = dem_jax.from_ising(None, -Q, offset=5, sense="max")
    result = dem_jax.solve(problem, "dem_rc", steps=300, rounds=4000, record=True, optimizer=optax.adam(0.05))
    assert result.history.shape == (301,) and result.history[-1] > result.history[0] + 100
    assert result.expected == pytest.approx(5 - phi(Q, result.factor), abs=1e-3)
    assert result.history[-1] == pytest.approx(result.expected, abs=1e-2)
    assert result.values.mean() == pytest.approx(result.expected, abs=4 * result.values.std() / 63 + 0.1)
    assert result.values.max() == pytest.approx(result.objective)
    with pytest.raises(TypeError, match="optax"):
        dem_jax.solve(problem, "dem_rc", optimizer="adam")


def literal_program(Q, factor, previous):
    """The paper's cone program with the corrected signs, one variable and one constraint per pair."""
    n, k = factor.shape
    pairs = [(i, j) for i in range(n) for j in range(i + 1, n)]
    unit = np.eye(n * k + len(pairs))
    D = unit[: n * k].reshape(n, k, -1)
    blocks = [(clarabel.ZeroConeT(n), np.array([factor[i] @ D[i] for i in range(n)]))]
    for v, (i, j) in zip(unit[n * k :], pairs, strict=True):
        X, weight = factor[i] @ factor[j], 4 / np.pi * Q[i, j]
        side = np.sign(X)
        if abs(X) < 1 - 1e-9:
            blocks.append(
                (clarabel.ZeroConeT(1), [v - weight / np.sqrt(1 - X**2) * (factor[i] @ D[j] + factor[j] @ D[i])])
            )
        elif weight * side < 0:
            blocks.append((clarabel.SecondOrderConeT(k + 1), [v, *(abs(weight) * (D[i] - side * D[j]))]))
        else:
            along = previous[i] - side * previous[j]
            blocks.append(
                (clarabel.NonnegativeConeT(1), [v + abs(weight) * along / np.linalg.norm(along) @ (D[i] - side * D[j])])
            )
    rows = np.vstack([*(block for _, block in blocks), 0 * unit[:1], unit[: n * k]])
    limits = np.eye(len(rows))[-n * k - 1]
    cones = [*(cone for cone, _ in blocks), clarabel.SecondOrderConeT(n * k + 1)]
    return solve_conic(unit[n * k :].sum(axis=0), -rows, limits, cones)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_cone_programs_value_equals_the_literal_one_under_jit_and_vmap(sparse):
    Q, factors = symmetric(8, seed=5), np.stack([unit_rows(8, 3, seed) for seed in range(6)])
    for factor, signs in zip(factors, np.random.default_rng(0).choice([-1, 1], (6, 3, 1)), strict=True):
        factor[[1, 2, 4]] = signs * factor[[0, 0, 3]]
    previous = np.asarray(maths.project(factors, unit_rows(8, 3, 9)))
    couplings = maths.as_couplings(Q, sparse)

    def value(factor, previous):
        model = local_model(couplings, factor, 1e-6)
        linear = maths.project(factor, model.gradient + concave_gradient(couplings, model, previous, previous))
        direction, status, tally = cone_program.best_direction(couplings, model, factor, linear, jnp.inf)
        return (
            jnp.sum(linear * direction) + maths.directional_derivative(couplings, factor, direction).convex,
            status,
            tally,
        )

    values, statuses, tallies = jax.jit(jax.vmap(value))(factors, previous)
    assert not statuses.any()
    np.testing.assert_allclose(
        values, [literal_program(Q, *pair) for pair in zip(factors, previous, strict=True)], rtol=1e-3
    )
    X = factors @ factors.transpose(0, 2, 1)
    assert tallies[:, 1].tolist() == (np.sum((np.abs(X) > 1 - 1e-9) & (Q * X < 0), axis=(1, 2)) // 2).tolist()


@pytest.mark.parametrize(
    ("solver", "options"),
    [("dem_exact", {"rank": 3}), ("dem_exact", {"rank": 3, "dc_iterations": 3}), ("dem_angle", {})],
)
def test_the_line_search_never_raises_the_expectation(solver, options):
    result = dem_jax.solve(PROBLEM, solver, steps=80, record=True, **options)
    assert np.diff(result.history).max() < 1e-4
    assert result.history[-1] < -120
    assert result.diagnostics["clarabel_calls"] > 0 == result.diagnostics["clarabel_failures"]


def test_a_fixed_step_has_its_length_and_needs_no_solver_without_cones():
    factor = unit_rows(30, 10)
    result = dem_jax.solve(PROBLEM, "dem_exact", factor=factor, steps=1, line_search=False, step_size=0.01)
    slope = np.asarray(maths.project(factor, maths.gradient(Q, factor)))
    np.testing.assert_allclose(result.factor - factor, -0.01 * slope / np.linalg.norm(slope), atol=1e-5)
    assert result.diagnostics["clarabel_calls"] == 0


def test_exact_descent_leaves_a_concave_kink():
    result = dem_jax.solve(dem_jax.from_ising(None, {(0, 1): 1}), "dem_exact", factor=[[0.6, 0.8]] * 2, record=True)
    assert result.expected == pytest.approx(-1, abs=0.02)
    assert result.stop_reason == "converged"


def test_a_clarabel_panic_keeps_the_last_factor_and_is_reported(monkeypatch):
    class Panic(BaseException):
        pass

    def panic(*arguments):
        raise Panic

    monkeypatch.setattr(clarabel, "DefaultSolver", panic)
    result = dem_jax.solve(PROBLEM, "dem_exact", rank=3, record=True)
    assert result.diagnostics["clarabel_failures"] == 3 and "Clarabel failed" in result.notes[0]
    assert result.expected == pytest.approx(result.history.min(), abs=1e-2)


def test_the_time_limit_reaches_clarabel(monkeypatch):
    limits, real = [], clarabel.DefaultSolver
    dem_jax.solve(PROBLEM, "dem_exact", rank=3, steps=1)
    monkeypatch.setattr(
        clarabel, "DefaultSolver", lambda *arguments: limits.append(arguments[-1].time_limit) or real(*arguments)
    )
    dem_jax.solve(PROBLEM, "dem_exact", rank=3, steps=30, time_limit=60, fill_time=False)
    assert limits and max(limits) < 60 and limits[-1] < limits[0]


@pytest.mark.parametrize("n", [5, 40])
def test_the_sdp_value_and_bound_equal_clarabels(n):
    Q = symmetric(n, seed=n)
    cols, rows = np.tril_indices(n)
    scaling, size = np.where(rows == cols, 1, np.sqrt(2)), len(rows)
    constraints = sp.vstack([sp.eye(size, format="csr")[rows == cols], -sp.eye(size)])
    cones = [clarabel.ZeroConeT(n), clarabel.PSDTriangleConeT(n)]
    value = solve_conic(Q[rows, cols] * scaling, constraints, np.r_[np.ones(n), np.zeros(size)], cones)
    result = dem_jax.solve(dem_jax.from_ising(None, Q), "gw_sdp", bound=True)
    assert np.sum(Q * (result.factor @ result.factor.T)) == pytest.approx(value, rel=1e-5)
    assert value * (1 + 1e-3) < result.bound <= value + 1e-6


@pytest.mark.parametrize("solver", ["dem_rc", "dem_annealed", "dem_exact", "dem_angle"])
@pytest.mark.parametrize("step_size", [None, 50.0])
def test_starting_from_the_sdp_never_ends_worse(solver, step_size):
    start = dem_jax.solve(PROBLEM, "gw_sdp").factor
    result = dem_jax.solve(
        PROBLEM, solver, factor=start, steps=300 if solver == "dem_annealed" else 20, step_size=step_size
    )
    assert phi(Q, result.factor) <= phi(Q, start) + (1e-3 if step_size else -1)


def test_annealed_dem_finds_a_planted_ground_state_of_a_lattice():
    lattice = dem_jax.families.toroidal_maxcut((24, 24), "unit").problem.quadratic.tocoo()
    gauge = np.random.default_rng(0).choice([-1, 1], 576)
    couplings = sp.coo_array((-gauge[lattice.row] * gauge[lattice.col], (lattice.row, lattice.col)), (576, 576))
    assert dem_jax.solve(dem_jax.from_ising(None, couplings), "dem_annealed").objective == -1152
