import bz2
import gzip
import io
import json
import lzma
import pickle
import zipfile

import dimod
import dimod.serialization.coo
import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from truth import all_values, assignments

import dem_jax
from dem_jax.model import limits

X = assignments(3, "qubo")
UPPER = np.array([[-2, 3, 0], [0, 1.5, -4], [0, 0, 0]])
QUBO = ("qubo", np.sum(X @ UPPER * X, axis=1).tolist())
GRAPH = ("maxcut", (2.5 * (X[:, 0] != X[:, 1]) - (X[:, 1] != X[:, 2])).tolist())
PATH = ("maxcut", (1.0 * (X[:, 0] != X[:, 1]) + (X[:, 1] != X[:, 2])).tolist())
BQPJSON = {
    "variable_ids": [1, 5, 7],
    "variable_domain": "boolean",
    "scale": 0.5,
    "offset": 0,
    "linear_terms": [{"id": 1, "coeff": -4}, {"id": 5, "coeff": 3}],
    "quadratic_terms": [{"id_head": 5, "id_tail": 1, "coeff": 6}, {"id_head": 5, "id_tail": 7, "coeff": -8}],
}
FILES = {
    "graph": ("3 2\n1 2 2.5\n2 3 -1\n", GRAPH, "max"),
    "a.sparse": ("3 4\n1 1 -2\n1 2 1.5\n2 2 1.5\n2 3 -2\n", QUBO, "min"),
    "a.mqlib": ("# top\n3 4\n1 1 -2\n# middle\n1 2 1.5\n2 2 1.5\n2 3 -2\n", QUBO, "max"),
    "a.bq": ("3 4\n1 1 -2\n1 2 3\n2 2 1.5\n2 3 -4\n", QUBO, "min"),
    "orlib.txt": ("2\n3 4\n1 1 -2\n1 2 1.5\n2 2 1.5\n2 3 -2\n1 1\n1 1 5\n", QUBO, "max"),
    "qbsolv": ("c top\np qubo 0 3 2 2\n0 0 -2\n1 1 1.5\nc middle\n0 1 3\n1 2 -4\n", QUBO, "min"),
    "qplib": ("! top\nname\nQBB\nmaximize\n3 # n\n2\n2 1 6\n3 2 -8\n1.5\n2\n1 -2\n3 0\n0\n1e30\n", QUBO, "max"),
    "dimacs": ("c top\np edge 3 4\ne 1 2\ne 2 1\ne 2 3\ne 3 2\n", PATH, "max"),
    "a.mtx": (
        "%%MatrixMarket matrix coordinate real symmetric\n3 3 4\n1 1 -2\n2 1 1.5\n2 2 1.5\n3 2 -2\n",
        QUBO,
        "min",
    ),
    "bare.mtx": ("%%MatrixMarket\n% bare\n3 3 2\n1 2\n2 3\n", PATH, "max"),
    "bqp.json": (json.dumps(BQPJSON, indent=1), QUBO, "min"),
    "coo": ("# vartype=BINARY\n0 0 -2\n0 1 3e0\n1 1 15e-1\n1 2 -4\n", QUBO, "min"),
    "names.txt": ("Zoë Åsa 2.5\nÅsa c -1\n", GRAPH, "max"),
    "words.txt": ("a b\nb c\n", PATH, "max"),
    "plain.txt": ("FromNodeId ToNodeId\n10 20\n20 30\n", PATH, "max"),
    "header.csv": ('source,target,weight\n"New York, NY",b,2.5\nb,c,-1\n', GRAPH, "max"),
    "other words.csv": ("city,neighbour,km\na,b,2.5\nb,c,-1\n", GRAPH, "max"),
    "reordered.csv": ("Weight,Source,Target,Type\n2.5,a,b,x\n-1,b,c,x\n", GRAPH, "max"),
    "mirrored.txt": ("a b 2.5\nb a 2.5\nb c -1\nc b -1\n", GRAPH, "max"),
    "repeated.txt": ("a b 2\na b 0.5\nb c -1\n", GRAPH, "max"),
    "matrix.txt": ("-2 3 0\n0 1.5 -4\n0 0 0\n", QUBO, "min"),
    "matrix.csv": ("-2,3,0\n0,1.5,-4\n0,0,0\n", QUBO, "min"),
    "blank.csv": ("-2,3,0\n,1.5,-4\n,,0\n", QUBO, "min"),
    "blank.txt": ("-2 3 0\n   1.5 -4\n        0\n", QUBO, "min"),
    "lower.txt": ("-2\n3 1.5\n0 -4 0\n", QUBO, "min"),
    "labelled.csv": (",a,b,c\nb,0,1.5,-4\na,-2,3,0\nc,0,0,0\n", QUBO, "min"),
    "labelled blank.csv": ("Q,a,b,c\na,-2,3,0\nb,,1.5,-4\nc,,,0\n", QUBO, "min"),
    "pandas.csv": (",0,1,2\n0,-2,3,0\n1,0,1.5,-4\n2,0,0,0\n", QUBO, "min"),
    "columns.csv": ("a,b,c\n-2,3,0\n0,1.5,-4\n0,0,0\n", QUBO, "min"),
    "rows.csv": ("a,-2,3,0\nb,0,1.5,-4\nc,0,0,0\n", QUBO, "min"),
    "r.txt": ("a b c\na -2 3 0\nb 0 1.5 -4\nc 0 0 0\n", QUBO, "min"),
}


def zipped(text):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("inner", text)
    return stream.getvalue()


SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-16 unmarked, little-endian": lambda text: text.encode("utf-16-le"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return dem_jax.read(tmp_path / name, **options)

    return read


def meaning(problem):
    return problem.kind, all_values(problem).tolist()


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", FILES)
def test_every_format_however_it_was_saved(read, name, saved):
    text, expected, sense = FILES[name]
    problem = read(name.upper() if saved == "crlf" else name, SAVED[saved](text))
    assert (meaning(problem), problem.sense) == (expected, sense)
    assert f"{expected[0]}, 3 variables" in problem.source and f"{sense}imise" in problem.source


@pytest.mark.parametrize(
    "name", [name for name in FILES if name not in ("qplib", "bqp.json", "header.csv", "blank.txt")]
)
@pytest.mark.parametrize("way", ["tabs", "semicolons", "title", "comment"])
def test_other_delimiters_and_titles(read, name, way):
    text, expected, _ = FILES[name]
    separator = "," if name.endswith(".csv") else " "
    changed = {
        "tabs": lambda line: line.replace(separator, "\t"),
        "semicolons": lambda line: line.replace(separator, ";").replace(".", ","),
    }.get(way, str)
    text = "".join(line if line[0] in "#%" else changed(line) for line in text.splitlines(keepends=True))
    top = {"title": "Exported from our own model\n", "comment": "# 1 2 3, made by hand\n"}.get(way, "")
    assert meaning(read(name, text if name.endswith(".mtx") else top + text)) == expected


def test_labels_survive(read):
    assert read("a.txt", "Zoë Åsa 2\nÅsa 007 1\n".encode("cp1252")).labels == ("Zoë", "Åsa", "007")
    assert read("a.txt", "01 1 2\n1 2 1\n").labels == ("01", "1", "2")
    assert read("a.csv", FILES["labelled.csv"][0]).labels == ("a", "b", "c")
    assert read("a.txt", FILES["plain.txt"][0]).labels == (10, 20, 30)
    assert read("a.txt", "10 20\n20 30\n5 10\n").labels == (5, 10, 20, 30)
    assert read("a.txt", "0 1\n1 2\n2 0\n").quadratic.nnz == 3
    assert read("a.zip", zipped(FILES["graph"][0])).labels == (1, 2, 3)


def test_one_label_saved_in_two_ways(read):
    assert read("a.txt", "Zo\u00eb b 2\nZoe\u0308 c 1\n".encode()).labels == ("Zoë", "b", "c")
    assert "'Cem' and 'CEM' look alike" in read("a.txt", "Cem b 2\nCEM c 1\n").source


def test_kind_sense_and_index(read):
    assert all_values(read("a.txt", FILES["orlib.txt"][0], index=2)).tolist() == [0, 5]
    assert read("a", FILES["qbsolv"][0], sense="max").sense == "max"
    assert meaning(read("a.csv", "0,2.5,0\n2.5,0,-1\n0,-1,0\n", kind="maxcut")) == GRAPH
    assert meaning(read("a.txt", "a a -2\na b 3\nb b 1.5\nb c -4\n", kind="qubo")) == QUBO
    assert read("a.txt", "a a 5\na b 1\n", kind="ising").evaluate([-1, 1]) == -6
    assert read("a.csv", "4,-1\n0,0\n", kind="ising").evaluate([-1, 1]) == 5


def test_files_that_other_libraries_write(tmp_path):
    bqm = dimod.BQM.from_qubo({(i, j): UPPER[i, j] for i in range(3) for j in range(i, 3)})
    named = bqm.relabel_variables({0: "a", 1: ("b", 1)}, inplace=False)
    for name, model, version in (("1.bqm", named, 1), ("2.bqm", named, 2), ("3.bqm", bqm, 2)):
        with model.to_file(version=version) as file:
            (tmp_path / name).write_bytes(file.read())
    (tmp_path / "a.json").write_text(json.dumps(bqm.to_serializable()))
    (tmp_path / "a.coo").write_text(dimod.serialization.coo.dumps(bqm))
    np.save(tmp_path / "a.npy", UPPER.astype(">f4"))
    np.savez(tmp_path / "dense.npz", Q=UPPER)
    np.savetxt(tmp_path / "a.txt", UPPER)
    sp.save_npz(tmp_path / "sparse.npz", sp.csc_array(UPPER))
    for name, matrix in (("general", UPPER), ("symmetric", (UPPER + UPPER.T) / 2)):
        scipy.io.mmwrite(tmp_path / f"{name} array.mtx", matrix)
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", sp.coo_array(matrix))
    for path in tmp_path.iterdir():
        assert meaning(dem_jax.read(path)) == QUBO, path.name
    assert dem_jax.read(tmp_path / "2.bqm").labels == ("a", ("b", 1), 2)
    graph = nx.Graph([(0, 1, {"weight": 2.5}), (1, 2, {"weight": -1})])
    for write in (nx.write_edgelist, nx.write_weighted_edgelist):
        write(graph, tmp_path / "graph")
        assert meaning(dem_jax.read(tmp_path / "graph")) == GRAPH


def saved_array(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        (
            "a",
            "3 3\n1 2 1\n2 3 1\n",
            {},
            "a, line 1: the header promises 3 entries, but the file has 2; it may be truncated",
        ),
        ("a", "3 1\n1 2 1\n2 3 1\n", {}, "line 1: the header promises 1 entries, but the file has 2"),
        ("a", "3 2\n1 2 1\n2 3", {}, "line 3: expected 'i j value'"),
        ("a", "3 2\n1 2 1\n\n2 4 1\n", {}, "line 4: index 4 is out of the range 1 to 3"),
        ("a", "3 2\n0 2 1\n2 3 1\n", {}, "line 2: index 0"),
        ("a", "3 2\n1 2 1\n2 3 NaN\n", {}, "line 3: 'NaN' is not a finite number"),
        ("a", "3 2\n1 2 1\n2 3 1e999\n", {}, "line 3: '1e999' is too large"),
        ("a", "3 2\n1.5 2 1\n2 3 1\n", {}, "line 2: an index must be a whole number"),
        ("a", "3 2\n1 2 1,234\n2 3 1\n", {}, "could be 1.234 or 1234"),
        ("a", "3;2\n1;2;1,5\n2;3;1.234\n", {}, "use one mark"),
        ("a", "2 2\n1 1 5\n1 2 1\n", {}, "ambiguous.*biqmac.*mqlib.*bq.*rudy"),
        ("a", "3 2\n1 2\n2 3\n", {}, "rudy.*or an edgelist"),
        ("a", "0 1 1\n1 2 1\n2 0 1\n", {}, "3×3 matrix or an edgelist"),
        ("a", "a a 1\na b 1\n", {}, "graph with loops, or a qubo"),
        ("a", "My graph\na b 1\nb c 1\n", {}, "line 1: this could be a title or an edge"),
        ("a", "x #b 1\n#b c 1\n", {}, "line 2: this could be a comment or an edge"),
        ("a", "a b nan\nb c 1\n", {}, "line 1: 'nan'"),
        ("a", "a b 1\nb c", {}, "line 2: .*truncated"),
        ("a.csv", "1,2,3,4\n5,6,7,8\n9,1,2,3\n", {}, "3 rows and 4 columns"),
        ("a.csv", "1,2,3,4\n5,,7,8\n9,1,2,3\n1,1,1,1\n", {}, "line 2: entry 2 of the row is missing"),
        ("a.csv", "1,2,3,4\n5,inf,7,8\n9,1,2,3\n1,1,1,1\n", {}, "line 2: 'inf'"),
        ("a.csv", "1,oops,3,4\n5,6,7,8\n9,1,2,3\n1,1,1,1\n", {}, "line 1: 'oops' is not a number"),
        ("a.csv", ",a,b,c,d\na,1,(2),3,4\nb,5,6,7,8\nc,9,1,2,3\nd,1,1,1,1\n", {}, r"line 2: '\(2\)' is not a number"),
        ("a.csv", "0,1.5\n2,0\n", {"kind": "maxcut"}, "neither symmetric nor one triangle"),
        ("a", "1000000000000 1", {}, "over the limit"),
        ("a", "p edge 1000000000000 1", {}, "over the limit"),
        ("a.mtx", "%%MatrixMarket matrix array real general\n9999999 9999999\n", {}, "over the limit"),
        ("a", FILES["orlib.txt"][0], {"index": 3}, "holds 2 instances"),
        ("a", FILES["orlib.txt"][0][:-6], {}, "line 7: .*truncated"),
        ("a", FILES["graph"][0], {"index": 2}, "holds one instance"),
        ("a", FILES["qbsolv"][0], {"kind": "ising"}, "kind qubo, not ising"),
        ("a.qplib", "", {}, "it is empty"),
        ("a", FILES["qplib"][0].replace("QBB", "QBX"), {"format": "qplib"}, "line 3: expected a type such as"),
        ("a", FILES["qplib"][0][:-12], {}, "truncated"),
        ("a.json", FILES["bqp.json"][0][:-20], {}, r"line \d+: it is not valid JSON"),
        ("a.gz", gzip.compress(b"3 2\n1 2 1\n2 3 1\n")[:-9], {}, "damaged or truncated"),
        ("a.npy", saved_array(np.array([[print]], object)), {}, "pickled"),
        ("a.npy", saved_array(np.eye(4))[:-8], {}, "truncated"),
        ("a.pkl", pickle.dumps(np.eye(2)), {}, "pickles are never opened"),
        ("a", "\n# nothing\n", {}, "empty"),
        ("a", "1 2 3\n", {"format": "csv"}, "format must be one of"),
    ],
    ids=lambda value: None if isinstance(value, str) else "",
)
def test_refusals_name_the_file_the_line_and_the_cause(read, name, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(name, content, **options)


def test_decompression_stops_at_the_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    for content in (gzip.compress(b"0" * 100_000), zipped("0" * 100_000)):
        with pytest.raises(ValueError, match="over the limit"):
            read("a", content)
