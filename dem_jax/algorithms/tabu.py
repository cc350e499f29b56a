"""One-flip tabu search. Its inner loop is in `kernels/walks.py`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Builtin, Defaults, Real, Whole, algorithm
from dem_jax.kernels import control, noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.walks import Walk, advance_walks, start_walks
from dem_jax.model.options import option
from dem_jax.model.scales import Scales

SLACK = 1e-7
"""Relative to the rows' norms. Without it, rounding error passes for a gain on every lap of a cycle."""


class State(NamedTuple):
    walks: Walk
    best: Array  # of the walks that have ended, one row for each replica
    best_fields: Array
    options: "tabu | None" = None


@algorithm
class tabu(Builtin[State]):
    """One-flip tabu search. The strongest on small dense problems and on penalty models.

        flip the spin of least ΔE = -4 s_i (Qs)_i among those that are not tabu

    Ties are broken at random. The spin is then tabu for a random number of moves, unless flipping it would beat the
    best of this walk. The best tenure differs tenfold among problems of one size, so each walk draws its cap, from
    `tenure` / 8 to `tenure`. Options left at None follow from Q.

    In the paper, this is Algorithm 2.

    Args:
        replicas: independent searches.
        moves: moves in a step.
        tenure: the most moves for which a flipped spin is tabu.
        patience: moves without a gain before a restart from the replica's best.
        perturbation: the largest share of spins that a restart flips.

    Returns:
        An algorithm whose samples are each replica's best before its last restart and since, (n, 2 · replicas).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.tabu(tenure=3)
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=5).energy)
        -6.0
    """

    replicas: int = option(int, static=True, least=1)
    moves: Whole = option(int, least=1)
    tenure: Whole = option(int, least=1)
    patience: Whole = option(int, least=1)
    perturbation: Real = option(float, 0.5, least=0, below=1)

    skips_padding = True

    def default_steps(self, n: int) -> int:
        return max(200, min(n, 2000))

    def numbers_held(self, n: int, entries: int) -> int:
        return 8 * n * self.replicas

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        xp, n = scales.xp, scales.live
        return {
            "replicas": 1,
            "moves": xp.clip(2_000_000 // n, 1, 200),
            "tenure": xp.maximum(40, n // 4),
            "patience": xp.maximum(200, 5 * n),
        }

    def _walks_from(self, key: Array, couplings: Couplings, spins: Array) -> Walk:
        tenures = self.tenure * 8 ** -noise.uniform(noise.fold(key, len(spins)), (len(spins),))
        return start_walks(couplings, spins, tenures)

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        walks = self._walks_from(key, couplings, start.T)
        return State(walks, walks.spins, walks.fields)

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        replicas = len(state.best)
        keys = jax.vmap(noise.fold, (None, 0))(key, jnp.arange(replicas))
        slack = SLACK * jnp.sum(couplings.row_norms) / couplings.live.astype(couplings.dtype)
        walks = advance_walks(couplings, state.walks, keys, jnp.asarray(self.moves), slack)
        stale = walks.clock - walks.gained_at >= self.patience

        def restart(state: State) -> State:
            state = _with_best_of_walks(couplings, state)
            draws = noise.uniform_table(key, couplings.n + 1, replicas, couplings.dtype).T
            shares, draws = self.perturbation * draws[:, :1], draws[:, 1:]
            fresh = self._walks_from(key, couplings, jnp.where(draws < shares, -state.best, state.best))
            return state._replace(walks=jax.tree.map(lambda new, old: jnp.where(stale, new.T, old.T).T, fresh, walks))

        return control.cond(stale.any(), restart, lambda state: state, State(walks, state.best, state.best_fields))

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return jnp.vstack([state.best, state.walks.best]).T


def _with_best_of_walks(couplings: Couplings, state: State) -> State:
    spins = state.walks.best
    fields = couplings.matmul(spins.T).T
    # (s - t)'Q(s + t) is the difference of the energies, and involves only the spins that differ.
    better = jnp.sum((spins - state.best) * (fields + state.best_fields), axis=1, keepdims=True) <= 0
    return State(state.walks, jnp.where(better, spins, state.best), jnp.where(better, fields, state.best_fields))
