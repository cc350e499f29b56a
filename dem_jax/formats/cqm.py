"""dimod's file of a constrained model: a header, and then a zip archive of the objective and the rows.

dimod's loader is not used, for the reasons that `models.py` gives. In version 2 of the format, an expression refers to
the model's variables by position. In version 1, each is a whole model of its own, and has their labels.
"""

import contextlib
import io
import json
import re
import zipfile
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from dem_jax.formats.models import BQM_MAGIC, CQM_MAGIC, Bytes, binary_dimod, fields_of, number_type
from dem_jax.formats.reading_rules import Request, check_counts
from dem_jax.formats.source import DAMAGED_ARCHIVE, Source
from dem_jax.interop.cqm import KINDS, Constraint, Expression, Softness, problem_of, program_of
from dem_jax.model.inputs import Entries
from dem_jax.model.problem import Problem
from dem_jax.model.programs import Program, Variables
from dem_jax.system import memory
from dem_jax.system.files import label_from_json

REMARK = "dem-jax.txt"
_MEMBER = re.compile(r"constraints/(.*)/lhs", re.DOTALL)
_VARIABLE = [("vartype", "i1"), ("lower", "<f8"), ("upper", "<f8")]


class _Model(NamedTuple):
    """An expression of version 1, over variables of its own."""

    variables: Variables
    expression: Expression


def read_cqm(source: Source, request: Request) -> Problem:
    with fields_of(source, "dimod model"):
        program = _program(source)
    return problem_of(program, as_integers=request.kind == "integer")


def remark_in(source: Source) -> str:
    """The text of `remarks`, if the archive has it. A damaged archive is left for the reader to report."""
    with contextlib.suppress(KeyError, *DAMAGED_ARCHIVE), zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        source.check_size(archive.getinfo(REMARK).file_size)
        return archive.read(REMARK).decode(errors="replace")
    return ""


def cqm_bytes(model: Any, remark: str) -> bytes:
    with model.to_file() as file:
        stream = io.BytesIO(file.read())
    if remark:
        with zipfile.ZipFile(stream, "a") as archive:
            archive.writestr(REMARK, remark)
    return stream.getvalue()


def _program(source: Source) -> Program:
    version, header = Bytes(source, source.data).header(CQM_MAGIC)
    if not (1, 0) <= version <= (2, 0):
        raise source.error(f"version {version[0]}.{version[1]} of dimod's format for constrained models is not known")
    n, members = header["num_variables"], _members(source)
    check_counts(source, None, n)
    names = [match[1] for name in members if (match := _MEMBER.fullmatch(name))]
    parts = [members["objective"], *(members[f"constraints/{name}/lhs"] for name in names)]
    if version[0] == 1:
        variables, expressions = _joined(source, [_model(source, part) for part in parts])
    else:
        labels = json.loads(members["variable_labels.json"]) if "variable_labels.json" in members else range(n)
        variables = _variables(source, labels, Bytes(source, members["varinfo"]).section(b"VTYP").take(_VARIABLE, n))
        expressions = [_expression(source, part, n) for part in parts]
    for what, found in (("variables", len(variables.labels)), ("constraints", len(names))):
        if header[f"num_{what}"] != found:
            raise source.error(f"its header promises {header[f'num_{what}']} {what}, but it has {found}")
    rows = {
        label_from_json(json.loads(name)): _constraint(source, members, f"constraints/{name}", left)
        for name, left in zip(names, expressions[1:], strict=True)
    }
    return program_of(variables, expressions[0], rows, "min")


def _members(source: Source) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
            source.check_size(size := sum(member.file_size for member in archive.infolist()))
            memory.check_memory(3 * size, "its content")
            return {member.filename: archive.read(member) for member in archive.infolist()}
    except DAMAGED_ARCHIVE as error:
        raise source.error(f"its archive is damaged or truncated ({error})") from None


def _variables(source: Source, stored: Any, table: np.ndarray) -> Variables:
    labels = tuple(map(label_from_json, stored))
    if not len(set(labels)) == len(labels) == len(table):
        raise source.error(f"it has {len(set(labels))} distinct labels for {len(table)} variables")
    kinds = np.array(list(KINDS.values()))[_checked(source, table["vartype"], len(KINDS))]
    return Variables(labels, kinds, table["lower"].astype(np.float64), table["upper"].astype(np.float64))


def _checked(source: Source, indices: np.ndarray, count: int) -> np.ndarray:
    if (bad := indices[(indices < 0) | (indices >= count)]).size:
        raise source.error(f"index {bad[0]} is out of the range 0 to {count - 1}")
    return indices.astype(np.int64)


def _expression(source: Source, data: bytes, variables: int) -> Expression:
    stream = Bytes(source, data)
    _, header = stream.header(b"DIMODEXPR")
    (n, pairs), bias, index = header["shape"], number_type(header["dtype"]), number_type(header["itype"])
    check_counts(source, None, n, pairs)
    positions = _checked(source, stream.section(b"INDX").take(index, n), variables)
    constant, linear = stream.section(b"OFFS").take(bias)[0], stream.section(b"LINB").take(bias, n)
    terms = stream.section(b"QUAD", "<u8").take([("u", index), ("v", index), ("bias", bias)], pairs)
    first, second = (positions[_checked(source, terms[end], n)] for end in "uv")
    return Expression(positions, linear, Entries((), first, second, terms["bias"]), float(constant))


def _model(source: Source, data: bytes) -> _Model:
    if data.startswith(BQM_MAGIC):
        bqm = binary_dimod(source, data)
        kind, lower = ("spin", -1.0) if bqm.kind == "ising" else ("integer", 0.0)
        variables = Variables(bqm.labels, np.full(bqm.n, kind), np.full(bqm.n, lower), np.ones(bqm.n))
        pairs = bqm.quadratic.tocoo()
        products = Entries((), pairs.row, pairs.col, pairs.data)
        return _Model(variables, Expression(np.arange(bqm.n), bqm.linear, products, bqm.offset))

    stream = Bytes(source, data)
    _, header = stream.header(b"DIMODQM")
    n, bias, index = header["shape"][0], number_type(header["dtype"]), number_type(header["itype"])
    check_counts(source, None, n)
    table = stream.section(b"VTYP").take([("vartype", "i1"), ("lower", bias), ("upper", bias)], n)
    constant, linear = stream.section(b"OFFS").take(bias)[0], stream.section(b"LINB").take(bias, n)
    neighbour = np.dtype([("index", index), ("bias", bias)])
    sections = (stream.section(b"NEIG") for _ in range(n))
    lists = [section.take(neighbour, int(section.take("<u8")[0])) for section in sections]
    terms = np.concatenate([np.zeros(0, neighbour), *lists])
    first = np.repeat(np.arange(n), [len(each) for each in lists])
    products = Entries((), first, _checked(source, terms["index"], n), terms["bias"])
    labels = json.loads(stream.section(b"VARS").data) if header["variables"] else range(n)
    return _Model(_variables(source, labels, table), Expression(np.arange(n), linear, products, float(constant)))


def _joined(source: Source, models: list[_Model]) -> tuple[Variables, list[Expression]]:
    """The variables of all the models, and each expression over those."""
    known: dict[Hashable, tuple[int, tuple[Any, ...]]] = {}
    expressions = []
    for variables, (_, linear, (_, first, second, values), constant) in models:
        for label, *domain in zip(*variables, strict=True):
            if known.setdefault(label, (len(known), tuple(domain)))[1] != tuple(domain):
                raise source.error(f"the variable {label!r} has two different types or bounds")
        places = np.array([known[label][0] for label in variables.labels], np.int64)
        expressions.append(Expression(places, linear, Entries((), places[first], places[second], values), constant))
    kinds, lower, upper = (np.array([domain[k] for _, domain in known.values()]) for k in range(3))
    return Variables(tuple(known), kinds.astype(str), lower, upper), expressions


def _constraint(source: Source, members: dict[str, bytes], folder: str, left: Expression) -> Constraint:
    def number(name: str) -> float:
        return float(Bytes(source, members[f"{folder}/{name}"]).take("<f8")[0])

    if (relation := members[f"{folder}/sense"].decode()) not in ("<=", ">=", "=="):
        raise source.error(f"the relation {relation[:10]!r} of a constraint is not known")
    is_soft = f"{folder}/weight" in members
    softness = Softness(number("weight"), members[f"{folder}/penalty"].decode()) if is_soft else None
    return Constraint(left, relation, number("rhs"), softness)
