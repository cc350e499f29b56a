"""The lines of the formats that hold constraints: LP, MPS and QPLIB. Their discrete variables are bits or integers."""

import re
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from dem_jax.model.problem import Problem, column_bounds, column_labels, rows_of

_KEYWORD = re.compile(
    r"(inf|nan|e\d|min|max|bin|gen|int|semi|sos|bound|free$|end|s\.?t\.?$|subject|such|name|obj|r[ah]|q[a-z]{5}|col|rows"
    r"|(lazy|user|lazycons|usercuts|indicators|sets|pwl|pwlobj)$).*",
    re.IGNORECASE,
)


def number(value: float) -> str:
    """The shortest text that reads back as the same float64."""
    return repr(float(value) + 0.0).removesuffix(".0")


def are_plain(names: Sequence[Hashable]) -> bool:
    """Whether they can stand in an LP or MPS file as they are."""
    return all(
        isinstance(name, str) and re.fullmatch(r"[A-Za-z_][\w#$@.]{0,200}", name, re.ASCII) and not _KEYWORD.match(name)
        for name in names
    )


def _names(names: Sequence[Hashable], letter: str) -> list[str]:
    plain = are_plain(names) and len(set(names)) == len(names)
    return [str(name) if plain else f"{letter}{k}" for k, name in enumerate(names)]


def one_sided(problem: Problem) -> list[tuple[int, str, float]]:
    """(row, relation, limit) for each line of an LP or MPS file. A row with two limits takes two."""
    rows, sides = rows_of(problem), list[tuple[int, str, float]]()
    for k, (low, high) in enumerate(zip(rows.lower.tolist(), rows.upper.tolist(), strict=True)):
        both = [(k, relation, limit) for relation, limit in ((">=", low), ("<=", high)) if np.isfinite(limit)]
        sides += [(k, "=", low)] if low == high else both or [(k, "<=", 1e30)]
    return sides


def _wrapped(terms: Sequence[str]) -> Iterator[str]:
    return (" " + " ".join(terms[start : start + 6]) for start in range(0, len(terms), 6))


def _signed(value: float, name: str = "") -> str:
    return f"{'-' if value < 0 else '+'} {number(abs(value))} {name}".rstrip()


def _bracketed(x: list[str], first: np.ndarray, second: np.ndarray, values: np.ndarray, end: str) -> list[str]:
    terms = zip(first, second, values, strict=True)
    products = [_signed(value, f"{x[i]} ^ 2" if i == j else f"{x[i]} * {x[j]}") for i, j, value in terms]
    return ["+ [", *products, end] if products else []


def _is_bit(problem: Problem) -> np.ndarray:
    """For every column."""
    return np.pad(problem.bounds.is_bit, (0, len(problem._continuous.labels)))


def lp(problem: Problem, suffix: str) -> list[str]:
    x, pairs, rows, sides = (
        _names(column_labels(problem), "x"),
        problem.quadratic.tocoo(),
        rows_of(problem),
        one_sided(problem),
    )
    terms = [_signed(value, name) for value, name in zip(problem.linear, x, strict=True)]  # All, to fix their order.
    terms += _bracketed(x, pairs.row, pairs.col, 2 * pairs.data, "] / 2")
    lines = [f"{problem.sense.capitalize()}imize", " obj:", *_wrapped([*terms, _signed(problem.offset)]), "Subject To"]
    for name, (k, relation, limit) in zip(_names([rows.names[k] for k, _, _ in sides], "c"), sides, strict=True):
        row = slice(*rows.matrix.indptr[k : k + 2])
        terms = [_signed(value, x[j]) for j, value in zip(rows.matrix.indices[row], rows.matrix.data[row], strict=True)]
        own = rows.products.in_row(k)
        terms = (terms or [f"0 {x[0]}"]) + _bracketed(x, own.first, own.second, own.values, "]")
        lines += _wrapped([f"{name}:", *terms, f"{relation} {number(limit)}"])
    (lower, upper), is_bit = column_bounds(problem), _is_bit(problem)
    if len(bounded := np.flatnonzero(~is_bit)):
        ends = (f" {number(lower[j])} <= {x[j]} <= {number(upper[j])}" for j in bounded)
        lines += ["Bounds", *(line.replace("<= inf", "<= +inf") for line in ends)]
    if len(integers := np.flatnonzero(~problem.bounds.is_bit)):
        lines += ["General", *_wrapped([x[j] for j in integers])]
    return [*lines, *(["Binary", *_wrapped([x[j] for j in np.flatnonzero(is_bit)])] if is_bit.any() else []), "End"]


def mps(problem: Problem, suffix: str) -> list[str]:
    x, pairs, rows, sides = (
        _names(column_labels(problem), "x"),
        problem.quadratic.tocoo(),
        rows_of(problem),
        one_sided(problem),
    )
    names = _names([rows.names[k] for k, _, _ in sides], "c")
    columns = rows.matrix[[k for k, _, _ in sides]].tocsc()
    letters = {">=": "G", "<=": "L", "=": "E"}
    lines = ["NAME problem", "OBJSENSE", f" {problem.sense.upper()}", "ROWS", " N obj"]
    lines += [f" {letters[relation]} {name}" for name, (_, relation, _) in zip(names, sides, strict=True)]
    has_integers = problem.kind == "integer"
    lines += ["COLUMNS", *[" MARKER 'MARKER' 'INTORG'"] * has_integers]
    for j, variable in enumerate(x):
        column = slice(*columns.indptr[j : j + 2])
        entries = zip(columns.indices[column], columns.data[column], strict=True)
        lines.append(f" {variable} obj {number(problem.linear[j])}")
        lines += [f" {variable} {names[k]} {number(value)}" for k, value in entries]
        lines += [" MARKER 'MARKER' 'INTEND'"] * (has_integers and j == problem.n - 1)
    lines += ["RHS", f" rhs obj {number(-problem.offset)}"]
    lines += [f" rhs {name} {number(limit)}" for name, (_, _, limit) in zip(names, sides, strict=True)]
    lines.append("BOUNDS")
    for variable, low, high, is_bit in zip(x, *column_bounds(problem), _is_bit(problem), strict=True):
        below = f" LO bounds {variable} {number(low)}" if low > -np.inf else f" MI bounds {variable}"
        above = f" UP bounds {variable} {number(high)}" if high < np.inf else f" PL bounds {variable}"
        lines += [f" BV bounds {variable}"] if is_bit else [below, above]
    if pairs.nnz:
        lines.append("QUADOBJ")
        terms = zip(*pairs.coords, pairs.data, strict=True)
        lines += [f" {x[i]} {x[j]} {number(2 * value if i == j else value)}" for i, j, value in terms]
    for name, (k, _, _) in zip(names, sides, strict=True):
        if own := rows.products.in_row(k):
            lines.append(f"QCMATRIX {name}")
            for i, j, value in zip(own.first, own.second, own.values, strict=True):
                ends = [(i, j)] if i == j else [(i, j), (j, i)]
                lines += [f" {x[a]} {x[b]} {number(value / len(ends))}" for a, b in ends]
    return [*lines, "ENDATA"]


def qplib(problem: Problem, suffix: str) -> list[str]:
    def matrix(entries: sp.coo_array) -> list[str]:
        triples = zip(*entries.coords, entries.data, strict=True)
        return [str(entries.nnz), *(f"{i + 1} {j + 1} {number(value)}" for i, j, value in triples)]

    def vector(values: np.ndarray, default: float) -> list[str]:
        listed = [f"{k + 1} {number(values[k])}" for k in np.flatnonzero(values != default)]
        return [number(default), str(len(listed)), *listed]

    rows, width = rows_of(problem), len(problem.linear)
    domain = "G" if problem._continuous.labels else "I" if problem.kind == "integer" else "B"
    code = "Q" + domain + ("Q" if rows.products else "L" if rows else "NB"[domain != "B"])
    lines = ["problem", code, f"{problem.sense}imize", str(width), *([str(len(rows))] if rows else [])]
    lines += [*matrix(2 * problem.quadratic.tocoo().T), *vector(problem.linear, 0), number(problem.offset)]
    if products := rows.products:
        terms = zip(products.rows + 1, products.second + 1, products.first + 1, 2 * products.values, strict=True)
        lines += [str(len(products)), *(f"{k} {i} {j} {number(value)}" for k, i, j, value in terms)]
    lower, upper = np.clip(column_bounds(problem), -1e30, 1e30)
    bounds = [*vector(lower, 0), *vector(upper, 1)] if domain != "B" else []
    bounds += vector(1.0 * (np.arange(width) < problem.n), 1) if domain == "G" else []
    if not rows:
        return [*lines, "1e30", *bounds, *"000000"]
    limits = [*vector(np.maximum(rows.lower, -1e30), -1e30), *vector(np.minimum(rows.upper, 1e30), 1e30)]
    return [*lines, *matrix(rows.matrix.tocoo()), "1e30", *limits, *bounds, *"00000000"]
