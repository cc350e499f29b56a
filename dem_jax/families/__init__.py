"""Seeded problem families. An instance has a `problem`, and a `decode` from an answer to its own terms."""

from dem_jax.families.kinematics import inverse_kinematics, random_arm
from dem_jax.families.partition import random_subset_sum, subset_sum
from dem_jax.families.synthetic import gaussian, random_maxcut, toroidal_maxcut

__all__ = [
    "gaussian",
    "inverse_kinematics",
    "random_arm",
    "random_maxcut",
    "random_subset_sum",
    "subset_sum",
    "toroidal_maxcut",
]
