"""Where `auto` runs DEM's path: beside the annealers on any couplings, and under counting rows."""

import math

from dem_jax.model.problem import is_plain
from dem_jax.runtime.layout import LayoutSpec, counting_rows
from dem_jax.runtime.sizes import Needs
from dem_jax.search import recipes
from dem_jax.search.subsolver import Job
from dem_jax.search.subsolvers import chain
from dem_jax.search.subsolvers.chain import Chain, Recipe
from dem_jax.transforms.base import Context
from dem_jax.transforms.recovery import hidden_constraints


def on_couplings(job: Job, recipe: Recipe = recipes.path) -> Chain | None:
    """What the path leaves wrong lies in small patches, so fusion pays at any degree."""
    return chain.made(job, LayoutSpec(job.request.options.layout, anneals=True), recipe, fusion_degree=math.inf)


def if_very_likely(job: Job) -> Chain | None:
    """Without a time limit there are no challengers. Penalties look like least squares, but have their own searches."""
    found = None if job.fills_time else on_couplings(job, recipes.path_if_very_likely)
    context = Context(seconds_left=lambda: job.session.seconds_left)
    given = job.view.pool.problem
    return None if found is None or (is_plain(given) and hidden_constraints(given, context)) else found


def if_counting(job: Job) -> Chain | None:
    """For a quadratic objective with counting rows alone. If all are one-hot, `exchange` does better than a factor."""
    groups = counting_rows(job.view.problem) if job.view.problem.quadratic.nnz else None
    return within_counts(job) if groups and groups.most.max() > 1 else None


def within_counts(job: Job) -> Chain | None:
    spec = LayoutSpec(chain.storage_for(job), Needs(products=True), with_counts=True)
    return chain.made(job, spec, recipes.path_within_counts, fusion_degree=0)
