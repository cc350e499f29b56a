"""Serialised models: dimod's JSON and binary forms, and bqpjson.

dimod's loaders are not used. They hand a file's counts and indices to C++ unchecked, and dimod is only an extra.
"""

import json
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dem_jax.formats.reading_rules import Request, check_counts, from_lines
from dem_jax.formats.source import Line, Source
from dem_jax.model.inputs import Entries, labelled_entries, real_array, real_number
from dem_jax.model.problem import Problem
from dem_jax.system.files import label_from_json

BQM_MAGIC, CQM_MAGIC = b"DIMODBQM", b"DIMODCQM"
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


class Bytes:
    """The fields of one of dimod's binary forms, taken one after the other and never from beyond its end."""

    def __init__(self, source: Source, data: bytes) -> None:
        self.source, self.data, self.position = source, data, 0

    def take(self, dtype: Any, count: int = 1) -> np.ndarray:
        start, self.position = self.position, self.position + count * np.dtype(dtype).itemsize
        if self.position > len(self.data):
            sizes = f"it needs at least {self.position:,} bytes but has {len(self.data):,}"
            raise self.source.error(f"{sizes}; it may be truncated")
        return np.frombuffer(self.data, dtype, count, start)

    def _expect(self, mark: bytes) -> None:
        if self.take("u1", len(mark)).tobytes() != mark:
            raise self.source.error(f"it is damaged: the mark {mark.decode()} is missing")

    def section(self, mark: bytes, length_type: str = "<u4") -> "Bytes":
        """A mark, a length, and so many bytes."""
        self._expect(mark)
        return Bytes(self.source, self.take("u1", int(self.take(length_type)[0])).tobytes())

    def header(self, mark: bytes) -> tuple[tuple[int, ...], Any]:
        """The version, and the JSON that follows it."""
        self._expect(mark)
        return tuple(self.take("u1", 2).tolist()), json.loads(self.section(b"").data)


def number_type(name: str) -> np.dtype:
    if (dtype := np.dtype(name)).kind not in "iuf":
        raise ValueError(f"its numbers have the type {name!r}, which is not known")
    return dtype.newbyteorder("<")


def binary_dimod(source: Source, data: bytes) -> Problem:
    stream = Bytes(source, data)
    take, ((version, _), header) = stream.take, stream.header(BQM_MAGIC)
    if version not in (1, 2):
        raise source.error(f"version {version} of dimod's binary format is not known")
    n, pairs = header["shape"]
    check_counts(source, None, n, pairs)
    bias, index, pointer = (number_type(header[name]) for name in ("dtype", "itype", "ntype"))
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
        labels = json.loads(stream.section(b"VARS").data) if labels else list(range(n))
    once = rows <= neighbours["index"]
    if once.sum() != pairs:
        raise source.error("its neighbour lists are damaged")
    terms = (rows[once], neighbours["index"][once], neighbours["bias"][once])
    return _model(source, header["vartype"], labels, linear["bias"], terms, offset)


def read_dimod(source: Source, request: Request) -> Problem:
    with fields_of(source, "dimod model"):
        if source.data.startswith(BQM_MAGIC):
            return binary_dimod(source, source.data)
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
