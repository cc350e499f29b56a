import clarabel
import jax
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from marks import thorough
from truth import assignments, phi, quick_jit, symmetric, unit_rows

import dem_jax
from dem_jax import algorithms, maths
from dem_jax.proofs.certificate import Band, certify

Q = symmetric(30)
PROBLEM = dem_jax.from_ising(None, Q)


def solve_conic(costs, constraints, limits, cones):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    zero = sp.csc_matrix((len(costs),) * 2)
    solution = clarabel.DefaultSolver(zero, costs, sp.csc_matrix(constraints), limits, cones, settings).solve()
    assert str(solution.status) == "Solved"
    return solution.obj_val, np.array(solution.x)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("row_scaling", [False, True])
def test_one_dem_rc_step_is_the_papers(layout, row_scaling):
    factor, clip, step_size = unit_rows(30, 3), 0.05, 0.2
    X = np.clip(factor @ factor.T, -1 + clip, 1 - clip)
    euclidean = 2 / np.pi * (Q / np.sqrt(1 - X**2)) @ factor
    eta, expected = step_size / np.sqrt(np.sum(Q**2) / 30), factor.copy()
    for i in range(30):
        eta = step_size / np.linalg.norm(Q[i]) if row_scaling else eta
        expected[i] -= eta * (euclidean[i] - (euclidean[i] @ factor[i]) * factor[i])
        expected[i] /= np.linalg.norm(expected[i])
    options = {"clip": clip, "step_size": step_size, "row_scaling": row_scaling, "layout": layout}
    result = dem_jax.solve(PROBLEM, "dem_rc", factor=factor, steps=1, **options)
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
    """The paper's cone program with the corrected signs, one variable and one constraint per pair. It returns D."""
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
    _, x = solve_conic(unit[n * k :].sum(axis=0), -rows, limits, cones)
    return x[: n * k].reshape(n, k)


KINKED_Q = symmetric(8, seed=5)


def kinked_factors(rank):
    """Six factors with rows that are equal or opposite, and a tangent of each."""
    factors = np.stack([unit_rows(8, rank, seed) for seed in range(6)])
    for factor, signs in zip(factors, np.random.default_rng(0).choice([-1, 1], (6, 3, 1)), strict=True):
        factor[[1, 2, 4]] = signs * factor[[0, 0, 3]]
    return factors, np.asarray(maths.project(factors, unit_rows(8, rank, 9)))


@pytest.mark.parametrize("sparse", [False, True])
def test_the_socp_direction_equals_the_literal_programs_under_jit_and_vmap(sparse):
    (factors, previous), couplings = kinked_factors(3), maths.as_couplings(KINKED_Q, sparse)

    def direction(factor, previous, iterations):
        return maths.socp_direction(couplings, factor, previous, boundary=1e-6, dc_iterations=iterations)

    lanes, expected = quick_jit(jax.vmap(direction, (0, 0, None))), previous
    for iterations in (1, 2):
        earlier, found = expected, lanes(factors, previous, iterations)
        expected = np.array([literal_program(KINKED_Q, *pair) for pair in zip(factors, earlier, strict=True)])
        assert not found.status.any() and np.abs(expected - earlier).max() > 0.05
        np.testing.assert_allclose(found.direction, expected, atol=5e-3)
    X = factors @ factors.transpose(0, 2, 1)
    assert found.cost.cones.tolist() == np.sum((np.abs(X) > 1 - 1e-9) & (KINKED_Q * X < 0), axis=(1, 2)).tolist()
    for factor, direction, slope in zip(factors, np.asarray(found.direction, float), found.slope, strict=True):
        assert slope == pytest.approx(
            (phi(KINKED_Q, factor + 1e-6 * direction) - phi(KINKED_Q, factor)) / 1e-6, rel=1e-3
        )


def test_the_lp_direction_is_the_best_corner_of_its_box():
    """Its objective is linear between the planes δ_i = δ_j, so some optimum has every δ_i at ±1."""
    (factors, tangents), corners = kinked_factors(2), assignments(8)
    angles = np.arctan2(factors[..., 1], factors[..., 0])
    previous = tangents[..., 1] * factors[..., 0] - tangents[..., 0] * factors[..., 1]
    found = quick_jit(jax.vmap(maths.lp_direction, (None, 0, 0)))(KINKED_Q, angles, previous)
    for phase, last, best in zip(angles, previous, np.asarray(found.direction), strict=True):
        cosines, sines = np.cos(phase[:, None] - phase), np.sin(phase[:, None] - phase)
        on_kink, changes = np.abs(sines) < 1e-9, np.vstack([best, corners])
        gaps = changes[:, :, None] - changes[:, None]
        widening = np.where(KINKED_Q * cosines < 0, np.abs(gaps), np.sign(last[:, None] - last) * gaps)
        values = -np.sum(KINKED_Q * np.where(on_kink, cosines * widening, np.sign(sines) * gaps), axis=(1, 2))
        assert values[0] == pytest.approx(values[1:].min(), rel=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [2, 3])
def test_an_exact_step_goes_along_the_direction_that_follows_from_the_last_one(rank):
    make, find = (
        (algorithms.dem_angle, maths.lp_direction) if rank == 2 else (algorithms.dem_exact, maths.socp_direction)
    )
    method, key = make(line_search=False, step_size=1e-3, dc_iterations=2), jax.random.key(0)

    def compare(factor):
        state = method.init(key, KINKED_Q, factor)
        ways = [find(KINKED_Q, state.point, sign * state.direction, dc_iterations=2).direction for sign in (1, -1)]
        return method.step(key, KINKED_Q, state, 1.0).direction, *ways

    taken, expected, from_another = jax.device_get(
        quick_jit(lambda each: jax.lax.map(compare, each))(kinked_factors(rank)[0])
    )
    np.testing.assert_allclose(taken, expected, atol=1e-3)
    assert np.abs(taken - from_another).max() > 0.1


@pytest.mark.parametrize(
    ("solver", "options"),
    [("dem_exact", {"rank": 3}), thorough("dem_exact", {"rank": 3, "dc_iterations": 3}), thorough("dem_angle", {})],
)
def test_the_line_search_never_raises_the_expectation(solver, options):
    result = dem_jax.solve(PROBLEM, solver, steps=80, record=True, **options)
    assert np.diff(result.history).max() < 1e-4
    assert result.history[-1] < -120
    assert result.diagnostics["clarabel_calls"] > 0 == result.diagnostics["clarabel_failures"]


@pytest.mark.thorough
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
    value, _ = solve_conic(Q[rows, cols] * scaling, constraints, np.r_[np.ones(n), np.zeros(size)], cones)
    result = dem_jax.solve(dem_jax.from_ising(None, Q), "gw_sdp")
    assert np.sum(Q * (result.factor @ result.factor.T)) == pytest.approx(value, rel=1e-5)
    matrix = sp.csr_array(Q)
    assert value * (1 + 1e-3) < certify(matrix, Band(matrix), result.factor, np.inf) <= value + 1e-6


@pytest.mark.parametrize("solver", ["dem_rc", "dem_annealed", thorough("dem_exact"), "dem_angle"])
@pytest.mark.parametrize("step_size", [None, thorough(50.0)])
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
