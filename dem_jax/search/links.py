"""What all recipes are made of: links, which become the stages of a plan, and first shares.

A *link* is a stage as a table can state it, for any problem. `stages_of` fills in what depends on
the layout and on the user's options. If the typical field is 10, then

    Link("sa", "fresh", share=1.0, steps=150, hot=1.1)

becomes a stage of `sa` that takes 150 sweeps from random spins, and cools from a temperature of 11.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from dem_jax.runtime import solvers
from dem_jax.runtime.layout import Layout
from dem_jax.runtime.options import Options
from dem_jax.runtime.stages import Origin, Stage, stage_of
from dem_jax.search.structure import EVEN, evenness, is_glass

CHALLENGER = 0.1
"""The first share of a search that the structure does not favour. The favourite's is 1."""
ON_A_GLASS = 0.05
"""That of a challenger on a spin glass."""
ILL_CONDITIONED = 0.5
"""That of a challenger where the usual annealers get trapped."""
USUAL_ROUNDS = 3
"""How many lengths of round make up the usual work of most plans."""
USUAL_AGREEMENT = 3
"""Most plans have converged once this many more searches have found the best answer than not."""

CACHE_LINE = 64
"""In bytes. An annealer that sweeps in bytes has this many replicas for each worker."""
SLOWER_MOVES = 10
"""Tabu walks are this much shorter on an accelerator, which runs hundreds of them at once but
needs several launches for each move."""
KICK = 4
"""The most flips of a kick, in a tabu search that stays near its start."""
LARGEST_KICK = 0.5
"""As a share of the spins."""
LOCAL_WALK = 30
"""The moves between two chances of a kick."""
USUAL_COLD = 0.3
"""In typical fields, the most that an annealer's last temperature is, except on a spin glass."""
EVEN_HEATING = 1.5
"""Where all couplings have about one size, a heavy row is one of high degree, and gains from this
much more heat."""


class Link(NamedTuple):
    """One stage of a recipe.

    Attributes:
        solver: its name.
        origin: where it starts.
        share: of a round's time, when the clock decides.
        steps: in the first round.
        replicas: for each worker, if not the solver's usual number.
        hot: the annealer's first temperature, in typical fields. For `exchange`, this and `cold`
            are rates.
        cold: its last on a spin glass. Otherwise it is at most `USUAL_COLD`, and less where the
            couplings span a wide range.
        is_optional: whether it joins only after the usual rounds, since it is not worth a short
            run's overhead.
        heating: the annealer's `row_heating`. With it, the temperature falls linearly.
        resample: as the annealer takes it.
        is_local: whether tabu search stays near its start, in short walks from small kicks.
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


def for_a_challenger(options: Options) -> Options:
    """The user's `steps` and `replicas` are meant for the favourite."""
    return dataclasses.replace(options, steps=None, replicas=None)  # type: ignore[arg-type]


def stages_of(links: Sequence[Link], options: Options, layout: Layout) -> tuple[Stage, ...]:
    """If the user gave `steps`, the first stage has that many, and the others are in proportion."""
    if options.steps is not None:
        first = links[0]
        links = [link._replace(steps=link.steps * options.steps // first.steps) for link in links]
    return tuple(_stage(link, options, layout) for link in links)


def _stage(link: Link, options: Options, layout: Layout) -> Stage:
    fills_a_cache_line = link.solver == "sa" and layout.sweeps_in_bytes
    replicas_each = link.replicas or (CACHE_LINE if fills_a_cache_line else None)
    has_slow_moves = layout.accelerators and link.solver == "tabu"
    steps = math.ceil(link.steps / SLOWER_MOVES) if has_slow_moves else link.steps
    given = _settings(link, options, layout) | {
        "workers": options.workers,
        "polish": options.polish,
        "fuse": options.fuse,
        "replicas": options.replicas,
        "steps": steps,
    }
    stage = stage_of(solvers.request(link.solver, given), layout, link.origin, replicas_each)
    return stage._replace(share=link.share, is_optional=link.is_optional)


def _settings(link: Link, options: Options, layout: Layout) -> dict[str, object]:
    """The options in which a stage differs from its solver's defaults."""
    if link.is_local:
        return {
            "moves": LOCAL_WALK,
            "patience": LOCAL_WALK // 2,
            "tenure": 2 * KICK,
            "perturbation": min(KICK / layout.model.n, LARGEST_KICK),
        }
    if link.solver.startswith("dem_"):
        return {"rank": options.rank, "rounds": options.rounds}
    if link.solver == "exchange":
        return {"rate": link.hot, "final_rate": link.cold}
    if link.solver == "sb":
        return {"mode": "ballistic"}
    if link.solver == "sa" and link.hot:
        return _annealing(link, layout)
    return {}


def _annealing(link: Link, layout: Layout) -> dict[str, object]:
    field = float(layout.scales.typical_field)
    cold = link.cold or USUAL_COLD
    cautious = min(cold, USUAL_COLD, float(layout.scales.small_coupling) / field)
    if cautious < cold:
        is_stated_for_this_glass = link.cold and is_glass(layout)
        cold = cold if is_stated_for_this_glass else cautious
    gains_from_more_heat = link.origin == "fresh" and evenness(layout) > EVEN
    return {
        "temperature": link.hot * field,
        "final_temperature": cold * field,
        "schedule": "linear" if link.heating else "geometric",
        "resample": link.resample,
        "row_heating": link.heating * (EVEN_HEATING if gains_from_more_heat else 1),
    }
