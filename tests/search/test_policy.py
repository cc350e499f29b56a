"""Each rule of `docs/scheduler.md`, on the pure policy. Nothing here reads a clock."""

import math

import pytest

from dem_jax.search import shares
from dem_jax.search.accounts import Account, Candidate, Entry, Readiness, Situation
from dem_jax.search.parameters import Parameters
from dem_jax.search.policy import Policy, kept_for_runners_up
from dem_jax.search.subsolver import Resource, Role, Status

PARAMS = Parameters()
BY_WORK = Situation()
ONE_CORE = Situation(limit=10, fills_time=True)
TWO_CORES = ONE_CORE._replace(cores=2)


def search(*slices, status=Status.SETTLED, **fields):
    """Each slice is what it had spent by then, and its best objective."""
    history = [Entry(spent, (0.0, value)) for spent, value in slices]
    fields = {"readiness": Readiness.READY, "status": status if slices else None} | fields
    return Account(Role.SEARCH, history=history, **fields)


def challenger(*slices, share=0.1, **fields):
    return search(*slices, share=share, is_main=False, **fields)


def proof(spent=None, status=Status.SETTLED, share=0.5, **fields):
    history = [] if spent is None else [Entry(spent, (math.inf, math.inf))]
    return Account(Role.PROVE, share=share, history=history, status=status if history else None, **fields)


def highs(*arguments, **fields):
    return proof(*arguments, resource=Resource.ONE_CORE, **fields)


def next_of(accounts, now):
    return Policy(accounts, now).next_slice()


def played(values, now=ONE_CORE, step=0.02):
    """Give out all the time in slices of at most `step`. `values` maps each account to its objective by its time."""
    while now.left > 1e-9:
        chosen = next_of(list(values), now)
        account, seconds = chosen.account, min(chosen.seconds, step)
        spent = account.spent + seconds
        account.history.append(Entry(spent, (0.0, values[account](spent))))
        account.status = Status.SETTLED
        now = now._replace(elapsed=now.elapsed + seconds, best=min(now.best, account.best))
    return [account.spent / now.limit for account in values]


# Rule 1.


@pytest.mark.parametrize(("now", "seconds"), [(BY_WORK, math.inf), (ONE_CORE, 1), (ONE_CORE._replace(limit=0.5), 0.4)])
def test_a_start_has_one_slice_before_anything_else(now, seconds):
    start, favourite = Account(Role.START, share=0.01), search()
    assert next_of([favourite, start], now)[:3] == (start, seconds, math.inf)
    assert not Policy([start], now).may_make(Candidate())
    start.history, start.status = [Entry(0.1, (0, 0))], Status.WORKING
    assert next_of([favourite, start], now).account is favourite


# Rule 2.


def test_highs_gets_a_spare_core_at_once():
    favourite, beside = search(), highs()
    assert next_of([favourite, beside], TWO_CORES) == (beside, 10, math.inf, True)
    beside.is_running = True
    policy = Policy([favourite, beside], TWO_CORES)
    assert policy.next_slice().account is favourite and policy.free_cores() == 1


@pytest.mark.parametrize("has_the_incumbent", [False, True])
def test_past_its_share_highs_keeps_its_core_only_while_it_leads(has_the_incumbent):
    favourite, beside = search((2, 5)), highs(2, share=0.1, has_the_incumbent=has_the_incumbent)
    chosen = next_of([favourite, beside], TWO_CORES._replace(elapsed=2, best=(0, 5)))
    assert chosen.account is (beside if has_the_incumbent else favourite)


@pytest.mark.parametrize("limit", [10, 10_000])
def test_on_one_core_a_ready_search_goes_before_a_short_try_of_highs(limit):
    now, first, favourite = ONE_CORE._replace(limit=limit), highs(), search()
    assert next_of([first, favourite], now).account is favourite
    for other in (search((0.01, 5), status=Status.WORKING), search(readiness=Readiness.PREPARING)):
        assert next_of([first, other], now) == (first, PARAMS.try_seconds, math.inf, False)


def test_jax_is_not_imported_before_that_try():
    now = ONE_CORE._replace(load_seconds=0.8, held_back=1)
    assert not Policy([highs()], now).may_make(Candidate(needs_jax=True))
    assert Policy([highs(0.15)], now).may_make(Candidate(needs_jax=True))
    assert Policy([highs()], ONE_CORE).may_make(Candidate(needs_jax=True))


# Rule 3.


def test_a_proof_waits_for_the_favourites_usual_work_unless_it_is_late():
    waiting, working = proof(), search((1, 5), status=Status.WORKING)
    assert next_of([waiting, working], ONE_CORE._replace(elapsed=1)).account is working
    assert next_of([waiting, working], ONE_CORE._replace(elapsed=7)).account is waiting
    assert next_of([waiting, search((1, 5))], ONE_CORE._replace(elapsed=1)).account is waiting


@pytest.mark.parametrize("must_compile", [False, True])
def test_highs_waits_for_programs_that_are_loaded_but_not_for_a_compilation(must_compile):
    awaited = search(readiness=Readiness.PREPARING, set_up_seconds=1.2 * must_compile)
    assert (next_of([highs(0.15), awaited], ONE_CORE) is not None) == must_compile


@pytest.mark.parametrize(("claims", "given"), [([0.35], 0.35), ([0.85, 0.5], 0.9)])
def test_proofs_have_fixed_shares_and_leave_the_searches_some(claims, given):
    accounts = {search(): lambda spent: 5} | {proof(share=each): lambda spent: math.inf for each in claims}
    assert sum(played(accounts)[1:]) == pytest.approx(given, abs=0.01)


# Rule 4.


def test_the_leader_gets_most_of_the_time():
    _, loser = played({search(): lambda spent: 0, challenger(share=0.2): lambda spent: 5 - spent / 10})
    _, winner = played({search(): lambda spent: 0, challenger(share=0.2): lambda spent: -spent})
    assert (loser, winner) == pytest.approx((0.3 * 0.2 / 1.2, 0.7 + 0.3 * 0.2 / 1.2), abs=0.01)


def test_a_challenger_that_leads_but_has_stopped_gaining_gives_time_back():
    _, stale = played({search(): lambda spent: 0, challenger(share=0.2): lambda spent: -1})
    assert stale == pytest.approx(0.3 + 0.7 * 0.2 / 1.2, abs=0.01)


def test_nobody_leads_while_highs_has_a_better_answer():
    first, second = search((1, 5)), search((1, 6))
    now = ONE_CORE._replace(has_rows=True, best=(0, 4))
    assert shares.weights([first, second], now, PARAMS) == {first: 0.5, second: 0.5}


def test_a_share_counts_more_while_its_search_is_ahead_at_equal_effort():
    leader, quick, slow = search((0.1, 9), (1, 1)), challenger((0.1, 8)), challenger((0.1, 10))
    weights = shares.weights([leader, quick, slow], ONE_CORE, PARAMS)
    assert weights[quick] == pytest.approx(PARAMS.ahead * weights[slow])


def test_a_search_on_another_form_begins_with_less():
    assert [Policy([], ONE_CORE).first_share(0.5, each) for each in (False, True)] == [0.5, 0.05]


# Rule 5.


def test_short_slices_come_before_the_longest():
    favourite, other = search((0.4, 2), (1.6, 1)), challenger((0.1, 5))
    assert next_of([favourite, other], ONE_CORE._replace(elapsed=1.7)).account is other


def test_a_challenger_gets_no_slice_that_would_be_too_short_for_its_problem():
    favourite, vast = search((1, 1)), challenger(terms=2e6)
    chosen = next_of([favourite, vast], ONE_CORE._replace(elapsed=1))
    assert (chosen.account, chosen.seconds) == (favourite, 9)


def test_slices_are_short_while_a_contender_is_on_its_way():
    compiling = challenger(share=0.5, readiness=Readiness.PREPARING)
    assert next_of([search(), compiling], ONE_CORE).seconds == 1
    assert next_of([search(is_guess=True)], ONE_CORE).seconds == 1
    assert next_of([search()], ONE_CORE).seconds == 10


# Rule 6.


def test_an_accelerator_is_shared_apart_from_the_cores():
    there, here = search(resource=Resource.ACCELERATOR), challenger(share=1)
    policy = Policy([there, here], TWO_CORES)
    assert policy.next_accelerator_slice()[:2] == (there, 10) and policy.next_slice()[:2] == (here, 10)
    in_turn = Policy([there], BY_WORK)
    assert in_turn.next_slice().account is there and in_turn.next_accelerator_slice() is None


# Rule 7.


def unprepared(make, cost, **fields):
    return make(readiness=Readiness.UNPREPARED, set_up_seconds=cost, **fields)


def test_searches_compile_one_at_a_time():
    now = ONE_CORE._replace(held_back=1)
    first, second = unprepared(search, 1.2), unprepared(search, 1.2)
    assert Policy([first, second], now).next_to_prepare() is first
    first.readiness = Readiness.PREPARING
    assert Policy([first, second], now).next_to_prepare() is None
    first.readiness = Readiness.READY
    assert Policy([first, second], now).next_to_prepare() is second


@pytest.mark.parametrize(
    ("cost", "changes", "is_compiled"),
    [
        (0.0, {"limit": 0.5}, True),
        (1.2, {"limit": 3, "compile_wait": 0}, False),
        (1.2, {}, False),
        (1.2, {"limit": 100}, True),
        (1.2, {"compile_wait": 0}, True),
        (1.2, {"since_gain": 0.9}, True),
        (1.2, {"limit": 100, "wants_a_bound": True}, False),
    ],
)
def test_a_challenger_compiles_only_if_that_fits_and_is_worth_it_or_can_be_spared(cost, changes, is_compiled):
    costly = unprepared(challenger, cost)
    now = ONE_CORE._replace(elapsed=1 if cost else 0.1, compile_wait=2)._replace(**changes)
    assert (Policy([search((1, 5)), costly], now).next_to_prepare() is costly) == is_compiled


def test_another_form_is_set_up_once_the_search_has_outlasted_set_up():
    now, other = ONE_CORE._replace(set_up_seconds=0.1), Candidate(is_another_form=True)
    assert [Policy([search((spent, 5))], now).may_make(other) for spent in (0.4, 0.6)] == [False, True]
    assert not Policy([search()], now).may_make(Candidate(is_challenger=True))
    assert (Policy([], now).seconds_to_make(), Policy([search()], now).seconds_to_make()) == (6, 1)


# Rule 8.


@pytest.mark.parametrize(("changes", "seconds"), [({}, 0.02), ({"has_target": True}, 0.2), ({"limit": 0.5}, 0.5)])
def test_the_stand_in_searches_before_jax_is_imported(changes, seconds):
    now, compiled = ONE_CORE._replace(load_seconds=0.8, **changes), Candidate(needs_jax=True)
    assert Policy([], now).stand_in_seconds(compiled, 0) == seconds
    assert not Policy([], now).may_make(compiled)
    assert Policy([], now._replace(held_back=seconds)).may_make(compiled) == (now.limit > 0.8)


def test_and_before_a_compilation_that_may_end_too_late():
    favourite, now = unprepared(search, 1.2), ONE_CORE._replace(limit=2)
    assert Policy([favourite], now).next_to_prepare() is None
    assert Policy([favourite], now).stand_in_seconds(None, 0) == 0.3
    assert Policy([favourite], now._replace(held_back=0.3)).next_to_prepare() is favourite


def test_and_beside_one_only_near_the_limit():
    accounts, now = [search(readiness=Readiness.PREPARING)], ONE_CORE._replace(waited=0.5)
    assert Policy(accounts, now).stand_in_seconds(None, 0) == 0
    assert Policy(accounts, now._replace(elapsed=9.5)).stand_in_seconds(None, 0) == 0.5
    assert Policy([search((1, 5))], now._replace(elapsed=9.5)).stand_in_seconds(None, 0) == 0
    assert Policy(accounts, BY_WORK._replace(waited=5)).stand_in_seconds(None, 0) == 0


# Rule 9.


def test_without_a_limit_searches_take_turns_at_their_usual_work_and_proofs_follow():
    first, second, last = search((9, 5), status=Status.WORKING), search(), proof()
    assert next_of([last, first, second], BY_WORK) == (second, math.inf, math.inf, False)
    assert next_of([last, search((9, 5))], BY_WORK) == (last, math.inf, PARAMS.proof_work, False)
    assert next_of([proof(1.5), search((9, 5))], BY_WORK) is None
    assert next_of([proof(1.5, Status.WORKING)], BY_WORK).work == math.inf
    assert next_of([search(), first := highs()], BY_WORK._replace(cores=8)) == (first, math.inf, 1.5, False)


def test_searches_that_have_not_agreed_get_some_more_work():
    settled = search((0.1, 5))
    assert next_of([settled], BY_WORK).work == pytest.approx(PARAMS.search_work - 0.1)
    assert next_of([settled, first := proof()], BY_WORK).account is first
    for changes in ({"is_auto": False}, {"has_set_length": True}):
        assert next_of([settled], BY_WORK._replace(**changes)) is None


# Rule 10.


@pytest.mark.parametrize(("status", "now", "goes_on"), [
    (Status.CONVERGED, BY_WORK, False), (Status.CONVERGED, ONE_CORE, True), (Status.SOLVED, ONE_CORE, False)
])  # fmt: skip
def test_what_one_search_says_of_a_form_can_end_the_others_there(status, now, goes_on):
    same, other = search(problem="this"), search(problem="that")
    accounts = Policy([search((0.1, 5), status=status, problem="this"), same, other], now).open_accounts()
    assert (same in accounts, other in accounts) == (goes_on, True)


def test_after_the_target_only_a_bound_goes_on_and_not_for_long():
    now, bounding = ONE_CORE._replace(reached_target=True), proof(0.5)
    assert next_of([search(), bounding], now) is None
    assert next_of([search(), bounding], now._replace(wants_a_bound=True))[:2] == (bounding, 1)


def test_an_infeasible_problem_gets_the_favourites_usual_work():
    now, working = ONE_CORE._replace(is_infeasible=True), search((1, 5), status=Status.WORKING)
    assert next_of([highs(), working], now).account is working
    assert next_of([highs(), search((1, 5))], now) is None


def test_time_is_kept_for_runners_up():
    assert [kept_for_runners_up(needed, 10, PARAMS) for needed in (0, 3, 20)] == [1, 3, 6]


@pytest.mark.parametrize("changes", [{"lead": 1.0}, {"growth": -1}, {"late": math.nan}])
def test_parameters_are_checked(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        Parameters(**changes)
