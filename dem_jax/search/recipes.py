"""The plans of `auto`'s compiled subsolvers, and the first shares that the problem's structure gives them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dem_jax.algorithms.weighted_tabu import MOVES
from dem_jax.kernels.rows import REVERSAL
from dem_jax.runtime import solvers
from dem_jax.runtime.layout import Layout, LayoutWithRows
from dem_jax.runtime.options import Options
from dem_jax.runtime.sizes import SMALL
from dem_jax.runtime.stages import Origin, Plan, Stage, stage_of


class Link(NamedTuple):
    """One stage of a recipe.

    Attributes:
        solver: its name.
        origin: where it starts.
        share: of a round's time, when the clock decides.
        steps: in the first round.
        replicas: for each worker, if not the solver's usual number.
        hot: the annealer's first temperature, in typical fields. For `exchange`, this and `cold` are rates.
        cold: its last on a spin glass. Otherwise it is at most 0.3, and less where the couplings span a wide range.
        is_optional: whether it joins only after the usual rounds, since it is not worth a short run's overhead.
        heating: the annealer's `row_heating`. With it, the temperature falls linearly.
        resample: as the annealer takes it.
        is_local: whether tabu search stays near its start, in short walks from kicks of a few flips.
    """

    solver: str
    origin: Origin
    share: float
    steps: int
    replicas: int | None = None
    hot: float = 0.0
    cold: float | None = None
    is_optional: bool = False
    heating: float = 0.0
    resample: int = 20
    is_local: bool = False


# fmt: off
RECIPES = {
    #        solver          origin      share  steps
    "small sparse": (
        Link("sa",           "fresh",    1.00,  150, hot=1.1, cold=0.4),
    ),
    "small dense glass": (
        Link("sa",           "fresh",    0.35,   70, replicas=32, hot=1.2, cold=0.4),
        Link("tabu",         "previous", 0.65,    7, replicas=4, is_optional=True),
    ),
    "small dense": (
        Link("sa",           "fresh",    0.25,   60, replicas=8, hot=1.3),
        Link("tabu",         "previous", 0.75,  100),
    ),
    "thin": (
        Link("sa",           "fresh",    1.00,  700, hot=1.3, cold=0.2, heating=1.0, resample=0),
    ),
    "sparse": (
        Link("sa",           "fresh",    1.00,  200, hot=1.3, cold=0.2, heating=1.0),
    ),
    "vast sparse": (
        Link("sa",           "fresh",    1.00,  200, replicas=1, hot=1.3, cold=0.2, heating=1.0, resample=0),
    ),
    "dense glass": (
        Link("sb",           "fresh",    0.65,  130),
        Link("sa",           "previous", 0.15,   80, replicas=8, hot=0.8, cold=0.4),
        Link("tabu",         "previous", 0.20,   40),
    ),
    "dense": (
        Link("sb",           "fresh",    0.15,  120),
        Link("sa",           "previous", 0.20,   60, replicas=8, hot=1.3),
        Link("tabu",         "previous", 0.65,  100),
    ),
}
# On an accelerator a step of many replicas costs little more than one of few. A dense sweep is its slowest step.
POPULATION = Link("sa",      "fresh",    1.00,  200, replicas=4096, hot=1.3, cold=0.2, heating=1.0)
BIFURCATIONS_THEN_WALKS = (
        Link("sb",           "fresh",    0.85,  300),
        Link("tabu",         "previous", 0.15,   10, replicas=256),
)
DENSE_WITH_PENALTIES = (
        Link("sb",           "fresh",    0.15,  200),
        Link("sa",           "previous", 0.35,   20, hot=1.3),
        Link("tabu",         "previous", 0.50,   50),
)
ACCELERATOR_RECIPES = {
    "small sparse": RECIPES["small sparse"],
    "small dense glass": BIFURCATIONS_THEN_WALKS,
    "small dense": DENSE_WITH_PENALTIES,
    "thin": RECIPES["thin"],
    "sparse": (POPULATION,),
    "vast sparse": (POPULATION,),
    "dense glass": BIFURCATIONS_THEN_WALKS,
    "dense": DENSE_WITH_PENALTIES,
}
FOR_SPARSE_PENALTIES = Link("tabu", "best", 0.30, 30)
PATH, NEARBY = Link("dem_path", "fresh", 0.85, 100), Link("tabu", "own", 0.15, 100, is_local=True)
ALONE = {"dem_annealed": 200, "tabu": 30, "sb": 130, "sa": 100}

# With constraints.
LADDER             = Link("exchange",      "fresh", 1.0,  80, replicas=6, hot=4.0, cold=0.02)
PERMUTATION_LADDER = Link("exchange",      "fresh", 1.0,  80, replicas=6, hot=4.0, cold=0.2)
ANNEAL             = Link("exchange",      "fresh", 1.0, 150)
HOT_ANNEAL         = Link("exchange",      "fresh", 1.0, 150, hot=40.0, cold=0.2)
WEIGHTED_TABU      = Link("weighted_tabu", "fresh", 1.0,  25)
# fmt: on
LADDER_SLOTS = 64
"""With more, replicas on neighbouring rungs are too unlike to swap, and one long anneal does better."""
CACHE_BYTES = 2**21
"""Once the replicas' spins take more, sweeps wait for memory, and one chain for each worker does better."""
SLOWER_MOVES = 10
"""An accelerator runs hundreds of tabu walks at once, but each move takes several launches. So they are this much
shorter."""
CHALLENGER, ON_A_GLASS, ILL_CONDITIONED = 0.1, 0.05, 0.5
"""First shares: of a challenger, of one on a spin glass, and of the path where annealers get trapped."""
FEWER_ROUNDS_FROM = (5e5, 5e6)
"""Past each of these amounts of work in a sweep, a solve without a time limit has one round less."""
FUSIONS = 8
"""Without resampling the replicas are independent, and a fusion takes few of them, so one run gives many parents."""
KICK, LOCAL_WALK = 4, 30
"""The most flips of a kick, and the moves between two chances of one."""
UNEVEN, EVEN = 0.2, 0.7
"""Limits on `_evenness`. Least squares lie below the first, and above the second all couplings have about one size."""
MANY_SIZES = 0.65
"""The mean size of couplings over their root mean square. It is 0.8 if they are normal."""
EVEN_HEATING = 1.5
"""Where couplings are all of about one size, a heavy row is one of high degree, and gains from this much more heat."""


def _evenness(layout: Layout) -> float:
    """About 1 if all couplings have one size, 0.3 if they are normal, and far less if some are penalties."""
    return float(
        layout.scales.small_coupling * layout.model.degree**0.5 / layout.scales.typical_field
    )


def _is_glass(layout: Layout) -> bool:
    """Whether the couplings have mixed signs and one scale."""
    return bool(layout.scales.mixed_signs and _evenness(layout) > 0.1)


def kind_of(layout: Layout) -> str:
    """Which of the `RECIPES` suits the problem."""
    if layout.is_small and layout.dense:
        return "small dense glass" if _is_glass(layout) else "small dense"
    if layout.is_small:
        return "small sparse"
    if not layout.dense:
        is_vast = layout.model.n * (64 if layout.sweeps_in_bytes else 128) > CACHE_BYTES
        return "thin" if layout.is_thin else "vast sparse" if is_vast else "sparse"
    return "dense glass" if layout.model.n >= 500 and layout.scales.mixed_signs else "dense"


def _recipe(layout: Layout) -> Sequence[Link]:
    return (ACCELERATOR_RECIPES if layout.accelerators else RECIPES)[kind_of(layout)]


def by_structure(options: Options, layout: Layout) -> Plan | None:
    """If `steps` is given, it is the length of the first stage. The others follow it, and there is one round."""
    return None if for_recombination(options, layout) else by_structure_alone(options, layout)


def by_structure_alone(options: Options, layout: Layout) -> Plan:
    """Even where recombination would do better."""
    n, kind, scales = layout.model.n, kind_of(layout), layout.scales
    links = list(_recipe(layout))
    is_uneven = (
        not layout.dense
        and scales.small_coupling < 0.1 * scales.typical_field
        and _evenness(layout) < EVEN
    )
    if kind in ("small sparse", "sparse") and is_uneven:
        links.append(
            FOR_SPARSE_PENALTIES._replace(is_optional=layout.is_small and _is_glass(layout))
        )
    if (
        options.steps is None and layout.is_small
    ):  # The table suits the middle of the class. Fewer spins settle sooner.
        links = [
            link._replace(steps=round(link.steps * min(max(2 * n / SMALL, 0.4), 1.4)))
            for link in links
        ]
    stages = _stages(links, options, layout)
    round_count = (
        1
        if options.steps is not None
        else 3 - sum(layout.work > work for work in FEWER_ROUNDS_FROM)
    )
    if (
        kind == "dense glass"
    ):  # Long runs of bifurcation fall into a few attractors, so short ones do better.
        round_count, weighs_lengths = (
            4 if round_count == 3 else round_count,
            layout.accelerators is not None,
        )
        return Plan(
            stages, round_count, max(3, n / 700), agreement=3, weighs_lengths=weighs_lengths
        )
    weighs_lengths = kind in ("sparse", "vast sparse")
    return Plan(
        stages,
        round_count,
        max(9, n / 20),
        2 if layout.is_small else 3,
        weighs_lengths=weighs_lengths,
    )


def for_recombination(options: Options, layout: Layout) -> Plan | None:
    return (
        thin(options, layout) if options.fuse and options.steps is None and layout.is_thin else None
    )


def thin(options: Options, layout: Layout) -> Plan:
    return Plan(_stages(RECIPES["thin"], options, layout), agreement=3, fusions=FUSIONS)


def path(options: Options, layout: Layout) -> Plan:
    """From the SDP to Φ. It wins where couplings of one sign and many sizes trap single flips.

    In a dense matrix fusion cannot mend the few spins that it leaves wrong, but short walks of tabu search do.
    """
    is_likely = not layout.scales.mixed_signs and _evenness(layout) < EVEN
    stages = _stages([PATH, NEARBY] if layout.dense else [PATH], _for_a_challenger(options), layout)
    share = ILL_CONDITIONED if is_likely else _challengers(layout)
    return Plan(stages, round_count=3, agreement=2, share=share, weighs_lengths=True)


def path_if_very_likely(options: Options, layout: Layout) -> Plan | None:
    """On few spins the annealers are not trapped for long."""
    is_very_likely = (
        not (layout.is_small or layout.scales.mixed_signs) and _evenness(layout) < UNEVEN
    )
    return (
        path(options, layout)._replace(share=1)
        if is_very_likely and options.steps is None
        else None
    )


def path_within_counts(options: Options, layout: Layout) -> Plan:
    """Favoured on a sparse graph, where a balanced cut must be right at every scale."""
    return _with_rows(PATH, options, layout, is_favoured=not layout.dense)._replace(
        weighs_lengths=True
    )


def alone(solver: str) -> Callable[[Options, Layout], Plan | None]:
    """One solver with its own defaults, unless the structure's recipe is only that one."""

    def plan(options: Options, layout: Layout) -> Plan | None:
        if [link.solver for link in _recipe(layout)] == [solver]:
            return None
        options = _for_a_challenger(options)
        return Plan(
            _stages([Link(solver, "fresh", 1, ALONE[solver])], options, layout),
            share=_challengers(layout),
        )

    return plan


def _for_a_challenger(options: Options) -> Options:
    """The user's `steps` and `replicas` are meant for the favourite."""
    return dataclasses.replace(options, steps=None, replicas=None)  # type: ignore[arg-type]


def _challengers(layout: Layout) -> float:
    return ON_A_GLASS if _is_glass(layout) or _evenness(layout) > EVEN else CHALLENGER


def exchanges(options: Options, layout: LayoutWithRows) -> Plan:
    """Favoured where groups hold most variables, or no other rows are left."""
    groups = layout.rows.within_groups.groups
    lengths, is_reversing = (
        np.diff(groups.pointers[: groups.total + 1]),
        groups.shares[1, REVERSAL] > 0,
    )
    is_covering = (
        np.bincount(groups.slot_groups[: groups.slot_count], minlength=len(lengths)) == lengths
    )
    is_real_group = ~is_covering & (
        (lengths > 2) | ((lengths == 2) & (groups.fewest[: groups.total] > 0))
    )
    ladder = PERMUTATION_LADDER if groups.rigid_rows else LADDER
    hot = (
        0.7 * float(groups.choices) ** 0.5
    )  # A slot with more choices takes more of them before it melts.
    link = (
        ladder
        if groups.slot_count <= LADDER_SLOTS and not is_reversing
        else ANNEAL._replace(hot=hot, cold=hot / 300)
    )
    is_favoured = not _has_other_rows(layout) or 2 * lengths[is_real_group].sum() > layout.model.n
    return _with_rows(link, options, layout, is_favoured, has_company=_has_other_rows(layout))


def hot_exchanges(options: Options, layout: LayoutWithRows) -> Plan | None:
    """Where couplings are of many sizes, the light ones supply the usual rate while the heavy ones are frozen."""
    matrix = layout.model.matrix  # Its last row may be the fields.
    sizes = np.abs(
        matrix.data[: matrix.indptr[-2]][matrix.indices[: matrix.indptr[-2]] < matrix.shape[0] - 1][
            ::7
        ]
    )
    if not len(sizes) or exchanges(options, layout).share < 1:
        return None
    share = ILL_CONDITIONED if sizes.mean() < MANY_SIZES * np.mean(sizes**2) ** 0.5 else ON_A_GLASS
    return _with_rows(HOT_ANNEAL, _for_a_challenger(options), layout, is_favoured=False)._replace(
        share=share
    )


def weighted_tabu(options: Options, layout: LayoutWithRows) -> Plan:
    """Favoured where rows are left that no move keeps, unless its first round has fewer moves than there are spins."""
    is_favoured = _has_other_rows(layout) and layout.model.n <= WEIGHTED_TABU.steps * MOVES
    return _with_rows(WEIGHTED_TABU, options, layout, is_favoured, has_company=True)


def _has_other_rows(layout: LayoutWithRows) -> bool:
    return bool(
        layout.rows.within_groups.limits.total > layout.rows.within_groups.groups.rigid_rows
    )


def rounds_with_rows(options: Options, layout: Layout, has_company: bool) -> int:
    """Where several searches take turns on a large problem, each leaves out its longest round."""
    return 1 if options.steps is not None else 2 if has_company and not layout.is_small else 3


def _with_rows(
    link: Link, options: Options, layout: Layout, is_favoured: bool, has_company: bool = False
) -> Plan:
    stages, round_count = (
        _stages([link], options, layout),
        rounds_with_rows(options, layout, has_company),
    )
    return Plan(stages, round_count, agreement=3, share=1 if is_favoured else CHALLENGER)


def _stages(links: Sequence[Link], options: Options, layout: Layout) -> tuple[Stage, ...]:
    if options.steps is not None:
        links = [
            link._replace(steps=link.steps * options.steps // links[0].steps) for link in links
        ]
    return tuple(_stage(link, options, layout) for link in links)


def _stage(link: Link, options: Options, layout: Layout) -> Stage:
    shared = {name: getattr(options, name) for name in ("workers", "polish", "fuse")}
    each = link.replicas or (
        64 if link.solver == "sa" and layout.sweeps_in_bytes else None
    )  # One cache line.
    steps = (
        math.ceil(link.steps / SLOWER_MOVES)
        if layout.accelerators and link.solver == "tabu"
        else link.steps
    )
    given = (
        _settings(link, options, layout) | shared | {"replicas": options.replicas, "steps": steps}
    )
    stage = stage_of(solvers.request(link.solver, given), layout, link.origin, each)
    return stage._replace(share=link.share, is_optional=link.is_optional)


def _settings(link: Link, options: Options, layout: Layout) -> dict[str, object]:
    """The options in which a stage differs from its solver's defaults."""
    if link.is_local:
        kick = min(KICK / layout.model.n, 0.5)
        return {
            "moves": LOCAL_WALK,
            "patience": LOCAL_WALK // 2,
            "tenure": 2 * KICK,
            "perturbation": kick,
        }
    if link.solver.startswith("dem_"):
        return {"rank": options.rank, "rounds": options.rounds}
    if link.solver == "exchange":
        return {"rate": link.hot, "final_rate": link.cold}
    if link.solver == "sb":
        return {"mode": "ballistic"}
    return _annealing(link, layout) if link.solver == "sa" and link.hot else {}


def _annealing(link: Link, layout: Layout) -> dict[str, object]:
    field, cold = float(layout.scales.typical_field), link.cold or 0.3
    cautious = min(cold, 0.3, float(layout.scales.small_coupling) / field)
    if cautious < cold and not (link.cold and _is_glass(layout)):
        cold = cautious
    return {
        "temperature": link.hot * field,
        "final_temperature": cold * field,
        "schedule": "linear" if link.heating else "geometric",
        "resample": link.resample,
        "row_heating": link.heating
        * (EVEN_HEATING if link.origin == "fresh" and _evenness(layout) > EVEN else 1),
    }
