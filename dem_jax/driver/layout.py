"""A model with the choice of how its matrix is stored, and its couplings on each device."""

import weakref
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import jax
import numpy as np

from dem_jax.analysis.model import Model, model_of
from dem_jax.core.limits import check_memory
from dem_jax.core.problem import Problem
from dem_jax.core.scales import Scales, row_norms
from dem_jax.driver import devices
from dem_jax.driver.devices import Device
from dem_jax.kernels import build
from dem_jax.kernels.base import Couplings

Storage = Literal["dense", "sparse"]


@dataclass(frozen=True, eq=False)
class Layout:
    """`tiling` is None for dense storage."""

    model: Model
    tiling: build.Tiling | None
    _on_device: dict[Device, Couplings] = field(default_factory=dict)

    @property
    def dense(self) -> bool:
        return self.tiling is None

    @property
    def storage(self) -> Storage:
        return "dense" if self.dense else "sparse"

    @property
    def entries(self) -> int:
        """How many entries a product with the couplings visits."""
        return self.model.n**2 if self.dense else self.model.matrix.nnz

    @cached_property
    def scales(self) -> Scales:
        """In the units of the user's objective."""
        matrix = self.model.matrix
        return Scales(np, self.dense, self.model.n, row_norms(matrix), matrix.data, matrix.dot, self.model.scale)

    def couplings(self, device: Device) -> Couplings:
        if device not in self._on_device:
            self._on_device[device] = jax.device_put(self._on_host(devices.is_cpu(device)), device)
        return self._on_device[device]

    def _on_host(self, for_cpu: bool) -> Couplings:
        matrix = self.model.matrix
        if self.tiling is None:
            check_memory(12 * self.model.n**2, f"a dense layout of {self.model.n:,} variables")
            return build.dense(matrix)
        return build.tiled(matrix, self.tiling) if for_cpu else build.listed(matrix)


_LAYOUTS: weakref.WeakKeyDictionary[Problem, dict[tuple[object, ...], Layout]] = weakref.WeakKeyDictionary()


def layout_of(problem: Problem, storage: Storage | None = None, merge: bool = False, verbatim: bool = False) -> Layout:
    """The layout of a problem, built once and kept for as long as the problem lives.

    Args:
        problem: any problem.
        storage: by default the density decides.
        merge: whether to merge away the spins that one coupling decides.
        verbatim: whether to keep the order and the units of `spin_form`, which a user's own algorithm expects.
    """
    layouts, key = _LAYOUTS.setdefault(problem, {}), (storage, merge, verbatim)
    if key not in layouts:
        layouts[key] = _laid_out(model_of(problem, merge, keep_units=verbatim), storage, verbatim)
    return layouts[key]


def _laid_out(model: Model, storage: Storage | None, verbatim: bool) -> Layout:
    if not model.matrix.nnz or (build.prefers_dense(model.matrix) if storage is None else storage == "dense"):
        return Layout(model, None)
    tiling = build.tiling_of(model.matrix)
    if verbatim or tiling.order is None:
        return Layout(model, tiling)
    return Layout(model.reordered(tiling.order), tiling._replace(order=None))  # Then no kernel has to permute.
