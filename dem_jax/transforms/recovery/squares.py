"""Find squares of linear rows among the couplings of a QUBO, one at a time, each from a variable that it holds.

P (a·x - b)² couples i and j by 2P a_i a_j, so each is a block of rank one. Blocks overlap, and the objective lies on
top. There are six ways to tell one from the rest, and once it is subtracted, others show that it hid.
"""

from collections.abc import Callable, Iterable

import numpy as np

from dem_jax.model.grids import common_step
from dem_jax.transforms.recovery.residual import CALL, Residual, Square

EXACT = 1e-9
LONG = 6
"""Shorter rows arise by chance in any random problem."""
NEARLY_ALL, PROBES = 0.9, 8
"""A share of the variables, and how many rows are read to see whether they are coupled alike."""
LARGEST_BLOCK = 6000
"""Blocks that must be fitted whole are held as dense arrays, so they can have only this many members."""


Reading = Callable[[Residual, int], Square | None]


def find_squares(residual: Residual, has_fields: bool, must_stop: Callable[[], bool]) -> list[Square]:
    """Subtract squares until no more show. The surest readings go first, since a fit can take many squares for one.

    Without fields every row is balanced, which slack and one-hot rows are not, and a graph's cliques would mislead.
    """
    search = _Search(residual, must_stop, has_fields)
    if count := _from_even_couplings(residual):
        residual.subtract(count)
        search.squares.append(count)
    while (
        (has_fields and search.one_pass([_from_slack, _from_lone_member]))
        or (has_fields and search.one_pass([_from_shared_row], is_last_resort=True))
        or search.one_pass([_from_rank_one_block, _from_clique])
    ) and (search.is_convinced or search.failures < 8):
        pass
    return search.squares


def stands_out(square: Square, residual: Residual) -> bool:
    """Whether a square that has been subtracted is long, or far heavier than the couplings that are left around it."""
    return len(square.members) >= LONG or (len(square.members) > 2 and outweighs_the_rest(square, residual))


def outweighs_the_rest(square: Square, residual: Residual) -> bool:
    return bool(square.weight > 4 * residual.heaviest[square.members].max())


class _Search:
    def __init__(self, residual: Residual, must_stop: Callable[[], bool], has_fields: bool) -> None:
        self.residual, self.must_stop, self.has_fields, self.squares = residual, must_stop, has_fields, list[Square]()
        self.failures = 0
        self.is_convinced = False
        """Whether chance can hardly explain what has been found."""
        self._size = int(residual.degrees.sum()) + 10 * residual.n
        self._orders: tuple[np.ndarray, np.ndarray] | None = None

    def one_pass(self, readings: list[Reading], is_last_resort: bool = False) -> bool:
        """Try the likeliest variables until several in a row show nothing. Return whether any did."""
        residual, found_before = self.residual, len(self.squares)
        touched, failures, last_find = set[int](), 0, residual.work
        for seed in self._seeds(only_lonely=is_last_resort):
            if seed in touched or not residual.degrees[seed]:
                continue
            if self.must_stop():
                return False
            touched.add(seed)
            residual.work += 4 * CALL
            square = next(filter(None, (reading(residual, seed) for reading in readings)), None)
            if square and self._is_a_penalty(square, seed):
                residual.subtract(square)
                self.squares.append(square)
                touched.update(square.members.tolist())
                self._orders = None
                self.is_convinced |= len(self.squares) >= 8 or stands_out(square, residual)
                if self.is_convinced:
                    failures, last_find = 0, residual.work
                if is_last_resort:
                    break
                continue
            failures, self.failures = failures + 1, self.failures + 1
            if self._has_tried_enough(failures, residual.work - last_find):
                break
        return len(self.squares) > found_before

    def _has_tried_enough(self, failures: int, work: int) -> bool:
        """Most problems have no squares, and must not pay for the search. Where there is one, there may be more."""
        if self.is_convinced:
            return failures >= 6 and work > min(self._size, 300 * CALL) + 100 * CALL
        has_seen_most = work > max(self.residual.n // 2, 64) * CALL  # A second try would visit the same rows.
        return (failures >= 2 or has_seen_most) and work > self._size // 50

    def _seeds(self, only_lonely: bool) -> Iterable[int]:
        """By turns, those with the heaviest coupling, as penalties have, and the fewest neighbours, as slack has."""
        if self._orders is None:
            degrees, heaviest = self.residual.degrees, np.argsort(-self.residual.heaviest)
            self._orders = heaviest, heaviest[np.argsort(np.where(degrees > 1, degrees, 2**30)[heaviest], stable=True)]
        return map(int, self._orders[1] if only_lonely else np.column_stack(self._orders).ravel())

    def _is_a_penalty(self, square: Square, seed: int) -> bool:
        if not (self.has_fields or self.squares):
            (own,), (_, values) = square.coefficients[square.members == seed], self.residual.row(seed)
            explained = (square.weight * own) ** 2 * (square.coefficients @ square.coefficients - own**2)
            return len(square.members) >= LONG and explained > 0.8 * values @ values
        # Under the penalties lies the objective, which may be a sum of squares too: a variance, or a distance.
        if 8 * square.weight >= self.residual.subtracted[seed]:
            return True
        return bool((square.coefficients == 1).all()) and self._is_even(square, seed)

    def _is_even(self, square: Square, seed: int) -> bool:
        """Whether the seed is coupled alike to most of a row of ones. A cluster of costs in the objective is not."""
        couplings = self.residual.at(seed, square.members[square.members != seed])
        return bool(np.median(np.abs(couplings - square.weight)) < 0.02 * square.weight)


def _are_equal(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    return np.abs(first - second) <= EXACT * np.abs(first)


def _whole(members: np.ndarray, coefficients: np.ndarray, weight: float, step: float | None) -> Square | None:
    """The square with these coefficients in units of `step`, and most of them positive."""
    if step is None or not weight > 0:
        return None
    order = np.argsort(members)
    whole = np.rint(coefficients[order] / step) * (1 if np.sign(coefficients).sum() >= 0 else -1)
    return Square(members[order], whole, weight * step**2)


def _from_even_couplings(residual: Residual) -> Square | None:
    """A count of nearly all variables couples most pairs alike, however much a sparse objective changes the others."""
    members = np.flatnonzero(residual.degrees >= NEARLY_ALL * residual.n)
    if len(members) < max(NEARLY_ALL * residual.n, PROBES * LONG):
        return None
    couplings = np.array([residual.at(probe, members) for probe in members[:: len(members) // PROBES].tolist()])
    is_even = _are_equal(couplings, weight := float(np.median(couplings)))
    has_no_outsider = is_even.mean(axis=0).min() > 0.5 and is_even.mean() > NEARLY_ALL
    return _whole(members, np.ones(len(members)), weight, 1.0) if has_no_outsider else None


def _from_slack(residual: Residual, seed: int) -> Square | None:
    """Slack bits are coupled to the rest by their own row alone, so their rows are multiples of it.

    Their couplings to each other give the weight. A one-hot slack adds a constant to those, and a chain changes a few.
    """
    neighbours, values = residual.row(seed)
    is_twin = residual.degrees[neighbours] == len(neighbours)
    if is_twin.all() or not is_twin.any():
        return None
    twins, others = neighbours[is_twin], np.flatnonzero(~is_twin)
    probes = others[[0, len(others) // 2, -1]]
    ratios = residual.at(neighbours[probes[0]], twins) / values[probes[0]]
    agree = ratios != 0
    for probe in probes[1:]:
        if agree.any():
            agree &= _are_equal(ratios, residual.at(neighbours[probe], twins) / values[probe])
    if not agree.any():
        return None
    is_twin[is_twin] = agree
    ratios, inner = ratios[agree], values[is_twin]
    if not _are_equal(ratios[0] * values, residual.at(twins[agree][0], neighbours))[~is_twin].all():
        return None

    slopes = inner / ratios
    weight, low, high = np.sort(slopes)[len(slopes) // 2], ratios.argmin(), ratios.argmax()
    if 2 * _are_equal(slopes, weight).sum() <= len(slopes) and not _are_equal(ratios[low], ratios[high]):
        weight = (inner[high] - inner[low]) / (ratios[high] - ratios[low])
    if not weight > 0:
        return None
    coefficients = np.append(values / weight, 1)
    coefficients[:-1][is_twin] = ratios
    step = common_step(coefficients, EXACT)
    sizes = np.unique(np.abs(np.append(ratios, 1)).astype(np.float32))
    if step and step < 0.9 * sizes[0] and len(sizes) < 3:
        return None  # Bits of one or two sizes that cannot fill the row's steps are copies of a real variable.
    return _whole(np.append(neighbours, seed), coefficients, weight, step)


def _from_lone_member(residual: Residual, seed: int) -> Square | None:
    """A variable that is only in one row of ones has that row as its neighbours, however other rows overlap it."""
    neighbours, values = residual.row(seed)
    weight = values.min()
    if len(neighbours) < 2 or weight <= 0 or not _are_equal(values, weight * np.rint(values / weight)).all():
        return None
    if values.max() > 3.5 * weight or 8 * weight < residual.subtracted[seed] * (values.max() > weight):
        return None
    for j in neighbours[np.argsort(residual.degrees[neighbours])].tolist():
        if np.count_nonzero(residual.at(j, neighbours) < weight * (1 - EXACT)) > 1:
            return None
    return _whole(np.append(neighbours, seed), np.ones(len(neighbours) + 1), weight, 1.0)


def _from_shared_row(residual: Residual, seed: int) -> Square | None:
    """Where rows of ones overlap densely, as in set partitioning, a coupling counts the rows that a pair shares.

    Take a pair that shares one. That row is the clique among their common neighbours that the others fit worst.
    """
    neighbours, values = residual.row(seed)
    weight = values.min()
    if weight <= 0 or values.max() < 2 * weight or not _are_equal(values, weight * np.rint(values / weight)).all():
        return None
    if 8 * weight < residual.subtracted[seed] or values.max() > 20 * weight or len(values) > LARGEST_BLOCK:
        return None
    beside_heaviest = values[residual.at(neighbours[values.argmax()], neighbours) > 0]
    if not len(beside_heaviest) or beside_heaviest.min() == values.max():
        return None  # Then the heavy couplings are one row, and the light ones something else.
    single = neighbours[_are_equal(values, weight)]
    partner = single[residual.degrees[single].argmin()]
    members = np.append(neighbours[residual.at(partner, neighbours) > 0], [seed, partner])
    block = residual.block(members)
    if not _are_equal(block, weight * np.rint(block / weight)).all():
        return None
    is_apart, inside = block <= 0, np.ones(len(members), bool)
    gaps = is_apart.sum(axis=1)  # Each counts itself.
    while gaps.max() > 1:
        worst = gaps.argmax()
        gaps -= is_apart[worst]
        inside[worst], gaps[worst] = False, 0
    return _whole(members[inside], np.ones(inside.sum()), weight, 1.0)


def _from_rank_one_block(residual: Residual, seed: int) -> Square | None:
    """Where one square outweighs all else around a variable, least squares finds it, and rounding makes it exact."""
    neighbours, values = residual.row(seed)
    if not 2 <= len(neighbours) < LARGEST_BLOCK:
        return None
    order = np.argsort(-np.abs(values))
    shares = np.cumsum(values[order] ** 2)
    for place in order[[*shares.searchsorted(shares[-1] * np.array([0.8, 0.5])), 0]]:
        partner, rest = residual.at(neighbours[place], neighbours), values.copy()
        rest[place] = 0
        overlap = partner @ rest
        if overlap * values[place] <= 0 or overlap**2 < 0.8 * (partner @ partner) * (rest @ rest):
            return None

    members, scale = np.append(neighbours, seed), np.sqrt(overlap / (rest @ rest) / values[place])
    block, factor = residual.block(members), np.append(values * scale, 1 / scale)  # The block is about f f'.
    for _ in range(6):
        factor = (factor + block @ factor / np.maximum(factor @ factor - factor**2, 1e-300)) / 2
    totals = np.einsum("ij,ij->i", block, block)
    explained = factor**2 * (factor @ factor - factor**2)
    inside = explained > 0.5 * totals
    least, next_least = np.sort(np.abs(factor))[:2]
    inside &= (np.abs(factor) > least) | (least > 0.03 * next_least)  # The 0 of a one-hot slack is almost a member.
    if inside.sum() < 3 or explained[inside].sum() < 0.9 * totals.sum():
        return None
    members, factor, block = members[inside], factor[inside], block if inside.all() else block[np.ix_(inside, inside)]
    if (step := _nearly_common_step(np.abs(factor))) is None:
        return None
    if not (coefficients := np.rint(factor / step)).all():
        return None
    weight = _weight_in(block, coefficients)
    if (common_step(block[:20].ravel()) or 0) > 1.5 * weight:
        return None  # The couplings are coarser than such a square would leave them, so the fit is a blur of several.
    return _whole(members, coefficients, weight, 1.0)


def _nearly_common_step(sizes: np.ndarray) -> float | None:
    """A step that the sizes are all near multiples of. Small ones fix it roughly, and each larger one more closely."""
    sizes = np.sort(sizes)
    ends = np.unique(sizes.searchsorted(sizes[0] * 1.5 * 2.0 ** np.arange(1 + int(np.log2(sizes[-1] / sizes[0])) + 1)))
    for parts in range(1, 129):
        step = sizes[0] / parts
        for end in ends:
            counts = np.rint(sizes[:end] / step)
            step = (counts @ sizes[:end]) / (counts @ counts)
            if np.abs(sizes[:end] / step - counts).max() > (0.2 if parts == 1 else 0.2 / parts ** (2 / len(sizes))):
                break
        else:
            return float(step)
    return None


def _weight_in(block: np.ndarray, coefficients: np.ndarray) -> float:
    """The weight that leaves the most of a block exactly zero: that of a row of slack, or else of many entries."""
    ratios = block / coefficients
    ratios /= coefficients[:, None]
    np.fill_diagonal(ratios, np.roll(ratios, 1, axis=1).diagonal())
    is_pure = _are_equal(ratios.max(axis=1), ratios.min(axis=1))
    if is_pure.any():
        return float(ratios[is_pure.argmax(), 0])
    sample = np.sort(ratios.ravel()[:: 1 + ratios.size // 100_000])
    reach = max(len(sample) // 50, 4)
    common = sample[reach:][_are_equal(sample[reach:], sample[:-reach])]
    return float(np.sort(common)[len(common) // 2] if len(common) else sample[len(sample) // 2])


def _from_clique(residual: Residual, seed: int, passed_over: list[int] | None = None) -> Square | None:
    """A row of ±1 is a clique that stands out: each member is coupled to the others far more than any outsider is.

    It grows by whichever variable has the strongest mean coupling to the members so far.
    """
    neighbours, values = residual.row(seed)
    pull, signs = values.copy(), np.sign(values)
    is_open, chosen, inner = np.ones(len(neighbours), bool), list[int](), 0.0
    mean = weakest = 0.0
    is_open[passed_over or []] = False
    while True:
        size, strengths = len(chosen) + 1, pull * signs * is_open
        best = int(strengths.argmax())
        if strengths[best] <= 0.55 * size * mean:
            break
        chosen.append(best)
        inner, weakest = inner + strengths[best], strengths[best] / size
        mean = inner / (size * (size + 1) / 2)
        couplings = signs[best] * residual.at(neighbours[best], neighbours)
        pull += couplings
        is_open &= couplings * signs > 0

    pull[chosen] = 0
    if np.abs(pull).max() > 0.75 * size * min(weakest, mean) or np.abs(values[chosen]).mean() < 0.55 * mean:
        return None
    members, coefficients = np.append(neighbours[chosen], seed), np.append(signs[chosen], 1)
    squared_norms = [row @ row for _, row in map(residual.row, members[:: 1 + size // 8].tolist())]
    least_share = 0.8 if size == 2 else 0.15 if mean > 0.75 * residual.subtracted[members].max() else 0.45
    if (size - 1) * mean**2 < least_share * np.mean(squared_norms) or size > LARGEST_BLOCK:
        is_worth_another = passed_over is None and 2 * size < len(neighbours) and residual.heaviest[seed] < 1.1 * mean
        return _from_clique(residual, seed, chosen) if is_worth_another else None  # A longer row may cross this one.
    return _whole(members, coefficients, _weight_in(residual.block(members), coefficients), 1.0)
