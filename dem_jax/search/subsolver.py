"""What every subsolver is: something that does a slice of work within a budget.

This one guesses at random. To add it to `auto`, put `Member("guess", BITS, Guess)` in that list.

    class Guess(Subsolver):
        role = Role.SEARCH

        def run(self, budget):
            self.view.offer(rng.integers(2, size=(self.view.problem.n, 100)))
            return Status.SETTLED
"""

from concurrent.futures import Future
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from dem_jax.runtime.session import Session
from dem_jax.runtime.solvers import Request
from dem_jax.search.budget import Budget
from dem_jax.search.view import View

if TYPE_CHECKING:
    from dem_jax.runtime.stages import Stage


class Role(Enum):
    START = auto()
    """It has one slice, at once, which gives the others something to begin from."""
    SEARCH = auto()
    """It competes for the time, by the best answer that it has found by itself."""
    IMPROVE = auto()
    """It competes too, but begins from the incumbent. So only its gains on that count."""
    PROVE = auto()
    """It works on the bound, and has a fixed share of the time."""


class Resource(Enum):
    """What a slice keeps busy. Slices on different ones can run side by side."""

    CORES = auto()
    ONE_CORE = auto()
    """In another process, so that it holds up no thread of this one."""
    ACCELERATOR = auto()


class Status(Enum):
    """What a subsolver says after a slice."""

    WORKING = auto()
    """It has not done its usual work yet."""
    SETTLED = auto()
    """It has, but more time may still help."""
    CONVERGED = auto()
    """Enough independent runs have ended at the incumbent's value."""
    FINISHED = auto()
    """It has nothing left to do."""
    SOLVED = auto()
    """Nor has any other subsolver, on this form of the problem."""


class Job(NamedTuple):
    """What a subsolver is made for.

    Attributes:
        view: its form of the problem, and its way to the answers and the bound.
        session: the solve's threads, devices and notes.
        request: the solver and the options that the user chose.
        proof: whether a bound or a proof was asked for.
    """

    view: View
    session: Session
    request: Request
    proof: Literal["bound", "prove"] | None = None

    @property
    def proofs_may_answer(self) -> bool:
        """If not, only a bound is wanted from them, and the answer must be the named solver's."""
        return self.proof == "prove" or self.request.solver.is_auto

    def through(self, view: View) -> "Job":
        return self._replace(view=view)


class Report(NamedTuple):
    """What a result says besides the answers.

    Attributes:
        request: the options, with their defaults filled in.
        stages: the compiled searches that ran.
        fields: further ones of the `Result`.
        on_host: the name and the options of each search that ran in NumPy.
        was_cut_short: whether the clock took any work from it.
        has_converged: whether a descent came to rest, or searches elsewhere agreed.
        sees_every_term: whether it works in float64.
    """

    request: Request
    stages: "tuple[Stage, ...]" = ()
    fields: dict[str, Any] | None = None
    on_host: tuple[tuple[str, dict[str, Any]], ...] = ()
    was_cut_short: bool = False
    has_converged: bool = False
    sees_every_term: bool = True

    @property
    def plan(self) -> tuple[tuple[str, dict[str, Any]], ...]:
        """The name and the options of each search that ran, on the host and then compiled."""
        return (*self.on_host, *((stage.name, stage.request.as_dict()) for stage in self.stages))


class Subsolver:
    """Only `role` and `run` must be defined.

    Attributes:
        role: see `Role`.
        share: its first claim on the time. A search that the problem's structure favours has 1,
            and one with less runs only under a time limit. For a start or a proof, it is a share
            of all the time.
        resource: see `Resource`.
    """

    role: Role
    share = 1.0
    resource = Resource.CORES

    def __init__(self, job: Job) -> None:
        self.job = job
        self.view = job.view
        self.session = job.session
        self.pool = job.view.pool
        self.claims = job.view.claims

    def run(self, budget: Budget) -> Status:
        raise NotImplementedError

    def set_up_seconds(self) -> float:
        """About what `prepare` would spend on compiling, on one core."""
        return 0.0

    def prepare(self) -> list[Future[Any]]:
        """Begin to compile or load, unless that has begun. The next slice needs what it returns."""
        return []

    def report(self) -> Report:
        """Called once, when the search is over."""
        return Report(self.job.request)
