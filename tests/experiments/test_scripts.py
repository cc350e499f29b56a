import csv
import io
import os
import shutil
import subprocess
import sys

import nbformat
import numpy as np
import pytest
import qam
import regret
from mixed import random_model
from nbclient import NotebookClient
from scipy.optimize import lsq_linear
from support import instances, least_squares, summaries, tables
from truth import ROOT, python

import dem_jax

pytestmark = pytest.mark.thorough

EXPERIMENTS = ROOT / "experiments"


def rows_of(path):
    return {row[0]: row[1:] for row in csv.reader(path.read_text().splitlines())}


def test_make_paper_at_its_quick_size(tmp_path):
    for name in ("experiments", "conf"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    line = ["make", "paper", "SIZE=quick", f"PAPER_PYTHON={sys.executable}", "--old-file=.venv/with-paper"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, env=os.environ | {"MAKEFLAGS": ""})
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    out = tmp_path / "outputs" / "paper-quick"

    for name in ("table1", "table2"):
        rows = rows_of(out / f"{name}.csv")
        assert {"GW-SDP", "Burer-2", "SA", "SQA", "Tabu", "SB", "PROTES", "dem_annealed", "auto"} < rows.keys()
        assert float(rows["auto"][0]) <= float(rows["PROTES"][0]) < 0
        assert "auto" in (out / f"{name}.md").read_text() and "auto" in (out / f"{name}.tex").read_text()
    assert rows["auto, with constraints"][:3] == rows["auto"][:3]
    assert "not converged" in rows["DEM-R20"][-1]

    for name in ("rank_effect", "small_ranks", "distribution", "convergence", "arcsin"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    gains = {row[1]: row[2].lstrip("'") for row in csv.reader((out / "against_sdp.csv").read_text().splitlines())}
    assert abs(float(gains["full SDP by SCS"].split()[0])) < 1 < float(gains["DEM-RC from the SDP"].split()[0])
    assert "±" in rows_of(out / "sensitivity.csv")["DEM-RC"][0]


def test_a_margin_covers_the_true_mean_19_times_in_20():
    samples = np.random.default_rng(0).normal(3, 2, (5, 20_000))
    assert np.mean(np.abs(samples.mean(axis=0) - 3) < summaries.margin(samples)) == pytest.approx(0.95, abs=0.005)
    assert summaries.with_margin([1.0]) == "1.00"


def test_the_literal_program_is_set_beside_merged_rows(tmp_path):
    printed = python(EXPERIMENTS / "literal.py", "size=quick", "out=.", cwd=tmp_path).stdout
    assert "sooner" in printed and "not converged" not in printed
    _, _, _, _, cones, _, _, _, literal_cones, *_ = list(
        csv.reader((tmp_path / "literal.csv").read_text().splitlines())
    )[1]
    assert int(cones) < int(literal_cones)


def test_a_cell_that_ran_out_of_time_says_so(tmp_path):
    assert (
        "(out of time)"
        in python(EXPERIMENTS / "table1.py", "size=quick", "cap=0", "quick.steps=999999", cwd=tmp_path).stdout
    )


def test_redrawing_uses_the_runs_of_the_settings_that_were_asked_for(tmp_path):
    def drawn(*settings, check=True):
        quick = ["size=quick", "out=.", "solvers=[dem_rc]", "quick.ranks=[2]"]
        done = python(EXPERIMENTS / "rank_effect.py", *quick, *settings, cwd=tmp_path, check=check)
        return (tmp_path / "rank_effect.png").read_bytes() if check else done.stderr

    thirty, twelve = drawn("+n=30"), drawn("quick.n=12")
    assert drawn("quick.n=30", "compute=false") == thirty != twelve
    assert "no saved run" in drawn("quick.n=13", "compute=false", check=False)
    assert "no setting m" in drawn("+m=30", check=False)


def test_the_proofs_benchmark_proves_a_file(tmp_path):
    settings = [f"optima.instances=[{ROOT / 'examples' / 'torus.mc'}]", "optima.peer=false", "parts=[optima]", "out=."]
    python(EXPERIMENTS / "proofs.py", *settings, cwd=tmp_path)
    _, (_, objective, _, cold, compiled), _ = csv.reader((tmp_path / "optima.csv").read_text().splitlines())
    assert objective == "258" and float(compiled) < float(cold) < 120


def test_the_constraints_benchmark_rescores_a_hidden_knapsack(tmp_path):
    bag = dem_jax.from_qubo(np.diag(np.arange(1, 31)), sense="max").subject_to(np.arange(30) % 3 + 2, upper=4)
    dem_jax.write(bag, tmp_path / "bag.lp")
    (tmp_path / "constrained.csv").write_text("instance,file,best_known,penalty\nbag,bag.lp,53,50\n")
    settings = ["folder=.", "out=.", "parts=[heavy]", "peers=[dwave_sa]", "seconds=1"]
    python(EXPERIMENTS / "constraints.py", *settings, cwd=tmp_path)
    _, row = csv.reader((tmp_path / "heavy.csv").read_text().splitlines())
    assert (row[0], row[1], row[4], row[-1]) == ("bag", "33", "0", "dwave_sa")


def test_text_stays_text_in_tables():
    rows = [["name", "value"], ["=1+1", -2.5], [r"a|b_\input{x} 5% & $", "-x"]]
    assert list(csv.reader(io.StringIO(tables.comma_separated(rows))))[1:] == [["'=1+1", "-2.5"], [rows[2][0], "'-x"]]
    assert r"a\textbar{}b\_\textbackslash{}input\{x\} 5\% \& \$ & -x \\" in tables.latex(rows)
    assert r"| a\|b" in tables.markdown(rows)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_give_the_kinds_of_output_that_they_store(tmp_path, path, monkeypatch):
    def kinds(notebook):
        outputs = (cell.get("outputs", []) for cell in notebook.cells)
        return [{kind for each in own for kind in each.get("data", [each.get("name")])} - {"stderr"} for own in outputs]

    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
    stored = kinds(nbformat.read(path, 4))
    assert kinds(NotebookClient(nbformat.read(path, 4), timeout=300).execute(cwd=tmp_path)) == stored
    assert any("image/png" in own for own in stored)


def test_the_regret_experiment_sets_auto_beside_its_solvers(tmp_path):
    settings = ["families=[Gaussian torus]", "solvers=[dem_rc,SDP then DEM]", "solver_seconds=0.1", "seconds=20"]
    python(EXPERIMENTS / "regret.py", *settings, cwd=tmp_path)
    _, row = (tmp_path / "outputs" / "regret" / "regret.csv").read_text().splitlines()
    family, _, _, auto, _, other, _, regret = row.split(",")
    assert family == "Gaussian torus" and float(auto) >= float(other) > 200
    assert float(regret) == pytest.approx(100 * (1 - float(auto) / float(other)), abs=0.01)
    assert rows_of(tmp_path / "outputs" / "regret" / "ablation.csv")[family][1:] == [auto, auto, "0.00"]


def test_the_ablation_leaves_out_every_subsolver_that_uses_dem():
    mesh = dem_jax.families.mesh_partition(300).problem
    assert "dem_path seconds" in dem_jax.solve(mesh, steps=5).diagnostics
    assert not [name for name in dem_jax.solve(mesh, regret.WITHOUT_DEM, steps=5).diagnostics if "dem_" in name]


def test_the_map_of_inverse_problems_sets_the_path_beside_its_baselines(tmp_path):
    grid = "{matrix:{kind:blur,shape:[12,12]},conditioning:{width:[1.1]},noises:[0.003],is_small:false}"
    settings = ["~map.grids", f"+map.grids={{image:{grid}}}", "map.methods=[dem_path,box,dwave_sa]", "map.instances=2"]
    python(EXPERIMENTS / "inverse.py", "parts=[map]", "map.seconds=0.3", "out=.", *settings, cwd=tmp_path)
    _, _, path, _, annealer, _ = rows_of(tmp_path / "map.csv")["image"]
    assert path == "1 (1–1)" and float(annealer.split()[0]) > 2 and (tmp_path / "map.png").exists()


def test_the_box_relaxation_is_scipys_bounded_least_squares():
    given = least_squares.instance("channel", 0.3, 0, n=30, correlation=0.9)
    relaxed = lsq_linear(given.H, given.observed, (-1, 1), method="bvls").x
    plain, concave = (least_squares.in_the_box(given, 0.5, is_concave) for is_concave in (False, True))
    assert plain.tolist() == np.sign(relaxed).tolist() and given.decode(concave).residual < given.decode(plain).residual


def test_the_benchmarks_rescore_products_and_soft_rows():
    for model in map(random_model, range(40)):
        x = model.assignments()[::11]
        expected = [
            None if broken else value for value, broken in zip(model.objectives(x), model.violations(x), strict=True)
        ]
        assert [instances.rescored(model.problem(), each) for each in x] == pytest.approx(expected)


def test_the_qam_benchmark_runs(tmp_path):
    settings = {"antennas": 4, "instances": 1, "first_seed": 0, "seconds": 0.1, "methods": ["auto"]}
    qam.qam(settings | {"out": tmp_path, "channels": [{"correlation": 0.5, "noise": 0.01}]}, [])
    assert rows_of(tmp_path / "qam.csv")["0.5"][1].startswith("1")
