"""Seeded problem families. An instance has a `problem`, and a `decode` from an answer to its own terms."""

from dem_jax.families.inverse import channel, deblurring, random_deblurring
from dem_jax.families.kinematics import inverse_kinematics, random_arm
from dem_jax.families.layers import quantisation, random_quantisation
from dem_jax.families.meshes import mesh_partition
from dem_jax.families.partition import random_subset_sum, subset_sum
from dem_jax.families.synthetic import gaussian, random_maxcut, toroidal_maxcut

__all__ = [
    "channel",
    "deblurring",
    "gaussian",
    "inverse_kinematics",
    "mesh_partition",
    "quantisation",
    "random_arm",
    "random_deblurring",
    "random_maxcut",
    "random_quantisation",
    "random_subset_sum",
    "subset_sum",
    "toroidal_maxcut",
]
