"""Bare QUBOs as users build them: by hand, and with pyqubo, dimod and dwave-networkx. Each is to be minimised."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

import dem_jax
from dem_jax import Problem


def shuffled(qubo: Problem) -> Problem:
    order = np.random.default_rng(0).permutation(qubo.n)
    matrix = sp.csr_array(qubo.quadratic + sp.diags_array(qubo.linear))
    return dem_jax.from_qubo(matrix[order][:, order], qubo.offset)


def by_hand(problem: Problem, penalty: float) -> Problem:
    """The objective plus `penalty` times the square of each row's residual, with plain binary slack."""
    rows = problem.constraints
    assert rows is not None
    least, most = rows.reach()
    lower, upper = np.maximum(rows.lower, least), np.minimum(rows.upper, most)
    bits = [sp.csr_array(2.0 ** np.arange(int(span).bit_length())[None]) for span in upper - lower]
    matrix = sp.hstack([rows.matrix, sp.block_diag(bits)], format="csr")
    objective = sp.csr_array(problem.sign * (problem.quadratic + sp.diags_array(problem.linear)))
    objective.resize((matrix.shape[1],) * 2)
    squares = matrix.T @ matrix - 2 * sp.diags_array(matrix.T @ upper)
    return dem_jax.from_qubo(objective + penalty * squares, problem.sign * problem.offset + penalty * upper @ upper)


def _objective(problem: Problem) -> Any:
    return dem_jax.to_bqm(dem_jax.from_qubo(problem.sign * (problem.quadratic + sp.diags_array(problem.linear))))


def _each_row(problem: Problem) -> list[tuple[list[tuple[int, int]], float, float]]:
    rows = problem.constraints
    assert rows is not None
    terms = (
        zip(row.indices.tolist(), row.data.astype(int).tolist(), strict=True)
        for row in (rows.matrix[[k]] for k in range(len(rows)))
    )
    return list(zip(map(list, terms), rows.lower, rows.upper, strict=True))


def by_dimod(problem: Problem, penalty: float) -> Problem:
    """`cqm_to_bqm`, with its own default for the penalty."""
    import dimod

    cqm = dimod.CQM()
    cqm.set_objective(_objective(problem))
    for terms, low, high in _each_row(problem):
        cqm.add_constraint_from_iterable(terms, "==" if low == high else "<=", high)
    return dem_jax.from_bqm(dimod.cqm_to_bqm(cqm)[0])


def by_pyqubo(encoding: str) -> Callable[[Problem, float], Problem]:
    def build(problem: Problem, penalty: float) -> Problem:
        import pyqubo

        x, total = pyqubo.Array.create("x", problem.n, "BINARY"), 0
        for k, (terms, low, high) in enumerate(_each_row(problem)):
            strength = {"strength": penalty} if encoding in ("OneHotEncInteger", "OrderEncInteger") else {}
            slack = 0 if low == high else getattr(pyqubo, encoding)(f"s{k}", (0, int(high)), **strength)
            total += penalty * pyqubo.Constraint((sum(a * x[j] for j, a in terms) + slack - high) ** 2, f"c{k}")
        bqm = total.compile().to_bqm()  # type: ignore[attr-defined]
        bqm.update(_objective(problem).relabel_variables({j: f"x[{j}]" for j in range(problem.n)}))
        return dem_jax.from_bqm(bqm)

    return build


def tour_by_dwave_networkx(problem: Problem, penalty: float) -> Problem:
    """The distances are read from a tour's couplings. The penalty is the library's default."""
    import dimod
    import dwave_networkx
    import networkx

    size = round(problem.n**0.5)
    table = (problem.quadratic + problem.quadratic.T).toarray().reshape((size,) * 4)
    distances = table[:, 0, :, 1] if not table[:, 0, :, 2].any() else table[0, :, 1, :]
    graph = networkx.complete_graph(size)
    networkx.set_edge_attributes(graph, {edge: distances[edge] for edge in graph.edges}, "weight")
    qubo = dem_jax.from_bqm(dimod.BQM.from_qubo(dwave_networkx.traveling_salesperson_qubo(graph)))
    return dem_jax.from_qubo(qubo.quadratic + sp.diags_array(qubo.linear), -size * qubo.linear[0])


def colouring_by_dwave_networkx(problem: Problem, penalty: float) -> Problem:
    import dimod
    import dwave_networkx
    import networkx

    vertices = len(problem.constraints or ())
    colours = problem.n // vertices
    graph = networkx.from_scipy_sparse_array(problem.quadratic[::colours, ::colours])
    return dem_jax.from_bqm(dimod.BQM.from_qubo(dwave_networkx.vertex_color_qubo(graph, colours), vertices))


BUILT: dict[str, tuple[str, Callable[[Problem, float], Problem]]] = {
    "pyqubo, nug20": ("nug20", by_pyqubo("")),
    "pyqubo, jeu_100_50_1, log slack": ("jeu_100_50_1", by_pyqubo("LogEncInteger")),
    "pyqubo, jeu_300_25_1, unary slack": ("jeu_300_25_1", by_pyqubo("UnaryEncInteger")),
    "pyqubo, jeu_300_25_1, one-hot slack": ("jeu_300_25_1", by_pyqubo("OneHotEncInteger")),
    "pyqubo, jeu_300_25_1, order slack": ("jeu_300_25_1", by_pyqubo("OrderEncInteger")),
    "cqm_to_bqm, tai20a": ("tai20a", by_dimod),
    "cqm_to_bqm, jeu_200_50_1": ("jeu_200_50_1", by_dimod),
    "cqm_to_bqm, mkp_5.100-00": ("mkp_5.100-00", by_dimod),
    "cqm_to_bqm, sppnw41": ("sppnw41", by_dimod),
    "dwave-networkx, bays29": ("bays29", tour_by_dwave_networkx),
    "dwave-networkx, berlin52": ("berlin52", tour_by_dwave_networkx),
    "dwave-networkx, DSJC125.5": ("DSJC125.5", colouring_by_dwave_networkx),
}
"""By name: the instance, and what builds it."""
