"""The way from a run's samples to the pool: rescore the promising ones, and fuse them.

A run ends with many samples, as columns of spins, and their energies in float32. The pool ranks
answers in float64, which takes too long for all of them. So `offer` passes on only those that
rounding leaves a chance of being kept.

Two samples often differ in several clusters that no coupling joins. *Fusion* takes the better
side of each cluster, so its answer is at least as good as either sample.
"""

import numpy as np

from dem_jax.heuristics.fusion import fuse_spins
from dem_jax.model.problem import spin_columns
from dem_jax.runtime.layout import Layout, LayoutWithCounts
from dem_jax.runtime.runner import Samples
from dem_jax.search.answers import Rank
from dem_jax.search.view import View
from dem_jax.transforms.base import Guarantee
from dem_jax.transforms.model import Model

FLOAT32_ERROR = 2e-7
"""Of an energy, as a share of the total weight."""
ERRORS_PAST_THE_POOL = 10
"""A sample is rescored unless it lies this many such errors above a full pool's last answer."""
TERMS_TO_RESCORE = 2_000_000
"""Samples that float32 cannot tell from the best are rescored up to this much work."""
TERMS_OF_A_CALL = 5000
"""The work of rescoring one sample, besides the model's own terms."""
LEAST_RESCORED = 4
"""This many of those samples are rescored whatever it costs."""

FUSION_DEGREE = 30
"""Clusters, and so fusion, need a lower degree than this."""
SWEEPS_PER_FUSION = 120
"""What it costs to fold in one sample."""
FACTOR_STEPS_PER_FUSION = 12
"""The same, in the steps of an algorithm that has a factor."""
SPINS_FOR_CHEAP_FUSION = 1000
"""Those costs hold from this many spins on. With fewer, a fusion costs more steps."""
LEAST_FUSED = 6
"""This many of a shard's samples are folded in whatever it costs."""


def as_spins(view: View, model: Model, assignments: np.ndarray | None) -> np.ndarray | None:
    """Columns of the view's problem, as those of the model."""
    if assignments is None:
        return None
    return model.restrict(spin_columns(view.problem, assignments))


def offer(view: View, layout: Layout, samples: Samples, stage: str, is_own: bool = True) -> Rank:
    """Rescore every sample that float32 cannot rule out.

    If samples may break rows, that is all of them, since a low energy may mean a violation.
    """
    spins = samples.spins
    if not layout.holds_spins:
        return view.offer(layout.assignments_of(view.problem, spins), stage, is_own)
    may_break_rows = view.problem.constraints and not isinstance(layout, LayoutWithCounts)
    if not may_break_rows:
        spins = spins[:, _promising(view, layout, samples)]
    return view.offer_spins(layout.model.lift(spins), stage, is_own)


def _promising(view: View, layout: Layout, samples: Samples) -> np.ndarray:
    """The numbers of the samples that the pool might keep, lowest energy first."""
    pool, model = view.pool, layout.model
    distinct = _distinct(samples)
    energies = samples.energies[distinct]
    error = FLOAT32_ERROR * model.total_weight
    is_promising = energies <= energies[: pool.keep][-1] + error
    is_pool_full = len(pool.answers) == pool.keep
    if is_pool_full and not pool.incumbent.violation:
        last_kept = model.energy(model.sense * pool.answers[-1].rank[1])
        is_promising[1:] &= energies[1:] <= last_kept + ERRORS_PAST_THE_POOL * error
    are_ties_real = layout.unit > error and view.transform.guarantee == Guarantee.EXACT
    affordable = TERMS_TO_RESCORE // (model.entries + TERMS_OF_A_CALL)
    further = 0 if are_ties_real else max(LEAST_RESCORED, affordable)
    return distinct[is_promising][: pool.keep + further]


def _distinct(samples: Samples) -> np.ndarray:
    """The numbers of the samples that differ, lowest energy first. Mirror images count as one."""
    patterns = np.packbits((samples.spins == samples.spins[0]).T, axis=1)
    first_with_pattern = dict[bytes, int]()
    for k in np.argsort(samples.energies, kind="stable"):
        first_with_pattern.setdefault(patterns[k].tobytes(), k)
    return np.array(list(first_with_pattern.values()))


def ranked(samples: Samples) -> np.ndarray:
    """The spins, lowest energy first."""
    return samples.spins[:, np.argsort(samples.energies, kind="stable")]


def by_shard(samples: Samples, shards: int) -> np.ndarray:
    """The spins, with the shards taking turns to give their lowest.

    If the columns are dealt out again, each shard gets its own back.
    """
    order = np.argsort(samples.energies.reshape(shards, -1), axis=1, kind="stable")
    first_columns = order.shape[1] * np.arange(shards)[:, None]
    return samples.spins[:, (order + first_columns).T.ravel()]


def fused_by_shard(
    model: Model, samples: Samples, shards: int, steps: int, deadline: float
) -> np.ndarray:
    """One column for each shard of a run of this many steps: the fusion of its samples."""
    cost = SWEEPS_PER_FUSION if samples.factor is None else FACTOR_STEPS_PER_FUSION
    share_for_its_size = min(1, model.n / SPINS_FOR_CHEAP_FUSION) ** 2
    count = LEAST_FUSED + int(steps / (cost * shards) * share_for_its_size)
    spins = by_shard(samples, shards)
    lowest_of_each = (spins[:, k::shards][:, :count] for k in range(shards))
    return np.column_stack([fuse_spins(model.upper, each, deadline) for each in lowest_of_each])


def fuse_into_best(
    view: View, model: Model, spins: np.ndarray, earlier_best: np.ndarray | None, deadline: float
) -> None:
    """Fold the columns of `spins`, and the incumbent from before their run, into the incumbent."""
    blocks = (as_spins(view, model, view.incumbent), spins, earlier_best)
    columns = np.hstack([block for block in blocks if block is not None])
    fused = fuse_spins(model.upper, columns, deadline)
    view.offer_spins(model.lift(fused[:, None]), "fusion", is_own=False)
