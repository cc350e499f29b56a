"""The whole strategy of the default solver: one list, for every kind of model.

Each member names a *form* of the problem and a subsolver for it, and is passed over if either does
not apply. The first search that does is the favourite, and begins with most of the time. Every
later one gets a chance under a time limit, and the time moves to whichever does best.
"""

from collections.abc import Callable, Iterable, Sequence

from dem_jax.search.forms import Through
from dem_jax.search.portfolio import Compiled, Member
from dem_jax.search.subsolver import Job, Subsolver
from dem_jax.search.subsolvers import (
    construction,
    enumeration,
    host,
    k_best,
    linear,
    neighbourhoods,
    prover,
)
from dem_jax.transforms import general
from dem_jax.transforms.conflicts import independent_set
from dem_jax.transforms.presolve import presolve
from dem_jax.transforms.recovery import hidden_constraints
from dem_jax.transforms.row_presolve import presolve_rows, with_rows

GIVEN = ()
STATED = (general.simplified, presolve_rows)
"""With its own variables and rows, as far as presolve leaves them. HiGHS works on this form."""
CONFLICTS = (*STATED, general.if_plain, independent_set)
MIXED = (*STATED, general.if_mixed, with_rows)
"""With continuous variables that cannot be left out, or integers without bounds."""
INTEGERS = (*STATED, general.if_all_follow, general.if_not_plain)
"""With integers, products in rows or soft rows. A mixed problem gets a guess at a grid."""
FREE_INTEGERS = (*INTEGERS, general.without_rows)
TIED_INTEGERS = (*INTEGERS, with_rows)
BITS = (*STATED, general.as_bits_to_search)
ROWS = (*BITS, with_rows)
COUPLINGS = (*BITS, presolve)
"""Without rows."""
HIDDEN = (*STATED, general.if_plain, hidden_constraints, presolve_rows)
"""With the rows that penalties stood for."""
HIDDEN_ROWS = (*HIDDEN, with_rows)


def _openings(form: Through) -> list[Member]:
    """What needs nothing compiled."""
    makers: list[tuple[str, Callable[[Job], Subsolver | None]]] = [
        ("enumeration", enumeration.if_tiny),
        ("construction", construction.if_rows),
        ("meet in the middle", construction.if_tight_equalities_and_quick),
        ("host_search", host.if_rows),
        ("lp", linear.relaxation),
        ("highs", linear.branch_and_bound),
        ("meet in the middle", construction.if_tight_equalities_and_slow),
    ]
    return [Member(name, form, make) for name, make in makers]


def _within_rows(form: Through) -> list[Member]:
    return [
        Member("dem_path", form, Compiled("paths.if_counting")),
        Member("bisections", form, Compiled("bisections.if_partition")),
        Member("exchange", form, Compiled("chains.exchanges")),
        Member("weighted_tabu", form, Compiled("chains.weighted_tabu")),
        Member("hot_exchange", form, Compiled("chains.hot_exchanges")),
        Member("core", form, Compiled("core.if_it_has_an_lp")),
        Member("neighbourhoods", form, neighbourhoods.on_stated_bits),
    ]


AUTO = (
    Member("enumeration", GIVEN, enumeration.if_few_assignments),
    *_openings(STATED),
    Member("k_best", STATED, k_best.as_a_start),
    Member("proof", STATED, prover.if_asked_or_likely),
    # Structure that has searches of its own.
    Member("enumeration", CONFLICTS, enumeration.if_tiny),
    Member("evict", CONFLICTS, Compiled("evictions.on_conflict_graph")),
    Member("neighbourhoods", MIXED, neighbourhoods.if_rows, has_partner=True),
    Member("enumeration", INTEGERS, enumeration.if_tiny),
    Member("rounding", FREE_INTEGERS, Compiled("rounding.if_convex"), has_partner=True),
    Member("ejection_chains", FREE_INTEGERS, Compiled("ejection.if_general"), has_partner=True),
    Member("ejection_chains", TIED_INTEGERS, Compiled("ejection.if_general")),
    Member("neighbourhoods", TIED_INTEGERS, neighbourhoods.on_stated_integers),
    *_within_rows(ROWS),
    Member("enumeration", COUPLINGS, enumeration.if_tiny),
    *_openings(HIDDEN),
    *_within_rows(HIDDEN_ROWS),
    # Any problem without rows: what its structure suggests, and then DEM's path.
    Member("host_search", COUPLINGS, host.if_small),
    Member("recombination", COUPLINGS, Compiled("recombination.if_thin")),
    Member("chain", COUPLINGS, Compiled("chains.by_structure")),
    Member("path", COUPLINGS, Compiled("paths.if_very_likely")),
    Member("cpu_chain", COUPLINGS, Compiled("chains.beside_an_accelerator"), is_challenger=True),
    Member("path", COUPLINGS, Compiled("paths.as_a_challenger"), is_challenger=True),
    Member("k_best", STATED, k_best.as_a_challenger, is_challenger=True),
    Member("proof", STATED, prover.beside_highs, is_challenger=True),
)

ALL_BITS = (general.simplified, general.guessed_discrete, general.as_bits)
NAMED = (Member("", ALL_BITS, Compiled("named.solver")),)
"""For a solver that the user has chosen, which reports under its own name."""
NAMED_WITH_PROOF = (
    Member("lp", STATED, linear.relaxation),
    Member("highs", STATED, linear.branch_and_bound),
    Member("proof", STATED, prover.if_asked),
    *NAMED,
    Member("proof", STATED, prover.beside_highs, is_challenger=True),
)

_PROOFS = ("highs", "proof")


def on_a_worker(members: Iterable[Member]) -> list[Member]:
    """With an executor, the workers search."""
    return [each for each in members if each.name not in _PROOFS]


def on_the_coordinator(
    members: Sequence[Member], remote: Callable[[Job], Subsolver]
) -> list[Member]:
    """And the caller's process proves."""
    tiny = [each for each in members if each.name == "enumeration" and each.through == GIVEN]
    proofs = [each for each in members if each.name in ("lp", *_PROOFS)]
    later = [each for each in proofs if each.is_challenger or hidden_constraints in each.through]
    first = [each for each in proofs if each not in later]
    return [*tiny, *first, Member("remote", GIVEN, remote), *later]
