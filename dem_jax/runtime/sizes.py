"""Size classes: couplings are padded to one of a few shapes, so that a program serves many.

Loops over spins and tiles stop where the problem does, so padding costs them nothing. Work on whole
arrays pays for it, so the classes lie closer together for a search that mostly does such work.
"""

from typing import NamedTuple

SMALL = 384
"""Up to this many spins, a dense matrix fits a core's own cache, and each layout has one class."""
CHEAP_TO_PAD = 2**14 + 2**12
"""Up to about this many spins, what a short run does to whole arrays takes a few milliseconds."""
CHEAP_TO_FILL = 2**12 + 128
"""Past this many spins, filling the padding of a dense float64 matrix takes much of a second."""


class Needs(NamedTuple):
    """What a search spends its time on, which decides how much padding it can bear.

    Attributes:
        products: whether its steps are products with Q and other work on whole arrays.
        every_entry: whether it works on the whole list of a sparse matrix's entries.
    """

    products: bool = False
    every_entry: bool = False


class Shape(NamedTuple):
    """The arguments that pad couplings. None pads nothing."""

    spins: int | None = None
    entries: int | None = None
    roomy: bool = False


def dense_shape(n: int, needs: Needs) -> Shape:
    if n <= SMALL and not needs.products:
        return Shape(SMALL, roomy=True)
    if n <= SMALL:
        return Shape(_rounded_up(n, classes_per_doubling=8, least_step=16 if n > 8 else 8))
    # Rows whose length is a power of two share cache sets, which makes products three times slower.
    return Shape(_rounded_up(n - 16, classes_per_doubling=8, least_step=64) + 16)


def sparse_shape(n: int, entries: int, needs: Needs) -> Shape:
    least_spins = n if needs.products else max(n, SMALL)
    spins = _rounded_up(least_spins, classes_per_doubling=4, least_step=64)
    if needs.every_entry or entries > 2**22:
        return Shape(spins, _rounded_up(entries, classes_per_doubling=4, least_step=512))
    # Unvisited entries cost only memory, so graphs up to a mean degree of about 60 share a class.
    return Shape(spins, _power_of_two(max(entries, min(64 * spins, 2**19))))


def shape_with_rows(n: int, entries: int, dense: bool) -> Shape:
    """Searches with constraints touch only what is in use, so their classes lie far apart."""
    if dense and n <= SMALL:
        return Shape(SMALL, roomy=True)
    if dense:  # A row's length is a whole number of pieces, and never a power of two.
        classes = 1 if n <= CHEAP_TO_FILL else 4
        return Shape(_rounded_up(n - 128, classes, least_step=1024) + 128, roomy=True)
    spins = _power_of_two(max(n, 1024))
    return Shape(spins, _power_of_two(max(entries, min(128 * spins, 2**20))))


def conflict_shape(n: int, entries: int, dense: bool) -> tuple[int, int]:
    """The vertices and entries of a conflict graph.

    Each move on a table adds a whole row, so the classes of tables lie close together.
    """
    if dense:
        return _rounded_up(n, classes_per_doubling=4, least_step=64), 0
    vertices = _power_of_two(max(n, 1024))
    return vertices, _power_of_two(max(entries, min(64 * vertices, 2**20)))


def chains_shape(lines: int, entries: int) -> Shape:
    """For ejection chains, with so many variables or rows. Those share one size."""
    size = _power_of_two(max(lines, 4096))
    return Shape(size, _power_of_two(max(entries, min(16 * size, 2**20))))


def _rounded_up(count: int, classes_per_doubling: int, least_step: int) -> int:
    step = max(least_step, _power_of_two(count) // (2 * classes_per_doubling))
    return -(-count // step) * step


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()
