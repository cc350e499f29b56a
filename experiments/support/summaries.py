"""Means over instances with their spread, and the paper's tables of them."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from dem_jax.runs import Run
from support.paper import finished, grouped

MUST_CONVERGE = ("dem_exact", "dem_angle", "gw_sdp")


def margin(values: ArrayLike) -> np.ndarray:
    """Half the width of the 95% confidence interval of the mean along the first axis. One value has none."""
    values = np.asarray(values, np.float64)
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    return stdtrit(len(values) - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(len(values))


def with_margin(values: ArrayLike, digits: int = 2) -> str:
    mean, half = float(np.mean(np.asarray(values))), margin(values)
    return f"{round(mean, digits) + 0.0:.{digits}f}" + ("" if np.isnan(half) else f" ± {half:.{digits}f}")


def with_range(values: ArrayLike, form: str = ",.0f") -> str:
    """The median, and in brackets the least and the most."""
    quantiles = np.quantile(np.asarray(values, np.float64), [0.5, 0, 1])
    texts = (format(each, form) for each in quantiles)
    return "{} ({}–{})".format(*(f"{float(text):.0f}" if "e+" in text else text for text in texts))


def numbers(cells: Iterable[Run], name: str) -> np.ndarray:
    return np.array([cell.numbers[name] for cell in cells], np.float64)


class Yardstick:
    """Turns objectives into gaps to tabu search on the same instance, which takes out most of the instances' spread."""

    def __init__(self, cells: Iterable[Run]) -> None:
        tabu = [cell for cell in finished(cells) if cell.config["solver"]["name"] == "tabu"]
        tabu.sort(key=lambda cell: -cell.numbers["objective"])
        self.values = {cell.instance: cell.numbers["objective"] for cell in tabu}

    def covers(self, cells: Iterable[Run]) -> bool:
        return all(cell.instance in self.values for cell in cells)

    def gap(self, cell: Run, name: str) -> np.ndarray:
        """In per cent; lower is better."""
        reference = self.values[cell.instance]
        return 100 * (np.asarray(cell.numbers[name]) - reference) / abs(reference)

    def gaps(self, cells: Iterable[Run], name: str) -> np.ndarray:
        """One for each instance, in their order: the mean over its seeds."""
        by_instance = grouped(cells, lambda config: config["problem"]["seed"]).values()
        return np.array([np.mean([self.gap(cell, name) for cell in seeds]) for seeds in by_instance])


def caveat(cells: list[Run]) -> str:
    """What a reader must know before trusting these runs, if anything."""
    reasons = {cell.numbers["stop_reason"] for cell in cells}
    if "time_limit" in reasons:
        return " (out of time)"
    return " (not converged)" if cells[0].config["solver"]["name"] in MUST_CONVERGE and "steps" in reasons else ""


def seconds(cells: list[Run]) -> str:
    """The mean time without compilation."""
    return f"{np.mean(numbers(cells, 'seconds') - numbers(cells, 'compile_seconds')):.2f}" + caveat(cells)


def table(cells: list[Run], headings: list[str], summarise: Callable[[list[Run]], list[str]]) -> list[list[str]]:
    """A row for each method, and for each size the columns that `summarise` makes of its cells."""
    by_size = grouped(cells, lambda config: config["problem"]["n"])
    rows = [["Method", *(each for n in by_size for each in (f"n={n}: {headings[0]}", *headings[1:]))]]
    for _, row in grouped(cells, lambda config: (config["place"], config["row"])):
        rows.append([row])
        for same_size in by_size.values():
            own = [cell for cell in same_size if cell.config["row"] == row]
            rows[-1] += summarise(own) if own and finished(own) == own else ["failed"] * len(headings)
    return rows
