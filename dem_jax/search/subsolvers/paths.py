"""Where `auto` runs DEM's path: beside the annealers on any couplings, and under counting rows."""

import math

from dem_jax.model.problem import is_plain
from dem_jax.runtime.layout import LayoutSpec, counting_rows
from dem_jax.runtime.sizes import Needs
from dem_jax.search import recipes, recipes_within_rows
from dem_jax.search.subsolver import Job
from dem_jax.search.subsolvers import chains
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.transforms.base import Context
from dem_jax.transforms.recovery import hidden_constraints


def _on_couplings(job: Job, recipe: chains.Recipe) -> Chain | None:
    """What the path leaves wrong lies in small patches, so fusion pays at any degree."""
    job = chains.named_by_its_stages(job)
    return chains.made(job, chains.for_couplings(job), recipe, fusion_degree=math.inf)


def if_very_likely(job: Job) -> Chain | None:
    """Penalties look like least squares, but have searches of their own."""
    found = _on_couplings(job, recipes.path_if_very_likely)
    given = job.view.pool.problem
    context = Context(seconds_left=lambda: job.session.seconds_left)
    if found is None or (is_plain(given) and hidden_constraints(given, context)):
        return None
    return found


def as_a_challenger(job: Job) -> Chain | None:
    return None if if_very_likely(job) else _on_couplings(job, recipes.path)


def if_counting(job: Job) -> Chain | None:
    """For a quadratic objective with counting rows alone. One-hot rows suit `exchange` better."""
    groups = counting_rows(job.view.problem) if job.view.problem.quadratic.nnz else None
    return within_counts(job) if groups and groups.most.max() > 1 else None


def within_counts(job: Job) -> Chain | None:
    spec = LayoutSpec(
        chains.storage_for(job),
        Needs(products=True),
        with_counts=True,
        accelerators=job.session.devices.accelerators,
    )
    return chains.made(job, spec, recipes_within_rows.path_within_counts, fusion_degree=0)
