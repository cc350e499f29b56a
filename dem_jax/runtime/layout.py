"""A model with the choice of how its matrix is stored, and its couplings on each device."""

import contextlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.sparse as sp

from dem_jax.heuristics.swaps import Groups, Swaps
from dem_jax.kernels import build, trees
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.dense import DenseCouplings
from dem_jax.kernels.forms import Form
from dem_jax.kernels.grouping import Grouping, grouping_of
from dem_jax.kernels.rows import SpinConstraints, binding_rows, packed
from dem_jax.model.constraints import Constraints
from dem_jax.model.problem import Problem, constrained, rows_of
from dem_jax.model.recent import remembered
from dem_jax.model.scales import Scales, row_norms
from dem_jax.runtime import sizes
from dem_jax.runtime.accelerators import Accelerators
from dem_jax.runtime.devices import Device, Devices, form_on
from dem_jax.system.memory import check_memory
from dem_jax.transforms.contraction import is_thin
from dem_jax.transforms.model import Model, VastModel, model_of
from dem_jax.transforms.sequences import sequences_of

Value = TypeVar("Value")
Storage = Literal["dense", "sparse"]

NARROW_DENSITY = 0.2
"""Up to this density, narrow sweeps over tiles reach a good answer sooner than the dense algorithms."""
SAMPLED_ROWS = 100
DENSE_SPEED = 30
"""So many entries of a dense matrix take about as long as one of a sparse one."""


class LayoutSpec(NamedTuple):
    """How a problem is to be laid out.

    Attributes:
        storage: by default the density decides.
        needs: of the search that will run.
        verbatim: whether to keep the size, order and units of `spin_form`, which a user's own algorithm expects.
        with_rows: whether it is for the algorithms that take constraints.
        with_counts: whether it is for a factor method, and has the problem's rows, which must all be counting rows.
        anneals: whether the search is free to anneal, which with whole weights is quick on a denser matrix too.
        accelerators: those that it is for, or None if it is for CPUs.
    """

    storage: Storage | None = None
    needs: sizes.Needs = sizes.Needs()
    verbatim: bool = False
    with_rows: bool = False
    with_counts: bool = False
    anneals: bool = False
    accelerators: Accelerators | None = None


@dataclass(frozen=True, eq=False)
class Layout:
    """`tiling` is there only for sparse storage on CPUs. With `accelerators`, its stages run on those."""

    model: Model
    storage: Storage
    shape: sizes.Shape
    tiling: build.Tiling | None = None
    accelerators: Accelerators | None = None
    _on_device: dict[Device, Couplings] = field(default_factory=dict)
    _in_blocks: dict[Device, Couplings] = field(default_factory=dict)
    _data_on_device: dict[Device, dict[str, object]] = field(default_factory=dict)

    @property
    def dense(self) -> bool:
        return self.storage == "dense"

    @property
    def is_small(self) -> bool:
        return self.model.n <= sizes.SMALL

    @property
    def padded_n(self) -> int:
        return self.shape.spins or self.model.n

    @property
    def entries(self) -> int:
        """How many entries a product with the couplings visits."""
        return self.model.n**2 if self.dense else self.model.entries

    @property
    def work(self) -> float:
        """About what a sweep or a product costs, in sparse entries."""
        return self.entries / DENSE_SPEED if self.dense else self.entries + 4 * self.model.n

    @property
    def has_rows(self) -> bool:
        return False

    @property
    def sees_every_term(self) -> bool:
        """Whether it is in float64, or has no penalties to weigh."""
        return False

    @cached_property
    def scales(self) -> Scales:
        """In the units of the user's objective."""
        matrix = self.model.matrix
        return Scales(
            np,
            self.dense,
            self.model.n,
            row_norms(matrix),
            matrix.data,
            matrix.dot,
            self.model.scale,
        )

    @cached_property
    def is_thin(self) -> bool:
        return not (self.dense or self.is_small) and is_thin(self.model.matrix)

    @property
    def unit(self) -> float:
        """What all the model's weights are whole multiples of, or 0 if none is known."""
        return self.tiling.narrow[1] if self.tiling and self.tiling.narrow else 0.0

    @property
    def sweeps_in_bytes(self) -> bool:
        narrow = None if self.tiling is None or self.padded_n <= sizes.SMALL else self.tiling.narrow
        return narrow is not None and narrow[0] is np.int8

    def padded(self, block: np.ndarray) -> np.ndarray:
        """Spins or a factor of the model, with its last row repeated for the padding."""
        longer = np.empty((self.padded_n, block.shape[1]), block.dtype)
        longer[: len(block)], longer[len(block) :] = block, block[-1]
        return longer

    def devices(self, offered: Devices) -> tuple[Device, ...]:
        return offered.chosen if self.accelerators else offered.cpus

    def check_memory(self, needed: int, purpose: str) -> None:
        """For what is to be held on its devices."""
        (self.accelerators.check_memory if self.accelerators else check_memory)(needed, purpose)

    def naming_a_lack_of_memory(self, purpose: str) -> contextlib.AbstractContextManager[None]:
        return (
            self.accelerators.naming_a_lack_of_memory(purpose)
            if self.accelerators
            else contextlib.nullcontext()
        )

    def couplings(self, device: Device) -> Couplings:
        if device not in self._on_device:
            self._on_device[device] = self._put(self._on_host(form_on(device)), device)
        return self._on_device[device]

    def couplings_in_blocks(self, device: Device) -> Couplings:
        """Those on which the array form sweeps fastest. Programs for them serve no other graph."""
        couplings = self.couplings(device)
        if self.dense or form_on(device) == "native":
            return couplings
        if device not in self._in_blocks:
            bands = build.bands(self.model.matrix, couplings.n, couplings.dtype)
            self._in_blocks[device] = trees.replaced(couplings, bands=self._put(bands, device))
        return self._in_blocks[device]

    def data(self, device: Device) -> dict[str, object]:
        """The options that are arrays, for an algorithm that needs more than the couplings."""
        if device not in self._data_on_device:
            self._data_on_device[device] = self._put(self._data_on_host(), device)
        return self._data_on_device[device]

    def _put(self, arrays: Value, device: Device) -> Value:
        purpose = f"a {self.storage} layout of {self.model.n:,} variables"
        # Each array keeps the precision that it was built in.
        with self.naming_a_lack_of_memory(purpose), jax.enable_x64(True):
            return jax.device_put(arrays, device)

    def _data_on_host(self) -> dict[str, object]:
        return {}

    def _on_host(self, form: Form) -> Couplings:
        matrix, (spins, entries, roomy) = self.model.matrix, self.shape
        if self.dense:
            check_memory(12 * self.padded_n**2, f"a dense layout of {self.model.n:,} variables")
            return build.dense(matrix, spins, pack=self.padded_n > sizes.SMALL, roomy=roomy)
        if self.tiling is not None and form == "native":
            return build.tiled(
                matrix, self.tiling, spins, entries, pack=self.padded_n > sizes.SMALL
            )
        close = sizes.sparse_shape(self.model.n, matrix.nnz, sizes.Needs(every_entry=True))
        return build.listed(matrix, spins, entries and close.entries)


@dataclass(frozen=True, eq=False, kw_only=True)
class LayoutWithRows(Layout):
    """For the algorithms that take constraints. They run in float64, since rows and close optima need its digits."""

    rows: SpinConstraints
    is_constrained: bool

    @property
    def has_rows(self) -> bool:
        return self.is_constrained

    @property
    def sees_every_term(self) -> bool:
        return True

    def _data_on_host(self) -> dict[str, object]:
        return {"constraints": self.rows}

    def _on_host(self, form: Form) -> Couplings:
        matrix, (spins, entries, _) = self.model.matrix, self.shape
        if not self.dense:
            return build.listed(matrix, spins, entries, np.float64)
        check_memory(16 * self.padded_n**2, f"a dense layout of {self.model.n:,} variables")
        return build.dense(
            matrix, spins, np.float64, pack=False, roomy=True, may_halve=not self.is_small
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class LayoutWithCounts(Layout):
    """For factor methods with counting rows. `swaps` is what polishes their samples."""

    rows: SpinConstraints
    swaps: Swaps

    @property
    def has_rows(self) -> bool:
        return True

    def _data_on_host(self) -> dict[str, object]:
        return {"constraints": self.rows}


@dataclass(frozen=True, eq=False)
class VastLayout(Layout):
    """Dense, with one array in float32 that serves both the defaults and the CPU's kernels."""

    model: VastModel

    @cached_property
    def _couplings(self) -> DenseCouplings:
        check_memory(4 * self.padded_n**2, f"a dense layout of {self.model.n:,} variables")
        return build.from_array(
            self.model.as_array(self.padded_n), self.model.n if self.shape.spins else None
        )

    @cached_property
    def scales(self) -> Scales:
        n, weights = self.model.n, np.asarray(self._couplings.weights)
        some_rows, norms = (
            weights[: n : 1 + n // SAMPLED_ROWS],
            np.asarray(self._couplings.row_norms)[:n],
        )
        return Scales(
            np, True, n, norms, some_rows, lambda vector: weights[:n, :n] @ vector, self.model.scale
        )

    def _on_host(self, form: Form) -> Couplings:
        return self._couplings


def layout_of(problem: Problem, spec: LayoutSpec = LayoutSpec()) -> Layout:  # noqa: B008
    def make() -> Layout:
        model = model_of(problem, keep_units=spec.verbatim)
        layout = (
            _with_rows(problem, model, spec.storage) if spec.with_rows else _laid_out(model, spec)
        )
        return _with_counts(problem, layout) if spec.with_counts else layout

    return remembered(problem, spec, make)


def counting_rows(problem: Problem) -> Grouping | None:
    """The problem's rows as groups, if it has some, all of them only count, and no variable is in two."""
    grouping = problem.constraints and grouping_of(
        binding_rows(_rows_over_bits(problem, problem.n))[0]
    )
    return grouping if grouping and grouping.is_group.all() else None


def _with_counts(problem: Problem, layout: Layout) -> LayoutWithCounts:
    model, rows = layout.model, _rows_over_bits(problem, layout.model.n)
    rows = rows.with_ranges(rows.matrix[:, model.order], rows.ranges)
    swaps = Swaps(model.matrix, Groups(*grouping_of(binding_rows(rows)[0])[:3]))
    on_device = packed(rows, (), layout.padded_n, np.float32)
    shared = (model, layout.storage, layout.shape, layout.tiling, layout.accelerators)
    return LayoutWithCounts(*shared, rows=on_device, swaps=swaps)


def _with_rows(problem: Problem, model: Model, storage: Storage | None) -> LayoutWithRows:
    # Moves look up single couplings, which is quick in a dense matrix for as long as it stays in the cache.
    least_density = 0 if model.n <= sizes.SMALL else 0.02 if model.n <= 3 * sizes.SMALL else 0.25
    dense = (
        model.matrix.nnz >= least_density * model.n**2 if storage is None else storage == "dense"
    )
    shape, sequences = (
        sizes.shape_with_rows(model.n, model.matrix.nnz, dense),
        sequences_of(problem),
    )
    if sequences and problem.constraints:
        problem = constrained(problem, problem.constraints.only(sequences.order))
    rows = packed(
        _rows_over_bits(problem, model.n),
        sequences.lengths if sequences else (),
        shape.spins,
        np.float64,
    )
    return LayoutWithRows(
        model,
        "dense" if dense else "sparse",
        shape,
        rows=rows,
        is_constrained=bool(problem.constraints),
    )


def _rows_over_bits(problem: Problem, spins: int) -> Constraints:
    """The rows of `spin_constraints` over x = (s + 1) / 2, with the problem's own tolerances."""
    rows = rows_of(problem)
    rows = rows if problem.kind == "qubo" else rows.substituted(2, -1)
    if spins == problem.n:
        return rows
    wider = rows.matrix.copy()
    wider.resize((len(rows), spins))
    extra_spin_is_up = Constraints.of(2 * sp.eye_array(1, spins, k=problem.n), 2, 2, [object()])
    return rows.with_ranges(wider, rows.ranges).joined(extra_spin_is_up)


def _laid_out(model: Model, spec: LayoutSpec) -> Layout:
    dense_shape = sizes.Shape() if spec.verbatim else sizes.dense_shape(model.n, spec.needs)
    if isinstance(model, VastModel) and spec.storage != "sparse" and not spec.with_counts:
        return VastLayout(model, "dense", dense_shape, accelerators=spec.accelerators)
    if _is_dense(model, spec):
        return Layout(model, "dense", dense_shape, accelerators=spec.accelerators)
    if spec.accelerators:
        shape = (
            sizes.Shape()
            if spec.verbatim
            else sizes.sparse_shape(model.n, model.entries, spec.needs)
        )
        return Layout(model, "sparse", shape, accelerators=spec.accelerators)
    tiling = build.tiling_of(model.matrix)
    if spec.verbatim:
        return Layout(model, "sparse", sizes.Shape(), tiling)
    return _in_tile_order(model, tiling, sizes.sparse_shape(model.n, tiling.room, spec.needs))


def _is_dense(model: Model, spec: LayoutSpec) -> bool:
    if not model.matrix.nnz:
        return True
    if spec.storage is not None:
        return spec.storage == "dense"
    may_sweep_narrow = spec.anneals and not spec.accelerators and model.n > sizes.SMALL
    if may_sweep_narrow and build.prefers_dense(model.matrix):
        return model.degree > NARROW_DENSITY * model.n or build.narrow_type(model.matrix) is None
    return build.prefers_dense(model.matrix)


def _in_tile_order(model: Model, tiling: build.Tiling, shape: sizes.Shape) -> Layout:
    """Then no kernel has to permute."""
    assert tiling.order is not None
    return Layout(model.reordered(tiling.order), "sparse", shape, tiling._replace(order=None))


def laid_out_like(larger: Layout, model: Model) -> Layout:
    """In tiles, and in the size class of `larger` if the padding costs less than compiling for another would.

    It is for CPUs, wherever `larger` runs, since an accelerator would have to compile anew for each such graph.
    """
    tiling, (spins, entries, _) = build.tiling_of(model.matrix), larger.shape
    fits = (
        spins is not None
        and entries is not None
        and spins <= sizes.CHEAP_TO_PAD
        and tiling.room <= entries
    )
    shape = (
        larger.shape
        if fits
        else sizes.sparse_shape(max(model.n, sizes.CHEAP_TO_PAD), tiling.room, sizes.Needs())
    )
    return _in_tile_order(model, tiling, shape)
