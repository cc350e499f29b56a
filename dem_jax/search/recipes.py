"""The plans of `auto`'s compiled searches on couplings alone, and their first shares of the time.

A *recipe* is a few links, which run in turn in every round. `structure.kind_of` says which recipe
suits a layout. On a large dense spin glass, for example, bifurcation has 65% of a round, an anneal
goes on from its samples, and tabu search goes on from those.

The functions here take the user's options and a layout. They return a plan, or None if theirs does
not suit. `recipes_within_rows.py` has those for problems with constraints.
"""

from collections.abc import Sequence

from dem_jax.runtime.layout import Layout
from dem_jax.runtime.options import Options
from dem_jax.runtime.sizes import SMALL
from dem_jax.runtime.stages import Plan
from dem_jax.search.links import (
    CHALLENGER,
    ILL_CONDITIONED,
    ON_A_GLASS,
    USUAL_AGREEMENT,
    USUAL_ROUNDS,
    Link,
    for_a_challenger,
    stages_of,
)
from dem_jax.search.structure import EVEN, UNEVEN, evenness, has_sparse_penalties, is_glass, kind_of

# fmt: off
RECIPES = {
    #        solver  origin      share  steps
    "small sparse": (
        Link("sa",   "fresh",    1.00,  150, hot=1.1, cold=0.4),
    ),
    "small dense glass": (
        Link("sa",   "fresh",    0.35,   70, hot=1.2, cold=0.4, replicas=32),
        Link("tabu", "previous", 0.65,    7, replicas=4, is_optional=True),
    ),
    "small dense": (
        Link("sa",   "fresh",    0.25,   60, hot=1.3, replicas=8),
        Link("tabu", "previous", 0.75,  100),
    ),
    "thin": (
        Link("sa",   "fresh",    1.00,  700, hot=1.3, cold=0.2, heating=1.0, resample=0),
    ),
    "sparse": (
        Link("sa",   "fresh",    1.00,  200, hot=1.3, cold=0.2, heating=1.0),
    ),
    "vast sparse": (
        Link("sa",   "fresh",    1.00,  200, hot=1.3, cold=0.2, heating=1.0, resample=0,
                                             replicas=1),
    ),
    "dense glass": (
        Link("sb",   "fresh",    0.65,  130),
        Link("sa",   "previous", 0.15,   80, hot=0.8, cold=0.4, replicas=8),
        Link("tabu", "previous", 0.20,   40),
    ),
    "dense": (
        Link("sb",   "fresh",    0.15,  120),
        Link("sa",   "previous", 0.20,   60, hot=1.3, replicas=8),
        Link("tabu", "previous", 0.65,  100),
    ),
}

# On an accelerator, a step of many replicas costs little more than one of few.
# A dense sweep is its slowest step.
POPULATION = Link("sa", "fresh", 1.00,  200, hot=1.3, cold=0.2, heating=1.0, replicas=4096)
BIFURCATIONS_THEN_WALKS = (
        Link("sb",   "fresh",    0.85,  300),
        Link("tabu", "previous", 0.15,   10, replicas=256),
)
DENSE_WITH_PENALTIES = (
        Link("sb",   "fresh",    0.15,  200),
        Link("sa",   "previous", 0.35,   20, hot=1.3),
        Link("tabu", "previous", 0.50,   50),
)
ACCELERATOR_RECIPES = {
    "small sparse":      RECIPES["small sparse"],
    "small dense glass": BIFURCATIONS_THEN_WALKS,
    "small dense":       DENSE_WITH_PENALTIES,
    "thin":              RECIPES["thin"],
    "sparse":            (POPULATION,),
    "vast sparse":       (POPULATION,),
    "dense glass":       BIFURCATIONS_THEN_WALKS,
    "dense":             DENSE_WITH_PENALTIES,
}
# fmt: on

FOR_SPARSE_PENALTIES = Link("tabu", "best", share=0.30, steps=30)
"""It follows a sparse recipe where some couplings are penalties."""
PATH = Link("dem_path", "fresh", share=0.85, steps=100)
"""DEM's path from the SDP to Φ."""
NEARBY = Link("tabu", "own", share=0.15, steps=100, is_local=True)
"""It follows the path in a dense matrix."""

LEAST_STEPS_IF_SMALL = 0.4
"""Of the table's steps, the least share that a small problem gets."""
MOST_STEPS_IF_SMALL = 1.4
"""The most that it gets."""
FEWER_ROUNDS_FROM = (5e5, 5e6)
"""Past each of these amounts of work in a sweep, the usual work has one round less."""
DENSE_GLASS_ROUNDS = 4
"""In place of `USUAL_ROUNDS`, unless a sweep is that much work."""
LEAST_GROWTH = 9
"""The rounds of a recipe may always grow to this many times the first."""
SPINS_PER_GROWTH = 20
"""On a larger problem, they may grow to one first round for this many spins."""
LEAST_GROWTH_OF_BIFURCATION = 3
"""In place of `LEAST_GROWTH`, on a dense glass."""
SPINS_PER_GROWTH_OF_BIFURCATION = 700
"""In place of `SPINS_PER_GROWTH`, on a dense glass."""
FUSIONS = 8
"""The parents from each shard of a run on a thin graph. Without resampling its replicas are
independent, and a fusion takes few of them."""


def by_structure(options: Options, layout: Layout) -> Plan | None:
    """The recipe for the layout's kind, unless recombination would do better.

    If `steps` is given, it is the length of the first stage. The others follow it, and there is one
    round.
    """
    return None if for_recombination(options, layout) else by_structure_alone(options, layout)


def by_structure_alone(options: Options, layout: Layout) -> Plan:
    """Even where recombination would do better."""
    kind = kind_of(layout)
    links = list(_recipe(layout))
    if kind in ("small sparse", "sparse") and has_sparse_penalties(layout):
        is_optional = layout.is_small and is_glass(layout)
        links.append(FOR_SPARSE_PENALTIES._replace(is_optional=is_optional))
    if options.steps is None and layout.is_small:
        links = _scaled_to_size(links, layout.model.n)
    stages = stages_of(links, options, layout)
    round_count = _round_count(options, layout)
    if kind == "dense glass":
        # Long runs of bifurcation fall into a few attractors, so short ones do better.
        growth_by_size = layout.model.n / SPINS_PER_GROWTH_OF_BIFURCATION
        return Plan(
            stages,
            round_count=DENSE_GLASS_ROUNDS if round_count == USUAL_ROUNDS else round_count,
            most_growth=max(LEAST_GROWTH_OF_BIFURCATION, growth_by_size),
            agreement=USUAL_AGREEMENT,
            weighs_lengths=layout.accelerators is not None,
        )
    return Plan(
        stages,
        round_count=round_count,
        most_growth=max(LEAST_GROWTH, layout.model.n / SPINS_PER_GROWTH),
        agreement=USUAL_AGREEMENT,
        weighs_lengths=kind in ("sparse", "vast sparse"),
    )


def _recipe(layout: Layout) -> Sequence[Link]:
    table = ACCELERATOR_RECIPES if layout.accelerators else RECIPES
    return table[kind_of(layout)]


def _scaled_to_size(links: list[Link], n: int) -> list[Link]:
    """The table suits the middle of the small problems. Fewer spins settle sooner."""
    middle = SMALL / 2
    scale = min(max(n / middle, LEAST_STEPS_IF_SMALL), MOST_STEPS_IF_SMALL)
    return [link._replace(steps=round(link.steps * scale)) for link in links]


def _round_count(options: Options, layout: Layout) -> int:
    if options.steps is not None:
        return 1
    return USUAL_ROUNDS - sum(layout.work > work for work in FEWER_ROUNDS_FROM)


def for_recombination(options: Options, layout: Layout) -> Plan | None:
    """It suits a thin graph, unless the user has set the steps or turned fusion off."""
    suits = options.fuse and options.steps is None and layout.is_thin
    return thin(options, layout) if suits else None


def thin(options: Options, layout: Layout) -> Plan:
    """The runs that make the parents of one generation."""
    stages = stages_of(RECIPES["thin"], options, layout)
    return Plan(stages, agreement=USUAL_AGREEMENT, fusions=FUSIONS)


def path(options: Options, layout: Layout) -> Plan:
    """From the SDP to Φ. It wins where couplings of one sign and many sizes trap single flips.

    In a dense matrix, fusion cannot mend the few spins that it leaves wrong. Short walks of tabu
    search do.
    """
    is_likely = not layout.scales.mixed_signs and evenness(layout) < EVEN
    links = [PATH, NEARBY] if layout.dense else [PATH]
    stages = stages_of(links, for_a_challenger(options), layout)
    share = ILL_CONDITIONED if is_likely else _challengers_share(layout)
    return Plan(stages, USUAL_ROUNDS, agreement=USUAL_AGREEMENT, share=share, weighs_lengths=True)


def path_if_very_likely(options: Options, layout: Layout) -> Plan | None:
    """The path as a favourite. On few spins the annealers are not trapped for long."""
    if layout.is_small or layout.scales.mixed_signs:
        return None
    is_very_likely = evenness(layout) < UNEVEN
    if is_very_likely and options.steps is None:
        return path(options, layout)._replace(share=1)
    return None


def _challengers_share(layout: Layout) -> float:
    suits_annealing = is_glass(layout) or evenness(layout) > EVEN
    return ON_A_GLASS if suits_annealing else CHALLENGER
