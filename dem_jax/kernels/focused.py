"""The inner loop of `algorithms.focused_walk`. Nothing in a move goes through all variables, or all rows.

No scores are kept. A move looks at a bounded number of variables, and weighs the flip of each from its own entries.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control, noise
from dem_jax.kernels.control import when
from dem_jax.kernels.listed import ListedCouplings
from dem_jax.kernels.loops import item, kernel, repeat, set_item
from dem_jax.kernels.misses import Record, add_to, miss, over_entries, row_values
from dem_jax.kernels.rows import NONE, ListedRows
from dem_jax.kernels.sets import IndexSet, pick

TO_LOWER, TO_MEND = 64, 512
"""The most flips that one move weighs. A sample of those that lower the energy does better than all: it is noisy."""
MOST_SCANNED, MOST_REWEIGHTED = 4096, 64
"""For one move: the variables that those are sought among, and the rows that gain weight."""
MOVE_WORK, CANDIDATE_WORK = 40, 4
"""In the time of one entry."""
LEVEL = 1e-11
"""Energies this close count as equal, in units of the largest coupling."""


class Walk(NamedTuple):
    """In a batch, each field has the replicas along its first axis.

    Attributes:
        values: of the rows.
        weights: of a unit of each row's miss.
        free_at: the move from which each spin may flip again.
        goal: the energy of its best feasible point since it last restarted, or infinity.
        rate: the weighted miss that a unit of energy has lately cost.
    """

    spins: Array
    fields: Array
    values: Array
    weights: Array
    free_at: Array
    clock: Array
    energy: Array
    goal: Array
    rate: Array
    record: Record


class _Walking(NamedTuple):
    """`gainers` are the spins whose flips would lower the energy, and `strayed` those that differ from the record's."""

    walk: Walk
    broken: IndexSet
    gainers: IndexSet
    strayed: IndexSet
    miss: Array
    work: Array


class _Choice(NamedTuple):
    spin: Array
    score: Array
    free_at: Array


def start_walks(couplings: ListedCouplings, rows: ListedRows, spins: Array) -> Walk:
    """A walk from each row of `spins`. Its energy counts from there."""
    spins = jnp.where(lax.iota(np.int32, couplings.n) < rows.variables, spins, 1)
    fields, values = _sums(couplings, rows, spins)
    zero, never = jnp.zeros(len(spins), couplings.dtype), jnp.full(len(spins), jnp.inf, couplings.dtype)
    weights, free_at = jnp.ones_like(values) / rows.limits.sizes, jnp.zeros(spins.shape, np.int32)
    return Walk(spins, fields, values, weights, free_at, free_at[:, 0], zero, never, zero, Record(spins, never, never))


@kernel
def _sums(couplings: ListedCouplings, rows: ListedRows, spins: Array) -> tuple[Array, Array]:
    def one(own: Array) -> tuple[Array, Array]:
        fields = repeat(couplings.live, lambda j, so_far: couplings.add_row(so_far, j, item(own, j)), 0 * own)
        return fields, row_values(rows, own)

    return lax.map(one, spins)


@kernel
def advance_walks(
    couplings: ListedCouplings, rows: ListedRows, walks: Walk, keys: Array, tenures: Array, work: Array
) -> Walk:
    """Let each walk make moves until it has visited about `work` entries."""

    def advance_one(arrays: tuple[Walk, Array, Array]) -> Walk:
        walk, key, tenure = arrays
        move = partial(_move, couplings, rows, key, tenure)
        end = control.while_loop(lambda walking: walking.work < work, move, _recorded(_set_out(rows, walk))).walk
        return end._replace(free_at=jnp.maximum(end.free_at - end.clock, -(2**30)), clock=0 * end.clock)

    return lax.map(advance_one, (walks, keys, tenures))


def _change(walk: Walk, j: Array) -> Array:
    return -4 * item(walk.spins, j) * item(walk.fields, j)


def _set_out(rows: ListedRows, walk: Walk) -> _Walking:
    def add_row(row: Array, carry: tuple[IndexSet, Array]) -> tuple[IndexSet, Array]:
        missed = miss(rows.limits, row, item(walk.values, row))
        return carry[0].updated(row, missed > 0), carry[1] + missed * item(rows.limits.units, row)

    def add_spin(j: Array, sets: tuple[IndexSet, IndexSet]) -> tuple[IndexSet, IndexSet]:
        has_strayed = item(walk.spins, j) != item(walk.record.spins, j)
        return sets[0].updated(j, _change(walk, j) < -LEVEL), sets[1].updated(j, has_strayed)

    broken, total = repeat(rows.limits.total, add_row, (IndexSet.empty(len(walk.values)), 0 * walk.energy))
    gainers, strayed = repeat(rows.variables, add_spin, (IndexSet.empty(len(walk.spins)),) * 2)
    return _Walking(walk, broken, gainers, strayed, total, jnp.int32(0))


def _best(
    rows: ListedRows,
    walk: Walk,
    count: Array,
    sample: int,
    candidate: Callable[[Array], tuple[Array, Array]],
    score: Callable[[Array, Array], Array],
    draws: Array,
) -> tuple[_Choice, Array]:
    """The flip of least `score(added miss, added energy)`, and of those the longest unmoved; and the work that it took.

    `candidate(k)`, for k below `count`, gives a spin and whether it would serve. A long list is sampled.
    """
    stride = jnp.where(count > 4 * sample, 1 + pick(draws[1], count - 1), 1)
    most, pointers = lax.min(count, np.int32(MOST_SCANNED)), rows.by_variable.pointers

    def next_place(scan: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        place, scanned, _ = scan
        place += jnp.where(place + stride < count, stride, stride - count)
        j, serves = candidate(place)
        return place, scanned + 1, jnp.where(serves & (item(walk.free_at, j) <= walk.clock), j, NONE)

    def weigh_next(carry: tuple[Array, Array, Array, Array, _Choice]) -> tuple[Array, Array, Array, Array, _Choice]:
        place, scanned, weighed, work, best = carry
        start = place, scanned, jnp.int32(NONE)
        place, scanned, j = control.while_loop(lambda scan: (scan[2] < 0) & (scan[1] < most), next_place, start)
        spin = item(walk.spins, j)

        def add_row(row: Array, coefficient: Array, added: Array) -> Array:
            value = item(walk.values, row)
            rise = miss(rows.limits, row, value - spin * coefficient) - miss(rows.limits, row, value)
            return added + item(walk.weights, row) * rise

        added = over_entries(rows.by_variable, j, add_row, 0 * spin)
        new = _Choice(j, score(added, _change(walk, j)), item(walk.free_at, j))
        is_better = (j >= 0) & ((new.score < best.score) | ((new.score == best.score) & (new.free_at < best.free_at)))
        best = _Choice(*(jnp.where(is_better, *pair) for pair in zip(new, best, strict=True)))
        return place, scanned, weighed + 1, work + CANDIDATE_WORK + item(pointers, j + 1) - item(pointers, j), best

    zero = jnp.int32(0)
    start = pick(draws[0], count), zero, zero, zero, _Choice(zero + NONE, jnp.full_like(walk.energy, jnp.inf), zero)
    _, scanned, _, work, best = control.while_loop(lambda own: (own[1] < most) & (own[2] < sample), weigh_next, start)
    return best, work + (scanned >> 1)


def _move(couplings: ListedCouplings, rows: ListedRows, key: Array, tenure: Array, walking: _Walking) -> _Walking:
    """While the energy is not below the goal, lower it as cheaply as can be. Otherwise mend a broken row."""
    walk, limits, draws = walking.walk, rows.limits, noise.uniform(key, (5,), 5 * walking.walk.clock)

    def gainer(place: Array) -> tuple[Array, Array]:
        return item(walking.gainers.members, place), jnp.bool_(True)

    count = walking.gainers.length * (walk.energy > walk.goal - LEVEL)
    lowering, work = _best(rows, walk, count, TO_LOWER, gainer, lambda added, change: added / -change, draws)
    must_mend = (lowering.spin < 0) & (walking.broken.length > 0)

    row = item(walking.broken.members, pick(draws[2], walking.broken.length))
    first, excess = item(rows.by_row.pointers, row), item(walk.values, row) - item(limits.upper, row)

    def member(place: Array) -> tuple[Array, Array]:
        j = item(rows.by_row.indices, first + place)
        return j, (item(walk.spins, j) * item(rows.by_row.values, first + place) > 0) == (excess > 0)

    count = (item(rows.by_row.pointers, row + 1) - first) * must_mend
    mending, more = _best(rows, walk, count, TO_MEND, member, lambda added, change: added + walk.rate * change, draws)

    any_spin = jnp.where(must_mend, NONE, pick(draws[3], rows.variables))
    spin = jnp.where(lowering.spin >= 0, lowering.spin, jnp.where(mending.spin >= 0, mending.spin, any_spin))
    rate = jnp.where(lowering.spin >= 0, 0.9 * walk.rate + 0.1 * jnp.maximum(lowering.score, 0), walk.rate)
    walk, work = walk._replace(rate=rate, clock=walk.clock + 1), walking.work + work + more + MOVE_WORK
    free_at = walk.clock + 1 + (draws[4] * tenure).astype(np.int32)
    walking = when(spin >= 0, partial(_flipped, couplings, rows, spin, free_at), walking._replace(walk=walk, work=work))
    return _recorded(_reweighted(rows, must_mend, draws[2], walking))


def _flipped(couplings: ListedCouplings, rows: ListedRows, i: Array, free_at: Array, walking: _Walking) -> _Walking:
    walk, limits = walking.walk, rows.limits
    spins = set_item(walk.spins, i, -item(walk.spins, i))

    def move_row(row: Array, coefficient: Array, carry: tuple[Array, IndexSet, Array]) -> tuple[Array, IndexSet, Array]:
        values, broken, total = carry
        values = add_to(values, row, item(spins, i) * coefficient)
        now, was = (miss(limits, row, item(values, row) - back) for back in (0, item(spins, i) * coefficient))
        return values, broken.updated(row, now > 0), total + (now - was) * item(limits.units, row)

    def move_field(entry: Array, carry: tuple[Array, IndexSet]) -> tuple[Array, IndexSet]:
        j = item(couplings.cols, entry)
        fields = add_to(carry[0], j, 2 * item(spins, i) * item(couplings.weights, entry))
        return fields, carry[1].updated(j, (4 * item(spins, j) * item(fields, j) > LEVEL) & (j < rows.variables))

    values, broken, total = over_entries(rows.by_variable, i, move_row, (walk.values, walking.broken, walking.miss))
    first, end = item(couplings.pointers, i), item(couplings.pointers, i + 1)
    fields, gainers = control.fori_loop(first, end, move_field, (walk.fields, walking.gainers))
    change = 4 * item(spins, i) * item(fields, i)
    walk = walk._replace(
        spins=spins,
        fields=fields,
        values=values,
        free_at=set_item(walk.free_at, i, free_at),
        energy=walk.energy + change,
    )
    entries = item(rows.by_variable.pointers, i + 1) - item(rows.by_variable.pointers, i) + end - first
    return _Walking(
        walk,
        broken,
        gainers.updated(i, change > LEVEL),
        walking.strayed.updated(i, item(spins, i) != item(walk.record.spins, i)),
        jnp.where(broken.length > 0, total, 0),
        walking.work + 2 * entries,
    )


def _reweighted(rows: ListedRows, is_due: Array, draw: Array, walking: _Walking) -> _Walking:
    broken, first = walking.broken, pick(draw, walking.broken.length)

    def add_weight(k: Array, weights: Array) -> Array:
        row = item(broken.members, jnp.where(first + k < broken.length, first + k, first + k - broken.length))
        return add_to(weights, row, 1 / item(rows.limits.sizes, row))

    count = is_due * lax.min(broken.length, np.int32(MOST_REWEIGHTED))
    weights = repeat(count, add_weight, walking.walk.weights)
    return walking._replace(walk=walking.walk._replace(weights=weights), work=walking.work + count)


def _recorded(walking: _Walking) -> _Walking:
    """Only the spins that have strayed are copied."""
    walk, strayed, record, holds = walking.walk, walking.strayed, walking.walk.record, walking.broken.length == 0
    is_better = jnp.where(holds & (record.miss == 0), walk.energy < record.energy - LEVEL, walking.miss < record.miss)

    def copy(place: Array, arrays: tuple[Array, Array]) -> tuple[Array, Array]:
        j = item(strayed.members, place)
        return set_item(arrays[0], j, item(walk.spins, j)), set_item(arrays[1], j, jnp.int32(-1))

    spins, places = repeat(is_better * strayed.length, copy, (record.spins, strayed.places))
    record = Record(
        spins, *(jnp.where(is_better, *pair) for pair in zip((walking.miss, walk.energy), record[1:], strict=True))
    )
    goal = jnp.where(holds, jnp.minimum(walk.goal, walk.energy), walk.goal)
    strayed = IndexSet(~is_better * strayed.length, strayed.members, places)
    return walking._replace(walk=walk._replace(record=record, goal=goal), strayed=strayed)
