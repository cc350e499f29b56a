"""A model with the choice of how its matrix is stored, and its couplings on each device."""

import threading
import weakref
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import jax
import numpy as np

from dem_jax.analysis.model import Model, model_of
from dem_jax.core.limits import check_memory
from dem_jax.core.problem import Problem
from dem_jax.core.scales import Scales, row_norms
from dem_jax.driver import devices, sizes
from dem_jax.driver.devices import Device
from dem_jax.kernels import build
from dem_jax.kernels.base import Couplings

Storage = Literal["dense", "sparse"]

PROBLEMS_KEPT = 2
"""A problem is often solved again at once, with another seed or solver. Keeping more would let memory grow."""


class Wishes(NamedTuple):
    """How a problem is to be laid out.

    Attributes:
        storage: by default the density decides.
        merge: whether to merge away the spins that one coupling decides.
        needs: of the search that will run.
        verbatim: whether to keep the size, order and units of `spin_form`, which a user's own algorithm expects.
    """

    storage: Storage | None = None
    merge: bool = False
    needs: sizes.Needs = sizes.Needs()
    verbatim: bool = False


@dataclass(frozen=True, eq=False)
class Layout:
    """`tiling` is None for dense storage."""

    model: Model
    tiling: build.Tiling | None
    shape: sizes.Shape
    _on_device: dict[Device, Couplings] = field(default_factory=dict)

    @property
    def dense(self) -> bool:
        return self.tiling is None

    @property
    def storage(self) -> Storage:
        return "dense" if self.dense else "sparse"

    @property
    def is_small(self) -> bool:
        return self.model.n <= sizes.SMALL

    @property
    def padded_n(self) -> int:
        return self.shape.spins or self.model.n

    @property
    def entries(self) -> int:
        """How many entries a product with the couplings visits."""
        return self.model.n**2 if self.dense else self.model.matrix.nnz

    @cached_property
    def scales(self) -> Scales:
        """In the units of the user's objective."""
        matrix = self.model.matrix
        return Scales(np, self.dense, self.model.n, row_norms(matrix), matrix.data, matrix.dot, self.model.scale)

    def padded(self, block: np.ndarray) -> np.ndarray:
        """Spins or a factor of the model, with its last row repeated for the padding."""
        longer = np.empty((self.padded_n, block.shape[1]), block.dtype)
        longer[: len(block)], longer[len(block) :] = block, block[-1]
        return longer

    def couplings(self, device: Device) -> Couplings:
        if device not in self._on_device:
            self._on_device[device] = jax.device_put(self._on_host(devices.is_cpu(device)), device)
        return self._on_device[device]

    def _on_host(self, for_cpu: bool) -> Couplings:
        matrix, (spins, entries, roomy) = self.model.matrix, self.shape
        if self.tiling is None:
            check_memory(12 * self.padded_n**2, f"a dense layout of {self.model.n:,} variables")
            return build.dense(matrix, spins, pack=self.padded_n > sizes.SMALL, roomy=roomy)
        if for_cpu:
            return build.tiled(matrix, self.tiling, spins, entries)
        close = sizes.sparse_shape(self.model.n, matrix.nnz, sizes.Needs(every_entry=True))
        return build.listed(matrix, spins, entries and close.entries)


_recent: weakref.WeakKeyDictionary[Problem, dict[Wishes, Layout]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def layout_of(problem: Problem, wishes: Wishes = Wishes()) -> Layout:  # noqa: B008
    with _lock:
        layouts = _recent[problem] = _recent.pop(problem, {})
        for earlier in list(_recent)[:-PROBLEMS_KEPT]:
            del _recent[earlier]
    if wishes not in layouts:
        layouts[wishes] = _laid_out(model_of(problem, wishes.merge, keep_units=wishes.verbatim), wishes)
    return layouts[wishes]


def _laid_out(model: Model, wishes: Wishes) -> Layout:
    dense = build.prefers_dense(model.matrix) if wishes.storage is None else wishes.storage == "dense"
    if dense or not model.matrix.nnz:
        return Layout(model, None, sizes.Shape() if wishes.verbatim else sizes.dense_shape(model.n, wishes.needs))
    tiling = build.tiling_of(model.matrix)
    if wishes.verbatim or tiling.order is None:
        return Layout(model, tiling, sizes.Shape())
    shape = sizes.sparse_shape(model.n, tiling.room, wishes.needs)
    return Layout(model.reordered(tiling.order), tiling._replace(order=None), shape)  # Then no kernel has to permute.
