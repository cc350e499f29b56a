"""The inner loop of `algorithms.ejection_chains`, on integers from 0 with any rows.

A move begins with a stride of one variable, or with the mending of a broken row. Followers then take the values that
their rows give them. While Metropolis's rule would refuse what the chain has come to, it goes on to mend a row that it
has hurt. After a few such links it is undone. So a swap, a cycle or a path needs no move of its own.

Nothing is scaled by hand. Each hard row has a weight, which grows when mending it fails and shrinks while all rows
hold. The temperature is steered so that a given share of the uphill moves is accepted.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control, noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.control import when
from dem_jax.kernels.loops import item, kernel, repeat, set_item
from dem_jax.kernels.misses import add_to, miss, over_entries
from dem_jax.kernels.rows import NONE, ListedRows, Lists
from dem_jax.kernels.sets import IndexSet, pick

LONGEST = 1024
"""The most strides in a chain, with those of followers; and the most rows that wait for theirs."""
MOST_HURT, MOST_SCANNED = 32, 1024
"""The rows that a chain remembers having hurt, and the variables of a row that a link looks through."""
STYLES = ((0, 1), (1, 1), (1, 8), (3, 4), (3, 32), (8, 64))
"""The most links of a chain, and how many variables each link weighs. Each style gets the same time."""
FOCUSED = 0.15
"""The share of moves that begin at a broken row, if there is one."""
TO_THE_LOWEST = 0.3
COOLING = 0.03
"""The share by which the temperature falls at each accepted uphill move. It rises a little at each refused one."""
LEVEL, LIGHTEST = 1e-9, 1e-12
"""A change below the first share is rounding. No weight falls below the second share of the heaviest."""
MOVE_WORK, LINK_WORK = 30, 20
"""In the time of one entry."""
LEAST_WORK = 125_000
"""The entries that a step visits on a small problem."""
WORK_A_LINE = 20
"""It visits this many more for each variable and each row, since it sets out through them all."""
WORK_A_LEADER = 100
"""A sweep visits about this many for each leader."""
WORK_A_TOUCH = 6
"""And this many for each touch."""
FIRST_TEMPERATURE = 0.3
"""As a multiple of what a step typically does to the objective."""


class Model(NamedTuple):
    """A problem to minimise, but for its couplings.

    A *touch* is an entry of `rows.by_variable`, and is numbered as in `model.touches`.

    Attributes:
        ranges: the largest value of each variable.
        linear: each variable's coefficient in the objective.
        squares: that of its square.
        rows: with the linear coefficients.
        touches: for each entry of `rows.by_row`, its touch.
        partners: for each touch, the variables that it is multiplied by in its row.
        mirrors: for each entry of those, the partner's touch of the same row.
        curvatures: for each touch, the coefficient of its variable's square.
        prices: for each row, which is hard if this is 0.
        is_squared: for each row, 1 if its price is for the square of its miss.
        followers: for each row, the variable that it defines, or `NONE`.
        follower_entries: that variable's place in `rows.by_row`.
        leaders: the first `leader_count` are the variables that follow no row.
        typical: about what a step of 1 does to the objective.
        heaviest: the most that a row's weight may come to, times its size.
    """

    ranges: Array
    linear: Array
    squares: Array
    rows: ListedRows
    touches: Array
    partners: Lists
    mirrors: Array
    curvatures: Array
    prices: Array
    is_squared: Array
    followers: Array
    follower_entries: Array
    leaders: Array
    leader_count: Array
    typical: Array
    heaviest: Array

    @property
    def step_work(self) -> Array:
        """The entries that one call of `advance` visits."""
        lines = self.rows.variables + self.rows.limits.total
        return LEAST_WORK + WORK_A_LINE * lines.clip(max=10**7)

    def sweep_work(self, couplings: int) -> float:
        """About the work of one move for each leader, with so many couplings. It is for the host."""
        touches = int(self.rows.by_variable.pointers[-1])
        entries = couplings + touches + int(self.partners.pointers[-1])
        return WORK_A_LEADER * int(self.leader_count) + WORK_A_TOUCH * touches + entries / 8


class Walk(NamedTuple):
    """Its `fields` and `slopes` do not know of a chain until that is accepted.

    Attributes:
        fields: the objective's gradient, but for the squares.
        slopes: of the touches.
        values: of the rows.
        weights: of a unit of each row's miss.
        energy: the objective with the prices of soft rows, but without its constant.
        spent: the work that each of the `STYLES` has had more than the least.
        best: the assignment of least `best_miss`, and then of least `best_energy`, so far.
    """

    x: Array
    fields: Array
    slopes: Array
    values: Array
    weights: Array
    energy: Array
    temperature: Array
    spent: Array
    best: Array
    best_miss: Array
    best_energy: Array

    def is_better_than(self, missed: Array, energy: Array) -> Array:
        """Whether its best is."""
        return _is_better(self.best_miss, self.best_energy, missed, energy)


class Pace(NamedTuple):
    """The share of uphill moves to accept, and the shares by which a row's weight grows and shrinks at a time."""

    acceptance: Array
    heavier: Array
    lighter: Array


class _Stack(NamedTuple):
    """Once it is full, each new item replaces the last."""

    length: Array
    items: Array

    def pushed(self, value: Array, is_due: Array | np.bool_) -> "_Stack":
        last = np.int32(len(self.items) - 1)
        return _Stack(lax.min(self.length + is_due, last), set_item(self.items, self.length, value))


class _Chain(NamedTuple):
    """What a move has done to `x` and `values` so far, and has added to the energy, the penalty and the miss."""

    x: Array
    values: Array
    variables: _Stack
    strides: Array
    waiting: _Stack
    hurt: _Stack
    energy: Array
    penalty: Array
    miss: Array
    work: Array


class _Walking(NamedTuple):
    """`strayed` holds the variables that differ from the best assignment's. The chain has the walk's `values`."""

    walk: Walk
    chain: _Chain
    broken: IndexSet
    strayed: IndexSet
    miss: Array
    spent: tuple[Array, ...]
    clock: Array


def start_walk(couplings: Couplings, model: Model, start: Array) -> Walk:
    """A walk from the assignment within the bounds that is nearest to `start`."""
    x = jnp.clip(start, 0, model.ranges)
    fields, slopes, values, priced = _sums(_lists_of(couplings), model, x)
    never = jnp.full_like(priced, jnp.inf)
    return Walk(
        x=x,
        fields=fields,
        slopes=slopes,
        values=values,
        weights=jnp.where(model.prices > 0, model.prices, model.typical / model.rows.limits.sizes),
        energy=jnp.sum(x * ((model.linear + fields) / 2 + model.squares * x)) + priced,
        temperature=FIRST_TEMPERATURE * model.typical,
        spent=jnp.zeros(len(STYLES), np.int32),
        best=x,
        best_miss=never,
        best_energy=never,
    )


def advance(couplings: Couplings, model: Model, walk: Walk, key: Array, pace: Pace) -> Walk:
    """Make moves until about `model.step_work` entries have been visited."""
    return _advance(_lists_of(couplings), model, walk, key, pace, model.step_work)


def _lists_of(couplings: Any) -> Lists:
    """They must be listed."""
    return Lists(couplings.pointers, couplings.cols, couplings.weights)


@kernel
def _sums(couplings: Lists, model: Model, x: Array) -> tuple[Array, Array, Array, Array]:
    """The fields, the slopes, the rows' values, and the price of the soft rows."""
    by_variable = model.rows.by_variable

    def add_variable(j: Array, gradients: tuple[Array, Array]) -> tuple[Array, Array]:
        return _gradients_after(couplings, model, j, item(x, j), *gradients)

    fields, slopes = repeat(model.rows.variables, add_variable, (model.linear, by_variable.values))

    def add_terms(j: Array, values: Array) -> Array:
        def add_touch(touch: Array, values: Array) -> Array:
            # Each product is in the slopes of both its factors, and so counts by half.
            mean_slope = (item(by_variable.values, touch) + item(slopes, touch)) / 2
            return add_to(values, item(by_variable.indices, touch), item(x, j) * mean_slope)

        first = item(by_variable.pointers, j)
        return control.fori_loop(first, item(by_variable.pointers, j + 1), add_touch, values)

    values = repeat(model.rows.variables, add_terms, jnp.zeros_like(model.prices))

    def add_price(row: Array, priced: Array) -> Array:
        return priced + _cost(model, model.prices, row, item(values, row))

    return fields, slopes, values, repeat(model.rows.limits.total, add_price, 0 * model.typical)


@partial(kernel, in_place=2)
def _advance(couplings: Lists, model: Model, walk: Walk, key: Array, pace: Pace, work: Array) -> Walk:
    move = partial(_move, couplings, model, key, pace)
    start = _recorded(_set_out(model, walk))
    end = control.while_loop(lambda own: own.chain.work < work, move, start)
    least = reduce(lax.min, end.spent)
    spent = jnp.stack([each - least for each in end.spent])
    return end.walk._replace(values=end.chain.values, spent=spent)


def _set_out(model: Model, walk: Walk) -> _Walking:
    def add_row(row: Array, carry: tuple[IndexSet, Array]) -> tuple[IndexSet, Array]:
        broken, total = carry
        missed = _hard_miss(model, row, item(walk.values, row))
        return broken.updated(row, missed > 0), total + missed

    def add_variable(j: Array, strayed: IndexSet) -> IndexSet:
        return strayed.updated(j, item(walk.x, j) != item(walk.best, j))

    zero = 0 * walk.energy
    none = jnp.int32(0)
    broken, total = repeat(model.rows.limits.total, add_row, (IndexSet.empty(len(walk.values)), zero))
    strayed = repeat(model.rows.variables, add_variable, IndexSet.empty(len(walk.x)))
    chain = _Chain(
        x=walk.x,
        values=walk.values,
        variables=_Stack(none, jnp.zeros(LONGEST, np.int32)),
        strides=jnp.zeros(LONGEST, zero.dtype),
        waiting=_Stack(none, jnp.zeros(LONGEST, np.int32)),
        hurt=_Stack(none, jnp.zeros(MOST_HURT, np.int32)),
        energy=zero,
        penalty=zero,
        miss=zero,
        work=none,
    )
    rest = walk._replace(values=zero, spent=none)
    return _Walking(rest, chain, broken, strayed, total, tuple(walk.spent), none)


def _hard_miss(model: Model, row: Array, value: Array) -> Array:
    return jnp.where(item(model.prices, row) > 0, 0, miss(model.rows.limits, row, value))


def _cost(model: Model, weights: Array, row: Array, value: Array) -> Array:
    """The weight of a soft row is its price."""
    missed = miss(model.rows.limits, row, value)
    return item(weights, row) * jnp.where(item(model.is_squared, row) > 0, missed * missed, missed)


def _is_better(missed: Array, energy: Array, other_missed: Array, other_energy: Array) -> Array:
    is_level = jnp.abs(missed - other_missed) <= LEVEL * missed
    return jnp.where(is_level, energy < other_energy, missed < other_missed)


def _partners_of(model: Model, j: Array) -> tuple[Array, Array]:
    """The first and the end of the entries that all its touches have."""
    touches = model.rows.by_variable.pointers
    pointers = model.partners.pointers
    return item(pointers, item(touches, j)), item(pointers, item(touches, j + 1))


def _gradients_after(
    couplings: Lists, model: Model, j: Array, stride: Array, fields: Array, slopes: Array
) -> tuple[Array, Array]:
    """The fields and the slopes after a stride of this variable."""

    def move_field(k: Array, coupling: Array, fields: Array) -> Array:
        return add_to(fields, k, coupling * stride)

    def move_slope(entry: Array, slopes: Array) -> Array:
        return add_to(slopes, item(model.mirrors, entry), item(model.partners.values, entry) * stride)

    first, end = _partners_of(model, j)
    return over_entries(couplings, j, move_field, fields), control.fori_loop(first, end, move_slope, slopes)


def _unseen(lists: Lists, line: Array, chain: _Chain, links: Array) -> Array:
    """What the first `links` strides add to the product of a sorted line with x. Each is looked up by bisection."""
    first, end = item(lists.pointers, line), item(lists.pointers, line + 1)

    def add_link(link: Array, added: Array) -> Array:
        j = item(chain.variables.items, link)

        def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (span[0] + span[1]) >> 1
            is_before = item(lists.indices, middle) <= j
            return jnp.where(is_before, middle, span[0]), jnp.where(is_before, span[1], middle)

        place, _ = control.while_loop(lambda span: span[1] - span[0] > 1, halve, (first, end))
        return added + jnp.where(item(lists.indices, place) == j, item(lists.values, place), 0) * item(
            chain.strides, link
        )

    return repeat(links * (end > first), add_link, jnp.zeros((), lists.values.dtype))


def _slope(model: Model, walk: Walk, chain: _Chain, touch: Array, links: Array) -> Array:
    return item(walk.slopes, touch) + _unseen(model.partners, touch, chain, links)


def _shift(model: Model, walk: Walk, chain: _Chain, touch: Array, links: Array, stride: Array) -> Array:
    """What a stride does to a row, after so many links."""
    return stride * (_slope(model, walk, chain, touch, links) + stride * item(model.curvatures, touch))


def _objective_change(couplings: Lists, model: Model, walk: Walk, chain: _Chain, j: Array, stride: Array) -> Array:
    field = item(walk.fields, j) + _unseen(couplings, j, chain, chain.variables.length)
    return stride * (field + item(model.squares, j) * (2 * item(chain.x, j) + stride))


def _touches_of(model: Model, j: Array, links: Array) -> tuple[Array, Array, Array]:
    """The first, the end, and about the work of going through them."""
    first, end = item(model.rows.by_variable.pointers, j), item(model.rows.by_variable.pointers, j + 1)
    partners = item(model.partners.pointers, end) - item(model.partners.pointers, first)
    return first, end, 2 * (end - first) + links * (2 + lax.min(partners, 4 * (end - first)))


def _free_stride(model: Model, walk: Walk, draws: Array) -> tuple[Array, Array]:
    """Half are steps of one. The others have any size that fits, with a uniform logarithm.

    Where the objective curves upwards, some go straight to its lowest point instead.
    """
    j = item(model.leaders, pick(draws[0], model.leader_count))
    value, most, square = item(walk.x, j), item(model.ranges, j), item(model.squares, j)
    doublings = (32 - lax.clz(most.astype(np.int32))).astype(np.float32)
    scale = lax.shift_left(np.int32(1), (lax.max(2 * draws[1] - 1, np.float32(0)) * doublings).astype(np.int32))
    size = (scale + pick(draws[2], scale)).astype(value.dtype)
    goes_up = (value == 0) | ((value < most) & (draws[3] < 0.5))
    stride = jnp.where(goes_up, lax.min(size, most - value), -lax.min(size, value))
    lowest = lax.clamp(0 * most, jnp.rint(item(walk.fields, j) / (-2 * square)), most)
    return j, jnp.where((square > 0) & (lowest != value) & (draws[4] < TO_THE_LOWEST), lowest - value, stride)


def _mending_stride(model: Model, chain: _Chain, row: Array, slope: Array, j: Array, rounding: Array) -> Array:
    """Towards the row's limit, as far as its slope says and its bounds allow. It is 0 if that cannot help."""
    value, x = item(chain.values, row), item(chain.x, j)
    wanted = lax.clamp(item(model.rows.limits.lower, row), value, item(model.rows.limits.upper, row)) - value
    exact = jnp.where(slope == 0, 0, wanted / slope)
    size = lax.max(lax.floor(jnp.abs(exact) + rounding), 1 + 0 * x)
    return lax.clamp(-x, jnp.sign(exact) * size, item(model.ranges, j) - x)


def _mender(
    couplings: Lists,
    model: Model,
    walk: Walk,
    chain: _Chain,
    row: Array,
    is_follower: Array,
    sample: Array,
    draws: Array,
) -> tuple[Array, Array, Array]:
    """The best of a few variables of a row, or its follower; its stride; and the work that the choice took."""
    by_row = model.rows.by_row
    links = chain.variables.length
    first = jnp.where(is_follower, item(model.follower_entries, row), item(by_row.pointers, row))
    length = jnp.where(is_follower, 1, item(by_row.pointers, row + 1) - first)
    jump = jnp.where((length > 2) & (draws[1] < 0.5), length - 1, 1)
    rounding = jnp.where(is_follower | (draws[2] < 0.8), 1 - 1e-9, 0).astype(chain.x.dtype)

    def consider(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        place, scanned, weighed, work, least, chosen, chosen_stride = carry
        touch = item(model.touches, first + place)
        j = item(by_row.indices, first + place)
        stride = _mending_stride(model, chain, row, _slope(model, walk, chain, touch, links), j, rounding)
        is_new = is_follower | (item(chain.x, j) == item(walk.x, j))
        serves = (stride != 0) & is_new

        def weigh(totals: tuple[Array, Array]) -> tuple[Array, Array]:
            def add_row(touch: Array, added: Array) -> Array:
                own = item(model.rows.by_variable.indices, touch)
                value = item(chain.values, own)
                after = _cost(model, walk.weights, own, value + _shift(model, walk, chain, touch, links, stride))
                return added + after - _cost(model, walk.weights, own, value)

            begin, end, entries = _touches_of(model, j, links)
            added = control.fori_loop(begin, end, add_row, _objective_change(couplings, model, walk, chain, j, stride))
            return added, totals[1] + entries

        score, work = when(serves & (sample > 1) & ~is_follower, weigh, (0 * stride, work + 2))
        is_best = serves & (score < least)
        best = (jnp.where(is_best, *pair) for pair in ((score, least), (j, chosen), (stride, chosen_stride)))
        place += jnp.where(place + jump < length, jump, jump - length)
        return place, scanned + 1, weighed + serves, work, *best

    def goes_on(carry: tuple[Array, ...]) -> Array:
        return (carry[1] < lax.min(length, np.int32(MOST_SCANNED)) * (row >= 0)) & (carry[2] < sample)

    none, zero = jnp.int32(0), 0 * chain.energy
    start: tuple[Array, ...] = pick(draws[0], length), none, none, none, zero + np.inf, none + NONE, zero
    *_, work, _, j, stride = control.while_loop(goes_on, consider, start)
    return j, stride, work


def _extended(model: Model, walk: Walk, j: Array, stride: Array, chain: _Chain) -> _Chain:
    links = chain.variables.length
    strides = set_item(chain.strides, chain.variables.length, stride)
    chain = chain._replace(x=add_to(chain.x, j, stride), strides=strides, variables=chain.variables.pushed(j, np.True_))

    def move_row(touch: Array, own: _Chain) -> _Chain:
        row, shift = item(model.rows.by_variable.indices, touch), _shift(model, walk, own, touch, links, stride)
        values = add_to(own.values, row, shift)
        now, was = item(values, row), item(values, row) - shift
        added, is_soft = (
            _cost(model, walk.weights, row, now) - _cost(model, walk.weights, row, was),
            item(model.prices, row) > 0,
        )
        follower = item(model.followers, row)
        is_followed = (follower >= 0) & (follower != j)
        return own._replace(
            values=values,
            waiting=own.waiting.pushed(row, is_followed & (shift != 0)),
            hurt=own.hurt.pushed(row, added > 0),
            energy=own.energy + jnp.where(is_soft, added, 0),
            penalty=own.penalty + jnp.where(is_soft, 0, added),
            miss=own.miss + _hard_miss(model, row, now) - _hard_miss(model, row, was),
        )

    first, end, work = _touches_of(model, j, links)
    chain = control.fori_loop(first, end, move_row, chain)
    return chain._replace(work=chain.work + work)


def _most_hurt(model: Model, weights: Array, chain: _Chain, count: Array, key: Array, offset: Array) -> Array:
    """Of the first `count` rows that the chain has hurt, the one that costs most, with some noise; or `NONE`."""

    def consider(place: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        row = item(chain.hurt.items, place)
        cost = _cost(model, weights, row, item(chain.values, row)) * noise.uniform(key, (), offset + place)
        return lax.max(cost, best[0]), jnp.where(cost > best[0], row, best[1])

    return repeat(count, consider, (0 * chain.energy, jnp.int32(NONE)))[1]


class _Link(NamedTuple):
    """The `row` to mend next, or `NONE` for a free stride; and how many links may come after it."""

    chain: _Chain
    row: Array
    is_follower: Array
    links_left: Array
    number: Array


def _chained(
    couplings: Lists, model: Model, walk: Walk, chain: _Chain, style: Array, focus: Array, threshold: Array, key: Array
) -> _Chain:
    """It ends once it adds no more than the threshold, or has no link left."""
    links, sample = (lax.select_n(style, *column) for column in np.array(STYLES, np.int32).T)
    free, free_stride = _free_stride(model, walk, noise.uniform(key, (5,), 8))

    def add_link(link: _Link) -> _Link:
        chain, row, is_follower, links_left, number = link
        offset = 16 + 2 * MOST_HURT * number
        draws = noise.uniform(key, (3,), offset)
        j, stride, work = _mender(couplings, model, walk, chain, row, is_follower, sample, draws)
        j, stride = jnp.where(row < 0, free, j), jnp.where(row < 0, free_stride, stride)
        # Outside `when`, which would copy what this reads. With no variable, the stride is 0.
        energy = chain.energy + _objective_change(couplings, model, walk, chain, j, stride)
        chain = when(j >= 0, partial(_extended, model, walk, j, stride), chain._replace(energy=energy))
        is_follower, last = chain.waiting.length > 0, lax.max(chain.waiting.length - 1, np.int32(0))
        must_mend = ~is_follower & (links_left > 0) & (chain.energy + chain.penalty > threshold)
        hurt = _most_hurt(model, walk.weights, chain, must_mend * chain.hurt.length, key, offset + 3)
        row = jnp.where(is_follower, item(chain.waiting.items, last), hurt)
        chain = chain._replace(waiting=chain.waiting._replace(length=last), work=chain.work + work + LINK_WORK)
        return _Link(chain, row, is_follower, links_left - must_mend, number + 1)

    def goes_on(link: _Link) -> Array:
        return (link.number == 0) | ((link.row >= 0) & (link.chain.variables.length < LONGEST - 1))

    none, zero = jnp.int32(0), 0 * threshold
    stacks = {name: getattr(chain, name)._replace(length=none) for name in ("variables", "waiting", "hurt")}
    empty = chain._replace(**stacks, energy=zero, penalty=zero, miss=zero, work=chain.work + MOVE_WORK)
    first = _Link(empty, focus, jnp.bool_(False), links, none)
    return control.while_loop(goes_on, add_link, first).chain


def _move(couplings: Lists, model: Model, key: Array, pace: Pace, walking: _Walking) -> _Walking:
    walk, broken, key = walking.walk, walking.broken, noise.fold(key, walking.clock)
    draws, threshold = noise.uniform(key, (3,)), -walk.temperature * noise.log_uniform(key, (), 3)
    is_focused = (broken.length > 0) & (draws[0] < FOCUSED)
    focus = jnp.where(is_focused, item(broken.members, pick(draws[1], broken.length)), NONE)
    style, least = jnp.int32(0), walking.spent[0]
    for other, own in enumerate(walking.spent):
        style, least = jnp.where(own < least, other, style), lax.min(own, least)
    chain = _chained(couplings, model, walk, walking.chain, style, focus, threshold, key)
    is_accepted = (chain.variables.length > 0) & (chain.energy + chain.penalty <= threshold)

    is_uphill = chain.energy + chain.penalty > LEVEL * walk.temperature
    temperature = walk.temperature * (1 + COOLING * is_uphill * (pace.acceptance - is_accepted))
    is_stuck = is_focused & ~(is_accepted & (chain.miss < 0))
    row = jnp.where(is_focused, focus, pick(draws[2], model.rows.limits.total))
    is_lighter = (broken.length == 0) & (item(model.prices, row) == 0)
    weights = _reweighted(model, walk.weights, row, 1 + pace.heavier * is_stuck - pace.lighter * is_lighter)
    walk = walk._replace(temperature=temperature, weights=weights)
    chain = _undone(model, walk, chain, ~is_accepted)
    work = chain.work - walking.chain.work
    spent = tuple(each + work * (style == k) for k, each in enumerate(walking.spent))
    walking = walking._replace(walk=walk, chain=chain, spent=spent, clock=walking.clock + 1)
    return when(is_accepted, partial(_accepted, couplings, model), walking)


def _reweighted(model: Model, weights: Array, row: Array, factor: Array) -> Array:
    """Once one is too heavy, all are halved."""
    unit = item(model.rows.limits.sizes, row)
    weights = set_item(
        weights, row, lax.max(item(weights, row) * factor, LIGHTEST * model.heaviest / unit * (factor != 1))
    )

    def halve(other: Array, weights: Array) -> Array:
        return set_item(weights, other, lax.max(item(weights, other) / 2, item(model.prices, other)))

    return repeat(
        ((factor > 1) & (item(weights, row) * unit > model.heaviest)) * model.rows.limits.total, halve, weights
    )


def _undone(model: Model, walk: Walk, chain: _Chain, is_due: Array) -> _Chain:
    def take_back(count: Array, own: _Chain) -> _Chain:
        link = own.variables.length - 1 - count
        j, stride = item(own.variables.items, link), item(own.strides, link)
        x, (first, end, work) = add_to(own.x, j, -stride), _touches_of(model, j, link)

        def move_row(touch: Array, values: Array) -> Array:
            return add_to(
                values, item(model.rows.by_variable.indices, touch), -_shift(model, walk, own, touch, link, stride)
            )

        values = control.fori_loop(first, end, move_row, own.values)
        return own._replace(x=x, values=values, work=own.work + (work >> 1))

    return repeat(is_due * chain.variables.length, take_back, chain)


def _accepted(couplings: Lists, model: Model, walking: _Walking) -> _Walking:
    def take_on(link: Array, own: _Walking) -> _Walking:
        walk = own.walk
        chain = own.chain
        j = item(chain.variables.items, link)
        stride = item(chain.strides, link)

        def check_row(row: Array, _: Array, broken: IndexSet) -> IndexSet:
            return broken.updated(row, _hard_miss(model, row, item(chain.values, row)) > 0)

        fields, slopes = _gradients_after(couplings, model, j, stride, walk.fields, walk.slopes)
        first, end = _partners_of(model, j)
        entries = item(couplings.pointers, j + 1) - item(couplings.pointers, j) + end - first
        return own._replace(
            walk=walk._replace(x=set_item(walk.x, j, item(chain.x, j)), fields=fields, slopes=slopes),
            chain=chain._replace(work=chain.work + (entries >> 1)),
            broken=over_entries(model.rows.by_variable, j, check_row, own.broken),
            strayed=own.strayed.updated(j, item(chain.x, j) != item(walk.best, j)),
        )

    own = repeat(walking.chain.variables.length, take_on, walking)
    walk = own.walk._replace(energy=own.walk.energy + own.chain.energy)
    missed = jnp.where(own.broken.length > 0, own.miss + own.chain.miss, 0)
    return _recorded(own._replace(walk=walk, miss=missed))


def _recorded(walking: _Walking) -> _Walking:
    """Only the variables that have strayed are copied."""
    walk = walking.walk
    strayed = walking.strayed
    is_better = _is_better(walking.miss, walk.energy, walk.best_miss, walk.best_energy)

    def copy(place: Array, arrays: tuple[Array, Array]) -> tuple[Array, Array]:
        j = item(strayed.members, place)
        return set_item(arrays[0], j, item(walk.x, j)), set_item(arrays[1], j, jnp.int32(-1))

    best, places = repeat(is_better * strayed.length, copy, (walk.best, strayed.places))
    walk = walk._replace(
        best=best,
        best_miss=jnp.where(is_better, walking.miss, walk.best_miss),
        best_energy=jnp.where(is_better, walk.energy, walk.best_energy),
    )
    return walking._replace(walk=walk, strayed=IndexSet(~is_better * strayed.length, strayed.members, places))
