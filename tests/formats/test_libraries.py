"""Random problems, written by pandas, NumPy, networkx and csv, read back equal or are refused with a cause."""

import csv
import io
from collections import Counter

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import dem_jax

NAMES = ["ann", "bob", "Cy", "Zoë", "eve", "flo", "gus", "hal", "ida", "joe", "kim", "lee", "max", "ned"]
LABELS = {
    "from 0": lambda n: list(range(n)),
    "from 1": lambda n: list(range(1, n + 1)),
    "far apart": lambda n: [10 * k + 7 for k in range(n)],
    "words": lambda n: NAMES[:n],
    "coded": lambda n: [f"x{k}" for k in range(n)],
    "tuples": lambda n: [(k // 3, k % 3) for k in range(n)],
}


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def numbers(rng, size):
    return pick(
        rng, [rng.integers(1, 10, size), rng.integers(-20, 20, size) * 2 + 1, rng.normal(size=size).round(3) + 5e-4]
    )


def pandas_options(rng):
    sep = pick(rng, ",,;\t ")
    options = {"sep": sep, "index": pick(rng, [True, False]), "header": pick(rng, [True, True, False])}
    options |= {"decimal": "," if sep == ";" else ".", "quoting": pick(rng, [0, 0, 1, 2])}
    return options | {"lineterminator": pick(rng, ["\n", "\r\n"]), "index_label": pick(rng, [None, None, "id"])}


def by_csv(rng, rows, is_default):
    options = {"dialect": pick(rng, ["excel-tab", "unix", "excel"]), "quoting": pick(rng, [0, 1, 2])}
    csv.writer(stream := io.StringIO(), **({} if is_default else options)).writerows(rows)
    return stream.getvalue()


def by_numpy(rng, array, is_default):
    options = {"delimiter": pick(rng, [",", "\t", " ", ", "]), "fmt": pick(rng, ["%g", "%.4f", "%10.4f"])}
    np.savetxt(stream := io.StringIO(), array, **({} if is_default else options | {"header": pick(rng, ["", "a b"])}))
    return stream.getvalue()


def written_matrix(rng, library, is_default):
    n = int(rng.integers(2 if is_default else 4, 9))
    matrix = numbers(rng, (n, n))
    matrix = pick(rng, [matrix, np.triu(matrix), matrix + matrix.T])
    labels = LABELS[pick(rng, list(LABELS)[:-1])](n)
    if library == "pandas":
        frame = pd.DataFrame(matrix, pick(rng, [labels, None]), labels)
        text = frame.to_csv(**({} if is_default else pandas_options(rng)))
    else:
        text = by_numpy(rng, matrix, is_default) if library == "numpy" else by_csv(rng, matrix.tolist(), is_default)
    return text, dem_jax.from_qubo(matrix), n > 4 or (library == "pandas" and n > 3)


def written_graph(rng, library, is_default):
    n = int(rng.integers(4, 15))
    graph = nx.gnp_random_graph(n, rng.uniform(0.4, 0.9), int(rng.integers(2**30)))
    graph.add_edges_from(nx.path_graph(rng.permutation(n).tolist()).edges)
    labels = LABELS[pick(rng, list(LABELS)[: 3 if library == "numpy" else None])](n)
    graph, is_weighted = nx.relabel_nodes(graph, dict(enumerate(labels))), rng.random() < 0.7
    if is_weighted:
        nx.set_edge_attributes(
            graph, dict(zip(graph.edges, numbers(rng, len(graph.edges)).tolist(), strict=True)), "weight"
        )
    rows = [[u, v, *data.values()] for u, v, data in graph.edges(data=True)]
    names = pick(rng, [["source", "target", "weight"], ["from", "to", "km"], ["city_a", "city_b", "length"]])[
        : len(rows[0])
    ]
    if library == "networkx":
        options = {"data": pick(rng, [True, ["weight"]]), "delimiter": pick(rng, " ,\t;")}
        nx.write_edgelist(graph, stream := io.BytesIO(), **({} if is_default else options))
        text = stream.getvalue().decode()
    elif library == "pandas":
        text = pd.DataFrame(rows, columns=names).to_csv(**({} if is_default else pandas_options(rng)))
    elif library == "numpy":
        text = by_numpy(rng, np.array(rows), is_default)
    else:
        text = by_csv(rng, pick(rng, [[], [names]]) + rows, is_default)
    return text, dem_jax.from_maxcut(graph), len(rows) > 4


def terms(problem, by_label):
    names, pairs = list(map(str, problem.labels)) if by_label else range(problem.n), problem.quadratic.tocoo()
    found = {
        frozenset((names[i], names[j])): w for i, j, w in zip(*pairs.coords, pairs.data, strict=True) if abs(w) > 1e-9
    }
    return found | dict(zip(names, problem.linear, strict=True))


def outcomes(seeds):
    """A tiny table can be a matrix and a list of edges at once, so it may be refused even by default."""
    counts = Counter()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        library, is_default = pick(rng, ["pandas", "pandas", "numpy", "networkx", "csv"]), rng.random() < 0.4
        write = written_graph if library == "networkx" or rng.random() < 0.5 else written_matrix
        text, problem, is_clear = write(rng, library, is_default)
        try:
            again = dem_jax.read(io.StringIO(text))
        except ValueError as error:
            is_wrong = (is_default and is_clear) or not str(error).startswith("<stream>")
            counts[f"seed {seed}: {error}\n{text[:200]}" if is_wrong else "refused"] += 1
            continue
        by_label = problem.kind == "maxcut"
        is_equal = again.kind == problem.kind and terms(again, by_label) == pytest.approx(terms(problem, by_label))
        counts["equal" if is_equal else f"seed {seed}: misread as {again.source}\n{text[:200]}"] += 1
    return counts


@pytest.mark.thorough
@pytest.mark.parametrize("seeds", [range(1500), pytest.param(range(1500, 12_000), id="long run")])
def test_what_libraries_write_reads_back_equal_or_is_refused(seeds):
    counts = outcomes(seeds)
    assert set(counts) == {"equal", "refused"}, "\n".join(list(counts)[:20])
    assert counts["refused"] < 0.1 * counts["equal"]
