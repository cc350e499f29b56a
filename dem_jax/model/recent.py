"""What was worked out for the last few problems. One is often solved again at once, with another seed or solver."""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import scipy.sparse as sp

from dem_jax.model.problem import Problem

Value = TypeVar("Value")

PROBLEMS_KEPT = 4
"""Enough for a problem and its transforms. Keeping more would let memory grow."""

_recent: weakref.WeakKeyDictionary[Problem, dict[Hashable, Any]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def remembered(
    problem: Problem, key: Hashable, make: Callable[[], Value], was_cut_short: Callable[[], bool] = bool
) -> Value:
    """What `make` returns must not refer to the problem, which it would keep alive."""
    with _lock:
        known = _recent[problem] = _recent.pop(problem, {})
        for earlier in list(_recent)[:-PROBLEMS_KEPT]:
            del _recent[earlier]
    if key in known:
        return known[key]
    value = make()
    if not was_cut_short():
        known[key] = value
    return value


def spin_form(problem: Problem, known: tuple[sp.csr_array, float] | None = None) -> tuple[sp.csr_array, float]:
    """`problem.spin_form()`. Whoever made the problem from one can hand it in."""
    return remembered(problem, "spin form", lambda: known or problem.spin_form())
