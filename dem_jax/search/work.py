"""What a compiled run counts as, in the seconds of a usual core.

Without a time limit, budgets are such work. It only has to be right within a factor of two or
three, and the same in every run.
"""

from typing import NamedTuple

from dem_jax.runtime.layout import Layout
from dem_jax.runtime.stages import Stage

A_RUN = 1e-3
"""To start a run, and to score its samples."""


class Pace(NamedTuple):
    """One step of one replica takes `fixed` seconds, plus so many for each spin and each entry."""

    fixed: float = 0.0
    a_spin: float = 0.0
    an_entry: float = 0.0


PACES = {
    "sa": Pace(fixed=3e-7, an_entry=7e-11),
    "tabu": Pace(fixed=2e-5, a_spin=1.5e-7),
    "sb": Pace(a_spin=2e-9, an_entry=5e-10),
    "exchange": Pace(fixed=2e-5, a_spin=5e-8),
    "weighted_tabu": Pace(fixed=1.5e-4, a_spin=1.5e-6),
    "focused_walk": Pace(fixed=1.5e-3, a_spin=4e-7),
    "evict": Pace(fixed=1e-4, a_spin=1e-7),
    "ejection_chains": Pace(an_entry=5e-9),
}
DENSE_ANNEALING = Pace(a_spin=6e-9)
"""Its replicas are swept one at a time."""
USUAL_PACE = Pace(fixed=1e-5, a_spin=2e-8, an_entry=5e-9)
"""That of the methods with a factor."""


def of_a_step(stage: Stage, layout: Layout) -> float:
    """For one worker, since they run side by side."""
    pace = PACES.get(stage.name, USUAL_PACE)
    if stage.name == "sa" and layout.dense:
        pace = DENSE_ANNEALING
    replicas = stage.options.replicas / min(stage.options.workers, stage.shards)
    return replicas * (pace.fixed + pace.a_spin * layout.model.n + pace.an_entry * layout.work)
