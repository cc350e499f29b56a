"""`write`: from a problem to a file that reads back with the same objective, sense and labels."""

import io
import json
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.formats import cqm, detection, remarks, writing_rows
from dem_jax.formats.counted import CONVENTIONS
from dem_jax.formats.reading import check_choice
from dem_jax.formats.reading_rules import Request
from dem_jax.formats.source import COMPRESSIONS, FormatError, Source, suffix_of
from dem_jax.formats.writing_rows import are_plain, number, one_sided
from dem_jax.interop.cqm import to_cqm
from dem_jax.model.frames import counts_up
from dem_jax.model.limits import check_size
from dem_jax.model.problem import Problem, column_labels, is_factor
from dem_jax.system.files import check_writable, label_to_json, write_atomically
from dem_jax.transforms.discrete import without_spins


def _terms(problem: Problem, times: float = 1, every_variable: bool = False) -> list[tuple[int, int, str]]:
    """The linear terms as (i, i, value), then the pairs, divided by how many `times` a line counts."""
    pairs = problem.quadratic.tocoo()
    linear = [(i, i, number(value)) for i, value in enumerate(problem.linear.tolist()) if value or every_variable]
    return linear + list(
        zip(pairs.row.tolist(), pairs.col.tolist(), map(number, (pairs.data / times).tolist()), strict=True)
    )


def _lines(terms: Iterable[tuple[int, int, str]], first: int, mark: str = "") -> list[str]:
    return [f"{mark}{i + first} {j + first} {value}" for i, j, value in terms]


def _counted(name: str) -> Callable[[Problem, str], list[str]]:
    def lines(problem: Problem, suffix: str) -> list[str]:
        terms = _terms(problem, CONVENTIONS[name].times)
        return [*(["1"] if name == "orlib" else []), f"{problem.n} {len(terms)}", *_lines(terms, 1)]

    return lines


def _qs(problem: Problem, suffix: str) -> list[str]:
    return [f"# ObjectiveOffset {number(problem.offset)}", *_counted("qs")(problem, suffix)]


def _qbsolv(problem: Problem, suffix: str) -> list[str]:
    return [
        f"p qubo 0 {problem.n} {np.count_nonzero(problem.linear)} {problem.quadratic.nnz}",
        *_lines(_terms(problem), 0),
    ]


def _dimacs(problem: Problem, suffix: str) -> list[str]:
    edges = _lines(_terms(problem), 1, "e ")
    unweighted = (problem.quadratic.data == 1).all()
    return [f"p edge {problem.n} {len(edges)}", *(edge.removesuffix(" 1") if unweighted else edge for edge in edges)]


def _mtx(problem: Problem, suffix: str) -> list[str]:
    terms = [(j, i, value) for i, j, value in _terms(problem, 1 if problem.kind == "maxcut" else 2)]
    return [
        "%%MatrixMarket matrix coordinate real symmetric",
        f"{problem.n} {problem.n} {len(terms)}",
        *_lines(terms, 1),
    ]


def _coo(problem: Problem, suffix: str) -> list[str]:
    # dimod's reader skips numbers with exponents, so these have none.
    terms = [
        (i, j, np.format_float_positional(float(value), trim="-"))
        for i, j, value in _terms(problem, every_variable=True)
    ]
    return [f"# vartype={'SPIN' if problem.kind == 'ising' else 'BINARY'}", *_lines(terms, 0)]


def _separator(suffix: str) -> str:
    return {".csv": ",", ".tsv": "\t"}.get(suffix, " ")


def _edges(problem: Problem) -> list[tuple[int, int, str]]:
    """In an order that brings in the variables one after the other, if any order does."""
    return sorted(_terms(problem), key=lambda term: (term[1], -term[0]))


def _stand_in_rows(problem: Problem) -> bool:
    """Whether the labels are plain words or rising numbers. Others might be formulas, and stay in the comment."""
    labels: Any = problem.labels
    if all(isinstance(label, int) and 0 <= label < 10**15 for label in labels):
        return list(labels) == sorted(labels)
    return all(isinstance(label, str) and re.fullmatch(r"[^\W\d]\w*+(?:[ .-]\w++)*+", label) for label in labels)


def _rows_tell_the_labels(problem: Problem) -> bool:
    used = list(dict.fromkeys(end for term in _edges(problem) for end in term[:2]))
    if not used or not _stand_in_rows(problem):
        return False
    return (sorted(used) if isinstance(problem.labels[0], int) else used) == list(range(problem.n))


def _edgelist(problem: Problem, suffix: str) -> list[str]:
    has_words = _stand_in_rows(problem) and all(isinstance(label, str) for label in problem.labels)
    names = list(map(str, problem.labels if has_words or _rows_tell_the_labels(problem) else range(problem.n)))
    names = [f'"{name}"' if _separator(suffix) in name else name for name in names]
    rows = [("source", "target", "weight"), *((names[i], names[j], value) for i, j, value in _edges(problem))]
    return [_separator(suffix).join(row) for row in rows]


def _sparse_matrix(problem: Problem) -> sp.csr_array:
    upper = problem.quadratic
    return sp.csr_array(
        upper + (upper.T if problem.kind == "maxcut" else sp.diags_array(problem.linear, shape=upper.shape))
    )


def _matrix(problem: Problem, suffix: str) -> list[str]:
    check_size(problem.n, problem.n**2)
    return [_separator(suffix).join(map(number, row)) for row in _sparse_matrix(problem).toarray().tolist()]


def _dimod(problem: Problem) -> dict[str, Any]:
    pairs = problem.quadratic.tocoo()
    return {
        "type": "BinaryQuadraticModel",
        "version": {"bqm_schema": "3.0.0"},
        "use_bytes": False,
        "index_type": "int32",
        "bias_type": "float64",
        "num_variables": problem.n,
        "num_interactions": pairs.nnz,
        "variable_labels": [label_to_json(label) for label in problem.labels],
        "variable_type": "SPIN" if problem.kind == "ising" else "BINARY",
        "offset": problem.offset,
        "linear_biases": problem.linear.tolist(),
        "quadratic_biases": pairs.data.tolist(),
        "quadratic_head": pairs.row.tolist(),
        "quadratic_tail": pairs.col.tolist(),
    }


def _bqpjson(problem: Problem) -> dict[str, Any]:
    terms = _terms(problem)
    return {
        "version": "1.0.0",
        "id": 0,
        "variable_ids": list(range(problem.n)),
        "variable_domain": "spin" if problem.kind == "ising" else "boolean",
        "scale": 1.0,
        "offset": problem.offset,
        "linear_terms": [{"id": i, "coeff": float(value)} for i, j, value in terms if i == j],
        "quadratic_terms": [{"id_tail": i, "id_head": j, "coeff": float(value)} for i, j, value in terms if i != j],
    }


class Format(NamedTuple):
    """What a format holds. The first of `kinds` is what its reader assumes, unless the file can say."""

    content: Callable[..., Any]
    kinds: tuple[str, ...]
    sense: str | None = None  # None: min, or max for a graph
    comment: str = "#"  # or the key of a JSON format's free-form part
    holds: tuple[str, ...] = ()


WRITERS = {
    **{name: Format(_counted(name), (rule.kind,), rule.sense) for name, rule in CONVENTIONS.items()},
    "qbsolv": Format(_qbsolv, ("qubo",), comment="c"),
    "qs": Format(_qs, ("qubo",), holds=("offset",)),
    "qplib": Format(writing_rows.qplib, ("qubo",), holds=("sense", "offset", "constraints")),
    "lp": Format(writing_rows.lp, ("qubo",), comment="\\", holds=("sense", "offset", "constraints", "names")),
    "mps": Format(writing_rows.mps, ("qubo",), comment="*", holds=("sense", "offset", "constraints", "names")),
    "dimacs": Format(_dimacs, ("maxcut",), comment="c"),
    "mtx": Format(_mtx, ("qubo", "maxcut"), comment="%"),
    "dimod": Format(_dimod, ("qubo", "ising"), comment="info", holds=("kind", "offset", "labels")),
    "bqpjson": Format(_bqpjson, ("qubo", "ising"), comment="metadata", holds=("kind", "offset")),
    "coo": Format(_coo, ("qubo", "ising"), holds=("kind",)),
    "edgelist": Format(_edgelist, ("maxcut", "qubo", "ising")),
    "matrix": Format(_matrix, ("qubo", "maxcut")),
}


def _format_for(problem: Problem, path: str) -> str:
    table = "edgelist" if problem.kind == "maxcut" else "matrix"
    by_suffix = detection.SUFFIXES | {".json": "dimod", ".cqm": "dimod", ".csv": table, ".tsv": table, ".txt": table}
    if suffix_of(path) not in by_suffix:
        raise ValueError(
            f"the name {path} does not tell a format; name one, or use an extension: {' '.join(by_suffix)}"
        )
    return by_suffix[suffix_of(path)]


def _check_it_can_hold(problem: Problem, name: str) -> None:
    rows, as_penalties = problem.constraints, "or their penalties with --penalties (problem.with_penalties() in Python)"
    if rows and rows.prices:
        raise ValueError(f"{name} cannot hold this problem's soft constraints; write a .cqm file, {as_penalties}")
    if "constraints" in WRITERS[name].holds:
        return
    if problem.kind == "integer":
        raise ValueError(f"{name} cannot hold this problem's integers; write lp, mps, qplib or a .cqm file")
    if rows:
        raise ValueError(f"{name} cannot hold this problem's constraints; write lp, mps or qplib, {as_penalties}")


def _kind_of_integers(problem: Problem) -> dict[str, str]:
    """If all integers are bits or fixed, a reader must be told not to substitute the fixed ones."""
    is_binary = (problem.bounds.is_bit | (problem.bounds.ranges == 0)).all()
    return {"kind": "integer"} if problem.kind == "integer" and is_binary else {}


def _cqm(given: Problem) -> tuple[Problem, dict[str, Any], bytes]:
    """A constraint with two limits takes two, of which the second is labelled ("upper", its name)."""
    if is_factor(given)[given.n :].any():  # dimod has no products of real variables.
        given = given._discrete
    problem, remark = given.to_ising() if given.kind == "maxcut" else given, dict[str, Any](_kind_of_integers(given))
    if problem.sense == "max":
        problem, remark["negated"] = remarks.negated(problem), True
    sides, own = one_sided(problem), problem.constraints.names if problem.constraints else ()
    names = [
        ("upper", own[k]) if place and sides[place - 1][0] == k else own[k] for place, (k, _, _) in enumerate(sides)
    ]
    if len(names) > len(own):
        remark["constraints"] = [label_to_json(own[k]) for k, _, _ in sides]
    text = f"# dem-jax: {remarks.as_text(remark)}" if remark else ""
    return problem, remark, cqm.cqm_bytes(to_cqm(problem, sides, names), text)


def _as_stored(problem: Problem, name: str) -> tuple[Problem, dict[str, Any]]:
    """The problem in a form that the format holds, and the remark that restores the rest."""
    rule, remark = WRITERS[name], dict[str, Any]()
    if "constraints" not in rule.holds and problem.kind != "integer":
        problem = problem._discrete
    _check_it_can_hold(problem, name)
    if problem._continuous.labels:
        problem = without_spins(problem).problem
    if problem.kind == "integer":
        remark |= _kind_of_integers(problem)
    elif problem.kind not in rule.kinds:
        if "qubo" not in rule.kinds:
            raise ValueError(
                f"{name} holds only graphs, and this problem is of kind {problem.kind}; try qplib or dimod"
            )
        problem = problem.to_ising() if "ising" in rule.kinds else problem.to_qubo()
    if problem.kind not in (rule.kinds[0], "integer") and "kind" not in rule.holds:
        remark["kind"] = problem.kind
    if problem.offset and "offset" not in rule.holds:
        remark["offset"] = problem.offset
    if name == "edgelist":
        as_they_are = _rows_tell_the_labels(problem)
    elif "names" in rule.holds:
        as_they_are = are_plain(column_labels(problem))
    else:
        as_they_are = counts_up(column_labels(problem))
    if "labels" not in rule.holds and not as_they_are:
        remark["labels"] = [label_to_json(label) for label in problem.labels]
        if problem._continuous.labels:
            remark["continuous"] = [label_to_json(label) for label in problem._continuous.labels]
    if rows := problem.constraints:
        names = [rows.names[k] for k, _, _ in one_sided(problem)] if "names" in rule.holds else rows.names
        if not ("names" in rule.holds and are_plain(names) and len(names) == len(rows)):
            remark["constraints"] = [label_to_json(each) for each in names]
    if problem.sense != (rule.sense or ("max" if problem.kind == "maxcut" else "min")) and "sense" not in rule.holds:
        problem, remark["negated"] = remarks.negated(problem), True
    return problem, remark


def _binary(problem: Problem, remark: dict[str, Any], suffix: str) -> bytes:
    if remark:
        lost = ", ".join("sense" if key == "negated" else key for key in remark)
        raise ValueError(f"a {suffix} file cannot hold this problem's {lost}; a text format or .json can")
    stream = io.BytesIO()
    if suffix == ".bqm":
        from dem_jax.interop.bqm import to_bqm

        with to_bqm(problem).to_file() as file:
            return file.read()
    if suffix == ".npz":
        sp.save_npz(stream, _sparse_matrix(problem))
    else:
        check_size(problem.n, problem.n**2)
        np.save(stream, _sparse_matrix(problem).toarray())
    return stream.getvalue()


def _text(problem: Problem, remark: dict[str, Any], name: str, path: str) -> bytes:
    rule = WRITERS[name]
    if name in ("dimod", "bqpjson"):
        extra = {"dem-jax": {"version": remarks.VERSION, **remark}} if remark else {}
        return json.dumps(rule.content(problem) | {rule.comment: extra}).encode()
    lines = rule.content(problem, suffix_of(path))
    source = Source(path, "\n".join(lines[:1000]).encode())
    try:
        detected = detection.marked_format(source) or detection.guessed_format(source, Request())
    except FormatError:
        detected = None
    if detected != name:
        remark = {"format": name, **remark}
    if remark:
        lines.insert(name == "mtx", f"{rule.comment} dem-jax: {remarks.as_text(remark)}")
    return "\n".join([*lines, ""]).encode()


def write(problem: Problem, path: str | os.PathLike[str], format: str | None = None) -> str:
    """Write a problem atomically, in the format that `format` or else the extension names.

    A problem of a kind that the format lacks is converted, with s = 2x - 1.

    Args:
        problem: any problem. Only lp, mps, qplib and .cqm files hold integers or constraints, and only the last
            hold soft ones.
        path: where to write it. The name may end in .gz, .bz2 or .xz.
        format: needed only if the extension does not tell it.

    Returns:
        How it was written, in words.

    Example:
        >>> import dem_jax
        >>> _ = dem_jax.write(dem_jax.from_qubo([[-2, 4], [0, -3]]), "small.qubo")
        >>> dem_jax.read("small.qubo")
        Problem(qubo, 2 variables, 1 couplings, min)
    """
    check_choice("format", format, WRITERS)
    check_writable(path := os.fspath(path))
    name, suffix = format or _format_for(problem, path), suffix_of(path)
    if Path(path).suffix.lower() == ".zip":
        raise ValueError(f"zip archives cannot be written; use {', '.join(COMPRESSIONS)}")
    if name in ("matrix", "lp", "mps") and not len(problem.linear):
        raise ValueError(f"{'a matrix' if name == 'matrix' else name} cannot hold a problem with no variables")
    if (name, suffix) == ("dimod", ".cqm"):
        stored, remark, content = _cqm(problem)
    else:
        stored, remark = _as_stored(problem, name)
        binary = (name, suffix) in (("matrix", ".npy"), ("matrix", ".npz"), ("dimod", ".bqm"))
        content = _binary(stored, remark, suffix) if binary else _text(stored, remark, name, path)
    if compression := COMPRESSIONS.get(Path(path).suffix.lower()):
        content = compression.compress(content)
    write_atomically(path, content)
    notes = [f"converted from {problem.kind}"] * (stored.kind != problem.kind)
    notes += [f"negated, since the format can only {stored.sense}imise"] * ("negated" in remark)
    if kept := [key for key in ("kind", "offset", "labels") if key in remark]:
        notes.append(f"{', '.join(kept)} kept in a comment that other programs ignore")
    return f"{name}: {stored.kind}" + (f" ({'; '.join(notes)})" if notes else "")
