import dataclasses

import networkx as nx
import numpy as np
import pytest

import dem_jax
from dem_jax import cli, plots
from dem_jax.api.sweep import RankSweep

AWKWARD = dem_jax.from_maxcut({("$x_{$", "<b>"): 2, ("<b>", "c"): 3, ("c", "$x_{$"): 1})
RESULT = dem_jax.solve(AWKWARD, prove=True)


def test_progress_holds_each_value_until_the_next_and_to_the_end():
    result = dataclasses.replace(RESULT, trace=((1, 3), (2, 5)), bound_trace=((3, 6), (4, 5)), seconds=9)
    answer, bound = plots.progress(result).lines
    assert answer.get_xydata().tolist() == [[1, 3], [2, 5], [9, 5]] and answer.get_drawstyle() == "steps-post"
    assert bound.get_xydata().tolist() == [[3, 6], [4, 5], [9, 5]]
    infeasible = dem_jax.solve(AWKWARD.subject_to([1, 1, 1], 0, 0))
    assert "no feasible answer" in plots.progress(infeasible).get_title()


def test_roundings_add_up_to_one_and_need_a_record():
    axes = plots.roundings(dataclasses.replace(RESULT, values=np.arange(100.0), expected=49.5))
    assert sum(bar.get_height() for bar in axes.patches) == pytest.approx(1) and axes.lines[0].get_xdata()[0] == 49.5
    with pytest.raises(ValueError, match="record=True"):
        plots.roundings(RESULT)


def test_ranks_stand_on_a_true_axis():
    values = np.array([[-5.0, -7], [-1, -3], [-4, -4]])
    expected, best = plots.ranks(RankSweep((20, 2, 3), (0, 1), values, 2 * values, values, 0, 0)).lines
    assert expected.get_xydata().tolist() == [[2, -2], [3, -4], [20, -6]] and best.get_ydata()[0] == -4


def test_a_cut_has_the_edges_that_networkx_finds():
    graph = nx.disjoint_union(nx.petersen_graph(), nx.path_graph(3))
    x, positions = np.resize([1, 1, -1], 13), nx.circular_layout(graph)
    for given in (positions, None):
        whole, cut, *_ = plots.cut(dem_jax.from_maxcut(graph), x, given).collections
        assert len(cut.get_segments()) == nx.cut_size(graph, np.flatnonzero(x > 0)) == 17 - len(whole.get_segments())
        assert np.isfinite(cut.get_segments()).all()


def test_labels_stay_text():
    assert plots.cut(AWKWARD, RESULT.x).figure._repr_png_().startswith(b"\x89PNG")
    assert "&lt;b&gt;=" in RESULT._repr_html_() and "proven optimal" in RESULT._repr_html_()


def test_the_command_saves_the_plot_and_checks_its_name_first(tmp_path, capsys):
    dem_jax.write(AWKWARD, model := str(tmp_path / "a.csv"))
    assert cli.main(["solve", model, "--prove", "--plot", str(tmp_path / "a.PDF")]) == 0
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")
    assert cli.main(["solve", "missing", "--plot", str(tmp_path / "a.doc")]) == 2 and ".svg" in capsys.readouterr().err


def test_a_signal_shows_its_wrong_pixels_in_colour():
    for instance in (dem_jax.families.random_deblurring((3, 4)), dem_jax.families.channel(11)):
        x = instance.planted.ravel() * np.where(np.arange(instance.problem.n) == 5, -1, 1)
        pixels = plots.signal(instance, x).images[0].get_array()
        assert pixels.shape == (3, 4, 4) and np.argwhere(pixels[..., 0] != pixels[..., 2]).tolist() == [[1, 1]]


def test_the_parts_of_a_mesh_show_its_cut():
    mesh = dem_jax.families.mesh_partition(40)
    x = np.where(mesh.points[:, 0] > np.median(mesh.points[:, 0]), 1, -1)
    _, cut = plots.parts(mesh, x).collections
    assert len(cut.get_segments()) == mesh.problem.evaluate(x) > 0


def test_a_saved_figure_has_no_type_3_font(tmp_path):
    plots.save(plots.progress(RESULT).figure, tmp_path / "a")
    assert b"/Type3" not in (content := (tmp_path / "a.pdf").read_bytes()) and b"/FontFile2" in content
