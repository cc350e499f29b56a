"""The default solver: a chain of the algorithms, chosen from the problem's structure."""

from typing import NamedTuple

import numpy as np

from dem_jax.driver import solvers
from dem_jax.driver.layout import Layout, LayoutWithRows
from dem_jax.driver.options import Options
from dem_jax.driver.plans import Origin, Plan, Stage, resolved
from dem_jax.driver.sizes import SMALL
from dem_jax.heuristics.enumeration import ENUMERABLE
from dem_jax.kernels.rows import REVERSAL


class Row(NamedTuple):
    """One stage of a recipe.

    Attributes:
        solver: its name.
        origin: where it starts.
        share: of a round's time, when the clock decides.
        steps: in the first round.
        replicas: for each worker, if not the solver's usual number.
        hot: the annealer's first temperature, in typical fields. For `exchange`, this and `cold` are rates.
        cold: its last on a spin glass. Otherwise it is at most 0.3, and less where the couplings span a wide range.
        only_to_fill_time: whether it runs only under a time limit, since it is not worth a short run's overhead.
        heating: the annealer's `row_heating`. With it, the temperature falls linearly.
        resample: as the annealer takes it.
    """

    solver: str
    origin: Origin
    share: float
    steps: int
    replicas: int | None = None
    hot: float = 0.0
    cold: float | None = None
    only_to_fill_time: bool = False
    heating: float = 0.0
    resample: int = 20


# fmt: off
RECIPES = {
    #        solver          origin      share  steps
    "small sparse": (
        Row("sa",           "fresh",    1.00,  150, hot=1.1, cold=0.4),
    ),
    "small dense glass": (
        Row("sa",           "fresh",    0.35,   70, replicas=32, hot=1.2, cold=0.4),
        Row("tabu",         "previous", 0.65,    7, replicas=4, only_to_fill_time=True),
    ),
    "small dense": (
        Row("sa",           "fresh",    0.25,   60, replicas=8, hot=1.3),
        Row("tabu",         "previous", 0.75,  100),
    ),
    "thin": (
        Row("dem_annealed", "fresh",    0.75,  200),
        Row("sa",           "own",      0.25,   50, hot=0.7, cold=0.2, heating=1.0, resample=0),
    ),
    "sparse": (
        Row("sa",           "fresh",    1.00,  200, hot=1.3, cold=0.2, heating=1.0),
    ),
    "vast sparse": (
        Row("sa",           "fresh",    1.00,  200, replicas=1, hot=1.3, cold=0.2, heating=1.0, resample=0),
    ),
    "dense glass": (
        Row("sb",           "fresh",    0.65,  130),
        Row("sa",           "previous", 0.15,   80, replicas=8, hot=0.8, cold=0.4),
        Row("tabu",         "previous", 0.20,   40),
    ),
    "dense": (
        Row("sb",           "fresh",    0.15,  120),
        Row("sa",           "previous", 0.20,   60, replicas=8, hot=1.3),
        Row("tabu",         "previous", 0.65,  100),
    ),
}
FOR_SPARSE_PENALTIES = Row("tabu", "best", 0.30, 30)

# With constraints.
LADDER             = Row("exchange",      "fresh", 1.0,  80, replicas=6, hot=4.0, cold=0.02)
PERMUTATION_LADDER = Row("exchange",      "fresh", 1.0,  80, replicas=6, hot=4.0, cold=0.2)
ANNEAL             = Row("exchange",      "fresh", 1.0, 150)
PRICES             = Row("weighted_tabu", "fresh", 1.0,  25)
# fmt: on
LADDER_SLOTS = 64
"""With more, replicas on neighbouring rungs are too unlike to swap, and one long anneal does better."""
CACHE_BYTES = 2**21
"""Once the replicas' spins take more, sweeps wait for memory, and one chain for each worker does better."""
EVEN = 0.7
EVEN_HEATING = 1.5
"""Where couplings are all of about one size, a heavy row is one of high degree, and gains from this much more heat."""


def _evenness(layout: Layout) -> float:
    """About 1 if all couplings have one size, 0.3 if they are normal, and far less if some are penalties."""
    return float(layout.scales.small_coupling * layout.model.degree**0.5 / layout.scales.typical_field)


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


def is_settled(layout: Layout | None, stop_reason: str) -> bool:
    """Whether to believe searches that agreed on a small problem. Float32 can make those of a penalty model agree."""
    if layout is None or stop_reason != "converged" or not layout.is_small:
        return False
    return layout.model.n > ENUMERABLE and _is_glass(layout)


def with_defaults(options: Options, layout: Layout) -> Options:
    """Clusters, and so fusion, need a low degree."""
    if isinstance(layout, LayoutWithRows):
        return options.filled(fuse=False, layout=layout.storage)
    return options.filled(fuse=layout.model.degree < 30 and not layout.dense, layout=layout.storage)


def plan(options: Options, layout: Layout, kind: str | None = None) -> Plan:
    """If `steps` is given, it is the length of the first stage. The others follow it, and there is one round."""
    if isinstance(layout, LayoutWithRows):
        return _plan_with_rows(options, layout)
    n, kind, scales = layout.model.n, kind or kind_of(layout), layout.scales
    rows = list(RECIPES[kind])
    is_uneven = not layout.dense and scales.small_coupling < 0.1 * scales.typical_field and _evenness(layout) < EVEN
    if kind in ("small sparse", "sparse") and is_uneven:
        rows.append(FOR_SPARSE_PENALTIES._replace(only_to_fill_time=layout.is_small and _is_glass(layout)))
    if options.steps is not None:
        rows = [row._replace(steps=row.steps * options.steps // rows[0].steps) for row in rows]
    elif layout.is_small:  # The table's steps suit the middle of the class. Fewer spins settle in fewer sweeps.
        rows = [row._replace(steps=round(row.steps * min(max(2 * n / SMALL, 0.4), 1.4))) for row in rows]
    stages = tuple(_stage(row, options, layout) for row in rows)

    if kind == "thin" and options.fuse and options.steps is None:
        return Plan(stages, agreement=3, recombines=lambda smaller: plan(options, smaller, kind))
    work = layout.entries / 30 if layout.dense else layout.entries + 4 * n
    round_count = 1 if options.steps is not None or work > 5e6 else 2 if work > 5e5 else 3
    if kind == "dense glass":  # Long runs of bifurcation fall into a few attractors, so short ones do better.
        return Plan(stages, 4 if round_count == 3 else round_count, most_growth=max(3, n / 700), agreement=3)
    return Plan(
        stages,
        round_count,
        most_growth=max(9, n / 20),
        agreement=2 if layout.is_small else 3,
        weighs_lengths=kind in ("sparse", "vast sparse"),
    )


def _plan_with_rows(options: Options, layout: LayoutWithRows) -> Plan:
    """Moves where groups hold most variables, and prices where other rows are left. With both, the two compete."""
    groups, other_rows = layout.rows.within_groups.groups, int(layout.rows.within_groups.limits.total)
    lengths, is_reversing = np.diff(groups.pointers[: groups.total + 1]), groups.shares[1, REVERSAL] > 0
    is_real_group = (lengths > 2) | ((lengths == 2) & (groups.fewest[: groups.total] > 0))
    needs_prices = other_rows > 0 and not groups.is_rigid
    rows = []
    if not needs_prices or 2 * lengths[is_real_group].sum() > layout.model.n:
        ladder = PERMUTATION_LADDER if groups.is_rigid else LADDER
        hot = 0.7 * float(groups.choices) ** 0.5  # A slot with more choices takes more of them before it melts.
        anneal = ANNEAL._replace(hot=hot, cold=hot / 300)
        rows.append(ladder if groups.slot_count <= LADDER_SLOTS and not is_reversing else anneal)
    if needs_prices:
        rows.append(PRICES)
    if options.steps is not None:
        rows = [row._replace(steps=row.steps * options.steps // rows[0].steps) for row in rows]
    stages = tuple(_stage(row, options, layout) for row in rows)
    return Plan(stages, 3 if options.steps is None else 1, agreement=3, are_rivals=True)


def _stage(row: Row, options: Options, layout: Layout) -> Stage:
    shared = {name: getattr(options, name) for name in ("workers", "polish", "fuse")}
    if row.solver == "dem_annealed":  # The next stage anneals its roundings first.
        shared |= {"polish": False, "fuse": False}
    each = row.replicas or (64 if row.solver == "sa" and layout.sweeps_in_bytes else None)  # One cache line.
    replicas = options.replicas or (each and each * options.workers)
    given = _settings(row, options, layout) | shared | {"replicas": replicas, "steps": row.steps}
    request = resolved(solvers.request(row.solver, given), layout)
    return Stage(request, row.origin, row.share, row.only_to_fill_time)


def _settings(row: Row, options: Options, layout: Layout) -> dict[str, object]:
    """The options in which a stage differs from its solver's defaults."""
    if row.solver == "dem_annealed":
        return {"rank": options.rank, "rounds": options.rounds}
    if row.solver == "exchange":
        return {"rate": row.hot, "final_rate": row.cold}
    if row.solver == "sb":
        return {"mode": "ballistic"}
    return _annealing(row, layout) if row.solver == "sa" else {}


def _annealing(row: Row, layout: Layout) -> dict[str, object]:
    field, cold = float(layout.scales.typical_field), row.cold or 0.3
    cautious = min(cold, 0.3, float(layout.scales.small_coupling) / field)
    if cautious < cold and not (row.cold and _is_glass(layout)):
        cold = cautious
    return {
        "temperature": row.hot * field,
        "final_temperature": cold * field,
        "schedule": "linear" if row.heating else "geometric",
        "resample": row.resample,
        "row_heating": row.heating * (EVEN_HEATING if row.origin == "fresh" and _evenness(layout) > EVEN else 1),
    }
