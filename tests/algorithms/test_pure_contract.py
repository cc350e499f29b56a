"""What every algorithm must do as pure functions. Options are arguments here, so each test reuses few programs."""

import dataclasses
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import on_devices
import optax
import pytest
from jax.experimental.sparse import BCOO
from marks import of_solver, thorough
from own_algorithms import iterated_descent, plain_dem
from truth import phi, quick_jit, random_problem, symmetric

from dem_jax import algorithms, maths

N, STEPS, KEY = 12, 12, jax.random.key(0)
BUILT_IN = [name for name in algorithms.__all__ if name not in ("Algorithm", "run", "closest_points")]
SMALL = {
    "burer2": {"period": 2, "patience": 1, "replicas": 2},
    "dem_angle": {"boundary": 0.02},
    "dem_exact": {"rank": 3, "rounds": 8, "boundary": 0.05},
    "protes": {"replicas": 8, "elite": 2, "rank": 2},
    "sa": {"resample": 4},
    "tabu": {"moves": 5, "patience": 8, "tenure": 6},
    "weighted_tabu": {"constraints": maths.as_constraints(np.arange(N) - 4.5, -3, 3)},
}
METHODS = {name: getattr(algorithms, name)(**SMALL.get(name, {})) for name in BUILT_IN}
METHODS |= {own.name: own for own in (iterated_descent, plain_dem)}
QUICK = METHODS.keys() - {"dem_angle"}
MATRICES = np.stack([symmetric(N, seed, density=0.6) + np.eye(N) for seed in range(3)]).astype(np.float32)


def each_of(names, quick=QUICK):
    return pytest.mark.parametrize("name", [of_solver(name, is_quick=name in quick) for name in names])


def run(method, key, Q):
    return algorithms.run(method, key, Q, STEPS)


single = quick_jit(run, brief=True)


def lane(tree, k):
    return jax.tree.map(lambda leaf: leaf[k], tree)


def progress_of(state):
    """The arrays of a state, without its record of the options."""
    return jax.tree.leaves(state._replace(options=None) if hasattr(state, "options") else state)


def assert_same_run(first, second):
    np.testing.assert_allclose(first.energy, second.energy, rtol=1e-5)
    for (path, ours), theirs in zip(jax.tree.leaves_with_path(first.state), jax.tree.leaves(second.state), strict=True):
        is_count = jax.tree_util.keystr(path).endswith(".cones")  # Rounding decides if a pair is just a kink.
        np.testing.assert_allclose(ours, theirs, rtol=5e-3, atol=1 if is_count else 5e-3)


@each_of(METHODS, quick=["dem_rc", "sa"])
@pytest.mark.parametrize("sparse", [False, thorough(True)])
def test_each_lane_of_a_vmap_over_keys_matrices_and_options_equals_its_single_run(name, sparse):
    """The sparse lanes derive their defaults under `vmap`. The dense ones are given them, to share a program."""
    method = METHODS[name] if sparse or name not in BUILT_IN else with_every_default(name)
    keys = jax.random.split(KEY, 3)
    matrices = [Q[:size, :size] if sparse else Q for Q, size in zip(MATRICES, (N, 9, 11), strict=True)]
    batch = maths.stack_couplings(matrices, sparse=True) if sparse else MATRICES
    option = next(
        (key for key, value in vars(method).items() if key in ("step_size", "temperature", "tenure", "rate")), None
    )
    values = jnp.array([3, 4, 6]) if option == "tenure" else jnp.array([0.2, 0.3, 0.4])

    def with_option(value):
        return dataclasses.replace(method, **{option: value}) if option else method

    lanes = quick_jit(jax.vmap(lambda key, Q, value: run(with_option(value), key, Q)), brief=True)(keys, batch, values)
    for k, Q in enumerate(matrices):
        assert_same_run(lane(lanes, k), single(with_option(values[k]), keys[k], lane(batch, k)))
        spins = np.asarray(lanes.spins[k, : len(Q)])
        assert set(spins) <= {-1, 1}
        assert lanes.energy[k] == pytest.approx(spins @ Q @ spins, abs=1e-3)
        assert lanes.energy[k] < np.trace(Q)


@each_of(METHODS)
@pytest.mark.parametrize("scale", [2.0**-100, 2.0**-24, 2.0**24, 2.0**100])
def test_defaults_follow_the_scale_of_a_traced_matrix(name, scale):
    usual, scaled = (single(METHODS[name], KEY, factor * MATRICES[0]) for factor in (1, scale))
    assert scaled.energy / scale == pytest.approx(usual.energy)
    assert scaled.spins.tolist() == usual.spins.tolist()


@each_of(METHODS)
def test_keys_matter_and_a_zero_matrix_gives_spins(name):
    first, second = (single(METHODS[name], jax.random.key(seed), MATRICES[0]) for seed in (0, 1))
    assert differ(first.state, second.state)
    if name in BUILT_IN:
        nothing = single(METHODS[name], KEY, 0 * MATRICES[0])
        assert nothing.energy == 0 and not any(np.isnan(leaf).any() for leaf in progress_of(nothing.state))


@each_of(METHODS)
@pytest.mark.parametrize("dtype", [thorough(np.float32), np.float64])
def test_in_x64_mode_the_precision_is_that_of_the_matrix(name, dtype):
    with jax.enable_x64():
        Q = MATRICES[0].astype(dtype)
        for form in (Q, BCOO.fromdense(Q) if dtype == np.float32 else maths.as_couplings(Q, sparse=True)):
            out = jax.eval_shape(run, METHODS[name], KEY, form)
            blocks = [leaf for leaf in progress_of(out.state) if N in leaf.shape and leaf.dtype.kind == "f"]
            assert {leaf.dtype for leaf in (out.spins, out.energy, *blocks)} == {np.dtype(dtype)}


def differ(first, second):
    pairs = zip(progress_of(first), progress_of(second), strict=True)
    return any(a.shape != b.shape or not np.allclose(a, b, rtol=1e-4, atol=1e-4) for a, b in pairs)


OTHER_VALUES = {
    "clip": 0.5,
    "control": 0.5,
    "dc_iterations": 3,
    "elite": 4,
    "line_search": False,
    "merge_rows": False,
    "mode": "ballistic",
    "moves": 1,
    "optimizer": optax.adam(0.1),
    "patience": 1000,
    "row_heating": 1.0,
    "row_scaling": True,
    "schedule": "geometric",
    "seconds": 0.0,
    "tolerance": 10.0,
    "final_temperature": 5.0,
    "final_field": 5.0,
}
OPTIONS = [
    of_solver(name, field.name, is_quick=name in QUICK)
    for name in BUILT_IN
    for field in dataclasses.fields(METHODS[name])
    if name != "dem_angle" or field.name not in ("rank", "rounds")  # One is fixed, and the other plays no part.
    if field.name != "constraints"  # They have tests of their own.
]


@functools.cache
def with_every_default(name):
    used = METHODS[name].filled(single(METHODS[name], KEY, MATRICES[0]).state.options.values())
    return dataclasses.replace(
        used, **{key: value.item() for key, value in vars(used).items() if hasattr(value, "item")}
    )


@pytest.mark.parametrize(("name", "option"), OPTIONS)
def test_no_option_is_ignored(name, option):
    method = with_every_default(name)
    value = getattr(method, option)
    other = OTHER_VALUES.get(option) if option in OTHER_VALUES else 2 * value if isinstance(value, int) else value / 2
    changed = dataclasses.replace(method, **{option: other})
    if option in ("rank", "rounds", "replicas", "slices"):

        def shapes(method):
            state = jax.eval_shape(method.init, KEY, MATRICES[0])
            return [
                leaf.shape for leaf in (*progress_of(state), jax.eval_shape(method.sample, KEY, MATRICES[0], state))
            ]

        assert shapes(changed) != shapes(method)
    else:
        usual, other = (single(each, KEY, MATRICES[0]).state for each in (method, changed))
        if option in (
            "merge_rows",
            "mode",
            "optimizer",
            "seconds",
        ):  # These add to the state, which must not count as the change.
            usual, other = (state[0] for state in (usual, other))
        assert differ(usual, other)


@each_of(METHODS, quick=["dem_rc", "sa"])
def test_the_history_ends_at_the_last_state_and_the_energy_has_the_gradient_of_its_spins(name):
    method, Q = METHODS[name], MATRICES[0]

    def recorded(Q):
        out = algorithms.run(method, KEY, Q, STEPS, record=True)
        return out.energy, out

    gradient, out = quick_jit(jax.grad(recorded, has_aux=True), brief=True)(Q)
    np.testing.assert_allclose(gradient, np.outer(out.spins, out.spins), atol=1e-6)
    last = phi(Q, method.factor(out.state)) if method.has_factor else float(out.energy)
    assert out.history.shape == (STEPS + 1,) and out.history[-1] == pytest.approx(last, abs=2e-3)
    assert not method.has_factor or out.history[-1] < out.history[0]


def test_recording_changes_no_run_and_a_converged_history_repeats_its_last_value():
    method, Q = algorithms.gw_sdp(), MATRICES[0]
    (_, _, state), recorded = algorithms.run(method, KEY, Q, 2000), algorithms.run(method, KEY, Q, 2000, record=True)
    np.testing.assert_allclose(state.factor, recorded.state.factor, atol=1e-4)
    assert method.converged(state) and (recorded.history[-100:] == recorded.history[-1]).all()
    assert recorded.history[-1] == pytest.approx(phi(Q, state.factor), abs=2e-3)
    with pytest.raises(TypeError, match="must be a Python integer"):
        jax.jit(lambda steps: algorithms.run(method, KEY, Q, steps, record=True))(3)


@pytest.mark.parametrize("name", [name for name in BUILT_IN if METHODS[name].has_factor and name != "dem_angle"])
def test_a_start_of_another_rank_is_an_error(name):
    with pytest.raises(ValueError, match="has the rank 3, but start has 5 columns"):
        getattr(algorithms, name)(rank=3).init(KEY, MATRICES[0], np.ones((N, 5)))


def test_a_problem_stands_for_its_matrix():
    for seed in range(12):
        problem = random_problem(seed, 8)
        out = algorithms.run(algorithms.tabu(), KEY, problem if seed % 2 else maths.as_couplings(problem), 5)
        objective = problem.evaluate(problem.from_spins(out.spins))
        assert problem.sign * float(out.energy) == pytest.approx(objective, rel=1e-4, abs=1e-3)
    with pytest.raises(ValueError, match="cannot hold this problem's constraints"):
        maths.as_couplings(problem.subject_to(np.ones(8), upper=3))


@pytest.fixture(scope="module")
def with_devices():
    """Calls a check of `on_devices`, in a process that has several."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), on_devices.set_up) as process:
        yield lambda check, *arguments: process.submit(check, *arguments).result()


@each_of(METHODS, quick=["sa"])
def test_each_lane_of_a_shard_map_equals_its_single_run(with_devices, name):
    with_devices(on_devices.lanes_equal_single_runs, name, "keys")


@pytest.mark.thorough
@each_of(["sa", "tabu", "dem_path", "weighted_tabu"])
def test_keys_and_sparse_matrices_may_be_sharded_along_different_axes(with_devices, name):
    with_devices(on_devices.lanes_equal_single_runs, name, "two_axes")


@pytest.mark.thorough
@each_of(METHODS)
def test_sharded_inputs_change_no_run(with_devices, name):
    with_devices(on_devices.sharded_inputs_change_no_run, name, "Explicit")


@pytest.mark.thorough
@each_of(["sa", "dem_exact"])
def test_sharded_inputs_may_have_automatic_axes(with_devices, name):
    with_devices(on_devices.sharded_inputs_change_no_run, name, "Auto")


@pytest.mark.thorough
def test_sharded_inputs_work_outside_jit_and_through_its_arguments(with_devices):
    with_devices(on_devices.eager_calls_and_shardings_of_jit_work)


@pytest.mark.thorough
@each_of(["dem_path", "dem_rc", "tabu"])
def test_a_shard_map_takes_a_users_own_loop_and_has_its_gradient(with_devices, name):
    with_devices(on_devices.a_users_own_loop_and_gradient_work, name)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in maths.__all__ if "oupling" not in name and name != "as_constraints"])
def test_sharded_inputs_change_no_formula(with_devices, name):
    with_devices(on_devices.a_formula_gives_the_same, name)


@pytest.mark.thorough
@each_of(["dem_path", "dem_rc", "gw_sdp", "exchange", "weighted_tabu", "sa", "sb", "tabu"])
@pytest.mark.parametrize("form", [BCOO.fromdense, lambda Q: maths.as_couplings(np.rint(4 * Q / Q.max()) * Q.max())])
def test_the_scale_changes_nothing_in_any_form_or_with_constraints(name, form):
    method = METHODS[name]
    if hasattr(method, "constraints"):
        method = dataclasses.replace(method, constraints=maths.as_constraints(np.ones(N), 2, 2))

    def both(Q):
        return algorithms.run(method, KEY, Q, STEPS, polish=not method.has_constraints, record=True)

    program = quick_jit(both, brief=True)
    usual = program(form(MATRICES[0]))
    for scale in (2.0**-100, 2.0**100):
        scaled = program(form(scale * MATRICES[0]))
        np.testing.assert_allclose(scaled.history[::STEPS] / scale, usual.history[::STEPS], rtol=1e-4, atol=1e-4)
        assert float(scaled.energy / scale) == pytest.approx(float(usual.energy), rel=1e-5)


@pytest.mark.thorough
@each_of(["dem_path", "dem_rc", "dem_annealed"])
def test_the_scale_changes_no_gradient(name):
    def value(Q):
        return maths.expectation(Q, algorithms.run(METHODS[name], KEY, Q, 5).state.factor)

    slope = quick_jit(jax.grad(value), brief=True)
    for scale in (2.0**-80, 2.0**80):
        np.testing.assert_allclose(slope(scale * MATRICES[0]), slope(MATRICES[0]), atol=1e-3)


@pytest.mark.parametrize("scale", [1e-50, 1e50])
@pytest.mark.parametrize("call", [maths.as_couplings, lambda Q: run(METHODS["sa"], KEY, Q)])
def test_a_matrix_beyond_float32_is_an_error(call, scale):
    with pytest.raises(ValueError, match="beyond float32"):
        call(scale * symmetric(4))


def test_a_descent_stays_at_a_minimum_of_a_tiny_matrix():
    Q = symmetric(40).astype(np.float32)
    minimum = maths.descend(Q, np.ones(40))
    assert maths.descend(2.0**-100 * Q, minimum).tolist() == minimum.tolist()


@pytest.mark.thorough
@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
def test_exchanges_cool_at_any_scale(scale):
    method, Q = algorithms.exchange(constraints=maths.as_constraints(np.ones(60), 2, 2)), symmetric(60)
    usual, scaled = (algorithms.run(method, KEY, np.float32(each * Q), 50).energy / each for each in (1, scale))
    assert scaled < 0.95 * usual < 0
