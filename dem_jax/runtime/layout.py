"""A model with the choice of how its matrix is stored, and its couplings on each device."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.sparse as sp

from dem_jax.heuristics.swaps import Groups, Swaps
from dem_jax.kernels import build, settings, trees
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.dense import DenseCouplings
from dem_jax.kernels.forms import Form
from dem_jax.kernels.grouping import Grouping, grouping_of
from dem_jax.kernels.rows import SpinConstraints, binding_rows, packed
from dem_jax.model.constraints import Constraints
from dem_jax.model.problem import Problem, constrained, rows_of, spin_columns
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
"""Up to this density, narrow sweeps over tiles reach a good answer sooner than dense ones."""
SAMPLED_ROWS = 100
"""The defaults for a vast matrix come from about this many of its rows."""
DENSE_SPEED = 30
"""So many entries of a dense matrix take about as long as one of a sparse one."""


class LayoutSpec(NamedTuple):
    """How a problem is to be laid out.

    Attributes:
        storage: by default the density decides.
        needs: of the search that will run.
        verbatim: whether to keep the size, order and units of `spin_form`, as a user's own
            algorithm expects.
        with_rows: whether it is for the algorithms that take constraints.
        with_counts: whether it is for a factor method, and has the problem's rows. They must all
            be counting rows.
        anneals: whether the search is free to anneal. With whole weights, that is quick in tiles
            on a denser matrix too.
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
    """A problem as the compiled programs take it.

    Attributes:
        model: the problem on the host.
        storage: of its matrix.
        shape: to which its couplings are padded.
        tiling: only for sparse storage on CPUs.
        accelerators: those that its stages run on, or None for CPUs.
        holds_spins: whether the *columns* that runs start from and end in are spins.
        start_type: in which the programs take such columns.
    """

    holds_spins: ClassVar[bool] = True
    start_type: ClassVar[type] = np.float32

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
        """About what one replica's step costs, in sparse entries. Most are a sweep or a product."""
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
        return self._scales_from(row_norms(matrix), matrix.data, matrix.dot)

    def _scales_from(
        self, norms: np.ndarray, entries: np.ndarray, product: Callable[[Any], Any]
    ) -> Scales:
        return Scales(np, self.dense, self.model.n, norms, entries, product, self.model.scale)

    @cached_property
    def is_thin(self) -> bool:
        return not (self.dense or self.is_small) and is_thin(self.model.matrix)

    @property
    def unit(self) -> float:
        """What all the model's weights are whole multiples of, or 0 if none is known."""
        return self.tiling.narrow[1] if self.tiling and self.tiling.narrow else 0.0

    @property
    def sweeps_in_bytes(self) -> bool:
        narrow = self.tiling.narrow if self.tiling and self._is_packed else None
        return narrow is not None and narrow[0] is np.int8

    @property
    def _is_packed(self) -> bool:
        """Whether whole weights get a narrow copy. Small problems would not gain from one."""
        return self.padded_n > sizes.SMALL

    def columns_of(self, problem: Problem, assignments: np.ndarray) -> np.ndarray:
        """Assignments of the problem that was laid out, as columns to start from."""
        return self.model.restrict(spin_columns(problem, assignments))

    def assignments_of(self, problem: Problem, columns: np.ndarray) -> np.ndarray:
        """The assignments that a run's samples stand for."""
        return problem.from_spins(self.model.lift(columns))

    def fresh_columns(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Columns to start from, where none are given."""
        return 2 * rng.integers(2, size=(self.model.n, count), dtype=np.int8) - 1

    def padded(self, block: np.ndarray) -> np.ndarray:
        """Spins or a factor of the model, with its last row repeated for the padding."""
        longer = np.empty((self.padded_n, block.shape[1]), block.dtype)
        longer[: len(block)] = block
        longer[len(block) :] = block[-1]
        return longer

    def devices(self, offered: Devices) -> tuple[Device, ...]:
        return offered.chosen if self.accelerators else offered.cpus

    def check_memory(self, needed: int, purpose: str) -> None:
        """Raise if these bytes do not fit on its devices."""
        if self.accelerators:
            self.accelerators.check_memory(needed, purpose)
        else:
            check_memory(needed, purpose)

    def naming_a_lack_of_memory(self, purpose: str) -> contextlib.AbstractContextManager[None]:
        if self.accelerators:
            return self.accelerators.naming_a_lack_of_memory(purpose)
        return contextlib.nullcontext()

    def couplings(self, device: Device) -> Couplings:
        if device not in self._on_device:
            self._on_device[device] = self._put(self._on_host(form_on(device)), device)
        return self._on_device[device]

    def couplings_in_blocks(self, device: Device) -> Couplings:
        """The array form sweeps fastest on these, but programs for them serve no other graph."""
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

    @settings.lenient()
    def _put(self, arrays: Value, device: Device) -> Value:
        # Each array keeps the precision that it was built in.
        with self.naming_a_lack_of_memory(self._description), jax.enable_x64(True):
            return jax.device_put(arrays, device)

    @property
    def _description(self) -> str:
        return f"a {self.storage} layout of {self.model.n:,} variables"

    def _data_on_host(self) -> dict[str, object]:
        return {}

    def _on_host(self, form: Form) -> Couplings:
        matrix = self.model.matrix
        spins, entries, roomy = self.shape
        if self.dense:
            check_memory(12 * self.padded_n**2, self._description)
            return build.dense(matrix, spins, pack=self._is_packed, roomy=roomy)
        if self.tiling is not None and form == "native":
            return build.tiled(matrix, self.tiling, spins, entries, pack=self._is_packed)
        if entries:  # The array form visits the padding too, so it gets a closer class.
            needs = sizes.Needs(every_entry=True)
            entries = sizes.sparse_shape(self.model.n, matrix.nnz, needs).entries
        return build.listed(matrix, spins, entries)


@dataclass(frozen=True, eq=False, kw_only=True)
class LayoutWithRows(Layout):
    """For the algorithms that take constraints. Rows and close optima need float64's digits."""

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
        matrix = self.model.matrix
        spins, entries, _ = self.shape
        if not self.dense:
            return build.listed(matrix, spins, entries, np.float64)
        check_memory(16 * self.padded_n**2, self._description)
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
        check_memory(4 * self.padded_n**2, self._description)
        unpadded = self.model.n if self.shape.spins else None
        return build.from_array(self.model.as_array(self.padded_n), unpadded)

    @cached_property
    def scales(self) -> Scales:
        n = self.model.n
        weights = np.asarray(self._couplings.weights)
        norms = np.asarray(self._couplings.row_norms)[:n]
        some_rows = weights[: n : 1 + n // SAMPLED_ROWS]
        return self._scales_from(norms, some_rows, lambda vector: weights[:n, :n] @ vector)

    def _on_host(self, form: Form) -> Couplings:
        return self._couplings


def layout_of(problem: Problem, spec: LayoutSpec = LayoutSpec()) -> Layout:  # noqa: B008
    """The layouts of the last few problems are remembered."""

    def make() -> Layout:
        model = model_of(problem, keep_units=spec.verbatim)
        if spec.with_rows:
            layout: Layout = _with_rows(problem, model, spec.storage)
        else:
            layout = _laid_out(model, spec)
        return _with_counts(problem, layout) if spec.with_counts else layout

    return remembered(problem, spec, make)


def counting_rows(problem: Problem) -> Grouping | None:
    """The problem's rows as groups, or None unless they all only count and share no variable."""
    if not problem.constraints:
        return None
    grouping = _grouping(_rows_over_bits(problem, problem.n))
    return grouping if grouping.is_group.all() else None


def _grouping(rows: Constraints) -> Grouping:
    binding, _ = binding_rows(rows)
    return grouping_of(binding)


def _with_counts(problem: Problem, layout: Layout) -> LayoutWithCounts:
    model = layout.model
    rows = _rows_over_bits(problem, model.n)
    rows = rows.with_ranges(rows.matrix[:, model.order], rows.ranges)
    grouping = _grouping(rows)
    return LayoutWithCounts(
        model,
        layout.storage,
        layout.shape,
        layout.tiling,
        layout.accelerators,
        rows=packed(rows, (), layout.padded_n, np.float32),
        swaps=Swaps(model.matrix, Groups(grouping.group, grouping.fewest, grouping.most)),
    )


def _with_rows(problem: Problem, model: Model, storage: Storage | None) -> LayoutWithRows:
    storage = storage or _storage_for_moves(model)
    shape = sizes.shape_with_rows(model.n, model.matrix.nnz, storage == "dense")
    sequences = sequences_of(problem)
    if sequences and problem.constraints:
        problem = constrained(problem, problem.constraints.only(sequences.order))
    lengths = sequences.lengths if sequences else ()
    rows = packed(_rows_over_bits(problem, model.n), lengths, shape.spins, np.float64)
    is_constrained = bool(problem.constraints)
    return LayoutWithRows(model, storage, shape, rows=rows, is_constrained=is_constrained)


def _storage_for_moves(model: Model) -> Storage:
    """Moves look up single couplings. In a dense matrix that is quick while it fits the cache."""
    if model.n <= sizes.SMALL:
        return "dense"
    least_density = 0.02 if model.n <= 3 * sizes.SMALL else 0.25
    return "dense" if model.matrix.nnz >= least_density * model.n**2 else "sparse"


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
    unpadded = sizes.Shape()
    dense_shape = unpadded if spec.verbatim else sizes.dense_shape(model.n, spec.needs)
    if isinstance(model, VastModel) and spec.storage != "sparse" and not spec.with_counts:
        return VastLayout(model, "dense", dense_shape, accelerators=spec.accelerators)
    if _is_dense(model, spec):
        return Layout(model, "dense", dense_shape, accelerators=spec.accelerators)
    if spec.accelerators:
        padded = sizes.sparse_shape(model.n, model.entries, spec.needs)
        shape = unpadded if spec.verbatim else padded
        return Layout(model, "sparse", shape, accelerators=spec.accelerators)
    tiling = build.tiling_of(model.matrix)
    if spec.verbatim:
        return Layout(model, "sparse", unpadded, tiling)
    return _in_tile_order(model, tiling, sizes.sparse_shape(model.n, tiling.room, spec.needs))


def _is_dense(model: Model, spec: LayoutSpec) -> bool:
    if not model.matrix.nnz:
        return True
    if spec.storage is not None:
        return spec.storage == "dense"
    if not build.prefers_dense(model.matrix):
        return False
    may_sweep_narrow = spec.anneals and not spec.accelerators and model.n > sizes.SMALL
    is_sparse_enough = model.degree <= NARROW_DENSITY * model.n
    return not (may_sweep_narrow and is_sparse_enough and build.narrow_type(model.matrix))


def _in_tile_order(model: Model, tiling: build.Tiling, shape: sizes.Shape) -> Layout:
    """With the model in the order of its tiles, no kernel has to permute."""
    assert tiling.order is not None
    return Layout(model.reordered(tiling.order), "sparse", shape, tiling._replace(order=None))


def laid_out_like(larger: Layout, model: Model) -> Layout:
    """A layout in tiles, in the size class of `larger` if padding costs less than compiling.

    It is for CPUs, wherever `larger` runs. An accelerator would compile anew for each such graph.
    """
    tiling = build.tiling_of(model.matrix)
    spins, entries, _ = larger.shape
    is_cheap = spins is not None and spins <= sizes.CHEAP_TO_PAD
    has_room = entries is not None and tiling.room <= entries
    if is_cheap and has_room:
        return _in_tile_order(model, tiling, larger.shape)
    shape = sizes.sparse_shape(max(model.n, sizes.CHEAP_TO_PAD), tiling.room, sizes.Needs())
    return _in_tile_order(model, tiling, shape)
