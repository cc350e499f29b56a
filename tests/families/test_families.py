import itertools

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
from truth import all_values, assignments

import dem_jax
from dem_jax import families, plots


def grid_search(arm):
    errors = []
    for angles in itertools.product(arm.grid, repeat=len(arm.links)):
        joints = np.angle(np.exp(1j * np.diff(angles, prepend=0)))
        if ((arm.limits[:, 0] - 1e-9 <= joints) & (joints <= arm.limits[:, 1] + 1e-9)).all():
            errors.append(abs(arm.links @ np.exp(1j * np.array(angles)) - complex(*arm.goal)))
    return min(errors)


@pytest.mark.parametrize("seed", range(60))
def test_the_arms_optimum_equals_a_search_over_the_grid(seed):
    rng = np.random.default_rng(seed)
    links = rng.uniform(0.2, 2, 2 + seed % 2)
    goal, limits = rng.normal(size=2) * (0.3, 2, 8)[seed % 3], (-1.7, 1.7) if seed % 4 == 0 else None
    arm = families.inverse_kinematics(links, goal, 12 // len(links), limits)
    values = all_values(arm.problem)
    pose = arm.decode(assignments(12, "qubo")[values.argmin()])
    assert pose.feasible
    assert pose.error == pytest.approx(grid_search(arm))
    assert values.min() == pytest.approx(pose.error**2)
    np.testing.assert_allclose(np.exp(1j * np.cumsum(pose.joint_angles)), np.exp(1j * pose.link_angles), atol=1e-9)


def test_for_a_far_goal_a_slightly_smaller_penalty_breaks_the_optimum():
    penalty = families.inverse_kinematics([1, 1], (30, 0), 4).penalty
    arm = families.inverse_kinematics([1, 1], (30, 0), 8, penalty=0.65 * penalty)
    assert not arm.decode(assignments(16, "qubo")[all_values(arm.problem).argmin()]).one_hot


def test_for_a_near_goal_a_slightly_smaller_penalty_makes_a_trap():
    penalty, missing_link = families.inverse_kinematics([1, 1], (1, 0), 6).penalty, np.eye(12, dtype=int)[0]
    for share, trapped in ((1, False), (0.95, True)):
        problem = families.inverse_kinematics([1, 1], (1, 0), 6, penalty=share * penalty).problem
        assert (
            min(problem.evaluate(missing_link ^ flip) for flip in np.eye(12, dtype=int))
            > problem.evaluate(missing_link)
        ) == trapped


def test_auto_points_an_arm_and_the_plot_shows_it():
    for seed in range(5):
        arm = families.random_arm(30, seed=seed)
        x = dem_jax.solve(arm.problem).x
        assert arm.decode(x).feasible and arm.decode(x).error == pytest.approx(grid_search(arm))
    drawn, _, goal = plots.arm(arm, x).lines
    np.testing.assert_allclose(drawn.get_xydata(), arm.decode(x).points)
    np.testing.assert_allclose(goal.get_xydata(), [arm.goal])


def test_subset_sum_is_exact_for_large_integers():
    instance = families.subset_sum([10**30 + 1, 10**30 - 7, 5])
    assert instance.decode([1, -1, -1]) == ((0,), (1, 2), 3)
    instance = families.random_subset_sum(12, bits=8, seed=1)
    least = min(abs(np.dot(instance.weights, s)) for s in assignments(12))
    assert instance.decode(dem_jax.solve(instance.problem).x).difference == least


def test_generators_are_seeded_and_have_their_shape():
    first, again, other = (families.gaussian(60, seed).problem.quadratic.data for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    assert first.std() == pytest.approx(np.sqrt(2), rel=0.1)
    for n in (6, 7):
        assert families.random_maxcut(n, n * (n - 1) // 2).problem.quadratic.data.tolist() == [1] * (n * (n - 1) // 2)
    torus = families.toroidal_maxcut((3, 4, 5))
    assert np.diff(torus.problem.spin_form()[0].indptr).tolist() == [6] * 60
    assert torus.decode(np.ones(60)) == (tuple(range(60)), (), 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: families.subset_sum([3, 1.5]), r"weights\[1\]"),
        (lambda: families.random_maxcut(3, 4), "room for 3"),
        (lambda: families.gaussian(10**6), "over the limit"),
        (lambda: families.inverse_kinematics([1, -1], (0, 1), 4), "positive"),
        (lambda: families.inverse_kinematics([1], (0, 1), 4, limits=(0.1, 0.2)), "joint 0"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_blur_is_scipys_gaussian_filter_and_its_objective_is_the_residual():
    picture = np.random.default_rng(0).integers(2, size=(9, 12))
    blurred = families.deblurring(picture, width=1.1, noise=0)
    expected = scipy.ndimage.gaussian_filter(2.0 * picture - 1, 1.1, mode="constant", truncate=3)
    np.testing.assert_allclose(blurred.observed, expected, atol=1e-12)
    for instance in (
        families.deblurring(picture),
        families.random_deblurring((5, 4, 3)),
        families.channel(8, receivers=5),
    ):
        wrong = instance.planted.ravel() * np.where(np.arange(instance.problem.n) < 3, -1, 1)
        found = instance.decode(wrong)
        assert found.errors == 3 and found.residual == pytest.approx(instance.problem.evaluate(wrong))
        assert 0 < instance.planted_residual < found.residual and found.signal.shape == instance.planted.shape


def test_a_channel_has_its_correlation_and_its_noise():
    given = families.channel(6, correlation=0.8, noise=0.1, receivers=40_000)
    np.testing.assert_allclose(given.H.T @ given.H, scipy.linalg.toeplitz(0.8 ** np.arange(6)), atol=0.03)
    assert given.planted_residual == pytest.approx(400, rel=0.05)


@pytest.mark.parametrize("parts", [2, 3])
def test_a_mesh_counts_its_cut_as_networkx_does(parts):
    mesh = families.mesh_partition(61, parts)
    part, graph = np.arange(61) % parts, nx.Graph(mesh.edges.tolist())
    x = 2 * part - 1 if parts == 2 else np.eye(parts)[part].ravel()
    cut = sum(nx.cut_size(graph, np.flatnonzero(part == k)) for k in range(parts)) // 2
    assert mesh.decode(x)[1:] == (tuple(np.bincount(part)), cut, True) and mesh.problem.evaluate(x) == cut
    assert nx.is_planar(graph) and not mesh.decode(np.ones(mesh.problem.n)).feasible


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: families.deblurring([]), "picture must have"),
        (lambda: families.deblurring([1, 0], width=0), "width must be above 0"),
        (lambda: families.random_deblurring((4, 0)), "each length"),
        (lambda: families.random_deblurring((10**6, 10**6)), "limit"),
        (lambda: families.channel(4, correlation=1), "correlation must be below 1"),
        (lambda: families.channel(4, noise=-1), "noise must be at least 0"),
        (lambda: families.mesh_partition(4, parts=5), "n must be at least 5"),
    ],
)
def test_bad_arguments_of_inverse_problems_and_meshes_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
