"""`run`, the three functions under a user's own loop, the forms of Q, and gradients through a descent."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.sparse import BCOO
from marks import thorough
from own_algorithms import iterated_descent
from truth import assignments, python, quick_jit, symmetric, unit_rows

import dem_jax
from dem_jax import algorithms, maths

KEY = jax.random.key(0)


def least_energy(Q):
    spins = assignments(len(Q))
    return np.sum(spins @ Q * spins, axis=1).min()


@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(0), jax.random.key(0, impl="rbg")], ids=["new", "old", "rbg"])
def test_a_users_own_scan_drives_the_three_functions(key):
    Q, method = symmetric(10), algorithms.dem_annealed()

    def step(state, key_and_progress):
        return method.step(key_and_progress[0], Q, state, key_and_progress[1]), None

    state, _ = jax.lax.scan(step, method.init(key, Q), (jax.random.split(key, 200), jnp.linspace(0, 1, 200)))
    assert maths.energy(Q, method.sample(key, Q, state)).min() == pytest.approx(least_energy(Q), rel=1e-5)


@pytest.mark.parametrize(
    "method", [algorithms.sa(), thorough(algorithms.tabu()), thorough(algorithms.dem_rc())], ids=repr
)
def test_traced_sparse_matrices_of_different_patterns_are_solved_in_one_vmap(method):
    matrices = np.stack([np.triu(symmetric(10, seed, density=0.3 + 0.2 * seed)) + np.eye(10) for seed in range(3)])
    lanes = jax.vmap(lambda Q: algorithms.run(method, KEY, Q, 300, polish=True).energy)
    energies = quick_jit(lanes, brief=True)(BCOO.fromdense(matrices, n_batch=1))
    np.testing.assert_allclose(energies, [least_energy(Q) for Q in matrices], rtol=1e-5)


@pytest.mark.thorough
def test_couplings_can_be_constants_of_a_program_that_has_xlas_own_defaults():
    """XLA aborts the process if it folds a constant into a kernel, so this has a process of its own."""
    script = """
import jax, numpy as np
from dem_jax import algorithms, maths
Q, key = 1 - np.eye(6), jax.random.key(0)
forms = [maths.as_couplings(Q, sparse, size=8) for sparse in (False, True)]
methods = algorithms.sa(), algorithms.tabu()
print(*jax.jit(lambda: [algorithms.run(method, key, form, 20).energy for method in methods for form in forms])())
"""
    assert python("-c", script, env=os.environ | {"XLA_FLAGS": ""}).stdout.split() == ["-6.0"] * 4


def test_solve_and_run_derive_the_same_defaults():
    Q = np.abs(symmetric(40, density=0.5))
    for name, options in {"sa": ["temperature", "final_temperature"], "dem_rc": ["step_size", "row_scaling"]}.items():
        on_host = dem_jax.solve(dem_jax.from_ising(None, Q), name, steps=0).options
        traced = quick_jit(getattr(algorithms, name)().init)(KEY, Q).options
        for option in options:
            assert getattr(traced, option) == pytest.approx(on_host[option], rel=1e-4)


def test_an_option_given_to_a_later_step_comes_before_the_default():
    Q = symmetric(10)
    state = algorithms.dem_rc().init(KEY, Q)
    np.testing.assert_allclose(
        algorithms.dem_rc(step_size=1e-9).step(KEY, Q, state, 1.0).factor, state.factor, atol=1e-6
    )


def test_a_start_is_used_and_steps_can_be_traced():
    Q, factor = symmetric(10), unit_rows(10, 3)
    by_steps = jax.vmap(lambda steps: algorithms.run(algorithms.dem_rc(), KEY, Q, steps, start=factor).state.factor)
    unmoved, moved = quick_jit(by_steps)(jnp.array([0, 50]))
    np.testing.assert_allclose(unmoved, factor, atol=1e-6)
    assert maths.expectation(Q, moved) < maths.expectation(Q, factor) - 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda Q: algorithms.dem_rc(rank=0), "rank must be at least 1"),
        (lambda Q: algorithms.sa(schedule="fast"), "linear, geometric"),
        (lambda Q: jax.vmap(lambda rank: algorithms.dem_rc(rank=rank))(jnp.arange(2)), "cannot be traced"),
        (lambda Q: algorithms.run(algorithms.sa, KEY, Q), "needs an algorithm"),
        (lambda Q: algorithms.run(algorithms.sa(), 0, Q), "must be a JAX key"),
        (lambda Q: algorithms.run(algorithms.sa(), jax.random.split(KEY), Q), "one key"),
        (lambda Q: algorithms.run(algorithms.sa(), KEY, Q[:2]), "square"),
        (lambda Q: algorithms.run(algorithms.sa(), KEY, Q * 1j), "real numbers"),
        (lambda Q: algorithms.run(algorithms.sa(), KEY, np.zeros((0, 0))), "no rows"),
        (lambda Q: algorithms.run(algorithms.sa(), KEY, dem_jax.from_qubo(Q).subject_to(Q[0], 0)), "spin_form"),
        (lambda Q: algorithms.run(algorithms.sa(), KEY, maths.stack_couplings([Q, Q])), "stack of 2"),
        (lambda Q: algorithms.run(algorithms.sa(), KEY, Q, steps=-1), "steps must be at least 0"),
        (lambda Q: algorithms.run(algorithms.sa(), KEY, Q, start=np.ones((2, 4))), "one row for each of the 4"),
        (lambda Q: algorithms.run(algorithms.dem_rc(), KEY, Q, start=np.ones(4)), "a factor"),
        (lambda Q: algorithms.run(iterated_descent, KEY, Q, start=np.ones(4)), "no parameter `start`"),
        (lambda Q: algorithms.sa().step(KEY, Q, (1, 2), 1.0), "not one that sa made"),
        (lambda Q: algorithms.Algorithm(print, None, print), "step must be a function"),
        (lambda Q: algorithms.Algorithm(print, print, lambda *_: np.ones((2, 4))).sample(KEY, Q, 0), "one row for"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(symmetric(4))


PATTERN = np.argwhere(np.triu(symmetric(8, seed=2, density=0.7)))


def matrix_of(values, sparse):
    Q = BCOO((values, PATTERN), shape=(8, 8))
    return Q if sparse else Q.todense()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("method", [None, algorithms.dem_rc(rank=3), thorough(algorithms.dem_annealed())], ids=repr)
def test_gradients_with_respect_to_q_equal_finite_differences(method, sparse):
    """Through Φ alone, and through a whole descent with its defaults."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=len(PATTERN))

    def loss(values):
        Q = matrix_of(values, sparse)
        return maths.expectation(
            Q, unit_rows(8, 3) if method is None else algorithms.run(method, KEY, Q, 15).state.factor
        )

    with jax.enable_x64():
        both = quick_jit(jax.value_and_grad(loss), brief=True)
        _, slope = both(values)
        differences = [(both(values + 1e-6 * e)[0] - both(values - 1e-6 * e)[0]) / 2e-6 for e in np.eye(len(values))]
        np.testing.assert_allclose(slope, differences, rtol=1e-5, atol=1e-7)


def test_a_few_entries_of_q_are_learnt_through_dem():
    Q, method = symmetric(8, seed=1), algorithms.dem_rc(rank=3, clip=0.3)
    hidden = (np.array([0, 2, 5]), np.array([3, 6, 7]))

    def correlations(entries):
        guess = jnp.asarray(np.triu(Q)).at[hidden].set(entries)
        factor = algorithms.run(method, KEY, guess, 20).state.factor
        return factor @ factor.T

    observed, adam = quick_jit(correlations)(Q[hidden]), optax.adam(optax.cosine_decay_schedule(0.1, 1500))

    def learn(carry, _):
        entries, memory = carry
        update, memory = adam.update(jax.grad(lambda x: jnp.sum((correlations(x) - observed) ** 2))(entries), memory)
        return (entries + update, memory), None

    start = jnp.zeros(3)
    (learnt, _), _ = quick_jit(lambda: jax.lax.scan(learn, (start, adam.init(start)), length=1500))()
    assert np.abs(Q[hidden]).min() > 0.1
    np.testing.assert_allclose(learnt, Q[hidden], atol=0.02)


def test_the_gradient_of_a_searchs_energy_is_the_product_of_its_spins():
    def energy(Q):
        out = algorithms.run(algorithms.sa(), KEY, Q, 20, polish=True)
        return out.energy, out.spins

    slope, spins = quick_jit(jax.grad(energy, has_aux=True))(symmetric(10))
    np.testing.assert_allclose(slope, np.outer(spins, spins), atol=1e-6)


def correlations_after(method, steps, **options):
    weights = symmetric(20, seed=5)

    def loss(Q):
        factor = algorithms.run(method, KEY, Q, steps, **options).state.factor
        return jnp.sum(weights[: len(Q), : len(Q)] * (factor @ factor.T))

    return loss


@pytest.mark.parametrize(
    ("method", "steps"), [(algorithms.dem_rc(rank=3, clip=0.3), 200), (algorithms.dem_path(rank=3), 8)], ids=repr
)
def test_the_gradient_of_a_run_equals_finite_differences(method, steps):
    Q, direction = symmetric(8), symmetric(8, seed=3)
    with jax.enable_x64():
        both = quick_jit(jax.value_and_grad(correlations_after(method, steps)), brief=True)
        difference = (both(Q + 1e-7 * direction)[0] - both(Q - 1e-7 * direction)[0]) / 2e-7
        assert float(np.sum(both(Q)[1] * direction)) == pytest.approx(float(difference), rel=1e-3)


def test_the_gradient_through_a_long_path_is_bounded_and_points_downhill():
    Q = dem_jax.families.channel(19).problem.spin_form()[0].toarray().astype(np.float32)
    slope = quick_jit(jax.grad(correlations_after(algorithms.dem_path(), 2000)))(Q)
    assert 0 < np.linalg.norm(slope) < 100
    smooth = quick_jit(jax.value_and_grad(correlations_after(algorithms.dem_path(final_smoothing=10.0), 300)))
    for seed in range(5):
        value, slope = smooth(Q := symmetric(20, seed).astype(np.float32))
        assert smooth(Q - 0.3 * slope / np.linalg.norm(slope))[0] < value


def test_truncation_changes_no_run_and_differentiates_only_its_last_steps():
    Q, method = symmetric(8).astype(np.float32), algorithms.dem_rc(rank=3, step_size=0.2)
    whole, cut = (algorithms.run(method, KEY, Q, 30, record=True, gradient_steps=last) for last in (None, 4))
    np.testing.assert_allclose(cut.history, whole.history, rtol=1e-5)
    start = algorithms.run(method, KEY, Q, 26).state.factor
    truncated = jax.grad(correlations_after(method, 30, gradient_steps=4))(Q)
    np.testing.assert_allclose(truncated, jax.grad(correlations_after(method, 4, start=start))(Q), atol=1e-4)


def megabytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 1e6


@pytest.mark.parametrize("method", [algorithms.dem_rc(), thorough(algorithms.dem_path())], ids=repr)
def test_a_gradient_keeps_no_matrix_for_each_step(method):
    def loss(Q):
        return maths.expectation(Q, algorithms.run(method, KEY, Q, 200).state.factor)

    assert megabytes(jax.grad(loss), jax.ShapeDtypeStruct((1000, 1000), np.float32)) < 100


def test_the_roundings_of_a_large_bcoo_need_no_row_for_each_entry():
    def energy(values, places):
        return algorithms.run(algorithms.dem_rc(), KEY, BCOO((values, places), shape=(20_000, 20_000))).energy

    shapes = jax.ShapeDtypeStruct((2_000_000,), np.float32), jax.ShapeDtypeStruct((2_000_000, 2), np.int32)
    assert megabytes(energy, *shapes) < 500


def test_an_outcome_has_the_violation_of_its_spins():
    rng, kept = np.random.default_rng(0), []
    for case in range(30):
        A = rng.integers(-3, 4, (3, 8)) * (rng.normal(size=(3, 8)) if case % 2 else 1)
        A[0], middle = np.eye(8)[0], A @ np.ones(8) * (case % 3 > 0)
        middle[0] = 1
        method = algorithms.weighted_tabu(constraints=maths.as_constraints(A, middle, middle))
        out = algorithms.run(method, KEY, symmetric(8), case % 5)
        missed = np.abs(A @ out.spins - middle).sum()
        assert float(out.violation) == (0 if missed < 1e-5 else pytest.approx(missed, rel=1e-3))
        kept.append(missed < 1e-5)
    assert 5 < sum(kept) < 25 and algorithms.run(algorithms.dem_rc(), KEY, symmetric(8), 1).violation == 0
