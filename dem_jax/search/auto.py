"""The whole strategy of the default solver.

The first search in this list that applies is the favourite, and begins with most of the time. Every later one gets a
chance under a time limit, and the scheduler moves the time to whichever does best.
"""

from collections.abc import Callable, Iterable, Sequence

from dem_jax.search.portfolio import Compiled, Member
from dem_jax.search.subsolver import Job, Subsolver
from dem_jax.search.subsolvers import construction, enumeration, linear, neighbourhoods, opening, prover
from dem_jax.transforms.base import Transformer
from dem_jax.transforms.conflicts import independent_set
from dem_jax.transforms.general import (
    as_bits,
    as_bits_to_search,
    guessed_discrete,
    if_all_follow,
    if_mixed,
    if_not_plain,
    if_plain,
    simplified,
    without_rows,
)
from dem_jax.transforms.presolve import presolve
from dem_jax.transforms.recovery import hidden_constraints
from dem_jax.transforms.row_presolve import presolve_rows, with_rows

STATED, HIDDEN = (presolve_rows,), (presolve_rows, hidden_constraints, presolve_rows)
CONFLICTS, PLAIN = (presolve_rows, independent_set), (presolve_rows, presolve)

OPENING = (enumeration.if_tiny, construction.if_rows, construction.if_tight_equalities)
HIGHS = (linear.relaxation, linear.branch_and_bound)
WITHIN_ROWS = (
    Compiled("paths.if_counting"),
    Compiled("bisections.if_partition"),
    Compiled("chains.exchanges"),
    Compiled("chains.weighted_tabu"),
    Compiled("chains.hot_exchanges"),
    Compiled("focused.if_rows"),
    neighbourhoods.if_rows,
    Compiled("parts.if_core"),
    Compiled("parts.if_implied"),
)
ALONE = tuple(Compiled(f"chains.{solver}") for solver in ("dem_annealed", "tabu", "sb", "sa"))

AUTO = (
    Member((), enumeration.if_tiny),
    *(Member(STATED, each) for each in (*OPENING, *HIGHS, prover.if_asked_or_likely)),
    # Structure that has searches of its own.
    *(Member(CONFLICTS, each) for each in (enumeration.if_tiny, Compiled("evictions.on_conflict_graph"))),
    *(Member((*STATED, with_rows), each) for each in WITHIN_ROWS),
    Member(PLAIN, enumeration.if_tiny),
    *(Member(HIDDEN, each) for each in (*OPENING, *HIGHS)),
    *(Member((*HIDDEN, with_rows), each) for each in WITHIN_ROWS),
    # Any problem without constraints: what its structure suggests, and then each other method alone.
    Member(PLAIN, opening.if_small, is_opening=True),
    Member(PLAIN, Compiled("recombination.if_thin")),
    Member(PLAIN, Compiled("chains.by_structure")),
    Member(PLAIN, Compiled("paths.if_very_likely")),
    *(Member(PLAIN, each, is_challenger=True) for each in (Compiled("paths.on_couplings"), *ALONE)),
)

NAMED = (Member((), Compiled("named.solver")),)
NAMED_WITH_PROOF = (*(Member(STATED, each) for each in (*HIGHS, prover.if_asked)), *NAMED)
"""For a solver that the user has chosen."""


def behind(front: tuple[Transformer, ...], members: Iterable[Member]) -> tuple[Member, ...]:
    return tuple(member._replace(through=front + member.through) for member in members)


# With integers, products in rows or soft rows. HiGHS gets the integers, and never their bits.
AS_PLAIN, AS_INTEGERS = (simplified, if_plain), (simplified, if_not_plain)
# With continuous variables that cannot be left out, or integers without bounds. Our searches get a guess at a grid.
AS_MIXED = (simplified, if_mixed)
ON_A_GRID = (*AS_MIXED, if_all_follow)
BITS_WITHOUT_ROWS = [each for each in AUTO if each.through == PLAIN]
BITS_WITH_ROWS = [
    Member((*STATED, with_rows), each)
    for each in WITHIN_ROWS
    if each not in (neighbourhoods.if_rows, Compiled("parts.if_core"))
]

GENERAL = (
    Member((), enumeration.if_tiny),
    *behind(AS_PLAIN, AUTO),
    *(Member(AS_INTEGERS, each) for each in (enumeration.if_tiny, *HIGHS, prover.on_bits_if_asked)),
    # Without rows, the bits are a QUBO like any other, and are searched beside the integers as their equal.
    Member((*AS_INTEGERS, without_rows), Compiled("ejection.if_general"), has_partner=True),
    *behind((*AS_INTEGERS, without_rows, as_bits_to_search), BITS_WITHOUT_ROWS),
    *(Member((*AS_INTEGERS, with_rows), each) for each in (Compiled("ejection.if_general"), neighbourhoods.if_general)),
    *behind((*AS_INTEGERS, with_rows, as_bits_to_search), BITS_WITH_ROWS + BITS_WITHOUT_ROWS),
    *(Member(AS_MIXED, each) for each in (enumeration.if_tiny, *HIGHS)),
    Member((*AS_MIXED, with_rows), neighbourhoods.if_general, has_partner=True),
    Member(ON_A_GRID, enumeration.if_tiny),
    Member(ON_A_GRID, Compiled("ejection.if_general")),
    *behind((*ON_A_GRID, if_plain), BITS_WITH_ROWS + BITS_WITHOUT_ROWS),
)
GENERAL_NAMED = behind((simplified, guessed_discrete, as_bits), NAMED)
GENERAL_NAMED_WITH_PROOF = (
    *behind(AS_PLAIN, NAMED_WITH_PROOF[:-1]),
    *(Member(AS_INTEGERS, each) for each in (*HIGHS, prover.on_bits_if_asked)),
    *(Member(AS_MIXED, each) for each in HIGHS),
    *GENERAL_NAMED,
)


def portfolio_for(is_plain: bool, is_auto: bool, has_proof: bool) -> tuple[Member, ...]:
    if is_plain:
        return AUTO if is_auto else NAMED_WITH_PROOF if has_proof else NAMED
    return GENERAL if is_auto else GENERAL_NAMED_WITH_PROOF if has_proof else GENERAL_NAMED


# With an executor, the workers search and the caller's process proves.
PROOFS = (linear.branch_and_bound, prover.if_asked, prover.on_bits_if_asked, prover.if_asked_or_likely)


def on_a_worker(members: Iterable[Member]) -> tuple[Member, ...]:
    return tuple(each for each in members if each.subsolver not in PROOFS)


def on_the_coordinator(members: Sequence[Member], remote: Callable[[Job], Subsolver]) -> tuple[Member, ...]:
    proofs = [each for each in members if each.subsolver in (linear.relaxation, *PROOFS)]
    hidden = [each for each in proofs if hidden_constraints in each.through]
    tiny = [each for each in members if each == Member((), enumeration.if_tiny)]
    return (*tiny, *(each for each in proofs if each not in hidden), Member((), remote), *hidden)
