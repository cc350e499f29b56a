"""One-flip tabu search. A step is `moves` moves of every replica.

A move takes the best flip that is not tabu, with ties broken at random, and updates the fields by one row of Q.
The spin is then tabu for a random number of moves, unless flipping it would beat the best of this run (aspiration).
After `patience` moves without a gain, the replica restarts from its best with a share of the spins flipped.
The best tenure differs tenfold among problems of one size, so each run draws its cap, from `tenure` / 8 to `tenure`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.maths import noise
from dem_jax.maths.base import Couplings
from dem_jax.maths.loops import item, kernel, set_item, when, window
from dem_jax.solvers import options as common
from dem_jax.solvers.base import Kernels, Solver, Tick
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import option

BLOCK = 32


@dataclass(frozen=True, eq=False)
class Options(common.Options):
    moves: int = option(None, "moves in a step", "traced", least=1)
    tenure: int = option(None, "the most moves for which a flipped spin is tabu", "traced", least=1)
    patience: int = option(None, "moves without a gain before a restart", "traced", least=1)
    perturbation: float = option(0.5, "the largest share of spins that a restart flips", "traced", least=0, below=1)


class Walk(NamedTuple):
    """A run between restarts. Each field has the replicas along its first axis."""

    spins: Array
    fields: Array
    free_at: Array  # the move from which each spin may flip again
    excess: Array  # the energy above that of `best`, over 4; a difference keeps more digits than a total
    best: Array
    clock: Array
    gained_at: Array
    tenure: Array


class State(NamedTuple):
    walk: Walk
    best: Array  # of the runs that have ended
    best_fields: Array


def resolve(model: Model, options: Options) -> Options:
    n = model.n
    return options.filled(
        steps=max(200, min(n, 2000)),
        replicas=options.workers,
        moves=max(1, min(200, 2_000_000 // n)),
        tenure=max(40, n // 4),
        patience=max(200, 5 * n),
    )


def _walk_from(couplings: Couplings, options: Options, key: Array, spins: Array) -> Walk:
    zero = jnp.zeros(len(spins), np.int32)
    fields = couplings.matmul(spins.T).T
    tenure = options.tenure * 8 ** -noise.uniform(noise.fold(key, len(spins)), zero.shape)
    return Walk(spins, fields, jnp.zeros(spins.shape, np.int32), zero.astype(spins.dtype), spins, zero, zero, tenure)


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    walk = _walk_from(couplings, options, key, start.T)
    return State(walk, walk.spins, walk.fields)


def _best_flip(walk: Walk, slack: Array, draw: Array) -> Array:
    """The index of the best allowed flip: the least change in each lane of a block, then the place of the least."""
    n = len(walk.spins)
    size = min(BLOCK, n)
    blocks = np.int32(-(-n // size))

    def start_of(block: Array) -> Array:
        return lax.min(block * size, np.int32(n - size))

    def changes(start: Array, count: int) -> Array:
        change = -window(walk.spins, start, count) * window(walk.fields, start, count)
        allowed = (window(walk.free_at, start, count) <= walk.clock) | (change < -slack - walk.excess)
        return jnp.where(allowed, change, jnp.inf)

    def lower(block: Array, least: Array) -> Array:
        change = changes(start_of(block), size)
        return jnp.where(change < least, change, least)

    least = lax.fori_loop(np.int32(0), blocks, lower, jnp.full(size, jnp.inf, walk.fields.dtype))
    lanes, first_lane = lax.iota(np.int32, size), (draw[0] * size).astype(np.int32)
    # Integer minima vectorise and float ones do not; these integers are in the order of the floats.
    bits = lax.bitcast_convert_type(least.astype(np.float32) + np.float32(1e-30), np.int32)
    ranks = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    lane = jnp.min(jnp.where(ranks == ranks.min(), lanes + size * (lanes < first_lane), 2 * size))
    lane = jnp.where(lane >= size, lane - size, lane)
    block = lax.while_loop(
        lambda block: changes(start_of(block) + lane, 1)[0] > item(least, lane),
        lambda block: jnp.where(block + 1 < blocks, block + 1, 0),
        (draw[1] * blocks).astype(np.int32),
    )
    return start_of(block) + lane


@kernel
def _search(couplings: Couplings, walks: Walk, draws: Array, moves: Array, slack: Array) -> Walk:
    longest = np.int32(max(couplings.n - 2, 0))

    def replica(arrays: tuple[Walk, Array]) -> Walk:
        def move(_: Array, walk: Walk) -> Walk:
            draw = noise.uniform(arrays[1], (3,), 3 * walk.clock)
            i = _best_flip(walk, slack, draw)
            value = -item(walk.spins, i)
            excess = walk.excess + value * item(walk.fields, i)
            clock = walk.clock + 1
            free_at = clock + lax.min(1 + (draw[2] * walk.tenure).astype(np.int32), longest)
            spins, gained = set_item(walk.spins, i, value), excess < -slack
            return Walk(
                spins,
                couplings.add_row(walk.fields, i, 2 * value),
                set_item(walk.free_at, i, free_at),
                jnp.where(gained, 0, excess),
                when(gained, lambda best: jnp.where(gained, spins, best), walk.best),
                clock,
                jnp.where(gained, clock, walk.gained_at),
                walk.tenure,
            )

        return lax.fori_loop(np.int32(0), moves, move, arrays[0])

    return lax.map(replica, (walks, draws))


def _with_best_of_walk(couplings: Couplings, state: State) -> State:
    spins = state.walk.best
    fields = couplings.matmul(spins.T).T
    # (s - t)'Q(s + t) is the difference of the energies, and involves only the spins that differ.
    better = jnp.sum((spins - state.best) * (fields + state.best_fields), axis=1, keepdims=True) <= 0
    return State(state.walk, jnp.where(better, spins, state.best), jnp.where(better, fields, state.best_fields))


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    keys = jax.vmap(noise.fold, (None, 0))(tick.key, jnp.arange(len(state.best)))
    slack = 1e-7 * jnp.mean(
        couplings.row_norms
    )  # Without it, rounding error passes for a gain on every lap of a cycle.
    walk = _search(couplings, state.walk, keys, jnp.asarray(options.moves), slack)
    stale = walk.clock - walk.gained_at >= options.patience

    def restart(state: State) -> State:
        state = _with_best_of_walk(couplings, state)
        draws = noise.uniform(tick.key, (len(stale), couplings.n + 1))
        shaken = jnp.where(draws[:, 1:] < options.perturbation * draws[:, :1], -state.best, state.best)
        fresh = _walk_from(couplings, options, tick.key, shaken)
        mixed = jax.tree.map(lambda new, old: jnp.where(stale, new.T, old.T).T, fresh, state.walk)
        return state._replace(walk=mixed)

    return lax.cond(stale.any(), restart, lambda state: state, state._replace(walk=walk))


def sample(couplings: Couplings, options: Options, state: State, key: Array) -> Array:
    return jnp.vstack([state.best, state.walk.best]).T


SOLVER = Solver(
    "tabu",
    "One-flip tabu search. The strongest on small dense problems and on penalty models.",
    Options,
    resolve,
    Kernels(init, step, sample),
)
