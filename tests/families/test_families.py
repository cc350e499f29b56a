import itertools

import numpy as np
import pytest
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
