"""The whole strategy of the default solver.

The first search in this list that applies is the favourite, and begins with most of the time. Every later one gets a
chance under a time limit, and the scheduler moves the time to whichever does best.
"""

from dem_jax.search import recipes
from dem_jax.search.portfolio import Member
from dem_jax.search.subsolvers import bisections, chain, enumeration, evictions, named, paths, prover, recombination
from dem_jax.transforms.conflicts import independent_set
from dem_jax.transforms.presolve import presolve
from dem_jax.transforms.recovery import hidden_constraints
from dem_jax.transforms.slack import without_slack

AUTO = (
    Member((), enumeration.if_tiny),
    Member((), prover.if_asked_or_likely),
    # Structure that has searches of its own.
    Member((independent_set,), enumeration.if_tiny),
    Member((independent_set,), evictions.on_conflict_graph),
    Member((without_slack,), enumeration.if_tiny),
    Member((without_slack,), paths.if_counting),
    Member((without_slack,), bisections.if_partition),
    Member((without_slack,), chain.within_rows(recipes.exchanges)),
    Member((without_slack,), chain.within_rows(recipes.weighted_tabu)),
    Member((presolve,), enumeration.if_tiny),
    Member((hidden_constraints,), enumeration.if_tiny),
    Member((hidden_constraints,), paths.if_counting),
    Member((hidden_constraints,), bisections.if_partition),
    Member((hidden_constraints,), chain.within_rows(recipes.exchanges)),
    Member((hidden_constraints,), chain.within_rows(recipes.weighted_tabu)),
    # Any problem without constraints: what its structure suggests, and then each other method alone.
    Member((presolve,), recombination.if_thin),
    Member((presolve,), chain.on_couplings(recipes.by_structure)),
    Member((presolve,), paths.if_very_likely),
    Member((presolve,), paths.on_couplings, is_challenger=True),
    Member((presolve,), chain.on_couplings(recipes.alone("dem_annealed")), is_challenger=True),
    Member((presolve,), chain.on_couplings(recipes.alone("tabu")), is_challenger=True),
    Member((presolve,), chain.on_couplings(recipes.alone("sb")), is_challenger=True),
    Member((presolve,), chain.on_couplings(recipes.alone("sa")), is_challenger=True),
)

NAMED = (
    Member((), prover.if_asked),
    Member((), named.solver),
)
"""For a solver that the user has chosen."""
