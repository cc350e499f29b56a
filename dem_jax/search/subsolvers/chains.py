"""The chains that `auto` names, each made from one of the recipes."""

from collections.abc import Callable
from typing import Any

from dem_jax.runtime.layout import LayoutSpec, Storage, layout_of
from dem_jax.runtime.options import Options
from dem_jax.runtime.stages import Plan
from dem_jax.search import recipes, recipes_within_rows
from dem_jax.search.samples import FUSION_DEGREE
from dem_jax.search.subsolver import Job
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.transforms.base import Guarantee

Recipe = Callable[[Options, Any], Plan | None]
"""From the user's options and a layout, to a plan if it suits."""


def made(
    job: Job, spec: LayoutSpec, recipe: Recipe, fusion_degree: float, kind: type[Chain] = Chain
) -> Chain | None:
    """Unless the user says otherwise, it fuses on a sparse graph of less than this mean degree."""
    if is_tiny(job.view.problem):
        return None
    layout = layout_of(job.view.problem, spec)
    fuses = not layout.dense and layout.model.degree < fusion_degree
    options = job.request.options.filled(fuse=fuses, layout=layout.storage)
    plan = recipe(options, layout)
    return plan and kind(job._replace(request=job.request._replace(options=options)), layout, plan)


def for_couplings(job: Job) -> LayoutSpec:
    accelerators = job.session.devices.accelerators
    return LayoutSpec(job.request.options.layout, anneals=True, accelerators=accelerators)


def storage_for(job: Job) -> Storage | None:
    """The user's choice is for the couplings that they gave."""
    return None if job.view.transform.guarantee == Guarantee.GUESS else job.request.options.layout


def named_by_its_stages(job: Job) -> Job:
    job.view.name = ""
    return job


def by_structure(job: Job) -> Chain | None:
    return made(named_by_its_stages(job), for_couplings(job), recipes.by_structure, FUSION_DEGREE)


def beside_an_accelerator(job: Job) -> Chain | None:
    """What a CPU alone would run. Each accelerator keeps one core busy."""
    if (accelerators := job.session.devices.accelerators) is None:
        return None
    workers = max(job.request.options.workers - accelerators.number, 1)
    job = job._replace(request=job.request.with_options(workers=workers, replicas=None))
    spec = for_couplings(job)._replace(accelerators=None)
    return made(job, spec, recipes.by_structure_alone, FUSION_DEGREE)


def _within_rows(recipe: Recipe) -> Callable[[Job], Chain | None]:
    return lambda job: made(job, LayoutSpec(storage_for(job), with_rows=True), recipe, 0)


exchanges = _within_rows(recipes_within_rows.exchanges)
hot_exchanges = _within_rows(recipes_within_rows.hot_exchanges)
weighted_tabu = _within_rows(recipes_within_rows.weighted_tabu)
