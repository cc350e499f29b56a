"""Checks that need several CPU devices. That setting would change every `solve`, so they get their own process."""

import contextlib
import importlib.util
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from truth import quick_jit

from dem_jax import algorithms, maths

DEVICES = 4


def set_up():
    global contract
    jax.config.update("jax_num_cpu_devices", DEVICES)
    spec = importlib.util.spec_from_file_location(
        "contract", Path(__file__).parent / "algorithms/test_pure_contract.py"
    )
    spec.loader.exec_module(contract := importlib.util.module_from_spec(spec))


def placed(array, mesh, *axes):
    return jax.device_put(array, NamedSharding(mesh, P(*axes)))


def mesh_of(kind):
    return jax.make_mesh((DEVICES,), ("x",), axis_types=(AxisType[kind],))


def lanes_equal_single_runs(name, how):
    """Two lanes a device, which share Q; or one lane for each pair of a key and a Q, on a mesh of two axes."""
    method, keys = contract.METHODS[name], jax.random.split(contract.KEY, 2 * DEVICES)
    matrices = np.round(64 * contract.MATRICES) / 64  # So that rounding cannot choose between mirror images.

    def run(key, Q):
        return contract.run(method, key, Q)

    if how == "keys":
        mapped = jax.vmap(lambda key: run(key, matrices[0]))
        spread = jax.shard_map(mapped, mesh=(mesh := mesh_of("Explicit")), in_specs=P("x"), out_specs=P("x"))
        found, pairs = quick_jit(spread, brief=True)(placed(keys, mesh, "x")), [(key, matrices[0]) for key in keys]
    else:
        mesh, tiled = jax.make_mesh((2, 2), ("x", "y")), maths.stack_couplings(matrices[:2], sparse=True)

        def one(keys, stack):
            return jax.tree.map(lambda leaf: leaf[None], run(keys[0], contract.lane(stack, 0)))

        spread = jax.shard_map(one, mesh=mesh, in_specs=(P("x"), P("y")), out_specs=P(("x", "y")))
        found = quick_jit(spread, brief=True)(placed(keys[:2], mesh, "x"), placed(tiled, mesh, "y"))
        pairs = [(key, contract.lane(tiled, k)) for key in keys[:2] for k in range(2)]
    assert len(found.energy.sharding.device_set) == DEVICES
    for k, (key, Q) in enumerate(pairs):
        contract.assert_same_run(contract.lane(jax.device_get(found), k), contract.single(method, key, Q))


def sharded_inputs_change_no_run(name, kind):
    method, mesh, keys = contract.METHODS[name], mesh_of(kind), jax.random.split(contract.KEY, DEVICES)
    Q = contract.MATRICES[0]
    expected = contract.single(method, keys[1], Q)
    by_rows = contract.single(method, keys[1], placed(Q, mesh, "x"))
    np.testing.assert_allclose(by_rows.energy, expected.energy, rtol=1e-5)
    batch = quick_jit(jax.vmap(lambda key: contract.run(method, key, Q)), brief=True)(placed(keys, mesh, "x"))
    contract.assert_same_run(contract.lane(jax.device_get(batch), 1), expected)


def a_users_own_loop_and_gradient_work(name):
    method, mesh, Q = contract.METHODS[name], mesh_of("Explicit"), contract.MATRICES[0]
    keys = jax.random.split(contract.KEY, DEVICES)

    def value(Q, key):
        def step(state, k):
            return method.step(jax.random.fold_in(key, k), Q, state, k / 3), None

        state, _ = jax.lax.scan(step, method.init(key, Q), jnp.arange(1, 4))
        if method.has_factor:
            return maths.expectation(Q, method.factor(state))
        return maths.energy(Q, method.sample(key, Q, state)).min()

    def mean(Q, keys):
        return jax.lax.pmean(value(Q, keys[0]), "x")

    spread = jax.shard_map(mean, mesh=mesh, in_specs=(P(), P("x")), out_specs=P())
    with jax.set_mesh(mesh):
        found = jax.jit(jax.grad(spread))(Q, placed(keys, mesh, "x"))
    alone = jax.jit(jax.grad(value))
    np.testing.assert_allclose(found, np.mean([alone(Q, key) for key in keys], axis=0), atol=2e-3, rtol=2e-3)


FORMULAS = {
    "angle_expectation": lambda key, Q, F: maths.angle_expectation(Q, F[:, 0]),
    "best_circle_cut": lambda key, Q, F: maths.best_circle_cut(Q, F[:, 0]),
    "dc_minimize": lambda key, Q, F: maths.dc_minimize(lambda x: x + 1, jnp.sin, F, 3),
    "descend": lambda key, Q, F: maths.descend(Q, jnp.sign(F)),
    "directional_derivative": lambda key, Q, F: maths.directional_derivative(Q, F, maths.project(F, F**2)),
    "energy": lambda key, Q, F: maths.energy(Q, jnp.sign(F)),
    "expectation": lambda key, Q, F: jax.value_and_grad(maths.expectation, 1)(Q, F),
    "gradient": lambda key, Q, F: maths.gradient(Q, F),
    "lp_direction": lambda key, Q, F: maths.lp_direction(Q, F[:, 0]),
    "project": lambda key, Q, F: maths.project(F, F**2),
    "random_factor": lambda key, Q, F: maths.random_factor(key, 12, 3),
    "retract": lambda key, Q, F: maths.retract(F, F**2),
    "round_factor": lambda key, Q, F: maths.round_factor(key, F, 4),
    "smoothed_expectation": lambda key, Q, F: maths.smoothed_expectation(Q, F, 0.1),
    "socp_direction": lambda key, Q, F: maths.socp_direction(Q, F),
}


def a_formula_gives_the_same(name):
    formula, Q, keys = FORMULAS[name], contract.MATRICES[0], jax.random.split(contract.KEY, DEVICES)
    factors = jax.vmap(lambda key: maths.random_factor(key, len(Q), 3))(keys)
    expected, mesh = formula(keys[1], Q, factors[1]), mesh_of("Explicit")
    mapped = jax.vmap(lambda key, factor: formula(key, Q, factor))
    spread = jax.shard_map(mapped, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    batches = [jax.jit(each)(placed(keys, mesh, "x"), placed(factors, mesh, "x")) for each in (spread, mapped)]
    found = [contract.lane(jax.device_get(batch), 1) for batch in batches]
    for kind in ("Explicit", "Auto"):  # Outside `jit`, and with the rows of Q and the factor sharded.
        with jax.set_mesh(mesh_of(kind)) if name == "expectation" else contextlib.nullcontext():
            found.append(formula(keys[1], placed(Q, mesh_of(kind), "x"), placed(factors[1], mesh_of(kind), "x")))
    for each in found:
        jax.tree.map(lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-3), each, expected)


def eager_calls_and_shardings_of_jit_work():
    method, Q, mesh = algorithms.sa(), contract.MATRICES[0], mesh_of("Auto")
    expected = contract.run(method, contract.KEY, Q).energy
    assert np.isclose(contract.run(method, contract.KEY, placed(Q, mesh_of("Explicit"), "x")).energy, expected)
    with jax.set_mesh(mesh):
        by_rows = jax.jit(lambda Q: contract.run(method, contract.KEY, Q).energy, in_shardings=P("x"))
        assert np.isclose(by_rows(Q), expected)
