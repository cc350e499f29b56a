"""Tell a file's format from its content and its extension, or refuse where two readings differ."""

import re
from collections.abc import Callable
from itertools import islice

from dem_jax.formats import counted, edges, matrices, models, programs, qplib
from dem_jax.formats.columns import MOST_TITLES
from dem_jax.formats.fields import SAMPLE, Table, is_value
from dem_jax.formats.foreign import refuse_foreign
from dem_jax.formats.reading_rules import SAY_FORMAT, Request
from dem_jax.formats.source import Doubt, FormatError, Source
from dem_jax.model.frames import counts_up, named_ends
from dem_jax.model.inputs import Entries

SMALL_TABLE = 24

SUFFIXES = {
    ".rud": "rudy",
    ".rudy": "rudy",
    ".mc": "rudy",
    ".sparse": "biqmac",
    ".biqmac": "biqmac",
    ".mqlib": "mqlib",
    ".bq": "bq",
    ".qs": "qs",
    ".lp": "lp",
    ".mps": "mps",
    ".orlib": "orlib",
    ".qubo": "qbsolv",
    ".qplib": "qplib",
    ".col": "dimacs",
    ".clq": "dimacs",
    ".dimacs": "dimacs",
    ".mtx": "mtx",
    ".bqm": "dimod",
    ".bqpjson": "bqpjson",
    ".coo": "coo",
    ".edges": "edgelist",
    ".edgelist": "edgelist",
    ".npy": "matrix",
    ".npz": "matrix",
}
"""Extensions that tell the format."""
FROM_JSON = "Load it in Python, and pass the dict, frame or graph to dem_jax.from_qubo, from_ising or from_maxcut."


def marked_format(source: Source) -> str | None:
    """The format, if the content or the extension states it."""
    if source.data.startswith((models.BQM_MAGIC, models.CQM_MAGIC)):
        return "dimod"
    if source.data.startswith(matrices.NUMPY_MAGIC):
        return "matrix"
    if source.suffix in (".npy", ".npz"):
        raise source.error("it is not a NumPy file (pickles are never opened)")
    head = source.text[:10_000].lstrip()
    if program := programs.format_of(source):  # First, since a row called graph[0] looks like GML.
        return program
    refuse_foreign(source)
    if head.startswith("{") and not re.match(r"\{[^\s\"}]", head):
        for key, name in (("variable_ids", "bqpjson"), ("bqm_schema", "dimod")):
            if f'"{key}"' in source.text:
                return name
        models.parse_json(source)
        raise source.error(f"this JSON is neither a dimod model nor bqpjson. {FROM_JSON}")
    if re.search(r"^%%? ?MatrixMarket", head, re.IGNORECASE | re.MULTILINE):
        return "mtx"
    if source.suffix in (".lp", ".mps"):
        return SUFFIXES[source.suffix]
    if counted.QS_OFFSET.search(source.text[:100_000]):
        return "qs"
    if line := counted.problem_line(source):
        return "qbsolv" if "qubo" in line.text.lower() else "dimacs"
    if qplib.is_qplib(source):
        return "qplib"
    return "coo" if edges.VARTYPE.search(head) else SUFFIXES.get(source.suffix)


def _counted_format(source: Source, table: Table, kind: str | None) -> str | None:
    """The format, if a line of counts stands above lines of `i j value`."""
    if (header := counted.first_numeric_line(table)) is None:
        return None
    top, widths = table.words(header), [len(table.words(line)) for line in islice(source.lines(header), SAMPLE)]
    if not all(re.fullmatch(r"\d{1,99}", word, re.ASCII) for word in top) or len(table.cells(header)) > len(top):
        return None
    if len(top) == 1 and widths == [2, 3]:
        raise source.doubt(f"it could be orlib or the lower triangle of a matrix. {SAY_FORMAT}")
    if len(top) == 1 and widths[:1] == [2] and widths[:3] not in ([2], [2, 2], [2, 3, 4]):
        return "orlib"
    if len(top) != 2 or widths[:1] not in ([3], []) or (header != next(source.lines()) and not widths):
        return None
    if 2 in widths[:-1] and sum(1 for _ in source.lines(header)) != int(top[1]):
        return None  # An edge list in which only some edges have weights.
    if kind == "qubo":
        raise source.doubt(f"several QUBO formats look like this. {counted.LOOKALIKES}")
    return "rudy"


def _table_format(source: Source, table: Table, request: Request) -> str:
    """Try both readings of a small table. A large one is a matrix if it is about as wide as it is long."""
    rows = [table.cells(line) for line in islice(source.lines(), SAMPLE)]
    widest = max(map(len, rows[len(rows) // 2 :]))
    has_named_ends = any(named_ends(cells) and not any(map(is_value, cells)) for cells in rows[:MOST_TITLES])
    if len(rows) > SMALL_TABLE:
        is_wide = widest > SMALL_TABLE / 2 and (widest >= len(rows) - MOST_TITLES or not has_named_ends)
        return "matrix" if is_wide else "edgelist"

    column_labels = {cell for cell in rows[0] if cell and not is_value(cell)}
    if not any(rows[0][:1]) and len(column_labels & {cells[0] for cells in rows if cells}) > 1:
        return "matrix"  # Under an empty corner, the rows have the labels of the columns, whatever else was added.

    as_matrix, as_edges = _tried(matrices.text_matrix, source, request), _tried(edges.listed_entries, source, request)
    is_no_list = type(as_edges) is FormatError
    if isinstance(as_matrix, ValueError):
        numbers = [is_value(cell) for cells in rows for cell in cells if cell]
        is_likelier = sum(numbers) > len(numbers) / 2 if widest > 3 else all(numbers) and len(rows) <= 4
        is_matrix = isinstance(as_matrix, Doubt) or (is_no_list and is_likelier and not has_named_ends)
        return "matrix" if is_matrix else "edgelist"
    n = len(as_matrix.labels)
    is_labelled_twice = len(rows) > n < widest and matrices.same_labels(
        rows[-n - 1][-n:], [cells[0] for cells in rows[-n:]]
    )
    if is_no_list or is_labelled_twice:
        return "matrix"
    if has_named_ends or n == 1:
        return "edgelist"
    if isinstance(as_edges, Entries) and (name := _likelier(rows, n, as_edges, table.delimiter)):
        return name
    raise source.doubt(f"it could be a {n}×{n} matrix or an edgelist. {SAY_FORMAT}")


def _likelier(rows: list[list[str]], n: int, listed: Entries, delimiter: str | None) -> str | None:
    """For a table that is both an n×n matrix and a list of edges, the reading that is far more common, if any."""
    is_simple = edges.is_simple(listed.rows, listed.cols, may_loop=False)
    if edges.unlikely_labels(listed) or (len(rows[-1]) > 3 and not is_simple):
        return "matrix"
    starts_like_a_header = is_value(rows[0][0]) and len(rows) > n and (n == 2 or delimiter is None)
    is_two_edges = len(rows) == n == 2 and len(rows[0]) == 3 and counts_up(listed.labels)
    return "edgelist" if starts_like_a_header or is_two_edges else None


def _tried(reader: Callable[[Source, Request], Entries], source: Source, request: Request) -> Entries | ValueError:
    try:
        return reader(source.for_a_trial(), request)
    except ValueError as error:
        return error


def guessed_format(source: Source, request: Request) -> str:
    """The one format in which every line makes sense. If there is none, the likeliest, whose reader will say why."""
    if next(source.lines(), None) is None:
        raise source.error("it is empty")
    if request.columns:
        return "edgelist"
    table = Table(source)
    name = _counted_format(source, table, request.kind) if request.header is None else None
    return name or _table_format(source, table, request)
