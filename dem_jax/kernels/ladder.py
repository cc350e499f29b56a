"""The inner loop of `algorithms.exchange`: Metropolis over the moves of `moves.py`, on a ladder of temperatures.

Rows that are not groups may break, at a price for each unit of miss. The prices rise on broken rows, and fall once
all hold. The two end temperatures are steered so that a given share of proposals is taken, so they need no scale.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control, moves, noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.control import when
from dem_jax.kernels.loops import item, kernel, repeat, set_item
from dem_jax.kernels.misses import Record, add_to, miss, over_entries, row_values, typical_change
from dem_jax.kernels.moves import Bounds, Filling, Found, Move, Trials, Visit
from dem_jax.kernels.rows import EXCHANGE, KINDS, REVERSAL, SpinConstraints, WithinGroups, longest_run

TURN = 4096
"""The work of one replica's turn, in moves tried. Other work counts by about the time that it takes."""
SPINS_PER_TURN = 500
"""A replica is copied in and out for its turns, so a large one takes several at once."""
VISIT_WORK = 6
PRICE_GROWTH = 1.08
WIDEST_LOG = 80
"""Of a temperature. Float32 holds it, and one over it."""


class Standing(NamedTuple):
    """How the rows stand: their values, how many are broken, their total miss in the user's terms, and its price."""

    values: Array
    broken: Array
    miss: Array
    penalty: Array


class Replica(NamedTuple):
    filling: Filling
    energy: Array
    standing: Standing
    prices: Array
    record: Record


class Ladder(NamedTuple):
    """Replicas along the first axis.

    Attributes:
        order: the replica on each rung, hottest first.
        ends: the logarithms of the temperatures on the first and the last rung.
        flip_work: what a flip costs, in moves tried.
        counts: of the moves that were tried, and of those taken that were not level.
    """

    replicas: Replica
    order: Array
    ends: Array
    bounds: Bounds
    flip_work: Array
    counts: Array


class _Turn(NamedTuple):
    replica: Replica
    move: Move
    visit: Visit
    position: Array
    proposed: Array
    taken: Array  # of those that were not level


def start_ladder(couplings: Couplings, constraints: SpinConstraints, spins: Array, key: Array) -> Ladder:
    """A replica near each row of `spins`."""
    rows, dtype = constraints.within_groups, couplings.dtype
    draws = noise.uniform_table(key, couplings.n, len(spins), np.float32).T
    spins, slots, values = _within_groups(rows, spins, draws)
    fields = couplings.matmul(spins.T).T
    energies = jnp.sum((spins - spins[0]) * (fields + fields[0]), axis=1)  # Above the first, which keeps digits.
    misses = jnp.maximum(jnp.maximum(values - rows.limits.upper, rows.limits.lower - values), 0)
    total, scale = jnp.sum(misses * rows.limits.units, axis=1), typical_change(couplings, fields[0], constraints.fixed)
    is_rigid = lax.iota(np.int32, values.shape[1]) < rows.groups.rigid_rows
    prices = jnp.broadcast_to(scale / rows.limits.sizes * jnp.where(is_rigid, 1000, 1), values.shape)
    standing = Standing(values, jnp.sum(misses > 0, axis=1, dtype=np.int32), total, jnp.zeros_like(total))
    replicas = Replica(Filling(spins, fields, slots), energies, standing, prices, Record(spins, total, energies))
    ends = jnp.log(scale * jnp.array([0.3, 0.03 if len(spins) > 1 else 0.3], dtype))
    bounds = moves.bounds_of(couplings, rows.groups, constraints.fixed)
    return Ladder(
        replicas, lax.iota(np.int32, len(spins)), ends, bounds, 8 + couplings.row_work // 5, jnp.zeros(2, dtype)
    )


@kernel
def _within_groups(rows: WithinGroups, spins: Array, draws: Array) -> tuple[Array, Array, Array]:
    def one(arrays: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        spins, slots = moves.filled_slots(rows.groups, *arrays)
        return spins, slots, row_values(rows.others, spins)

    return lax.map(one, (spins, draws))


@partial(kernel, in_place=2)
def climb(couplings: Couplings, rows: WithinGroups, ladder: Ladder, key: Array, rates: Array, gain: Array) -> Ladder:
    """Give each rung a turn, and offer it a swap with the one above.

    Args:
        couplings: Q.
        rows: the constraints.
        ladder: the state.
        key: two words.
        rates: for the two ends, how many moves should be taken for each time that a slot's choices are all tried.
        gain: how far the logarithm of a temperature goes towards that in one turn.
    """
    count = len(ladder.order)

    def temperature_of(ends: Array, rung: Array) -> Array:
        return jnp.exp(ends[0] + (ends[1] - ends[0]) * rung.astype(ends.dtype) / max(count - 1, 1))

    def on_rung(rung: Array, ladder: Ladder) -> Ladder:
        number, temperature = item(ladder.order, rung), temperature_of(ladder.ends, rung)
        replica = jax.tree.map(lambda leaf: item(leaf, number), ladder.replicas)

        def next_turn(k: Array, turn: _Turn) -> _Turn:
            is_due = lax.rem(k, 1 + rows.limits.total // TURN) == 0  # Or else the rows would take most of the time.
            replica = when(is_due, lambda own: _repriced(rows, own, temperature), turn.replica)
            turn = turn._replace(replica=replica, position=0 * k)
            return _take_turn(couplings, rows, ladder, turn, temperature, noise.fold(noise.fold(key, rung), k))

        turn = repeat(1 + couplings.live // SPINS_PER_TURN, next_turn, _first_turn(replica))
        replicas = jax.tree.map(lambda leaf, new: set_item(leaf, number, new), ladder.replicas, turn.replica)

        wanted = turn.proposed.astype(rates.dtype) * jnp.minimum(rates / rows.groups.choices, 0.4)
        error = jnp.maximum((wanted - turn.taken.astype(rates.dtype)) / (wanted + 5), -3)
        is_end = rung == np.array([0, count - 1], np.int32)
        ends = jnp.clip(ladder.ends + jnp.where(is_end, gain * error, 0), -WIDEST_LOG, WIDEST_LOG)

        above = lax.max(rung - 1, np.int32(0))
        other = item(ladder.order, above)
        own_cost, other_cost = (item(replicas.energy, k) + item(replicas.standing.penalty, k) for k in (number, other))
        odds = (own_cost - other_cost) * (1 / temperature - 1 / temperature_of(ends, above))
        swaps = noise.log_uniform(key, (), 2 * count + rung) < odds
        order = set_item(ladder.order, rung, jnp.where(swaps, other, number))
        order = set_item(order, above, jnp.where(swaps, number, other))
        counts = ladder.counts + jnp.stack([turn.proposed, turn.taken]).astype(ladder.counts.dtype)
        return ladder._replace(replicas=replicas, order=order, ends=ends, counts=counts)

    return repeat(jnp.int32(count), on_rung, ladder)


def _repriced(rows: WithinGroups, replica: Replica, temperature: Array) -> Replica:
    """New prices, and the totals added up afresh."""
    limits, standing = rows.limits, replica.standing

    def reprice(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        prices, total, penalty = carry
        missed, unit = miss(limits, row, item(standing.values, row)), temperature / item(limits.sizes, row)
        on_holding = jnp.where((standing.broken == 0) & (row >= rows.groups.rigid_rows), 1 / PRICE_GROWTH, 1)
        price = item(prices, row) * jnp.where(missed > 0, PRICE_GROWTH, on_holding).astype(prices.dtype)
        prices = set_item(prices, row, jnp.clip(price, unit / 10, unit * 1e6))
        return prices, total + missed * item(limits.units, row), penalty + missed * item(prices, row)

    zero = jnp.zeros_like(temperature)
    prices, total, penalty = repeat(limits.total, reprice, (replica.prices, zero, zero))
    return replica._replace(prices=prices, standing=standing._replace(miss=total, penalty=penalty))


def _take_turn(
    couplings: Couplings, rows: WithinGroups, ladder: Ladder, turn: _Turn, temperature: Array, key: Array
) -> _Turn:
    thresholds = -temperature / 4 * noise.log_uniform(key, (TURN,), 8 * TURN).astype(temperature.dtype)
    shares = item(ladder.bounds.shares, (turn.replica.standing.broken == 0).astype(np.int32))

    def one_kind(kind: Array, turn: _Turn) -> _Turn:
        share = (item(shares, kind) * TURN).astype(np.int32) * (rows.groups.slot_count > 0)
        end = lax.min(turn.position + share, np.int32(TURN))

        def look(turn: _Turn) -> _Turn:
            draws, leeway = noise.uniform(key, (5,), 5 * turn.position), turn.replica.standing.penalty / 4
            trials = Trials(kind, ladder.bounds, thresholds, turn.position, leeway, draws)
            visit, found = moves.search(couplings, rows.groups, turn.replica.filling, turn.visit, trials)
            turn = turn._replace(
                visit=visit, position=found.position + VISIT_WORK, proposed=turn.proposed + found.tried
            )
            return when(found.change < jnp.inf, partial(_try, couplings, rows, ladder, kind, found, temperature), turn)

        return control.while_loop(lambda turn: turn.position < end, look, turn._replace(visit=Visit(0 * end, 0 * end)))

    return repeat(jnp.int32(len(KINDS)), one_kind, turn)


def _first_turn(replica: Replica) -> _Turn:
    zero, room = jnp.int32(0), longest_run(len(replica.filling.spins))
    empty = Move(zero, jnp.zeros(room, np.int32), jnp.zeros(2 * room, np.int32))
    return _Turn(replica, empty, Visit(zero, zero), zero, zero, zero)


def _try(
    couplings: Couplings, rows: WithinGroups, ladder: Ladder, kind: Array, found: Found, temperature: Array, turn: _Turn
) -> _Turn:
    """Move the rows, and if their price allows it, the spins. Only then is the true change of a run known."""
    change, threshold, proposal = 4 * found.change, 4 * found.threshold, found.proposal
    move, before = moves.spelled_out(rows.groups, turn.replica.filling, kind, proposal, turn.move), turn.replica

    def one_way(trial: _Trial) -> _Trial:
        """Forwards the first time. If the move is then refused, backwards through as much as was done."""
        is_forwards = trial.direction > 0
        standing, entries = _with_rows_moved(rows, before.prices, kind, move, trial.direction, trial.standing)
        rise = standing.penalty - before.standing.penalty
        flips = jnp.where(is_forwards, change + rise < threshold, trial.flipped)
        filling, energy = _flipped(couplings, move, flips, trial.filling, trial.energy)
        is_refused = ~flips | ((kind >= REVERSAL) & (energy - before.energy >= threshold))
        work = trial.work + entries + flips * 2 * move.length * ladder.flip_work
        direction = jnp.where(is_forwards & is_refused, -1, 0).astype(energy.dtype)
        return _Trial(direction, flips, is_forwards & ~is_refused, filling, energy, standing, work)

    no, forwards = jnp.bool_(False), jnp.ones_like(change)
    trial = _Trial(forwards, no, no, before.filling, before.energy, before.standing, turn.position)
    trial = control.while_loop(lambda trial: trial.direction != 0, one_way, trial)

    def refill(k: Array, slots: Array) -> Array:
        return set_item(slots, item(move.slots, k), item(move.variables, 2 * k + 1))

    filling = trial.filling._replace(slots=repeat(trial.is_taken * move.length, refill, trial.filling.slots))
    holds = trial.standing.broken == 0
    standing = trial.standing._replace(
        miss=jnp.where(holds, 0, trial.standing.miss), penalty=jnp.where(holds, 0, trial.standing.penalty)
    )
    rise = trial.energy - before.energy + standing.penalty - before.standing.penalty
    record = before.record.after(filling.spins, standing.miss, trial.energy)
    replica = Replica(filling, trial.energy, standing, before.prices, record)
    return _Turn(
        replica, move, turn.visit, trial.work, turn.proposed, turn.taken + (jnp.abs(rise) > 1e-4 * temperature)
    )


class _Trial(NamedTuple):
    direction: Array  # 1 to make the move, -1 to take it back, and 0 when that is done
    flipped: Array
    is_taken: Array
    filling: Filling
    energy: Array
    standing: Standing
    work: Array


def _with_rows_moved(
    rows: WithinGroups, prices: Array, kind: Array, move: Move, direction: Array, standing: Standing
) -> tuple[Standing, Array]:
    """The rows after the move, or after its opposite; and how many entries that took."""
    limits, pointers = rows.limits, rows.others.by_variable.pointers

    def move_variable(k: Array, carry: tuple[Standing, Array]) -> tuple[Standing, Array]:
        standing, entries = carry
        variable, sign = item(move.variables, k), jnp.where((k & 1) == 1, direction, -direction)

        def move_row(row: Array, coefficient: Array, standing: Standing) -> Standing:
            values = add_to(standing.values, row, sign * coefficient)
            after = miss(limits, row, item(values, row))
            before = miss(limits, row, item(values, row) - sign * coefficient)
            return Standing(
                values,
                standing.broken + (after > 0) - (before > 0).astype(np.int32),
                standing.miss + (after - before) * item(limits.units, row),
                standing.penalty + (after - before) * item(prices, row),
            )

        end = item(pointers, variable + 1)  # Which is 0 for NONE.
        start = jnp.where(kind >= EXCHANGE, item(rows.exchange_starts, variable), item(pointers, variable))
        moved = over_entries(rows.others.by_variable, variable, move_row, standing, start)
        return moved, entries + lax.max(end - start, np.int32(0))

    return repeat(2 * move.length, move_variable, (standing, jnp.int32(0)))


def _flipped(
    couplings: Couplings, move: Move, is_wanted: Array, filling: Filling, energy: Array
) -> tuple[Filling, Array]:
    def flip(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i = item(move.variables, k)

        def real_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            spins, fields, energy = carry
            spins = set_item(spins, i, -item(spins, i))
            fields = couplings.add_row(fields, i, 2 * item(spins, i))
            return spins, fields, energy + 4 * item(spins, i) * item(fields, i)

        return when(i >= 0, real_one, carry)

    spins, fields, energy = repeat(is_wanted * 2 * move.length, flip, (filling.spins, filling.fields, energy))
    return Filling(spins, fields, filling.slots), energy
