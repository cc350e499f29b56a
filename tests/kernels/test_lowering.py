"""What programs look like once they are lowered for CUDA, which needs no GPU."""

import functools

import jax
import numpy as np
import pytest
from as_accelerator import in_tf32, lowered, trips_in_a_row
from jax.experimental.sparse import BCOO
from marks import quick_only, thorough
from support.generated import planar_union
from truth import symmetric

from dem_jax import algorithms, families, maths
from dem_jax.kernels.convert import coerce
from dem_jax.runtime import solvers

KEY, MARK = jax.random.key(0), "xla_cpu"
Q = np.round(3 * symmetric(40, density=0.2)).astype(np.float32)
FORMS = {
    "array": lambda: Q,
    "BCOO": lambda: BCOO.fromdense(Q),
    "dense couplings": lambda: maths.as_couplings(Q, sparse=False),
    "sparse couplings": lambda: maths.as_couplings(Q, sparse=True),
}
METHODS = {name: getattr(algorithms, name)() for name in solvers.NAMES if name != "auto"}
METHODS |= {"ballistic sb": algorithms.sb(mode="ballistic"), "resampled sa": algorithms.sa(replicas=512, resample=5)}
METHODS["balanced path"] = algorithms.dem_path(constraints=maths.as_constraints(np.ones(40), 0, 0))


def stand_in_for_a_callback(function, shapes, question, **settings):
    """JAX lowers a real one only for a platform that it has."""
    return jax.ffi.ffi_call("ask_the_host", shapes, **settings)(*jax.tree.leaves(question))


@pytest.mark.parametrize("name", quick_only(METHODS, "sa", "dem_path"))
@pytest.mark.parametrize("form", [thorough("dense couplings"), "sparse couplings"])
def test_no_program_has_a_cpu_mark_or_a_product_of_unstated_precision(name, form, monkeypatch):
    monkeypatch.setattr(jax, "pure_callback", stand_in_for_a_callback)
    text = lowered(lambda Q: algorithms.run(METHODS[name], KEY, Q, 3, polish=name == "dem_rc"), FORMS[form]())
    assert MARK not in text
    products = [line for line in text.splitlines() if "dot_general" in line and "xf32>" in line]
    assert products or form == "sparse couplings"
    assert [line for line in products if "HIGHEST" not in line] == []
    assert ("ask_the_host" in text) == METHODS[name].calls_host


def test_the_same_program_has_the_mark_on_a_cpu_and_its_gradient_states_its_precision():
    assert MARK in lowered(lambda Q: algorithms.run(algorithms.weighted_tabu(), KEY, Q, 3), Q, platform="cpu")
    slope = jax.grad(lambda Q: maths.expectation(Q, algorithms.run(algorithms.dem_path(), KEY, Q, 3).state.factor))
    products = [line for line in lowered(slope, Q).splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_closest_points_state_their_precision_and_do_not_sort_their_beams():
    text = lowered(lambda H: algorithms.closest_points(KEY, H, H, 0, 7), Q)
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert MARK not in text and "top_k" not in text and text.count('"stablehlo.sort"') == 1


def loops_in_a_step(method, Q, lanes=None):
    state = jax.eval_shape(method.init, KEY, Q)
    step, arguments = functools.partial(method.step, progress=0.5), (KEY, coerce(Q) if lanes else Q, state)
    if lanes:
        step = jax.vmap(step)
        arguments = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((lanes, *leaf.shape), leaf.dtype), arguments)
    return lowered(step, *arguments).count("stablehlo.while")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "name",
    quick_only(["dem_rc", "dem_annealed", "dem_path", "balanced path", "gw_sdp", "sb", "ballistic sb", "burer2"], "sb"),
)
def test_a_step_of_dem_or_of_bifurcation_has_no_loop(name, form):
    assert loops_in_a_step(METHODS[name], FORMS[form]()) == 0


@pytest.mark.parametrize("form", ["array", "BCOO", "sparse couplings"])
@pytest.mark.parametrize("name", quick_only(["dem_path", "sb", "sa", "sqa", "tabu"], "sa"))
def test_vmap_adds_no_loop_over_its_lanes(name, form):
    assert loops_in_a_step(METHODS[name], FORMS[form](), lanes=5) == loops_in_a_step(METHODS[name], FORMS[form]())


LIKE_GSET = {
    "random, of degree 48": lambda: families.random_maxcut(800, 19_176).problem,
    "torus": lambda: families.toroidal_maxcut((100, 200), "signs").problem,
    "planar, with hubs": lambda: planar_union(7000, "unit", 0),
}


@pytest.mark.parametrize("name", quick_only(LIKE_GSET, "planar, with hubs"))
@pytest.mark.parametrize("is_traced", [False, thorough(True)])
def test_a_sweep_has_at_most_a_hundred_trips_in_a_row(name, is_traced):
    matrix = LIKE_GSET[name]().spin_form()[0].astype(np.float32)
    couplings = coerce(BCOO.from_scipy_sparse(matrix)) if is_traced else maths.as_couplings(matrix)
    spins = jax.random.rademacher(KEY, (couplings.n, 32), np.float32)
    trips = trips_in_a_row(lambda Q: Q.sweep(Q.narrow_chains(spins), 0.5 * Q.scale, KEY), couplings)
    assert 2 <= trips <= 100


def recoveries(instances):
    matrices = np.stack([each.problem.spin_form()[0].toarray() for each in instances]).astype(np.float32)
    solved = jax.jit(lambda Q: algorithms.run(algorithms.dem_path(), KEY, Q).spins)
    found = [each.problem.from_spins(solved(Q)) for each, Q in zip(instances, matrices, strict=True)]
    return sum(each.decode(x).errors == 0 for each, x in zip(instances, found, strict=True))


def test_under_tf32_the_path_recovers_what_it_does_in_float32():
    instances = [families.channel(200, 0.995, 0.01, seed=seed) for seed in range(20)]
    with in_tf32():
        assert recoveries(instances) == 20
    with in_tf32(whatever_is_asked=True):
        assert recoveries(instances) < 15


def test_under_tf32_the_sdp_converges_as_in_float32():
    matrix, method = symmetric(200).astype(np.float32), algorithms.gw_sdp()

    def steps_taken():
        return int(jax.jit(lambda Q: algorithms.run(method, KEY, Q).state.steps)(matrix))

    usual = steps_taken()
    with in_tf32():
        assert steps_taken() == usual < 500
    with in_tf32(whatever_is_asked=True):
        assert steps_taken() == method.default_steps(200)
