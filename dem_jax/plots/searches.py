"""Charts of how a search went."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, cast

import numpy as np
from matplotlib.axes import Axes

from dem_jax.plots.style import as_text, colour, new_axes, objective_label
from dem_jax.runs import Run

if TYPE_CHECKING:
    from dem_jax.api.result import Result
    from dem_jax.api.sweep import RankSweep


def progress(result: "Result | Run", axes: Axes | None = None) -> Axes:
    """Draw the best answer against time, and the bound if there is one.

    Args:
        result: from `solve` or `load_result`, or a saved run of `python -m dem_jax.experiment`.
        axes: where to draw. By default on a new figure.

    Returns:
        The axes.

    Example:
        >>> import dem_jax
        >>> result = dem_jax.solve(dem_jax.from_qubo([[-2, 4], [0, -3]]), prove=True)
        >>> dem_jax.plots.progress(result).get_title()
        'Objective -3, proven optimal'
    """
    result, axes = _as_result(result), axes or new_axes()
    for name, trace, shade in (("answer", result.trace, "dem_rc"), ("bound", result.bound_trace, "dem_exact")):
        if trace:
            seconds, values = zip(*trace, (result.seconds, trace[-1][1]), strict=True)
            style = {"drawstyle": "steps-post", "marker": "o", "markersize": 4, "markevery": slice(len(trace))}
            axes.plot(seconds, values, color=colour(shade), label=name, **style)  # type: ignore[arg-type]
    if result.gap is None:
        verdict = "" if result.feasible else ", but no feasible answer was found"
    else:
        verdict = ", proven optimal" if result.optimal else f", at most {result.gap:.4g} from the optimum"
    axes.set(
        xlabel="seconds", ylabel=objective_label(result.sense), title=f"Objective {result.objective:.10g}{verdict}"
    )
    axes.set_xlim(left=0)
    if axes.lines:
        axes.legend(frameon=False)
    return axes


def roundings(result: "Result | Run", axes: Axes | None = None, label: str | None = None) -> Axes:
    """Draw the distribution of the objective over the roundings of a factor, and a line at its expectation.

    Args:
        result: from a solver that has a factor, with `record=True`. It may be a saved run.
        axes: where to draw. Pass those of an earlier call to compare solvers.
        label: for the legend. By default the solver's name.

    Returns:
        The axes.

    Example:
        >>> import dem_jax
        >>> result = dem_jax.solve(dem_jax.families.gaussian(30).problem, "dem_rc", steps=20, record=True)
        >>> dem_jax.plots.roundings(result).get_ylabel()
        'share of the roundings'
    """
    result = _as_result(result)
    if result.values is None or result.expected is None:
        raise ValueError("the result holds no roundings; solve with a DEM solver or gw_sdp, and record=True")
    axes, shade, count = axes or new_axes(), colour(label or result.solver), len(result.values)
    shares, name = np.full(count, 1 / count), as_text(label or result.solver)
    axes.hist(result.values, int(np.clip(count**0.5, 5, 60)), weights=shares, color=shade, alpha=0.55, label=name)
    axes.axvline(result.expected, color=shade, linestyle="--", label=f"{name}, expected")
    axes.set(xlabel=objective_label(result.sense), ylabel="share of the roundings")
    axes.legend(frameon=False)
    return axes


def ranks(sweep: "RankSweep", axes: Axes | None = None, label: str = "") -> Axes:
    """Draw the expected and the best objective against the rank: the mean over the seeds, and their range.

    Args:
        sweep: from `rank_sweep`.
        axes: where to draw. Pass those of an earlier call to compare solvers.
        label: for the legend. A solver's name also gives its colour.

    Returns:
        The axes.

    Example:
        >>> import dem_jax
        >>> sweep = dem_jax.rank_sweep(dem_jax.families.gaussian(20).problem, "dem_rc", [2, 4], steps=20)
        >>> dem_jax.plots.ranks(sweep).get_xticks().tolist()
        [2, 4]
    """
    axes, shade, order = axes or new_axes(), colour(label or "dem_rc"), np.argsort(sweep.ranks)
    rising = np.array(sweep.ranks)[order]
    for name, values, line in (("expected", sweep.expected[order], "s--"), ("best", sweep.best[order], "o-")):
        axes.plot(rising, values.mean(axis=1), line, color=shade, label=f"{as_text(label)}, {name}" if label else name)
        axes.fill_between(rising, values.min(axis=1), values.max(axis=1), color=shade, alpha=0.15, linewidth=0)
    axes.set(xlabel="rank", ylabel="objective", xticks=rising)
    axes.legend(frameon=False)
    return axes


def _as_result(given: "Result | Run") -> "Result":
    """A saved run gets the attributes that these charts read. One of an earlier release lacks some of its numbers."""
    if not isinstance(given, Run):
        return given
    if "trace" not in given.numbers:
        raise ValueError(f"this run failed: {given.error}" if given.error else "this run does not hold a solve")
    absent = {"sense": None, "optimal": False, "feasible": True, "bound_trace": (), "values": None, "expected": None}
    result, solver = SimpleNamespace(**absent | given.numbers), given.config["solver"]
    result.solver = solver.get("_target_") or solver["name"]
    result.gap = abs(result.bound - result.objective) if result.feasible and result.bound is not None else None
    return cast("Result", result)
