"""The whole strategy of the default solver.

The first search in this list that applies is the favourite, and begins with most of the time. Every later one gets a
chance under a time limit, and the scheduler moves the time to whichever does best.
"""

from dem_jax.search import recipes
from dem_jax.search.portfolio import Member
from dem_jax.search.subsolvers import (
    bisections,
    chain,
    construction,
    enumeration,
    evictions,
    focused,
    linear,
    named,
    neighbourhoods,
    parts,
    paths,
    prover,
    recombination,
)
from dem_jax.transforms.conflicts import independent_set
from dem_jax.transforms.presolve import presolve
from dem_jax.transforms.recovery import hidden_constraints
from dem_jax.transforms.row_presolve import presolve_rows, with_rows

STATED, HIDDEN = (presolve_rows,), (presolve_rows, hidden_constraints, presolve_rows)
CONFLICTS, PLAIN = (presolve_rows, independent_set), (presolve_rows, presolve)

OPENING = (enumeration.if_tiny, construction.if_rows, construction.if_tight_equalities)
HIGHS = (linear.relaxation, linear.branch_and_bound)
WITHIN_ROWS = (
    paths.if_counting,
    bisections.if_partition,
    chain.within_rows(recipes.exchanges),
    chain.within_rows(recipes.weighted_tabu),
    chain.within_rows(recipes.hot_exchanges),
    focused.if_rows,
    neighbourhoods.if_rows,
    parts.if_core,
    parts.if_implied,
)
ALONE = tuple(chain.on_couplings(recipes.alone(solver)) for solver in ("dem_annealed", "tabu", "sb", "sa"))

AUTO = (
    Member((), enumeration.if_tiny),
    *(Member(STATED, each) for each in (*OPENING, *HIGHS, prover.if_asked_or_likely)),
    # Structure that has searches of its own.
    *(Member(CONFLICTS, each) for each in (enumeration.if_tiny, evictions.on_conflict_graph)),
    *(Member((*STATED, with_rows), each) for each in WITHIN_ROWS),
    Member(PLAIN, enumeration.if_tiny),
    *(Member(HIDDEN, each) for each in (*OPENING, *HIGHS)),
    *(Member((*HIDDEN, with_rows), each) for each in WITHIN_ROWS),
    # Any problem without constraints: what its structure suggests, and then each other method alone.
    Member(PLAIN, recombination.if_thin),
    Member(PLAIN, chain.on_couplings(recipes.by_structure)),
    Member(PLAIN, paths.if_very_likely),
    *(Member(PLAIN, each, is_challenger=True) for each in (paths.on_couplings, *ALONE)),
)

NAMED = (Member((), named.solver),)
NAMED_WITH_PROOF = (*(Member(STATED, each) for each in (*HIGHS, prover.if_asked)), *NAMED)
"""For a solver that the user has chosen."""
