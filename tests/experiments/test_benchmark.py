"""The benchmark's arithmetic, on runs that are made up; and its command, on small instances."""

import math

import networkx as nx
import numpy as np
import pytest
from benchmarking import pages, reports, suite
from benchmarking.standings import Standing
from omegaconf import OmegaConf
from support import generated, instances, specialists
from truth import ROOT, python

import dem_jax
from dem_jax import runs
from dem_jax.runs import Run

COLD, WARM, COMPILED = pages.SIDES
SETTINGS = OmegaConf.to_container(OmegaConf.load(ROOT / "conf" / "benchmark.yaml"))


def runs_of(solver, start, *traces, start_up=0.0, **config):
    """Of a problem to maximise, with a limit of 10 s."""
    config = {"instance": "G0", "n": 9, "sign": -1, "best_known": 100, "seconds": 10, "solver": solver} | config
    facts = {"start_up": start_up, "commit": "abc", "machine": "a machine", "package": "peer 1"}
    return [
        Run(
            config | {"start": start, "seed": seed},
            seed,
            None,
            {"python": "3", "jax": "0"},
            facts | {"trace": trace, "objective": trace[-1][1] if trace else None},
            None,
        )
        for seed, trace in enumerate(traces)
    ]


def contest():
    return [
        *runs_of("qaia", "peer", [(1, 90)], [(2, 80), (4, 90)], [(9, 95)], start_up=3.0),
        *runs_of("dwave_sa", "peer", [(5, 90)], [(6, 90)], [(8, 70)], start_up=0.5),
        *runs_of("auto", "compiled", [(0.1, 91)], [(0.2, 90)], [(0.3, 89)]),
        *runs_of("auto", "warm", *[[(0.3, 90), (5, 99)]] * 3, start_up=1.0),
        *runs_of("auto", "cold", [(1, 90)], [(1, 89)], [(1, 80)], start_up=1.0),
    ]


def test_each_start_is_set_beside_the_peer_that_is_soonest_by_its_clock():
    standing = Standing(suite.Entry("G0", "graphs", False), contest())
    assert (standing.goal, standing.rival(COMPILED)[0], standing.rival(WARM)[0]) == (90, "qaia", "dwave_sa")
    assert [standing.sooner(side) for side in pages.SIDES] == pytest.approx([6.5 / 100, 6.5 / 1.3, 4 / 0.2])
    assert [standing.verdict(side) for side in pages.SIDES] == ["worse", "better", "equal"]
    assert list(reports.quality([standing], WARM))[1] == ["graphs", "0 of 1", "1.0000%", "1.000%", "G0"]


def test_an_answer_where_no_peer_has_one_is_a_win_but_no_lead_in_time():
    cells = runs_of("highs", "peer", [], []) + runs_of("auto", "warm", [(1, 5)], [], [(2, 7)])
    standing = Standing(suite.Entry("G0", "applications", False), cells)
    assert (standing.value(WARM), standing.verdict(WARM), standing.sooner(WARM)) == (5, "better", None)


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict", "sooner"),
    [([(2, 100)], [], "better", 5), ([], [(4, 100)], "worse", 0.04), ([], [], "equal", None)],
)
def test_a_missing_proof_counts_as_the_limit_for_a_peer_and_ten_times_that_for_us(ours, theirs, verdict, sooner):
    cells = runs_of("scip_proof", "peer", theirs) + runs_of("auto", "compiled", ours)
    standing = Standing(suite.Entry("G0", suite.PROOFS, True), cells)
    assert (standing.verdict(COMPILED), standing.sooner(COMPILED)) == (verdict, sooner)
    assert standing.times(COLD) == [math.inf]


def test_a_reference_gives_way_to_any_better_run():
    cells = runs_of("auto", "reference", [(50, 100)], seconds=120) + runs_of("auto", "warm", [(1, 104)], [(1, 78)])
    standing = Standing(suite.Entry("G0", "fresh graphs", False), cells)
    assert (standing.seconds, standing.gap(standing.value(WARM))) == (10, 25)


def test_the_pages_get_their_tables_from_the_archive(tmp_path):
    (tmp_path / "docs" / "figures").mkdir(parents=True)
    for page in pages.PAGES:
        (tmp_path / page).write_text("Before.\n<!-- benchmark: not tuned on -->\nstale\n<!-- end -->\nAfter.\n")
    pages.archive(contest(), SETTINGS | {"tuned": {}, "reported": {"graphs": ["G0"]}}, tmp_path)
    pages.write(tmp_path)
    text = (tmp_path / "README.md").read_text()
    assert "| graphs | dwave-samplers | 1 | 0 | 0 | 0.06× | 5.0× | 20× | 0 of 1 |\n\n<!-- end -->\nAfter." in text
    assert "stale" not in text and (tmp_path / "docs" / "figures" / "leads.png").exists()


def test_the_suite_lists_each_task_once_and_has_a_reference_for_generated_ones_only():
    tasks = [(each.name, each.is_proof) for each in suite.entries(SETTINGS)]
    assert len(set(tasks)) == len(tasks) > 100
    assert set(SETTINGS["references"]["instances"]) < {*generated.PROBLEMS, *generated.INSTANCES} <= dict(tasks).keys()


def test_a_planar_union_has_nearly_two_triangulations_of_edges_and_hubs():
    pairs = generated.planar_union(2000, "signs", 0).quadratic
    graph = nx.from_scipy_sparse_array(pairs)
    assert 5.8 < pairs.nnz / 2000 < 5.94 and set(pairs.data) == {-1, 1}
    assert max(dict(graph.degree).values()) > 100 and not nx.is_planar(graph)


def test_the_published_tables_are_those_of_the_published_runs():
    rewritten = pages.rewritten(ROOT)
    assert ROOT / "README.md" in rewritten
    for page, text in rewritten.items():
        assert page.read_text() == text, f"{page.name} differs from the archive"


def test_scipys_assignment_is_scored_as_the_model_is():
    flows, distances = np.random.default_rng(0).integers(9, size=(2, 4, 4))
    instance = instances.assignment("four", flows, distances)
    _, trace = specialists.SPECIALISTS["scipy_faq"].run(instance, 0.2, 0, None)
    assert trace[-1][1] == dem_jax.solve(instance.problem).objective


@pytest.mark.thorough
def test_the_command_sets_a_solver_beside_a_peer(tmp_path):
    settings = ["instances=[gaussian-24]", "solvers=[tabu]", "peers=[dwave_sa]", "seconds=0.3", "seeds=1", "out=."]
    python(ROOT / "experiments" / "benchmark.py", *settings, "starts=[cold,compiled]", cwd=tmp_path)
    cold, own, peer = sorted(runs.load(tmp_path / "runs"), key=lambda run: run.config["start"])
    assert own.numbers["objective"] == pytest.approx(peer.numbers["objective"])
    assert cold.numbers["start_up"] > 0 < peer.numbers["start_up"] and len(peer.numbers["trace"]) > 3
    assert "| tabu | compiled | all | 1 of 1 |" in (tmp_path / "summary.md").read_text()
    assert (tmp_path / "gap_against_time.png").exists()


@pytest.mark.thorough
def test_the_command_sets_three_starts_beside_highs_on_a_model_with_rows(tmp_path):
    bag = dem_jax.from_qubo(np.diag(np.arange(1, 15)), sense="max").subject_to(np.arange(14) % 3 + 2, upper=9)
    dem_jax.write(bag, tmp_path / "bag.lp")
    settings = ["instances=[bag.lp]", "peers=[dwave_sa,highs]", "seconds=2", "seeds=1", "out=."]
    python(ROOT / "experiments" / "benchmark.py", *settings, cwd=tmp_path)
    found = {run.config["start"]: run for run in runs.load(tmp_path / "runs")}
    assert [run.numbers["objective"] for run in found.values()] == [14 + 13 + 10 + 7] * 4
    assert found["peer"].config["solver"] == "highs" and "goal" in found["cold"].config.keys() - found["warm"].config
    drawn = (tmp_path / "families.md").read_text()
    python(ROOT / "experiments" / "benchmark.py", *settings, "compute=false", cwd=tmp_path)
    assert "| other | HiGHS | 0 | 1 | 0 |" in drawn == (tmp_path / "families.md").read_text()
