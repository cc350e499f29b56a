"""Tell a file's format from its content and its extension, or refuse where two readings differ."""

import re
from itertools import islice

from dem_jax.formats import counted, edges, matrices, models, programs, qplib
from dem_jax.formats.fields import SAMPLE, Table, is_number, is_value
from dem_jax.formats.source import Source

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


def marked_format(source: Source) -> str | None:
    """The format, if the content or the extension states it."""
    if source.data.startswith(models.BQM_MAGIC):
        return "dimod"
    if source.data.startswith(matrices.NUMPY_MAGIC):
        return "matrix"
    if source.suffix in (".npy", ".npz"):
        raise source.error("it is not a NumPy file (pickles are never opened)")
    head = source.text[:10_000].lstrip()
    if head.startswith("{"):
        for key, name in (("variable_ids", "bqpjson"), ("bqm_schema", "dimod")):
            if f'"{key}"' in source.text:
                return name
        models.parse_json(source)
        raise source.error("this JSON is neither a dimod model nor bqpjson")
    if re.search(r"^%%? ?MatrixMarket", head, re.IGNORECASE | re.MULTILINE):
        return "mtx"
    if source.suffix in (".lp", ".mps"):
        return SUFFIXES[source.suffix]
    if program := programs.format_of(source):
        return program
    if counted.QS_OFFSET.search(source.text[:100_000]):
        return "qs"
    if line := counted.problem_line(source):
        return "qbsolv" if "qubo" in line.text.lower() else "dimacs"
    if qplib.is_qplib(source):
        return "qplib"
    return "coo" if edges.VARTYPE.search(head) else SUFFIXES.get(source.suffix)


def _either(source: Source, first: str, second: str) -> Exception:
    return source.error(f"it could be {first} or {second}. Say which with --format (format= in Python).")


def _counted_format(source: Source, table: Table, kind: str | None) -> str | None:
    header = counted.first_numeric_line(table)
    if header is None:
        return None
    top, below = table.words(header), [table.words(line) for line in islice(source.lines(header), SAMPLE)]
    widths = [len(words) for words in below]
    if not all(word.isascii() and word.isdigit() and len(word) < 100 for word in top) or len(table.cells(header)) > len(
        top
    ):
        return None
    if len(top) == 1 and widths[:1] == [2]:
        if widths[:3] == [2, 3, 4] or widths == [2]:
            return None  # The lower triangle of a matrix.
        if widths == [2, 3]:
            raise _either(source, "orlib", "the lower triangle of a matrix")
        return "orlib"
    if len(top) != 2 or (header != next(source.lines()) and not below):
        return None
    if widths[:1] == [3] or not below:
        if 2 in widths[:-1] and sum(1 for _ in source.lines(header)) != int(top[1]):
            return None  # An edge list in which only some edges have weights.
        if kind == "qubo":
            raise source.error(f"several QUBO formats look like this. {counted.LOOKALIKES}")
        return "rudy"
    in_range = all(
        word.isdecimal() and len(word) < 100 and 1 <= int(word) <= int(top[0]) for words in below for word in words
    )
    if set(widths) == {2} and in_range and sum(1 for _ in source.lines(header)) == int(top[1]) > 1:
        raise _either(
            source, f"rudy with {top[0]} vertices and no weights", f"an edgelist that starts with {top[0]}-{top[1]}"
        )
    return None


def _table_format(source: Source, table: Table) -> str:
    if re.search(r"\{.*\}\s*$", next(source.lines()).text):  # The attributes that networkx writes.
        return "edgelist"
    rows = [edges.edge_cells(table, line) for line in islice(source.lines(), SAMPLE)]
    if any(edges.named_columns(cells) and not any(is_value(cell) for cell in cells) for cells in rows[:5]):
        return "matrix" if any(cells[:1] == [""] for cells in rows) else "edgelist"
    numeric = [cells for cells in rows if any(is_value(cell) for cell in cells[1:])]
    if len(rows) > 1 and 2 * sum(len(cells) > 3 for cells in rows) > len(rows):
        return "matrix"
    if len(rows) > 12:
        return "matrix" if numeric and len(numeric[len(numeric) // 2]) > 3 else "edgelist"
    trial = Source(source.name, source.data)
    ends = [cell for cells in numeric for cell in cells[:2]]
    unlike_labels = any(
        not cell or (is_value(cell) and not re.fullmatch(r"\d+(\.0*|\.\d+e\+\d+)?", cell)) for cell in ends
    )
    try:
        entries = matrices.text_matrix(trial)
    except ValueError:
        square = all(is_value(cell) or not cell for cells in numeric for cell in cells) and unlike_labels
        return "matrix" if square or any(len(cells) > 3 for cells in numeric[1:]) else "edgelist"
    n = len(entries.labels)
    body = rows[-n:]
    if unlike_labels or any(len(cells) not in (2, 3) for cells in body) or len({len(cells) for cells in body}) > 1:
        return "matrix"
    if not is_number(body[0][0]) and len(rows) > n and set(rows[-n - 1][-n:]) == {cells[0] for cells in body}:
        return "matrix"
    if n == 1:
        return "edgelist"
    raise _either(source, f"a {n}×{n} matrix", "an edgelist")


def guessed_format(source: Source, kind: str | None) -> str:
    """The format that the shape of the lines suggests."""
    if next(source.lines(), None) is None:
        raise source.error("it is empty")
    table = Table(source)
    return _counted_format(source, table, kind) or _table_format(source, table)
