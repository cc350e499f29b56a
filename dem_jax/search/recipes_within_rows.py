"""The plans of `auto`'s compiled searches on problems with constraints, and their first shares.

Each plan has one stage, and the kind of rows decides which plan is favoured:

    one-hot and choose-k groups     `exchanges`, whose moves keep them
    rows that no move keeps         `weighted_tabu`
    counting rows, if sparse        `path_within_counts`
"""

import numpy as np

from dem_jax.algorithms.weighted_tabu import MOVES
from dem_jax.kernels.rows import REVERSAL, Groups
from dem_jax.runtime.layout import Layout, LayoutWithRows
from dem_jax.runtime.options import Options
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
from dem_jax.search.recipes import PATH

# fmt: off
#                         solver           origin  share steps
LADDER             = Link("exchange",      "fresh", 1.0,  80, hot=4.0,  cold=0.02, replicas=6)
PERMUTATION_LADDER = Link("exchange",      "fresh", 1.0,  80, hot=4.0,  cold=0.2,  replicas=6)
ANNEAL             = Link("exchange",      "fresh", 1.0, 150)
HOT_ANNEAL         = Link("exchange",      "fresh", 1.0, 150, hot=40.0, cold=0.2)
WEIGHTED_TABU      = Link("weighted_tabu", "fresh", 1.0,  25)
# fmt: on

LADDER_SLOTS = 64
"""With more, neighbouring rungs are too unlike to swap, and one long anneal does better."""
MELTING_RATE = 0.7
"""That anneal's first rate, over the root of a slot's choices. A slot with more choices takes more
of them before it melts."""
COOLING = 300
"""Its first rate over its last."""
MANY_SIZES = 0.65
"""Couplings are of many sizes if their mean size is below this share of their root mean square.
The share is 0.8 if they are normal."""
SAMPLE_STRIDE = 7
"""That is judged by one in this many couplings."""


def exchanges(options: Options, layout: LayoutWithRows) -> Plan:
    """Favoured where groups hold most variables, or no other rows are left."""
    groups = layout.rows.within_groups.groups
    has_other_rows = _has_other_rows(layout)
    groups_hold_most = 2 * _variables_in_real_groups(groups) > layout.model.n
    is_favoured = not has_other_rows or groups_hold_most
    link = _ladder_or_anneal(groups)
    return _with_rows(link, options, layout, is_favoured, has_company=has_other_rows)


def _ladder_or_anneal(groups: Groups) -> Link:
    is_reversing = groups.shares[1, REVERSAL] > 0
    if groups.slot_count <= LADDER_SLOTS and not is_reversing:
        return PERMUTATION_LADDER if groups.rigid_rows else LADDER
    hot = MELTING_RATE * float(groups.choices) ** 0.5
    return ANNEAL._replace(hot=hot, cold=hot / COOLING)


def _variables_in_real_groups(groups: Groups) -> int:
    """A group is real if not all of its members may be set, and it is more than a conflict."""
    members = np.diff(groups.pointers[: groups.total + 1])
    slots = np.bincount(groups.slot_groups[: groups.slot_count], minlength=len(members))
    is_covering = slots == members
    must_be_filled = groups.fewest[: groups.total] > 0
    is_more_than_a_conflict = (members > 2) | ((members == 2) & must_be_filled)
    return int(members[~is_covering & is_more_than_a_conflict].sum())


def hot_exchanges(options: Options, layout: LayoutWithRows) -> Plan | None:
    """A challenger to a favoured `exchanges`, which begins far hotter.

    Where couplings are of many sizes, the light ones supply the usual rate while the heavy ones are
    frozen.
    """
    sizes = _sampled_sizes(layout)
    if not len(sizes):
        return None
    are_exchanges_favoured = exchanges(options, layout).share >= 1
    if not are_exchanges_favoured:
        return None
    has_many_sizes = sizes.mean() < MANY_SIZES * np.mean(sizes**2) ** 0.5
    plan = _with_rows(HOT_ANNEAL, for_a_challenger(options), layout, is_favoured=False)
    return plan._replace(share=ILL_CONDITIONED if has_many_sizes else ON_A_GLASS)


def _sampled_sizes(layout: Layout) -> np.ndarray:
    """Of the couplings, without the last row and column, which may be the fields."""
    matrix = layout.model.matrix
    last_row_start = matrix.indptr[-2]
    is_coupling = matrix.indices[:last_row_start] < matrix.shape[0] - 1
    couplings = matrix.data[:last_row_start][is_coupling]
    return np.abs(couplings[::SAMPLE_STRIDE])


def weighted_tabu(options: Options, layout: LayoutWithRows) -> Plan:
    """Favoured where rows are left that no move keeps, unless there are too many spins."""
    first_round_moves = WEIGHTED_TABU.steps * MOVES
    is_favoured = _has_other_rows(layout) and layout.model.n <= first_round_moves
    return _with_rows(WEIGHTED_TABU, options, layout, is_favoured, has_company=True)


def path_within_counts(options: Options, layout: Layout) -> Plan:
    """Favoured on a sparse graph, where a balanced cut must be right at every scale."""
    plan = _with_rows(PATH, options, layout, is_favoured=not layout.dense)
    return plan._replace(weighs_lengths=True)


def rounds_with_rows(options: Options, layout: Layout, has_company: bool) -> int:
    """Where several searches take turns on a large problem, each leaves out its longest round."""
    if options.steps is not None:
        return 1
    if has_company and not layout.is_small:
        return USUAL_ROUNDS - 1
    return USUAL_ROUNDS


def _has_other_rows(layout: LayoutWithRows) -> bool:
    rows = layout.rows.within_groups
    return bool(rows.limits.total > rows.groups.rigid_rows)


def _with_rows(
    link: Link, options: Options, layout: Layout, is_favoured: bool, has_company: bool = False
) -> Plan:
    stages = stages_of([link], options, layout)
    round_count = rounds_with_rows(options, layout, has_company)
    share = 1 if is_favoured else CHALLENGER
    return Plan(stages, round_count, agreement=USUAL_AGREEMENT, share=share)
