"""Under a time limit, what each subsolver is owed.

Each has a *weight*, and is *due* that share of all the time. Say that a favourite with the share 1
and a challenger with 0.1 have both run, and the challenger has the better answer. It then gets the
lead of 0.7, and the other 0.3 go by the shares.
"""

from collections.abc import Sequence

from dem_jax.search.accounts import Account, Situation
from dem_jax.search.answers import is_as_good
from dem_jax.search.parameters import Parameters
from dem_jax.search.subsolver import Resource, Role


def weights(
    accounts: Sequence[Account], now: Situation, params: Parameters
) -> dict[Account, float]:
    """They add up to 1."""
    proofs = {each: each.share for each in accounts if not each.competes}
    searches = [each for each in accounts if each.competes]
    claimed = sum(proofs.values())
    for_proofs = min(claimed, params.most_for_proofs) if searches else 1.0
    found = {each: for_proofs * share / claimed for each, share in proofs.items()}
    if searches:
        among_searches = _weights_of_searches(searches, now, params)
        found |= {each: (1 - for_proofs) * weight for each, weight in among_searches.items()}
    return found


def _weights_of_searches(
    searches: Sequence[Account], now: Situation, params: Parameters
) -> dict[Account, float]:
    leader = min(searches, key=lambda each: each.best)
    shares = {
        each: each.share * (params.ahead if _is_ahead(each, leader) else 1) for each in searches
    }
    leading = {each: shares[each] for each in searches if is_as_good(each.best, leader.best)}
    lead = _lead(leader, now, params)
    for_a_share = (1 - lead) / sum(shares.values())
    for_a_leading_share = lead / sum(leading.values())
    return {
        each: for_a_share * share + for_a_leading_share * leading.get(each, 0)
        for each, share in shares.items()
    }


def _lead(leader: Account, now: Situation, params: Parameters) -> float:
    if now.has_rows and not is_as_good(leader.best, now.best):
        return 0.0  # What HiGHS has found is better, and others can start from that.
    gained_after = next((each.spent for each in leader.history if each.best == leader.best), 0.0)
    is_stale = leader.share < 1 and leader.spent > params.growth * gained_after
    return params.stale_lead if is_stale else params.lead


def _is_ahead(account: Account, leader: Account) -> bool:
    """Of where the leader was after the same effort."""
    later = (each.best for each in leader.history if each.spent >= account.spent)
    return not is_as_good(next(later, leader.best), account.best)


def dues(weighted: dict[Account, float], left: float, params: Parameters) -> dict[Account, float]:
    """The time that is left, shared so that each ends with its weight of the total.

    A main search is due its first slice in any case. Too short a due goes to the one owed most.
    """
    total = left + sum(each.spent for each in weighted)
    owed = {each: weight * total - each.spent for each, weight in weighted.items()}
    for each in owed:
        if each.is_main and each.is_new:
            owed[each] = max(owed[each], likely_slice(each, params))
    if fitting := [each for each in owed if least_slice(each, params) <= left]:
        owed_most = max(fitting, key=owed.__getitem__)
    else:
        owed_most = max(weighted, key=weighted.__getitem__)
    others = {
        each: due
        for each, due in owed.items()
        if each is not owed_most and min(due, left) >= least_slice(each, params)
    }
    return {owed_most: max(left - sum(others.values()), left / len(weighted))} | others


def least_slice(account: Account, params: Parameters) -> float:
    """The shortest that is of any use. A proof in this process goes on where it stopped."""
    if account.role is Role.PROVE and account.resource is Resource.CORES:
        return params.least_slice
    first = params.least_slice + params.seconds_a_term * account.terms
    return max(first, account.last_slice / 2)


def likely_slice(account: Account, params: Parameters) -> float:
    """About what its next one would take."""
    if account.is_new:
        return 2 * least_slice(account, params)
    return params.growth * account.last_slice
