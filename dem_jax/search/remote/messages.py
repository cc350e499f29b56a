"""What a round carries: an `Order` to a worker, and a `Reply` back.

Both travel as bytes, which every executor passes on without looking inside. The problem is large
and never changes, so it is in a `Brief` of its own, which only some orders carry.
"""

import pickle
from typing import Any, NamedTuple, Self

import numpy as np

from dem_jax.model.problem import Problem
from dem_jax.runtime.solvers import Request
from dem_jax.search.claims import Claims
from dem_jax.search.subsolver import Report


class Brief(NamedTuple):
    """What stays the same throughout a solve. Each process is sent it once."""

    problem: Problem
    request: Request
    seed: int
    target: float | None
    starts: np.ndarray | None
    platform: str | None


class Order(NamedTuple):
    """For one round.

    Attributes:
        solve: tells this solve from any other.
        number: of the round, over all workers. It seeds a search that begins in it.
        seconds: how long to search. If it is infinite, the round is a whole search, which exchanges
            nothing.
        least_seconds: after this long, it replies as soon as it has a better answer.
        seconds_left: until the search is to end. The machines' clocks need not agree.
        incumbent: the pool's, `packed`.
        parents: recent ones for recombination, each `packed`, with the search that it is from.
        brief: pickled, if the process may not have it.
        attempt: differs in every message. Dask would not run the same bytes a second time.
    """

    solve: str
    number: int
    seconds: float
    least_seconds: float
    seconds_left: float
    incumbent: bytes | None
    parents: tuple[tuple[int, bytes], ...]
    brief: bytes | None
    attempt: int


class Proven(NamedTuple):
    """What a search has proven. The fields are those of its `Claims`."""

    bound: float | None
    is_optimal: bool
    has_all_optima: bool
    is_infeasible: bool
    has_ray: bool
    rests_on_highs: bool

    @classmethod
    def of(cls, claims: Claims) -> Self:
        return cls(*(getattr(claims, name) for name in cls._fields))

    def add_to(self, claims: Claims) -> None:
        """The answers that they are about must be in the pool already."""
        claims.has_ray |= self.has_ray
        if claims.is_optimal:
            return
        if self.is_infeasible:
            claims.add_refutation(self.rests_on_highs)
        elif self.is_optimal and self.bound is not None:
            claims.add_optimum(self.bound, by_highs=self.rests_on_highs)
        if self.has_all_optima and claims.is_optimal:
            claims.add_all_optima(is_complete=False, by_highs=self.rests_on_highs)


class Ending(NamedTuple):
    """What a search has to say once it is over, besides its answers."""

    stop_reason: str
    report: Report
    claims: Proven
    notes: tuple[str, ...]
    diagnostics: dict[str, float]


class Reply(NamedTuple):
    """From one round. A process that lacks the brief replies with None.

    Attributes:
        search: the number of the round in which it began.
        seconds: that the round took there.
        answers: those that it has not sent before, each `packed`, with what found it.
        parents: new ones for recombination, each `packed`.
        ending: once the search is over.
    """

    search: int
    seconds: float
    answers: tuple[tuple[bytes, str], ...]
    parents: tuple[bytes, ...]
    ending: Ending | None


def packed(problem: Problem, x: np.ndarray) -> bytes:
    """Eight bytes for each variable if some are integers, and otherwise one bit."""
    if problem.kind == "integer":
        return x.astype("<i8").tobytes()
    return np.packbits(x > 0).tobytes()


def unpacked(problem: Problem, content: bytes) -> np.ndarray:
    if problem.kind == "integer":
        return np.frombuffer(content, "<i8")
    bits = np.unpackbits(np.frombuffer(content, np.uint8), count=problem.n)
    return problem.from_bits(bits)


def pickled(message: Any) -> bytes:
    """A user's algorithm may hold functions that only cloudpickle can send."""
    try:
        return pickle.dumps(message)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        try:
            import cloudpickle
        except ImportError:
            complaint = f"an executor needs a problem and a solver that can be pickled: {error}"
            raise TypeError(complaint) from None
        return cloudpickle.dumps(message)
