"""Figures are labelled, fit into a user's own, and show what happens between the grid's points."""

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import epijax as ej
from epijax.io.output import OutputFolder
from epijax.plotting.groups import draw_groups
from epijax.plotting.page import Page

matplotlib.use("agg")

# X = exp(-decay t - the integral of u) and Y = 2 + sin(2 pi t), which is 2 at every grid point.
WAVE = ej.Problem(
    compartments=["X", "Y"],
    flows={
        "loss": ej.Flow("X", per_capita="decay + u"),
        "wave": ej.Flow(None, "Y", flux="turn * cos(turn * t)"),
    },
    parameters={"decay": 0.01, "turn": 2 * np.pi},
    initial={"X": 1, "Y": 2},
    horizon=80,
    intervals=80,
    time_unit="week",
    controls={"u": ej.Control(0, 1)},
    running_costs={"effort": "u"},
    path_constraints={"cap": "X <= 0.9"},
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def run():
    return ej.simulate(WAVE, {"u": "0.1 * (X > 0.95)"})


def test_axes_are_labelled_and_one_cost_is_a_sentence(run):
    figure = run.plot()
    assert all(axes.get_xlabel() == "time (weeks)" and axes.get_ylabel() for axes in figure.axes)
    assert "Cost (effort): 0.1." in figure.get_suptitle()
    x, y, cap = (axes.lines[0] for axes in run.plot(panels=["X", "Y", "cap"]).axes)
    assert cap.get_color() == x.get_color() != y.get_color()
    assert cap.axes.yaxis.label.get_rotation() == 0


def test_curves_follow_the_integration_under_the_applied_controls(run):
    x, y = (axes.lines[0] for axes in run.plot(panels=["X", "Y"]).axes)
    t = np.linspace(0, 80, 5001)
    assert_allclose(np.interp(t, *y.get_data()), 2 + np.sin(2 * np.pi * t), atol=0.01)
    # The rule is read once a week, so it stays on although X falls below 0.95 sooner.
    assert_allclose(np.interp(t, *x.get_data()), np.exp(-0.01 * t - 0.1 * t.clip(0, 1)), atol=1e-3)


@pytest.mark.slow
def test_a_fan_follows_the_integration_through_a_pulse_and_shows_its_extremes():
    decays, pulses = np.array([0.01, 0.02, 0.05]), [ej.Pulse(10.5, "X", None, share=0.5)]
    runs = jax.vmap(lambda decay: ej.simulate(WAVE.replace(decay=decay), pulses=pulses))(decays)
    wave, cap = runs.plot(panels=["Y", "cap"]).axes
    assert wave.lines[0].get_ydata().max() == pytest.approx(3, abs=0.01)
    extremes = [line.get_data() for line in cap.lines if line.get_gid() == "lowest and highest"]
    for (t, x), decay in zip(extremes, [0.05, 0.01], strict=True):
        exact = np.exp(-decay * t) * np.where(t > 10.5, 0.5, 1)
        assert_allclose(x[t != 10.5], exact[t != 10.5], atol=1e-4)


def test_a_users_figure_keeps_its_layout_and_shows_a_failure(run):
    figure, (left, right) = pyplot.subplots(1, 2)
    places = [axes.get_position().bounds for axes in figure.axes]
    assert run.plot(panels="cap", axes=right) is figure
    assert [axes.get_position().bounds for axes in figure.axes] == places
    assert not (left.lines or figure.legends or figure.get_suptitle() or figure.get_layout_engine())
    assert "violates cap" in right.texts[0].get_text()
    assert pyplot.get_fignums() == [figure.number]
    for options, message in [
        ({"axes": left}, "got 1 for the 3 panel"),
        ({"axes": figure}, "expected one Matplotlib Axes"),
        ({"axes": left, "panels": "u", "size": (3, 3)}, "drop them"),
        ({"panels": ["capp"]}, "Did you mean 'cap'"),
        ({"panels": []}, "expected some of the names"),
    ]:
        with pytest.raises(ej.InputError, match=message):
            run.plot(**options)


def test_a_heat_map_names_every_group_without_overlap():
    groups = [f"region {k}" for k in range(60)]
    page = Page([lambda axes: draw_groups("v", groups, np.arange(4), np.ones((60, 3)), axes)])
    (figure := page.draw(pyplot.figure)).draw_without_rendering()
    labels = figure.axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == groups
    assert figure.axes[0].bbox.height / 60 >= labels[0].get_fontsize() * figure.dpi / 72


def test_vector_files_have_no_type_3_font(run, tmp_path):
    for form in ("pdf", "svg"):
        OutputFolder(tmp_path, form).figure("plan", run.plot("controls"))
    pdf = (tmp_path / "plan.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert b"<svg" in (tmp_path / "plan.svg").read_bytes()


@pytest.mark.slow
def test_a_control_is_at_rest_only_where_it_has_no_effect():
    """`u` is free, and acts until time 5. `w` is free too, and costs nothing, but moves people."""
    problem = ej.Problem(
        compartments=["X", "Y"],
        flows={"cure": ej.Flow("X", per_capita="u * (t < 5)"), "go": ej.Flow("Y", per_capita="w")},
        initial={"X": 1, "Y": 1},
        horizon=10,
        intervals=10,
        controls={"u": ej.Control(0, 0.2), "w": ej.Control(0, 0.2)},
        running_costs={"burden": "X"},
    )
    plan = ej.optimize(problem, start={"u": 0.1, "w": 0.1})
    assert plan.trajectory["u"][5:].min() > 0.01
    u, w = (axes.lines[0].get_ydata()[:-1] for axes in plan.plot("controls").axes)
    assert_allclose(u, np.repeat([0.2, 0], 5), atol=1e-4)
    assert_allclose(w, plan.trajectory["w"])
