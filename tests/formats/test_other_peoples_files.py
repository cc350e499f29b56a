"""Files as spreadsheets, pandas, R and people write them: each is read rightly, or refused with its cause."""

import gzip
import io
import tracemalloc
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from truth import all_values, optimum

import dem_jax
from dem_jax import cli
from dem_jax.formats import source
from dem_jax.model import limits

SAMPLES = Path(__file__).with_name("samples")
BAND = np.diag([-1] * 4) + np.diag([2] * 3, 1)


def edges(problem):
    pairs = problem.quadratic.tocoo()
    ends = [sorted(map(str, (problem.labels[i], problem.labels[j]))) for i, j in zip(*pairs.coords, strict=True)]
    return {"-".join(pair): weight for pair, weight in zip(ends, pairs.data.tolist(), strict=True)}


def read(text, **options):
    return dem_jax.read(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("name", "options", "expected", "note"),
    [
        ("header-words.csv", {}, {"ann-bob": 1, "bob-cy": 1, "ann-cy": 1}, "line 1 is a header"),
        ("header-numbers.csv", {"header": True}, {"0-1": 5, "1-2": 7, "2-3": 4, "0-3": 1}, "line 1 is a header"),
        ("header-numbers.csv", {"header": False}, {"0-1": 7, "1-2": 7, "2-3": 4, "0-3": 1}, "added up"),
        ("id-column.csv", {}, {"a-b": 1, "b-c": 1, "a-c": 1}, "left out column 'id'"),
        ("extra-columns.csv", {"columns": "source,target,distance"}, {"a-b": 5, "b-c": 7, "a-c": 9}, "'road'"),
        ("extra-columns.csv", {"columns": [1, 2]}, {"a-b": 1, "b-c": 1, "a-c": 1}, "'distance', column 'road'"),
        ("json-attributes.txt", {}, {"0-1": 5, "1-2": 7}, ""),
        ("float-ids.csv", {}, {"0-1": 2, "1-2": 3, "0-2": 4}, ""),
        ("edge-tuples.txt", {}, {"0-1": 1, "1-2": 1, "0-2": 1}, ""),
        ("edges-with-index.csv", {}, {"0-1": 5, "0-3": 1, "1-2": 7, "2-3": 4}, "left out column 1"),
        ("directed.mtx", {}, {"1-2": 1, "2-3": 1}, "counts once"),
        ("counts-from-zero.txt", {"header": True}, {"0-1": 1, "1-2": 1, "2-3": 1, "0-3": 1, "0-2": 1}, "header"),
    ],
)
def test_graphs(name, options, expected, note):
    problem = dem_jax.read(SAMPLES / name, **options)
    assert (problem.kind, edges(problem)) == ("maxcut", expected) and note in problem.source


def test_tuple_labels():
    problem = dem_jax.read(SAMPLES / "tuple-labels.txt")
    assert (problem.n, optimum(problem), problem.labels[0]) == (4, 4, "(0, 0)")


@pytest.mark.parametrize(
    ("name", "matrix", "labels"),
    [
        ("from-r.csv", BAND, ("V1", "V2", "V3", "V4")),
        ("size-then-matrix.txt", BAND, (0, 1, 2, 3)),
        ("named-columns.csv", [[-5, -4, -3, -2], [0, 0, 1, 2], [0, 0, 5, 6], [0, 0, 0, 10]], tuple("abcd")),
    ],
)
def test_matrices(name, matrix, labels):
    problem = dem_jax.read(SAMPLES / name)
    assert all_values(problem).tolist() == all_values(dem_jax.from_qubo(matrix)).tolist() and problem.labels == labels


def test_comments_that_change_the_problem():
    assert optimum(dem_jax.read(SAMPLES / "scale-offset.qubo")) == 14
    largest, ising = (dem_jax.read(SAMPLES / name) for name in ("resaved-max.csv", "resaved-ising.csv"))
    assert (largest.sense, largest.offset, largest.evaluate([1, 0, 0, 0])) == ("max", 10, 11)
    assert (ising.kind, optimum(ising)) == ("ising", -6)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("header-numbers.csv", "line 1: this could be an edge, or the numbers of the columns.*--header"),
        ("extra-columns.csv", "weights could be in column 'distance'.*--columns"),
        ("dict.txt", "Python dict"),
        ("dict-assigned.txt", "Python dict"),
        ("dict-items.txt", "a dict's items"),
        ("dict-items.csv", "a dict's items"),
        ("nested-list.json", "nested list"),
        ("printed-edges.txt", "list of edges or records"),
        ("clauses.cnf", "CNF.*subject_to"),
        ("counts-from-zero.txt", "rudy.*or an edgelist"),
        ("counts-truncated.txt", "rudy.*or an edgelist"),
        ("small-matrix.tsv", "3×3 matrix or an edgelist"),
        ("no-program-line.qubo", "qbsolv.*coo.*biqmac.*mqlib.*bq"),
        ("header-only.csv", "it is empty"),
        ("deep-label.mc", "nested too deeply"),
    ],
)
def test_refusals(name, message):
    with pytest.raises(source.FormatError, match=f"{name}.*{message}"):
        dem_jax.read(SAMPLES / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("NAME: tour\nTYPE: TSP\nDIMENSION: 3\nNODE_COORD_SECTION\n1 0 0\n2 1 5\n3 2 2\n", "TSPLIB"),
        ('[{"source": 0, "target": 1}, {"source": 1, "target": 2}]', "records"),
        ("boss,clerk\nann,bob\nbob,cy\n", "line 1: this could be a header, or an edge"),
        ("source,target\nsource,a\na,target\n", "line 1: .*its words are labels further down"),
        ("u,v,w\na,b,1\nu,v,w\nb,c,2\n", "line 3: the header stands here again"),
        (",5,2\n5,,3\n2,3,\n", "labels, or the first row of a matrix with a blank diagonal"),
        ("a (b 1\nb c 1\n", "half a bracket"),
        ("a b 1\nb c 2\ntotal 3\n", "line 3: this could be a total"),
        ("0 1 {'length': 4}\n", "attribute 'length'.*--columns 1,2,length"),
        ("source,target,km\na,b,5 km\n", "'5 km' is not a number"),
        ("2.5,0,1\n1.5,1,2\n0.5,2,3\n1.25,3,0\n1,0,2\n", "2.5 stands where a label would"),
        ("0,0,1\n1,0,2\n2,1,2\n3,2,3\n4,0,3\n", "column 1 could number the edges"),
        ("4 4 4\n1 2 1\n2 3 1\n3 4 1\n4 1 1\n", "rudy.*or an edgelist"),
        ("a,b,5,x\nb,c,7,y\nc,d,1,z\nd,a,2,z\nd,b,2,z\n", "4 columns.*--columns"),
    ],
)
def test_other_inputs_of_the_same_kinds(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("weight,city_a,city_b\n5,a,b\n7,b,c\n", {}),
        ("5,a,b\n7,b,c\n", {}),
        ("0,a,b,5\n1,b,c,7\n", {}),
        ('"from" "to" "weight"\n"1" "a" "b" 5\n"2" "b" "c" 7\n', {}),
        ("('a', 'b', 5),\n('b', 'c', {'weight': 7, 'colour': 'red'}),\n", {}),
        ("a b {'length': 5}\nb c {'length': 7}\n", {"columns": "1,2,length"}),
        ("x,5,b,a\ny,7,c,b\n", {"columns": (3, 4, 2)}),
    ],
)
def test_weights_are_found_wherever_they_stand(text, options):
    assert edges(read(text, **options)) == {"a-b": 5, "b-c": 7}


@pytest.mark.parametrize("name", ["graphml", "gml", "gexf", "pajek", "adjlist", "multiline_adjlist", "graph6"])
def test_other_formats_of_networkx_are_refused_with_the_way_in(tmp_path, name):
    getattr(nx, f"write_{name}")(nx.complete_graph(4), tmp_path / "graph")
    with pytest.raises(ValueError, match=r"networkx\.read_"):
        dem_jax.read(tmp_path / "graph")


def test_workbooks_and_empty_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    for name, message in (("a.xlsx", "xlsx.*CSV"), ("a.coo", "it is empty"), ("a.edgelist", "it is empty")):
        (tmp_path / name).touch()
        with pytest.raises(ValueError, match=message):
            dem_jax.read(tmp_path / name)


def test_content_past_the_limit_is_never_held(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2**26)
    monkeypatch.setattr(source, "SMALL_CONTENT", 2**20)
    stream = io.BytesIO(gzip.compress(b"0" * 2**20) * 65)
    tracemalloc.start()
    with pytest.raises(ValueError, match="over the limit"):
        dem_jax.read(stream)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**25
    assert edges(dem_jax.read(io.BytesIO(gzip.compress(b"#" * 2**20 + b"\n" + b"a b 2\n")))) == {"a-b": 2}


@pytest.mark.parametrize("labels", [("ann", "New York", "cy", "di"), (1, 2, 5, 9)])
def test_a_labelled_edge_list_is_written_without_a_comment(tmp_path, labels):
    a, b, c, d = labels
    problem = dem_jax.from_maxcut({(a, b): 1, (c, d): 2, (a, d): 3})
    for name in ("a.csv", "a.txt"):
        dem_jax.write(problem, tmp_path / name)
        again = dem_jax.read(tmp_path / name)
        assert (again.labels, edges(again)) == (labels, edges(problem))
    frame = pd.read_csv(tmp_path / "a.csv")
    assert edges(dem_jax.from_maxcut(nx.from_pandas_edgelist(frame, edge_attr=True))) == edges(problem)


@pytest.mark.parametrize(
    "solution",
    [
        "alpha,1\nbeta,0\ngamma,1\ndelta,1\n",
        ",0\nbeta,0\nalpha,1\ngamma,1\ndelta,1\n",
        "variable\tvalue\nalpha\t1\nbeta\t-1\ngamma\t1\ndelta\t1\n",
        "alpha=1\nbeta = -1\ngamma=1\ndelta=1\n",
        "beta=0 alpha=1, gamma=1 delta=1",
        "1011",
        "0 1 0 0",
        '{"alpha": 1, "beta": 0, "gamma": 1, "delta": 1}',
    ],
)
def test_solutions_as_people_write_them(tmp_path, capsys, solution):
    (tmp_path / "graph.csv").write_text("from,to,km\nalpha,beta,1\nbeta,gamma,2\ngamma,delta,4\n")
    (tmp_path / "x").write_text(solution)
    assert cli.main(["evaluate", str(tmp_path / "graph.csv"), str(tmp_path / "x"), "--header", "--columns=1,2,km"]) == 0
    assert capsys.readouterr().out == "3\n"


XPRESS = """\
NAME          moselP
OBJNAME
    *OBJ*
ROWS
 N  other
 N  *OBJ*
 G  demand
COLUMNS
    *M1*      'MARKER'  'INTORG'
    a         *OBJ*     5
    a         demand    3
    *b*       *OBJ*     4   $ the cheaper one
    *b*       demand    2
    *M2*      'MARKER'  'INTEND'
RHS
    *RHS*     demand    2
    *OBJ*     -10
RANGES
    *RNG*     demand    1
BOUNDS
 UP *BND*     a         1
ENDATA
"""


def summary(problem):
    rows = problem.constraints
    limits = [*rows.lower, *rows.upper]
    return problem.labels, problem.linear.tolist(), problem.offset, rows.matrix.toarray().tolist(), limits


@pytest.mark.parametrize(
    "comment",
    ["", " *", "  * demand is in tons", "\t*see the manual", "    * RHS     demand    7", "  * week 2", "*a demand 7"],
)
def test_a_star_starts_a_name_in_an_entry_and_a_comment_elsewhere(comment):
    problem = read(XPRESS.replace("\n", f"\n{comment}\n"))
    assert summary(problem) == (("a", "*b*"), [5, 4], 10, [[3, 2]], [2, 3])


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("*RHS* demnd 2", "'demnd' is not among the ROWS"),
        ("*RHS* demand two", "expected a number"),
        ("*RHS* demand", "expected a value"),
        ("*RHS* demand 2 other", "expected a value"),
    ],
)
def test_a_star_does_not_hide_a_faulty_entry(entry, cause):
    with pytest.raises(ValueError, match=f"line 16: {cause}"):
        read(XPRESS.replace("*RHS*     demand    2", entry))


def test_a_star_alone_may_name_a_set_and_a_note_says_so():
    problem = read(XPRESS.replace("*RHS*", "*"))
    assert summary(problem)[-1] == [2, 3]
    assert "line 16 is an entry" in problem.source


def test_a_star_may_start_a_name_with_a_space():
    text = "NAME\nROWS\n N  cost\n G  demand\nCOLUMNS\n    a         demand    3\nRHS\n"
    text += "    *RHS 1*   demand    2\nBOUNDS\n BV BND       a\nENDATA\n"
    assert summary(read(text))[-1] == [2, np.inf]


SCIP = """\
NAME m
OBJSENSE
  MAX
ROWS
 N Obj
 L pairs
COLUMNS
 a Obj 2 pairs 0
 b Obj 3 pairs {}
 b pairs {}
 c Obj 1 pairs 0
RHS
 RHS pairs 1
BOUNDS
 BV B a
 BV B b
 BV B c
QCMATRIX pairs
 a b 0.5
 b a 0.5
 b c 0.5
 c b 0.5
ENDATA
"""


@pytest.mark.parametrize(("first", "second"), [(0, 0), (0, 2), (2, 0), (-0.0, 0.0)])
def test_a_zero_is_no_second_entry(first, second):
    problem = read(SCIP.format(first, second))
    assert summary(problem) == (("a", "b", "c"), [2, 3, 1], 0, [[0, first + second, 0]], [-np.inf, 1])
    assert problem.violations([1, 1, 1]) == {"pairs": 1 + first + second}


FIXED = """\
NAME          PLAN
{}
ROWS
 N  NET GAIN
 L  CAP A
COLUMNS
  * Both items are counted in whole boxes, and neither may be split.
    M1        'MARKER'                 'INTORG'
    ITEM 1    NET GAIN           4.0   CAP A              3.0
    ITEM 2    NET GAIN           3.0   CAP A              2.0
    M2        'MARKER'                 'INTEND'
RHS
              CAP A             11.0
BOUNDS
 UP BND       ITEM 1             3.0
 UP BND       ITEM 2             3.0
QCMATRIX   CAP A
    ITEM 1    ITEM 1             1.0
ENDATA
"""


@pytest.mark.parametrize("gap", [" ", "\n", "\n ", "\n  ", "\n   ", "\n    ", "\n       ", "\n\t"])
@pytest.mark.parametrize("head", ["OBJSENSE{0}MAX", "OBJSENSE{0}MAXIMIZE\nOBJNAME{0}NET GAIN"])
def test_fixed_columns_bind_only_the_entries(head, gap):
    problem = read(FIXED.format(head.format(gap)))
    assert summary(problem) == (("ITEM 1", "ITEM 2"), [4, 3], 0, [[3, 2]], [-np.inf, 11])
    assert (problem.sense, problem.violations([3, 0])) == ("max", {"CAP A": 7})


@pytest.mark.parametrize("text", [XPRESS, FIXED.format("")], ids=["free", "fixed"])
@pytest.mark.parametrize("tail", ["IMPORTANCES\na           2\n", "  Rows and bounds are in tons.\n", "ENDATA\n"])
def test_text_after_endata_is_left_out_with_a_note(text, tail):
    problem = read(text + tail)
    assert summary(problem) == summary(read(text))
    assert f"after ENDATA, from line {len(text.splitlines()) + 1}," in problem.source
    assert "ENDATA" not in read(text + "\n* The end.\n").source


@pytest.mark.parametrize("text", [XPRESS, FIXED.format("")], ids=["free", "fixed"])
@pytest.mark.parametrize(
    ("tail", "heading"),
    [
        ("NAME second\nROWS\n N cost\nENDATA\n", "ROWS"),
        ("NAME moselP\nQUADOBJ\n a a 2\nENDATA\n", "QUADOBJ"),
        ("IMPORTANCES\n a 2\n qcmatrix demand\n a a 2\n", "QCMATRIX"),
        ("QSECTION NET GAIN\n", "QSECTION"),
        ("OBJSENSE MAX\n", "OBJSENSE"),
    ],
)
def test_a_section_after_endata_is_refused(text, tail, heading):
    with pytest.raises(ValueError, match=f"{heading} stands after ENDATA"):
        read(text + tail)


QPLIB_BODIES = {
    "QBN": "2\n1\n2 1 6\n1\n1\n2 3\n4\n1e20\n0\n0\n0\n0\n",
    "QIB": "2\n1\n2 1 6\n1\n1\n2 3\n4\n1e20\n0\n0\n5\n0\n0\n0\n0\n0\n",
    "QBL": "2\n1\n1\n2 1 6\n1\n1\n2 3\n4\n1\n1 2 1\n1e20\n-1e20\n0\n14\n0\n0\n0\n0\n0\n0\n0\n",
    "QIL": "2\n1\n1\n2 1 6\n1\n1\n2 3\n4\n1\n1 2 1\n1e20\n-1e20\n0\n14\n0\n0\n0\n5\n0\n0\n0\n0\n0\n0\n0\n",
}
"""x + 3 y + 3 x y + 4, up to the names of the variables."""


def qplib(code, names):
    return f"demo\n{code}\nmaximize\n{QPLIB_BODIES[code]}{names}\n0\n"


@pytest.mark.parametrize("code", QPLIB_BODIES)
@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ("2\n2 rye\n1 wheat", ("wheat", "rye")),
        ("1\n1 wheat # in tons", ("wheat", 2)),
        ("2\n1 x#1\n2 x#2", ("x#1", "x#2")),
        ("0", (1, 2)),
    ],
)
def test_qplib_names_are_labels(tmp_path, code, names, labels):
    problem = read(qplib(code, names))
    dem_jax.write(problem, tmp_path / "a.qplib")
    for each in (problem, dem_jax.read(tmp_path / "a.qplib")):
        assert each.labels == labels
        assert (each.evaluate([1, 0]), each.evaluate([0, 1]), each.evaluate([1, 1])) == (5, 7, 11)


@pytest.mark.parametrize("names", ["2\n1 rye\n2 rye", "1\n1 2"])
def test_qplib_names_that_clash_give_way_to_numbers(names):
    problem = read(qplib("QBL", names))
    assert problem.labels == (1, 2)
    assert "two variables have the name" in problem.source


def test_qplib_names_give_way_to_the_labels_of_a_comment():
    comment = '# dem-jax: {"version": 1, "labels": ["a", "b"]}\n'
    assert read(comment + qplib("QBN", "2\n1 b\n2 rye")).labels == ("a", "b")


SHORT = ["é ß 1\n", "Zoë Åsa 2\n", "€ Œuf 30\n", "ÉÈ,Ñu,1\n", "São été 3\r\n", "1", "1 2\n", "\x0cé à 1\n", "{}", ""]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_short_file_is_not_taken_for_another_encoding(encoding):
    texts = [*SHORT, "# coding: latin-1\né ß 1\n"]
    if encoding != "cp1252":
        texts += ["東京 Αθήνα 1\n", "😀,x₁,2\n", "Łódź;Москва;3\n"]
    for text in texts:
        file = source.Source("a", text.encode(encoding))
        assert file.text == text.replace("\r", "")
        assert bool(file.notes) == (encoding == "cp1252" and not text.isascii())


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_one_late_letter_decides_the_encoding_of_a_large_file(encoding):
    text = "a b 1\n" * 2_000_000 + "Œuf b 1\n"
    assert source.Source("a", text.encode(encoding)).text[-14:] == text[-14:]


def test_labels_in_another_code_page_stay_distinct():
    problem = dem_jax.read(io.BytesIO("Ťa Ža 2\nŽa ťa 3\n".encode("cp1250")))
    assert (problem.n, sorted(edges(problem).values())) == (3, [2, 3])
    assert "not UTF-8" in problem.source


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a b 1\n".encode("utf-16")[:-1], "not valid text.*truncated"),
        ("a b 1\nb é".encode("utf-8-sig")[:-1], "not valid text.*truncated"),
        (bytes(range(256)), "binary data"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504), r"workbook \(xls\)"),
    ],
)
def test_bytes_that_are_no_text_are_refused_with_their_cause(content, cause):
    with pytest.raises(source.FormatError, match=cause):
        dem_jax.read(io.BytesIO(content))


def test_an_entry_out_of_the_fixed_columns_is_refused_with_the_rule():
    text = FIXED.format("").replace("    ITEM 2    NET", "  ITEM 2 NET")
    with pytest.raises(ValueError, match=r"line 4: .*spaces only if every entry keeps to the columns"):
        read(text)
