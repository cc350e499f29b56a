"""Serialised models: dimod's JSON and binary forms, and bqpjson.

dimod's loaders are not used. They hand a file's counts and indices to C++ unchecked, and dimod is only an extra.
"""

import json
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dem_jax.core.files import label_from_json
from dem_jax.core.inputs import Entries, labelled_entries, real_array, real_number
from dem_jax.core.problem import Problem
from dem_jax.formats.reading_rules import Request, check_counts, from_lines
from dem_jax.formats.source import Line, Source

BQM_MAGIC = b"DIMODBQM"
_KINDS = {"binary": "qubo", "boolean": "qubo", "spin": "ising"}


def parse_json(source: Source) -> Any:
    try:
        return json.loads(source.text)
    except json.JSONDecodeError as error:
        raise source.error(
            f"it is not valid JSON, and may be truncated: {error.msg}", Line(error.lineno, "", 0)
        ) from None
    except RecursionError:
        raise source.error("its JSON is nested too deeply") from None


@contextmanager
def fields_of(source: Source, what: str) -> Iterator[None]:
    """Turn a missing or misshapen field into an error that names the file."""
    try:
        yield
    except KeyError as error:
        raise source.error(f"it is not a valid {what}: {error.args[0]!r} is missing or unknown") from None
    except RecursionError:
        raise source.error(f"it is not a valid {what}: something in it is nested too deeply") from None
    except (AttributeError, IndexError, OverflowError, SyntaxError) as error:
        raise source.error(f"it is not a valid {what}: {error}") from None


def _model(
    source: Source, vartype: str, labels: list[Any], linear: Any, pairs: tuple[Any, Any, Any], offset: Any
) -> Problem:
    names: tuple[Hashable, ...] = tuple(label_from_json(label) for label in labels)
    n, linear = len(names), real_array(linear, "the linear biases")
    heads, tails, values = (real_array(array, "the quadratic terms") for array in pairs)
    if len(set(names)) != n or linear.shape != (n,):
        raise source.error(f"it has {len(set(names))} distinct labels but {linear.size} linear biases")
    if not heads.shape == tails.shape == values.shape == (values.size,):
        raise source.error("its lists of quadratic heads, tails and biases differ in length")
    for ends in (heads, tails):
        if (bad := ends[~np.isin(ends, np.arange(n))]).size:
            raise source.error(f"index {bad[0]:g} is out of the range 0 to {n - 1}")
    if (heads == tails).any():
        raise source.error(f"variable {names[int(heads[heads == tails][0])]!r} is coupled to itself")
    values = np.concatenate([values, linear])
    if not np.isfinite(values).all():
        raise source.error(f"a bias is {values[~np.isfinite(values)][0]}, not a finite number")
    rows, cols = (np.concatenate([ends.astype(np.int64), np.arange(n)]) for ends in (heads, tails))
    return from_lines(source, _KINDS[vartype.lower()], Entries(names, rows, cols, values), offset=offset)


def _binary_dimod(source: Source) -> Problem:
    data, position = source.data, len(BQM_MAGIC)

    def take(dtype: Any, count: int = 1) -> np.ndarray:
        nonlocal position
        start, position = position, position + count * np.dtype(dtype).itemsize
        if position > len(data):
            raise source.error(f"it needs at least {position:,} bytes but has {len(data):,}; it may be truncated")
        return np.frombuffer(data, dtype, count, start)

    def section() -> Any:
        return json.loads(take("u1", int(take("<u4")[0])).tobytes())

    if (version := take("u1", 2)[0]) not in (1, 2):
        raise source.error(f"version {version} of dimod's binary format is not known")
    header = section()
    n, pairs = header["shape"]
    check_counts(source, None, n, pairs)
    bias, index, pointer = (np.dtype(header[name]).newbyteorder("<") for name in ("dtype", "itype", "ntype"))
    offset = take(bias)[0]
    linear, neighbours = (
        take([("start", pointer), ("bias", bias)], n),
        take([("index", index), ("bias", bias)], 2 * pairs),
    )
    degrees = np.diff(linear["start"].astype(np.int64), append=2 * pairs)
    if (degrees < 0).any() or degrees.sum() != 2 * pairs:
        raise source.error("its neighbour lists are damaged")
    rows, labels = np.repeat(np.arange(n), degrees.astype(np.int64)), header["variables"]
    if version == 2:
        labels = section() if labels and take("S4")[0] == b"VARS" else list(range(n))
    once = rows <= neighbours["index"]
    if once.sum() != pairs:
        raise source.error("its neighbour lists are damaged")
    terms = (rows[once], neighbours["index"][once], neighbours["bias"][once])
    return _model(source, header["vartype"], labels, linear["bias"], terms, offset)


def read_dimod(source: Source, request: Request) -> Problem:
    with fields_of(source, "dimod model"):
        if source.data.startswith(BQM_MAGIC):
            return _binary_dimod(source)
        model = parse_json(source)
        if not (version := model["version"]["bqm_schema"]).startswith("3."):
            raise source.error(f"schema {version} of dimod's JSON is not known; load it in dimod and save it again")
        terms = (model["quadratic_head"], model["quadratic_tail"], model["quadratic_biases"])
        if model.get("num_interactions", len(terms[2])) != len(terms[2]):
            raise source.error(f"it promises {model['num_interactions']} interactions, but has {len(terms[2])}")
        return _model(
            source, model["variable_type"], model["variable_labels"], model["linear_biases"], terms, model["offset"]
        )


def read_bqpjson(source: Source, request: Request) -> Problem:
    with fields_of(source, "bqpjson model"):
        model = parse_json(source)
        labels, scale = tuple(dict.fromkeys(model["variable_ids"])), real_number(model["scale"], "scale")
        triples = [(term["id_head"], term["id_tail"], term["coeff"]) for term in model["quadratic_terms"]]
        if loops := [u for u, v, _ in triples if u == v]:
            raise source.error(f"variable {loops[0]!r} is coupled to itself")
        triples += [(term["id"], term["id"], term["coeff"]) for term in model["linear_terms"]]
        entries, offset = labelled_entries(triples, labels, "coeff"), real_number(model["offset"], "offset")
        kind = _KINDS[model["variable_domain"]]
        return from_lines(source, kind, entries._replace(values=scale * entries.values), offset=scale * offset)
