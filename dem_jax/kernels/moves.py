"""Moves that keep every group within its limits. Each refills one slot, two, or a run of them.

- A *single* move puts another member in a slot, or empties it. On a free variable, that is a flip.
- A *double* move is two of those in one group.
- An *exchange* lets two slots trade columns.
- A *reversal* turns a run of slots round, so that the first and the last trade columns, and so on inwards.

Nearly all moves are refused. So a *visit* to a slot goes through its choices by the fields alone, in a short loop that
changes nothing, and stops at the first that is worth a closer look.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.loops import item, repeat, set_item, when
from dem_jax.kernels.rows import DOUBLE, EXCHANGE, NONE, REVERSAL, Groups

# Pairs among (out, in, second out, second in, and for a reversal the two slots just inside its ends), with their signs.
# The first is all that a single move has. The last four take back what an exchange of the ends changes on the inside.
_PAIRS = np.array([(0, 1), (2, 3), (0, 3), (1, 2), (0, 2), (1, 3), (0, 4), (2, 5), (1, 4), (3, 5)], np.int32)
_SIGNS = np.array([-1, -1, -1, -1, 1, 1, 1, 1, -1, -1], np.int32)
_PAIR_COUNTS = np.array([1, 6, 6, 10], np.int32)


class Filling(NamedTuple):
    """Where a replica is: its spins, Q times them, and the variable in each slot."""

    spins: Array
    fields: Array
    slots: Array


class Proposal(NamedTuple):
    """The new variables for two slots. For a single move the second slot is NONE. `change` is that of the fields."""

    slot: Array
    incoming: Array
    second_slot: Array
    second_incoming: Array
    change: Array


class Visit(NamedTuple):
    """The slot whose turn it is, and how many more of its choices are to be tried.

    A visit goes on after a move. If it ended there, slots with many good moves would be tried too seldom.
    """

    slot: Array
    left: Array


class Found(NamedTuple):
    """How many choices were tried, and the last of them. Its `change` is infinite unless it passed."""

    tried: Array
    proposal: Proposal


class Move(NamedTuple):
    """The first `count` of `slots` are refilled. `variables` has the outgoing and the incoming one of each in turn."""

    count: Array
    slots: Array
    variables: Array


def _pick(draw: Array, count: Array) -> Array:
    return lax.min((draw * count.astype(draw.dtype)).astype(np.int32), count - 1)


def _field(filling: Filling, variable: Array) -> Array:
    return jnp.where(variable >= 0, item(filling.fields, variable), 0)


def _member(groups: Groups, slot: Array, draw: Array) -> Array:
    group = item(groups.slot_groups, slot)
    start = item(groups.pointers, group)
    return item(groups.members, start + _pick(draw, item(groups.pointers, group + 1) - start))


def _if_emptied(groups: Groups, filling: Filling, slot: Array) -> Array:
    """The field of nothing, which is 0; or infinity if the slot must be filled or is empty already."""
    group = item(groups.slot_groups, slot)
    may_empty = slot - item(groups.first_slots, group) >= item(groups.fewest, group)
    return jnp.where(may_empty & (item(filling.slots, slot) >= 0), 0, jnp.inf).astype(filling.fields.dtype)


def _traded(groups: Groups, filling: Filling, slot: Array, other: Array) -> Array:
    """The member of one slot's group that is in the other's column."""
    variable = item(filling.slots, other)
    column = item(groups.column, variable)
    cell = item(groups.cells, item(groups.slot_groups, slot) * groups.column_count + column)
    return jnp.where((variable >= 0) & (column >= 0), cell, NONE)


class _Choices(NamedTuple):
    count: Array
    most_tries: Array
    draw: Array


def _first_that_passes(
    value_of: Callable[[Array], Array], choices: _Choices, thresholds: Array, position: Array, allowance: Array
) -> tuple[Array, Array, Array]:
    """Go round the choices from a random one, until a value is below its threshold plus the allowance.

    Return how many were tried, the last, and its value if it passed.
    """
    count, most_tries, draw = choices
    last = position + lax.min(most_tries, len(thresholds) - position)

    def go_on(carry: tuple[Array, Array, Array]) -> Array:
        place, _, value = carry
        return (value >= item(thresholds, place - 1) + allowance) & (place < last)

    def try_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        place, choice, _ = carry
        choice = jnp.where(choice + 1 < count, choice + 1, 0)
        return place + 1, choice, value_of(choice)

    place, choice, value = lax.while_loop(
        go_on, try_next, (position, _pick(draw, count), jnp.full_like(allowance, jnp.inf))
    )
    return place - position, choice, jnp.where(value < item(thresholds, place - 1) + allowance, value, jnp.inf)


def search(
    groups: Groups,
    filling: Filling,
    kind: Array,
    visit: Visit,
    key: Array,
    thresholds: Array,
    position: Array,
    give: Array,
) -> tuple[Visit, Found]:
    """Try moves of one kind at the slot of this visit or of a new one, against the thresholds from `position` on.

    Changes and thresholds are in the units of the fields, which are a quarter of the energy's. `give` is the most that
    the couplings within a move, and the prices of rows, can take off its change.
    """
    draws = noise.uniform(key, (4,), 4 * position)
    slot = jnp.where(visit.left > 0, visit.slot, _pick(draws[0], groups.slot_count))
    group, outgoing = item(groups.slot_groups, slot), item(filling.slots, slot)
    start = item(groups.pointers, group)
    count = jnp.where(kind >= EXCHANGE, groups.slot_count, item(groups.pointers, group + 1) - start)
    choices = _Choices(count, jnp.where(visit.left > 0, visit.left, count), draws[1])

    def refills(_: Found) -> Found:
        """To draw a member that is set is to empty the slot. A double move draws its second half at the start."""
        first = item(groups.first_slots, group)
        other = first + _pick(draws[2], item(groups.first_slots, group + 1) - first)
        drawn = _member(groups, other, draws[3])
        other_incoming = jnp.where(item(filling.spins, drawn) > 0, NONE, drawn)
        other_change = jnp.where(other_incoming >= 0, item(filling.fields, drawn), _if_emptied(groups, filling, other))
        other_change = jnp.where(other == slot, jnp.inf, other_change - _field(filling, item(filling.slots, other)))
        base = jnp.where(kind == DOUBLE, other_change, 0) - _field(filling, outgoing)
        emptied = _if_emptied(groups, filling, slot)

        def field_of(choice: Array) -> Array:
            member = item(groups.members, start + choice)
            return jnp.where(item(filling.spins, member) > 0, emptied, item(filling.fields, member))

        hopeful = choices._replace(most_tries=jnp.where(base < jnp.inf, choices.most_tries, 1))
        tried, choice, field = _first_that_passes(field_of, hopeful, thresholds, position, give - base)
        member = item(groups.members, start + choice)
        incoming = jnp.where(item(filling.spins, member) > 0, NONE, member)
        second = [jnp.where(kind == DOUBLE, each, NONE) for each in (other, other_incoming)]
        clashes = (incoming >= 0) & (incoming == second[1])
        return Found(tried, Proposal(slot, incoming, *second, jnp.where(clashes, jnp.inf, base + field)))

    def exchanges(_: Found) -> Found:
        column, own_cells = item(groups.column, outgoing), group * groups.column_count

        def change_with(other: Array) -> Array:
            held = item(filling.slots, other)
            other_column = item(groups.column, held)
            own = item(groups.cells, own_cells + other_column)
            theirs = item(groups.cells, item(groups.slot_groups, other) * groups.column_count + column)
            change = item(filling.fields, own) + item(filling.fields, theirs) - item(filling.fields, held)
            return jnp.where(other_column == column, jnp.inf, change)

        base = -item(filling.fields, outgoing)
        tried, other, change = _first_that_passes(change_with, choices, thresholds, position, give - base)
        first, last = lax.min(slot, other), lax.max(slot, other)
        incoming = _traded(groups, filling, first, last), _traded(groups, filling, last, first)
        are_clear = (lax.min(*incoming) >= 0) & (
            item(filling.spins, incoming[0]) + item(filling.spins, incoming[1]) < -1
        )
        return Found(
            tried, Proposal(first, incoming[0], last, incoming[1], jnp.where(are_clear, base + change, jnp.inf))
        )

    nothing = Found(position, Proposal(position, position, position, position, give))
    found = when(kind >= EXCHANGE, exchanges, when(kind < EXCHANGE, refills, nothing))
    return Visit(slot, choices.most_tries - found.tried), found


def gives(couplings: Couplings, groups: Groups, fixed: Array) -> Array:
    """For each kind of move, the most that the couplings among its own variables can take off its change of the fields."""
    labels = jnp.where(fixed == 0, groups.group, NONE)
    (group, other_group), (column, other_column) = couplings.ends(labels), couplings.ends(groups.column)
    are_free = (group >= 0) & (other_group >= 0)
    are_rivals = are_free & ((group == other_group) | ((column == other_column) & (column >= 0)))
    pull = jnp.max(jnp.where(are_free, -couplings.weights, 0), initial=0)
    push = jnp.max(jnp.where(are_rivals, couplings.weights, 0), initial=0)
    return jnp.stack([2 * push, 8 * push + 4 * pull, 8 * push + 4 * pull, jnp.full_like(push, 1e30)])


def change_of(couplings: Couplings, filling: Filling, kind: Array, proposal: Proposal) -> tuple[Array, Array]:
    """The change in energy, and the couplings that it took to tell.

    For a reversal it is an estimate, which is exact if only neighbours are coupled, and alike in both directions.
    """
    slot, incoming, second_slot, second_incoming, change = proposal
    second_outgoing = jnp.where(second_slot >= 0, item(filling.slots, second_slot), NONE)
    inside = [item(filling.slots, each) for each in (slot + 1, second_slot - 1)]
    variables = jnp.stack([item(filling.slots, slot), incoming, second_outgoing, second_incoming, *inside])

    def add_pair(k: Array, change: Array) -> Array:
        i, j = (item(variables, item(ends, k)) for ends in _PAIRS.T)
        weight = jnp.where(lax.min(i, j) >= 0, couplings.entry(i, j), 0)
        return change + (8 * item(_SIGNS, k)).astype(change.dtype) * weight

    is_short = (kind == REVERSAL) & (second_slot - slot < 3)  # Then it is an exchange.
    count = item(_PAIR_COUNTS, jnp.where(is_short, EXCHANGE, kind))
    return repeat(count, add_pair, 4 * change), count


def spelled_out(groups: Groups, filling: Filling, kind: Array, proposal: Proposal, move: Move) -> Move:
    """The proposal as a list, written over `move`."""
    first, last = proposal.slot, proposal.second_slot
    count = jnp.where(kind == REVERSAL, (last - first + 1) & ~1, 1 + (last >= 0).astype(np.int32))

    def add(k: Array, move: Move) -> Move:
        is_first, depth = (k & 1) == 0, k >> 1
        slot = jnp.where(is_first, first + depth, last - depth)
        proposed = jnp.where(is_first, proposal.incoming, proposal.second_incoming)
        incoming = jnp.where(depth == 0, proposed, _traded(groups, filling, slot, first + last - slot))
        variables = set_item(set_item(move.variables, 2 * k, item(filling.slots, slot)), 2 * k + 1, incoming)
        return Move(count, set_item(move.slots, k, slot), variables)

    return repeat(count, add, move)


def filled_slots(groups: Groups, spins: Array, draws: Array) -> tuple[Array, Array]:
    """Spins near these that keep every group, and their slots. Each group begins at the member that its draw picks."""

    def fill_group(group: Array, arrays: tuple[Array, Array]) -> tuple[Array, Array]:
        start, first = item(groups.pointers, group), item(groups.first_slots, group)
        length, most = item(groups.pointers, group + 1) - start, item(groups.first_slots, group + 1) - first
        offset = _pick(item(draws, group), length)

        def offer(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            kept, slots, count = carry  # The first time round takes those that are set, and the second tops up.
            member, is_first_time = item(groups.members, start + lax.rem(k + offset, length)), k < length
            taken = (count < jnp.where(is_first_time, most, item(groups.fewest, group))) & (
                (item(spins, member) > 0) == is_first_time
            )
            kept = set_item(kept, member, jnp.where(taken, 1, item(kept, member)))
            slots = set_item(slots, first + count, jnp.where(taken, member, item(slots, first + count)))
            return kept, slots, count + taken

        kept, slots, _ = repeat(2 * length, offer, (*arrays, jnp.int32(0)))
        return kept, slots

    return repeat(groups.count, fill_group, (jnp.full_like(spins, -1), jnp.full(len(spins), NONE, np.int32)))
