"""From a run's samples to the pool: rescore the promising ones in float64, and fuse them."""

import numpy as np

from dem_jax.heuristics.fusion import fuse_spins
from dem_jax.model.problem import spin_columns
from dem_jax.runtime.layout import Layout, LayoutWithCounts
from dem_jax.runtime.runner import Samples
from dem_jax.search.answers import Rank
from dem_jax.search.view import View
from dem_jax.transforms.base import Guarantee
from dem_jax.transforms.model import Model

FUSION_DEGREE = 30
"""Clusters, and so fusion, need a lower degree than this."""
FLOAT32_ERROR = 2e-7
"""Of an energy, as a share of the total weight."""
TERMS_TO_RESCORE, TERMS_OF_A_CALL = 2_000_000, 5000
"""Samples that float32 cannot tell from the best are rescored up to this much work, and at least four of them."""
SWEEPS_PER_FUSION, FACTOR_STEPS_PER_FUSION = 120, 12
"""What it costs to fold in a sample, at 1,000 spins or more. Six are folded in whatever it costs."""


def as_spins(view: View, model: Model, assignments: np.ndarray | None) -> np.ndarray | None:
    """Columns of the view's problem, as those of the model."""
    if assignments is None:
        return None
    return model.restrict(spin_columns(view.problem, assignments))


def offer(view: View, layout: Layout, samples: Samples, stage: str, is_own: bool = True) -> Rank:
    """Rescore every sample that float32 cannot rule out."""
    pool, model = view.pool, layout.model
    if not layout.holds_spins:
        return view.offer(layout.assignments_of(view.problem, samples.spins), stage, is_own)
    if view.problem.constraints and not isinstance(
        layout, LayoutWithCounts
    ):  # A low energy may mean a broken row.
        return view.offer_spins(model.lift(samples.spins), stage, is_own)
    # Mirror images have the same energy, so only one of each pair needs scoring.
    patterns, distinct = (
        np.packbits((samples.spins == samples.spins[0]).T, axis=1),
        dict[bytes, int](),
    )
    for k in np.argsort(samples.energies, kind="stable"):
        distinct.setdefault(patterns[k].tobytes(), k)
    chosen = np.array(list(distinct.values()))
    energies, error = samples.energies[chosen], FLOAT32_ERROR * model.total_weight
    worth_scoring = energies <= energies[: pool.keep][-1] + error
    if len(pool.answers) == pool.keep and not pool.incumbent.violation:
        worth_scoring[1:] &= (
            energies[1:] <= model.energy(model.sense * pool.answers[-1].rank[1]) + 10 * error
        )
    are_ties_real = layout.unit > error and view.transform.guarantee == Guarantee.EXACT
    further = 0 if are_ties_real else max(4, TERMS_TO_RESCORE // (model.entries + TERMS_OF_A_CALL))
    return view.offer_spins(
        model.lift(samples.spins[:, chosen[worth_scoring][: pool.keep + further]]), stage, is_own
    )


def ranked(samples: Samples) -> np.ndarray:
    """The spins, lowest energy first."""
    return samples.spins[:, np.argsort(samples.energies, kind="stable")]


def by_shard(samples: Samples, shards: int) -> np.ndarray:
    """The spins, with the shards taking turns to give their lowest. Dealt out again, each gets its own back."""
    order = np.argsort(samples.energies.reshape(shards, -1), axis=1, kind="stable")
    return samples.spins[:, (order + order.shape[1] * np.arange(shards)[:, None]).T.ravel()]


def fused_by_shard(
    model: Model, samples: Samples, shards: int, steps: int, deadline: float
) -> np.ndarray:
    """One column for each shard of a run of this many steps: the fusion of its samples."""
    cost = SWEEPS_PER_FUSION if samples.factor is None else FACTOR_STEPS_PER_FUSION
    count, spins = (
        6 + int(steps / (cost * shards) * min(1, model.n / 1000) ** 2),
        by_shard(samples, shards),
    )
    return np.column_stack(
        [fuse_spins(model.upper, spins[:, k::shards][:, :count], deadline) for k in range(shards)]
    )


def fuse_into_best(
    view: View, model: Model, spins: np.ndarray, earlier_best: np.ndarray | None, deadline: float
) -> None:
    """Fold the columns of `spins`, and the incumbent from before their run, into the incumbent now."""
    blocks = (as_spins(view, model, view.incumbent), spins, earlier_best)
    fused = fuse_spins(
        model.upper, np.hstack([block for block in blocks if block is not None]), deadline
    )
    view.offer_spins(model.lift(fused[:, None]), "fusion", is_own=False)
