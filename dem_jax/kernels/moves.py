"""Moves that keep every group within its limits. Each refills one slot, two, or a run of them.

- A *single* move puts another member in a slot, or empties it. On a free variable, that is a flip.
- A *double* move is two of those in one group.
- An *exchange* lets two slots trade columns.
- A *reversal* turns a run of slots round, so that the first and the last trade columns, and so on inwards.
- A *shift* takes a segment out of a sequence, and puts it back elsewhere. It is also known as Or-opt.

Nearly all moves are refused. So a *visit* to a slot goes through its choices in a short loop that changes nothing, and
looks up the couplings within a move only if the fields leave it a chance. Changes here are in the units of the
fields, which are a quarter of the energy's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.control import when
from dem_jax.kernels.loops import item, kernel, repeat, set_item
from dem_jax.kernels.rows import DOUBLE, EXCHANGE, KINDS, NONE, REVERSAL, SHIFT, Groups

# Pairs among (out, in, second out, second in, and for a reversal the two slots just inside its ends), and what each
# coupling adds. The first four are *rivals*, which share a group or a column. The last four take back what an exchange
# of the ends would change on the inside.
_PAIRS = np.array([(0, 1), (2, 3), (0, 3), (1, 2), (0, 2), (1, 3), (0, 4), (2, 5), (1, 4), (3, 5)], np.int32)
_TIMES = np.array([-2, -2, -2, -2, 2, 2, 2, 2, -2, -2], np.int32)
_ENDS = np.array([1, 6, 6, 10, 0], np.int32)


class Filling(NamedTuple):
    """Where a replica is: its spins, Q times them, and the variable in each slot."""

    spins: Array
    fields: Array
    slots: Array


class Bounds(NamedTuple):
    """What the couplings say about the moves.

    Attributes:
        gives: for each kind of move, the most that its own couplings take off its change.
        first_pairs: the first pair to look up.
        links: what it costs for one column to follow another, within a sequence and then from its end to its start.
        shares: those of the groups, without reversals if a link costs more one way than the other.
    """

    gives: Array
    first_pairs: Array
    links: Array
    shares: Array


class Trials(NamedTuple):
    """What the moves are tried against.

    Attributes:
        thresholds: the most that a change may be, one for each unit of work.
        position: the work so far.
        leeway: the most that the prices of rows can take off a change.
        draws: five uniform numbers.
    """

    kind: Array
    bounds: Bounds
    thresholds: Array
    position: Array
    leeway: Array
    draws: Array


class Visit(NamedTuple):
    """The slot whose turn it is, and how many more of its choices are to be tried.

    A visit goes on after a move. If it ended there, slots with many good moves would be tried too seldom.
    """

    slot: Array
    left: Array


class Proposal(NamedTuple):
    """The new variables for two slots. For a single move the second slot is NONE.

    In a shift, each slot from the first to the second takes the column of that `rotation` places on, among them.
    """

    slot: Array
    incoming: Array
    second_slot: Array
    second_incoming: Array
    rotation: Array


class Found(NamedTuple):
    """The last move that was tried. Its `change` is infinite unless it passed `threshold`."""

    tried: Array
    position: Array
    proposal: Proposal
    change: Array
    threshold: Array


class Move(NamedTuple):
    """The first `length` of `slots` are refilled. `variables` has the outgoing and the incoming one of each in turn."""

    length: Array
    slots: Array
    variables: Array


class _Choices(NamedTuple):
    """The moves at one slot: what each does to the fields, or infinity; and the move itself."""

    total: Array
    by_fields: Callable[[Array], Array]
    proposal: Callable[[Array], Proposal]


class _Scan(NamedTuple):
    tried: Array
    position: Array
    choice: Array
    change: Array
    threshold: Array

    def fails_by(self, margin: Array) -> Array:
        return self.change >= self.threshold + margin


def bounds_of(couplings: Couplings, groups: Groups, fixed: Array) -> Bounds:
    def push_between_alike(weight: Array, label: Array, other: Array) -> Array:
        return jnp.where((label == other) & (label >= 0), jnp.abs(weight), 0)

    is_free = (fixed == 0) & (groups.group >= 0)
    pull = couplings.largest_of(lambda weight, first, second: jnp.where(first & second, -weight, 0), is_free)
    rivalries = (jnp.where(is_free, labels, NONE) for labels in (groups.group, groups.column))
    push = jnp.maximum(*(couplings.largest_of(push_between_alike, labels) for labels in rivalries))
    unlimited = jnp.full_like(push, jnp.finfo(push.dtype).max / 16)
    gives = jnp.stack([2 * push, 8 * push + 4 * pull, 8 * push + 4 * pull, unlimited, 0 * push])
    alone = couplings.matmul(jnp.where(fixed == 0, -1, fixed).astype(couplings.dtype)[:, None])[:, 0]
    links, is_symmetric = _links(couplings, groups, alone)
    shares = groups.shares * (is_symmetric | (np.array(KINDS) != REVERSAL))
    first_pairs = jnp.where(push > 0, np.int32(0), np.int32(4))
    return Bounds(gives, first_pairs, links, shares / jnp.sum(shares, axis=1, keepdims=True))


@kernel
def _links(couplings: Couplings, groups: Groups, alone: Array) -> tuple[Array, Array]:
    """They are read from the first sequence. `alone` is the field of each variable while no other is set."""
    columns, last = groups.column_count, groups.sequence_lengths[0] - 1

    def add(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        u, v = lax.div(place, columns), lax.rem(place, columns)

        def cell(slot: Array | int, column: Array) -> Array:
            return item(groups.cells, slot * columns + column)

        forwards, backwards = couplings.entry(cell(1, u), cell(2, v)), couplings.entry(cell(1, v), cell(2, u))
        ends = item(alone, cell(last, u)) - item(alone, cell(1, u)) + item(alone, cell(0, v)) - item(alone, cell(1, v))
        links = set_item(carry[0], place, 2 * forwards)
        links = set_item(links, columns**2 + place, 2 * couplings.entry(cell(last, u), cell(0, v)) + ends)
        return links, carry[1] & (forwards == backwards)

    return repeat((last > 0) * columns**2, add, (jnp.zeros(2 * len(alone), alone.dtype), jnp.bool_(True)))


def search(couplings: Couplings, groups: Groups, filling: Filling, visit: Visit, trials: Trials) -> tuple[Visit, Found]:
    """Try moves at the slot of this visit, or of a new one, until one passes."""
    slot = jnp.where(visit.left > 0, visit.slot, _pick(trials.draws[0], groups.slot_count))
    group = item(groups.slot_groups, slot)
    members = item(groups.pointers, group + 1) - item(groups.pointers, group)
    left = jnp.where(visit.left > 0, visit.left, jnp.where(trials.kind >= EXCHANGE, groups.slot_count, members))

    def among(choices_of: Callable[[Groups, Filling, Array, Trials], _Choices]) -> Callable[[Found], Found]:
        return lambda _: _first_to_pass(couplings, filling, choices_of(groups, filling, slot, trials), left, trials)

    found = Found(slot, slot, Proposal(slot, slot, slot, slot, slot), trials.leeway, trials.leeway)
    found = when(trials.kind < EXCHANGE, among(_refills), found)
    found = when((trials.kind >= EXCHANGE) & (trials.kind < SHIFT), among(_exchanges), found)
    found = when(trials.kind == SHIFT, among(_shifts), found)
    return Visit(slot, left - found.tried), found


def _first_to_pass(couplings: Couplings, filling: Filling, choices: _Choices, most: Array, trials: Trials) -> Found:
    """Go round the choices from a random one. The stride is random too, or moves would drift in one direction."""
    kind, thresholds, leeway = trials.kind, trials.thresholds, trials.leeway
    allowance, first_pair = item(trials.bounds.gives, kind) + leeway, trials.bounds.first_pairs

    stride = 1 + _pick(trials.draws[4], lax.max(choices.total - 1, np.int32(1)))

    def has_room(scan: _Scan) -> Array:
        return (scan.tried < most) & (scan.position < len(thresholds))

    def next_choice(scan: _Scan) -> _Scan:
        choice = scan.choice + jnp.where(scan.choice + stride < choices.total, stride, stride - choices.total)
        return _Scan(
            scan.tried + 1, scan.position + 1, choice, choices.by_fields(choice), item(thresholds, scan.position)
        )

    def next_with_a_chance(scan: _Scan) -> _Scan:
        scan = scan._replace(change=never)
        scan = control.while_loop(lambda scan: scan.fails_by(allowance) & has_room(scan), next_choice, scan)
        has_chance = ~scan.fails_by(allowance)
        added, lookups = _within(couplings, filling, kind, choices.proposal(scan.choice), first_pair, has_chance)
        return scan._replace(position=scan.position + lookups, change=jnp.where(has_chance, scan.change + added, never))

    never = jnp.full_like(leeway, jnp.inf)
    start = _Scan(0 * most, trials.position, _pick(trials.draws[1], choices.total), never, leeway)
    end = control.while_loop(lambda scan: scan.fails_by(leeway) & has_room(scan), next_with_a_chance, start)
    proposal = choices.proposal(end.choice)
    incoming, other = proposal.incoming, proposal.second_incoming
    are_clear = ((incoming < 0) | ((item(filling.spins, incoming) < 0) & (incoming != other))) & (
        (other < 0) | (item(filling.spins, other) < 0)
    )
    is_whole = (kind < EXCHANGE) | (kind == SHIFT) | (lax.min(incoming, other) >= 0)
    change = jnp.where(end.fails_by(leeway) | ~are_clear | ~is_whole, jnp.inf, end.change)
    return Found(end.tried, end.position, proposal, change, end.threshold)


def _within(
    couplings: Couplings, filling: Filling, kind: Array, proposal: Proposal, first_pair: Array, is_wanted: Array
) -> tuple[Array, Array]:
    """What the couplings within a move add to its change, and how many were looked up.

    For a reversal it is an estimate, which is exact if only neighbours are coupled, and alike in both directions.
    """
    slot, incoming, second_slot, second_incoming, _ = proposal
    second_outgoing = jnp.where(second_slot >= 0, item(filling.slots, second_slot), NONE)
    inside = [item(filling.slots, each) for each in (slot + 1, second_slot - 1)]
    variables = jnp.stack([item(filling.slots, slot), incoming, second_outgoing, second_incoming, *inside])

    def add_pair(k: Array, total: Array) -> Array:
        i, j = (item(variables, item(ends, k)) for ends in _PAIRS.T)
        return total + item(_TIMES, k).astype(total.dtype) * jnp.where(lax.min(i, j) >= 0, couplings.entry(i, j), 0)

    is_short = (kind == REVERSAL) & (second_slot - slot < 3)  # Then it is an exchange.
    end = is_wanted * item(_ENDS, jnp.where(is_short, EXCHANGE, kind))
    total = control.fori_loop(first_pair, end, add_pair, jnp.zeros((), couplings.dtype))
    return total, lax.max(end - first_pair, 0 * end)


def _pick(draw: Array, count: Array) -> Array:
    return lax.min((draw * count.astype(draw.dtype)).astype(np.int32), count - 1)


def _refills(groups: Groups, filling: Filling, slot: Array, trials: Trials) -> _Choices:
    """To choose a member that is set is to empty the slot. A double move draws its second half at the start."""
    group, is_double = item(groups.slot_groups, slot), trials.kind == DOUBLE
    start, first_slot = item(groups.pointers, group), item(groups.first_slots, group)
    count = item(groups.pointers, group + 1) - start

    def held_field(slot: Array) -> Array:
        held = item(filling.slots, slot)
        return jnp.where(held >= 0, item(filling.fields, held), 0)

    def empty_field(slot: Array) -> Array:
        may_empty = (slot - first_slot >= item(groups.fewest, group)) & (item(filling.slots, slot) >= 0)
        return jnp.where(may_empty, 0, jnp.inf).astype(filling.fields.dtype)

    def chosen_field(choice: Array, if_emptied: Array) -> Array:
        member = item(groups.members, start + choice)
        return jnp.where(item(filling.spins, member) > 0, if_emptied, item(filling.fields, member))

    def chosen(choice: Array) -> Array:
        member = item(groups.members, start + choice)
        return jnp.where(item(filling.spins, member) > 0, NONE, member)

    width = item(groups.first_slots, group + 1) - first_slot
    other = first_slot + lax.rem(
        slot - first_slot + 1 + _pick(trials.draws[2], lax.max(width - 1, 1 + 0 * width)), width
    )
    other_choice = _pick(trials.draws[3], count)
    other_change = jnp.where(other == slot, jnp.inf, chosen_field(other_choice, empty_field(other)) - held_field(other))
    base, if_emptied = jnp.where(is_double, other_change, 0) - held_field(slot), empty_field(slot)
    second_slot, second_incoming = (jnp.where(is_double, each, NONE) for each in (other, chosen(other_choice)))
    return _Choices(
        count,
        lambda choice: base + chosen_field(choice, if_emptied),
        lambda choice: Proposal(slot, chosen(choice), second_slot, second_incoming, 0 * slot),
    )


def _exchanges(groups: Groups, filling: Filling, slot: Array, trials: Trials) -> _Choices:
    outgoing = item(filling.slots, slot)
    column, own_cells = item(groups.column, outgoing), item(groups.slot_groups, slot) * groups.column_count
    base = -item(filling.fields, outgoing)

    def by_fields(other: Array) -> Array:
        held = item(filling.slots, other)
        other_column = item(groups.column, held)
        own = item(groups.cells, own_cells + other_column)
        theirs = item(groups.cells, item(groups.slot_groups, other) * groups.column_count + column)
        change = base + item(filling.fields, own) + item(filling.fields, theirs) - item(filling.fields, held)
        return jnp.where(other_column == column, jnp.inf, change)

    def proposal(other: Array) -> Proposal:
        first, last = lax.min(slot, other), lax.max(slot, other)
        incoming, second_incoming = _traded(groups, filling, first, last), _traded(groups, filling, last, first)
        return Proposal(first, incoming, last, second_incoming, 0 * slot)

    return _Choices(groups.slot_count, by_fields, proposal)


def _shifts(groups: Groups, filling: Filling, slot: Array, trials: Trials) -> _Choices:
    """A segment from this slot on, most often a short one, passes the slots up to the chosen one.

    The change is that of three links, and is an estimate unless the costs are the same all along the sequence.
    """
    start, length = item(groups.sequence_starts, slot), item(groups.sequence_lengths, slot)
    size, end = (length.astype(trials.draws.dtype) ** trials.draws[2] ** 2).astype(np.int32), start + length - 1
    tail, columns = lax.min(slot + size - 1, end), groups.column_count

    def runs(choice: Array) -> tuple[Array, Array, Array]:
        """Those from `first` to `middle` change places with those after it, up to `last`."""
        is_later = start + choice > tail
        first, last = lax.min(start + choice, slot), lax.max(start + choice, tail)
        return first, jnp.where(is_later, tail, slot - 1), last

    def by_links(choice: Array) -> Array:
        first, middle, last = runs(choice)
        before, after = jnp.where(first > start, first - 1, end), jnp.where(last < end, last + 1, start)
        slots = (before, first, middle, middle + 1, last, after)
        a, b, c, d, e, f = (item(groups.column, item(filling.slots, each)) for each in slots)

        def relinked(table: Array | int, old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
            was, now = (item(trials.bounds.links, (table * columns + u) * columns + v) for u, v in (old, new))
            return now - was

        change = relinked(0, (c, d), (e, b))
        change += relinked((first == start).astype(np.int32), (a, b), (a, d))
        change += relinked((last == end).astype(np.int32), (e, f), (c, f))
        return jnp.where((middle < first) | (last - first + 1 == length), jnp.inf, change)

    def proposal(choice: Array) -> Proposal:
        first, middle, last = runs(choice)
        return Proposal(first, 0 * slot + NONE, last, 0 * slot + NONE, middle + 1 - first)

    return _Choices(length, by_links, proposal)


def _traded(groups: Groups, filling: Filling, slot: Array, other: Array) -> Array:
    """The member of one slot's group that is in the other's column."""
    variable = item(filling.slots, other)
    column = item(groups.column, variable)
    cell = item(groups.cells, item(groups.slot_groups, slot) * groups.column_count + column)
    return jnp.where((variable >= 0) & (column >= 0), cell, NONE)


def spelled_out(groups: Groups, filling: Filling, kind: Array, proposal: Proposal, move: Move) -> Move:
    """The proposal as a list, written over `move`."""
    first, last, is_shift = proposal.slot, proposal.second_slot, kind == SHIFT
    count = jnp.where(kind >= REVERSAL, last - first + 1, 1 + (last >= 0).astype(np.int32))
    count = jnp.where(kind == REVERSAL, count & ~1, count)

    def add(k: Array, move: Move) -> Move:
        is_first, depth = (k & 1) == 0, k >> 1
        slot = jnp.where(is_shift, first + k, jnp.where(is_first, first + depth, last - depth))
        source = jnp.where(is_shift, first + lax.rem(k + proposal.rotation, count), first + last - slot)
        proposed = jnp.where(is_first, proposal.incoming, proposal.second_incoming)
        incoming = jnp.where((depth == 0) & ~is_shift, proposed, _traded(groups, filling, slot, source))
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

    return repeat(groups.total, fill_group, (jnp.full_like(spins, -1), jnp.full(len(spins), NONE, np.int32)))
