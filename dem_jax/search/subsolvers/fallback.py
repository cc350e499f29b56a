"""The host search as a stand-in, so that a short time limit still buys a good answer."""

import contextlib

from dem_jax.runtime import loading
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers.host import HostSearch
from dem_jax.search.view import View
from dem_jax.transforms.base import Transform

LAST_RESORT_OPERATIONS = 20_000_000
LONG_CALLS = 2e6
"""With this many couplings, NumPy's calls are so long that waiting for the GIL costs little."""


class Fallback(Subsolver):
    """Unless it `competes`, its answers are kept apart, and count only if there is no other."""

    role = Role.START

    def __init__(self, job: Job, competes: bool) -> None:
        super().__init__(job)
        self.has_finished = False
        self._own = self.view if competes else View.apart(self.pool.problem, self.pool.keep)
        self._search = HostSearch(job.through(self._own))
        self._how = "a simple search on the host"

    @property
    def note(self) -> str:
        return f"The answer was found during set-up or compilation, by {self._how}."

    def follow(self, form: Transform) -> None:
        """Search this form of the problem from now on."""
        if form.problem is not self._search.view.problem:
            self._search = HostSearch(self.job.through(self._own.on(form)))

    def run(self, budget: Budget) -> Status:
        takes_turns = self._search.view.problem.quadratic.nnz < LONG_CALLS
        with loading.turn() if takes_turns else contextlib.nullcontext():
            status = self._search.run(budget)
        self.has_finished = status is Status.FINISHED
        return status

    def ensure_an_answer(self) -> None:
        """If nothing has given the pool an answer, make one now."""
        if self.pool.answers:
            return
        if self._own.pool.answers:
            self.pool.offer(self._own.pool.as_columns(), self.view.name)
            return
        assignments, is_local_optimum = self._search.last_resort(LAST_RESORT_OPERATIONS)
        self.pool.offer(self._search.view.transform.lift(assignments), self.view.name)
        self._how = "a plain descent"
        if not is_local_optimum:
            self._how = "a short descent, and may not be a local optimum"
