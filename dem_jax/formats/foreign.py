"""Files that people have, but that hold no problem in a form that can be read. Each is refused by name."""

import re

from dem_jax.formats.source import Source

_NETWORKX = "Open it with networkx.{}, and pass the graph to dem_jax.from_maxcut."
_LITERAL = "In Python, pass ast.literal_eval of it to dem_jax.from_qubo; or write one 'i j value' line for each entry."
_NUMBER = r"[-+]?[\d.]++(?:e[-+]?\d++)?"

_FORMS = (
    (
        r"^p[ \t]++w?cnf\b",
        "a DIMACS CNF formula",
        "Write each clause as a constraint, with subject_to or in an LP file.",
    ),
    (
        r"^[ \t]*+(?:TYPE[ \t]*+:[ \t]*+(?:A?TSP|CVRP|HCP|SOP)|NODE_COORD_SECTION|EDGE_WEIGHT_SECTION)",
        "a TSPLIB file",
        "Model the tour as a permutation, with from_qubo and subject_to or in an LP file.",
    ),
    (r"<graphml\b", "GraphML", _NETWORKX.format("read_graphml")),
    (r"<gexf\b", "GEXF", _NETWORKX.format("read_gexf")),
    (r"\A\s*+<(?:\?xml|!doctype|html|table)", "XML or HTML", "Save the table as CSV."),
    (r"^[ \t]*+graph\s{0,9}\[", "GML", _NETWORKX.format("read_gml")),
    (r"^\*vertices\b", "a Pajek network", _NETWORKX.format("read_pajek")),
    (r"\A\s*+(?:strict )?(?:di)?graph\b[^\n{]{0,80}\{\s", "a Graphviz file", _NETWORKX.format("nx_pydot.read_dot")),
    (r"\A>>(?:graph|sparse)6<<", "graph6", _NETWORKX.format("read_graph6")),
    (r"\A#.*+\n# GMT .*+\n# ", "a networkx adjacency list", _NETWORKX.format("read_adjlist")),
    (r"\A\s*+(?:\w++ ?= ?)?(?:defaultdict\(.{0,40})?\{\s*+[('\d]", "a Python dict", _LITERAL),
    (rf"\A\s*+(?:\w++ ?= ?)?(?:[\w.]++\()?\[\s*+\[\s*+{_NUMBER}", "a nested list", _LITERAL),
    (
        r"\A\s*+(?:\w++ ?= ?)?(?:[\w.]++\()?\[\s*+[(\[{]",
        "a Python or JSON list of edges or records",
        "Write one 'u v weight' line for each, as networkx.write_weighted_edgelist and DataFrame.to_csv do.",
    ),
    (
        rf"\A(?:.*+\n)?[(\"]{{0,2}}\([^(),\n]++,[^(),\n]++\)\"?[\s,;:]++{_NUMBER}[),]*+[ \t]*+$",
        "a list of a dict's items, '(i, j) value'",
        "Write one 'i j value' line for each, and say --kind qubo or ising.",
    ),
)


def refuse_foreign(source: Source) -> None:
    head = source.text[:10_000]
    for pattern, name, way_in in _FORMS:
        if re.search(pattern, head, re.MULTILINE | re.IGNORECASE):
            raise source.error(f"this is {name}, which dem-jax does not read. {way_in}")
