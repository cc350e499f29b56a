"""When independent runs count as having converged."""

from dem_jax.search.answers import WORST, Rank, is_as_good


class Agreement:
    """Counts the independent runs that have ended at the best value of any of them."""

    def __init__(self) -> None:
        self._best = WORST
        self._count = 0
        self._runs = 0

    def add(self, rank: Rank) -> None:
        self._runs += 1
        if not is_as_good(self._best, rank):
            self._best = rank
            self._count = 1
        elif is_as_good(rank, self._best):
            self._count += 1

    def votes_for(self, incumbent: Rank) -> int:
        """Runs that agree on a worse answer than the pool's are no evidence."""
        return self._count if is_as_good(self._best, incumbent) else 0

    def lead_of(self, incumbent: Rank) -> int:
        """Its votes less the other runs. Where runs often end apart, a few may agree by chance."""
        votes = self.votes_for(incumbent)
        return votes - (self._runs - votes)
