"""Plots of a solve and of its answer. Each takes the axes to draw on, and returns them; `axes.figure` is the figure."""

from dem_jax.plots.answers import cut
from dem_jax.plots.instances import arm, parts, signal
from dem_jax.plots.searches import progress, ranks, roundings
from dem_jax.plots.style import colour, save

__all__ = ["arm", "colour", "cut", "parts", "progress", "ranks", "roundings", "save", "signal"]
