"""From a run's samples to the archive: rescore the promising ones in float64, and fuse them."""

import numpy as np

from dem_jax.driver.archive import Archive
from dem_jax.driver.runner import Samples
from dem_jax.heuristics.fusion import fuse_spins
from dem_jax.transforms.model import Model


def best_spins(archive: Archive, model: Model) -> np.ndarray | None:
    """The best answer so far, as a column of the model's spins."""
    if not archive.answers:
        return None
    return model.restrict(archive.problem.to_spins(archive.best.x).astype(np.int8)[:, None])


def offer(archive: Archive, model: Model, samples: Samples, stage: str) -> float:
    """Rescore every sample that float32 cannot rule out, and return the best objective among them."""
    if archive.problem.constraints:  # Then a low energy may only mean a broken row. Such samples are few.
        return archive.offer_spins(model.lift(samples.spins), stage)
    # Mirror images have the same energy, so only one of each pair needs scoring.
    patterns, distinct = np.packbits((samples.spins == samples.spins[0]).T, axis=1), dict[bytes, int]()
    for k in np.argsort(samples.energies, kind="stable"):
        distinct.setdefault(patterns[k].tobytes(), k)
    chosen = np.array(list(distinct.values()))
    energies, error = samples.energies[chosen], 2e-7 * model.total_weight
    worth_scoring = energies <= energies[: archive.keep][-1] + error
    if len(archive.answers) == archive.keep:
        worth_scoring[1:] &= energies[1:] <= model.energy(archive.answers[-1].objective) + 10 * error
    chosen = chosen[worth_scoring][: archive.keep + max(4, 2_000_000 // (model.matrix.nnz + 5000))]
    return archive.offer_spins(model.lift(samples.spins[:, chosen]), stage)


def ranked(samples: Samples) -> np.ndarray:
    """The spins, lowest energy first."""
    return samples.spins[:, np.argsort(samples.energies, kind="stable")]


def by_shard(samples: Samples, shards: int) -> np.ndarray:
    """The spins, with the shards taking turns to give their lowest. Dealt out again, each gets its own back."""
    order = np.argsort(samples.energies.reshape(shards, -1), axis=1, kind="stable")
    return samples.spins[:, (order + order.shape[1] * np.arange(shards)[:, None]).T.ravel()]


def fused_by_shard(model: Model, samples: Samples, shards: int, steps: int, deadline: float) -> np.ndarray:
    """One column for each shard of a run of this many steps: the fusion of its samples."""
    # Folding in a sample costs a dozen steps of a factor, or a hundred sweeps, or more on a small problem.
    cost = 120 if samples.factor is None else 12
    count, spins = 6 + int(steps / (cost * shards) * min(1, model.n / 1000) ** 2), by_shard(samples, shards)
    return np.column_stack([fuse_spins(model.upper, spins[:, k::shards][:, :count], deadline) for k in range(shards)])


def fuse_into_best(
    archive: Archive, model: Model, spins: np.ndarray, earlier_best: np.ndarray | None, deadline: float
) -> None:
    """Fold the columns of `spins`, and the best answer before their run, into the best now."""
    blocks = (best_spins(archive, model), spins, earlier_best)
    fused = fuse_spins(model.upper, np.hstack([block for block in blocks if block is not None]), deadline)
    archive.offer_spins(model.lift(fused[:, None]), "fusion")
