"""The options of `solve` that all solvers share. An algorithm's own are fields of its class."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, Self

from numpy.typing import ArrayLike

from dem_jax.model.options import option


@dataclass(frozen=True, eq=False)
class Options:
    """None stands for a value that follows from the problem or the machine.

    Args:
        steps: length of one run; if unset, a time limit lengthens it.
        replicas: independent searches, shared among the workers.
        initial: warm start: an assignment, a list of them, or a Result.
        keep: how many of the best distinct answers to return.
        polish: finish every sample by one-flip descent.
        fuse: fold the samples into the best by cluster fusion.
        fill_time: use all of a time limit; if false, the limit only cuts the usual run short.
        layout: how the couplings are stored.
        workers: threads: one per core, or per device if there are several. An accelerator takes
            only one.
        progress: show a progress bar; by default, only on a terminal.
        factor: starting factor, such as another result's; the final one never has a worse
            expectation.
        record: return the expectation after each step, and the value of every rounding.
        rank: columns of the factor.
        rounds: roundings of each factor.
    """

    steps: int = option(int, least=0)
    replicas: int = option(int, least=1)
    initial: object = option(object)
    keep: int = option(int, 1, least=1)
    polish: bool = option(bool, False)
    fuse: bool = option(bool, False)
    fill_time: bool = option(bool, True)
    layout: Literal["dense", "sparse"] | None = option(str, choices=("dense", "sparse"))
    workers: int = option(int, least=1, below=1025)
    progress: bool | None = option(bool)

    # Only some solvers take the rest.
    factor: ArrayLike | None = option(object)
    record: bool = option(bool, False)
    rank: int | None = option(int, least=1)
    rounds: int | None = option(int, least=1)

    def filled(self, **defaults: object) -> Self:
        """A copy in which the options that are still None take these values."""
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **unset)  # type: ignore[arg-type]
