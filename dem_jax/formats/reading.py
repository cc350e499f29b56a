"""`read`: from a file to a problem."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dem_jax.formats import counted, cqm, detection, edges, matrices, models, programs, qplib, remarks
from dem_jax.formats.reading_rules import Request
from dem_jax.formats.source import FormatError, Source
from dem_jax.model.problem import KINDS, SENSES, Problem, size_in_words


def _read_dimod(source: Source, request: Request) -> Problem:
    return (cqm.read_cqm if source.data.startswith(models.CQM_MAGIC) else models.read_dimod)(source, request)


READERS: dict[str, Callable[[Source, Request], Problem]] = {
    **{name: partial(counted.read_lookalike, name) for name in ("rudy", "biqmac", "mqlib", "bq", "qs")},
    **{name: partial(programs.read_program, name) for name in ("lp", "mps")},
    "orlib": counted.read_orlib,
    "qbsolv": counted.read_qbsolv,
    "qplib": qplib.read_qplib,
    "dimacs": counted.read_dimacs,
    "mtx": matrices.read_mtx,
    "dimod": _read_dimod,
    "bqpjson": models.read_bqpjson,
    "coo": edges.read_coo,
    "edgelist": edges.read_edgelist,
    "matrix": matrices.read_matrix,
}
MOST_NOTES = 30


def check_choice(name: str, value: Any, choices: Any) -> None:
    if value is not None and value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")


def _checked_columns(columns: Any) -> tuple[str | int, ...] | None:
    if columns is None:
        return None
    if isinstance(columns, str):
        columns = [int(word) if word.strip().isdecimal() else word.strip() for word in columns.split(",")]
    chosen = tuple(int(each) if isinstance(each, numbers.Integral) else each for each in columns)
    if not all(isinstance(each, str) or (isinstance(each, int) and each > 0) for each in chosen):
        raise ValueError(f"columns are names, or numbers from 1, so they cannot be {columns!r}")
    if len(chosen) not in (2, 3) or len(set(chosen)) < len(chosen):
        raise ValueError(f"columns must be two ends and perhaps a weight, all different, not {columns!r}")
    return chosen


def read(
    path: Any,
    format: str | None = None,
    kind: str | None = None,
    sense: str | None = None,
    index: int | None = None,
    *,
    header: bool | None = None,
    columns: Sequence[str | int] | str | None = None,
) -> Problem:
    """Read a problem. Its `source` says how the file was understood.

    Args:
        path: a file's name, "-" for standard input, or an open file. It may be compressed.
        format: needed only where the content and the extension leave two readings.
        kind: "qubo", "ising" or "maxcut", for a file that does not say. A matrix is a QUBO by default, and an edge
            list a graph.
        sense: "min" or "max", in place of the format's own.
        index: which instance of a file that holds several, counted from 1.
        header: whether the first line of a table names its columns. By default its content decides.
        columns: those of an edge list that hold the two ends and any weight, by name or by number from 1.

    Returns:
        A `Problem`.

    Example:
        >>> import dem_jax
        >>> _ = dem_jax.write(dem_jax.from_qubo([[-2, 4], [0, -3]]), "small.qubo")
        >>> dem_jax.read("small.qubo")
        Problem(qubo, 2 variables, 1 couplings, min)
    """
    check_choice("format", format, READERS)
    check_choice("kind", kind, KINDS)
    check_choice("sense", sense, SENSES)
    if index is not None and (not isinstance(index, numbers.Integral) or index < 1):
        raise ValueError(f"index counts from 1, so it cannot be {index!r}")
    check_choice("header", header, (True, False))
    is_explicit = any(each is not None for each in (format, header, columns))
    request, source = Request(format, kind, index, header, _checked_columns(columns), is_explicit), Source.open(path)
    try:
        with models.fields_of(source, "file"), np.errstate(over="ignore", invalid="ignore"):
            format, problem = _parse(source, request)
    except FormatError:
        raise
    except (ValueError, TypeError) as error:
        raise source.error(str(error)) from None
    if kind not in (None, problem.kind):
        raise source.error(f"this {format} file holds a problem of kind {problem.kind}, not {kind}")
    if index not in (None, 1) and format != "orlib":
        raise source.error(f"index is {index}, but a {format} file holds one instance")
    sense = sense or problem.sense
    size = size_in_words(problem)
    notes = f" ({'; '.join(list(dict.fromkeys(source.notes))[:MOST_NOTES])})" if source.notes else ""
    return dataclasses.replace(problem, sense=sense, source=f"{format}: {problem.kind}, {size}, {sense}imise{notes}")


def _parse(source: Source, request: Request) -> tuple[str, Problem]:
    remark = remarks.find(source)
    check_choice("the format in its dem-jax comment", remark.get("format"), READERS)
    stated = request.format or remark.get("format") or detection.marked_format(source)
    name = stated or detection.guessed_format(source, request)
    holds_integers = name in ("lp", "mps", "qplib") or source.data.startswith(models.CQM_MAGIC)
    check_choice("the kind in its dem-jax comment", remark.get("kind"), (*KINDS, *["integer"] * holds_integers))
    if name not in ("edgelist", "coo") and (request.columns or (request.header is not None and name != "matrix")):
        raise source.error(f"header and columns are for tables, but this is {name}; --format edgelist reads it as one")
    kind, is_explicit = remark.get("kind") or request.kind, request.is_explicit or bool(remark)
    problem = READERS[name](source, request._replace(format=stated, kind=kind, is_explicit=is_explicit))
    if name in ("edgelist", "coo") and not (problem.n or remark or edges.VARTYPE.search(source.text)):
        raise source.error("it is empty: it has no edges or entries")
    return name, remarks.apply(source, remark, problem, names_every_variable=name in ("lp", "mps"))
