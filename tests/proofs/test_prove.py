import json
import signal
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from truth import ROOT, assignments, symmetric

import dem_jax
from dem_jax import families
from dem_jax.proofs import blocks
from dem_jax.proofs.covering import Covering, Simplex
from dem_jax.proofs.forests import CycleFinder
from dem_jax.proofs.graphs import Graph
from dem_jax.proofs.part import Part, Tree
from dem_jax.runtime.session import Session
from dem_jax.transforms.presolve import presolved

pytestmark = pytest.mark.xdist_group("proofs")

HARD = dem_jax.from_ising(None, np.sign(symmetric(160)))


def random_graph(seed, n, density):
    return Graph.of(4 * np.rint(2 * symmetric(n, seed, density)))


def least_energy(graph):
    spins = assignments(graph.n)
    return (spins[:, graph.first] * spins[:, graph.second] @ graph.weights).min()


def test_the_demo_is_proven():
    result = dem_jax.solve(dem_jax.read(ROOT / "examples" / "torus.mc"), prove=True)
    assert (result.objective, result.bound, result.gap, result.optimal) == (258, 258, 0, True)
    assert result.stop_reason == "converged" and "optimal=True" in repr(result) and not result.notes


def test_a_dense_proof_keeps_the_better_answer_that_it_finds_and_repeats_itself():
    problem = dem_jax.from_ising(None, symmetric(45))
    first, second = (dem_jax.solve(problem, "sa", steps=0, prove=True) for _ in range(2))
    assert first.optimal and first.stage == "proof" and 0 <= first.gap < 1e-8
    assert first.objective == pytest.approx(dem_jax.solve(problem, steps=3000).objective, abs=1e-9)
    assert [bound for _, bound in first.bound_trace] == sorted(bound for _, bound in second.bound_trace)


def test_a_limit_is_not_waited_out_once_the_answer_is_proven():
    result = dem_jax.solve(families.toroidal_maxcut((10, 10)).problem, time_limit=600, bound=True)
    assert result.optimal and result.stop_reason == "converged"


def test_no_proof_is_claimed_where_float64_cannot_see_the_objective():
    rng = np.random.default_rng(0)
    problem = dem_jax.from_qubo(np.diag(-rng.random(24)) + np.diag(np.full(23, 1e17), 1))
    result = dem_jax.solve(problem, prove=True)
    assert not result.optimal and any("too wide a range" in note for note in result.notes)
    assert problem.linear.sum() - 1e-9 <= result.bound <= problem.linear[::2].sum()


@pytest.mark.thorough
def test_whole_weights_are_proven_exactly_or_not_at_all():
    upper = families.toroidal_maxcut((6, 6)).problem.quadratic.tocoo()
    for size, is_proven in ((1e11, True), (1e14, False)):
        weights = {(i, j): size * w + i for i, j, w in zip(*upper.coords, upper.data, strict=True)}
        result = dem_jax.solve(dem_jax.from_maxcut(weights), prove=True)
        assert result.optimal == is_proven == (result.gap == 0) and result.gap < 1e-11 * result.objective


@pytest.mark.parametrize("calls", [1, 4, 12])
def test_ctrl_c_gives_the_answer_and_the_bound_so_far(calls, monkeypatch, capsys):
    show, left = Session.poll, iter(range(calls, -100, -1))

    def interrupt(session):
        show(session)
        if session.activity[0] == "proof" and not next(left):
            session._bar.refresh()
            raise KeyboardInterrupt

    monkeypatch.setattr(Session, "poll", interrupt)
    result = dem_jax.solve(HARD, prove=True, progress=True)
    assert result.stop_reason == "interrupted" and not result.optimal
    assert result.bound == result.bound_trace[-1][1] < result.objective == HARD.evaluate(result.x)
    assert f"best {result.objective:.0f}, bound {result.bound:.0f}" in capsys.readouterr().err


@pytest.mark.thorough
def test_sigterm_saves_the_answer_and_the_bound(tmp_path):
    dem_jax.write(HARD, tmp_path / "hard.coo")
    command = [
        sys.executable,
        "-m",
        "dem_jax",
        "solve",
        "hard.coo",
        "--prove",
        "--out",
        "a.json",
        "--set",
        "progress=true",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("proof"))
        process.send_signal(signal.SIGTERM)
        process.communicate(timeout=120)
    saved = json.loads((tmp_path / "a.json").read_text())
    assert (process.returncode, saved["stop_reason"], saved["optimal"]) == (0, "interrupted", False)
    assert saved["bound"] < saved["objective"] == HARD.evaluate(saved["x"])


def test_the_sampler_proves():
    samples = dem_jax.DEMSampler().sample(dem_jax.to_bqm(families.toroidal_maxcut((8, 8)).problem), prove=True, seed=0)
    assert samples.info["optimal"] and samples.info["bound"] == samples.first.energy


def test_reductions_keep_the_least_energy():
    for seed in range(150):
        graph = random_graph(seed, 13, density=(0.25, 0.35, 0.5)[seed % 3])
        reduction = presolved(graph.symmetric, further=[blocks.split_at_cut_vertices])
        spins = np.ones(reduction.n, np.int8)
        for each, members in blocks.components(Graph.of(reduction.matrix)):
            part = Part(each, spins[members])
            part.enumerate()
            spins[members] = part.spins
        assert graph.energy(reduction.lift(spins[:, None])[:, 0]) == least_energy(graph)


def test_blocks_are_those_of_networkx():
    for seed in range(60):
        graph = random_graph(seed, 40, density=0.07)
        found, edges = blocks._block_of_each_edge(graph), np.column_stack([graph.first, graph.second])
        expected = nx.biconnected_components(nx.Graph(edges.tolist()))
        assert {frozenset(edges[found == k].ravel().tolist()) for k in found} == set(map(frozenset, expected))


def test_cycles_are_closed_frustrated_and_short_and_both_solvers_price_them_alike():
    graph, rng = random_graph(0, 60, density=0.1), np.random.default_rng(0)
    lengths = rng.random(graph.edges) / 3
    found = CycleFinder(graph, rng).short_cycles(lengths, graph.weights > 0, count=8, below=0.9)
    ends = np.eye(graph.n)[graph.first] + np.eye(graph.n)[graph.second]
    assert found.shape[0] > 20 and set((found @ ends).ravel()) == {0, 2}
    assert (found @ (graph.weights > 0) % 2 == 1).all() and (found @ lengths < 0.9).all()
    covering = Covering.empty(2 * np.abs(graph.weights)).including(found)
    solved, is_final = Simplex(covering.costs).advanced(covering, 10_000)
    assert is_final and solved.least_cost() == pytest.approx(solved.costs @ solved.broken, rel=1e-9)
    assert covering.approached(2000).least_cost() == pytest.approx(solved.least_cost(), rel=1e-3)
    assert covering._replace(prices=100 * rng.random(found.shape[0])).least_cost() <= solved.least_cost()


def test_a_full_tree_goes_on_depth_first():
    graph = random_graph(0, 30, density=1)
    tree, most, leaves = Tree(Part(graph, np.ones(30, np.int8)), most_bytes=20), 0, 0
    tree.add(-1e6, 0, 1)
    while taken := tree.take():
        leaves += taken.case == 10
        for _ in range(2 * (taken.case < 10)):
            tree.add(taken.bound + 1, taken.case + 1, 1)
        most = max(most, tree.bytes)
    assert leaves == 1024 and most <= 20 + 11
