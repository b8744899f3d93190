"""Figures show the result's numbers, and say so when something is wrong."""

import dataclasses
import io
import subprocess
import sys

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose

import epijax as ej
from epijax.plotting.kinds import figures
from epijax.plotting.page import fit_height
from epijax.status import Status

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

SIR = ej.Problem(
    compartments=["S", "I", "R"],
    flows={
        "infection": ej.Flow("S", "I", flux="beta * (1 - u) * S * I"),
        "recovery": ej.Flow("I", "R", per_capita="gamma"),
    },
    parameters={"beta": 0.5, "gamma": 0.25, "cap": 0.01},
    initial={"S": 0.995, "I": 0.005},
    horizon=60,
    intervals=60,
    controls={"u": ej.Control(0, 0.8)},
    running_costs={"distancing": "u", "burden": "I"},
    path_constraints={"icu": "I <= cap + t / 6000", "staff": "2 * u <= 1.5"},
)
POLICY = {"u": np.repeat([0.5, 0.6], 30)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def run():
    return ej.simulate(SIR, POLICY)


@pytest.fixture(scope="module")
def grid():
    beta, gamma = np.meshgrid([0.3, 0.4, 0.5], [0.2, 0.25])
    return with_status(batch(beta=beta.ravel(), gamma=gamma.ravel()), [0, 0, 2, 3, 0, 0])


def batch(**values):
    return jax.vmap(lambda row: ej.simulate(SIR.replace(**row), POLICY))(values)


def with_status(result, codes):
    return dataclasses.replace(result, _code=np.asarray(codes))


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title("left").startswith(title))


def drawn(axes, name):
    return next(a for a in axes.get_children() if name in (a.get_label(), a.get_gid()))


def words(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return " ".join(text.get_text() for text in figure.findobj(Text)).replace("\n", " ")


def test_a_small_quantity_fills_its_panel_beside_a_moving_bound(run):
    axes = panel(run.plot("states"), "icu")
    on_grid = np.interp(run.trajectory.time, *drawn(axes, "icu").get_data())
    assert_allclose(on_grid, run.trajectory["I"], rtol=1e-5)
    time, bound = drawn(axes, "constraint").get_data()
    assert_allclose(bound, 0.01 + time / 6000)
    assert 0.02 < axes.get_ylim()[1] < 0.025 < drawn(axes, "no intervention").get_ydata().max()


def test_a_constraint_on_a_control_jumps_with_it(run):
    time, values = drawn(panel(run.plot("states"), "staff"), "staff").get_data()
    assert_allclose(values[time == 30], [1.0, 1.2])


def test_controls_are_steps_between_their_bounds(run):
    steps, low, high = run.plot("controls").axes[0].lines
    assert steps.get_drawstyle() == "steps-post"
    assert_allclose(steps.get_ydata(), [*POLICY["u"], 0.6])
    assert (low.get_ydata()[0], high.get_ydata()[0]) == (0, 0.8)


def test_an_optimisers_zero_is_not_magnified(grid):
    assert ej.simulate(SIR, {"u": np.full(60, 1e-14)}).plot("controls").axes[0].get_ylim()[1] > 0.8
    costs = np.array([1e-12, 2e-12, 0, 0, 3e-12, 4.0])
    cheap = dataclasses.replace(grid, _run=grid._run._replace(terms=(costs, costs)))
    assert cheap.plot("heatmap").axes[0].collections[0].norm(4.0) == pytest.approx(0.5)


def test_costs_stand_beside_doing_nothing(run):
    figure = run.plot("costs")
    for bars, result in zip(figure.axes[0].containers, [run, ej.simulate(SIR)], strict=True):
        assert_allclose(bars.datavalues, [*result.terms.values(), result.cost])
    assert "No intervention: violates icu." in words(figure)
    assert len(run.plot("costs", baseline=False).axes[0].containers) == 1


@pytest.mark.parametrize("status", list(Status)[2:6])
def test_every_figure_of_a_failure_says_so(run, status):
    assert run.plot().get_suptitle() == ""
    made = figures(with_status(run, int(status)))
    assert list(made) == ["overview", "states", "controls", "costs"]
    for figure in made.values():
        assert figure.get_suptitle().startswith(status.name.replace("_", " ").capitalize())


def test_results_of_nan_can_be_drawn():
    lost = batch(beta=np.array([np.nan, np.nan]), horizon=np.array([np.nan, 60]))
    assert all("Invalid" in words(figure) for figure in figures(lost[0]).values())
    assert "No scenario to show. Left out: 2 invalid." in words(figures(lost)["fan"])


def test_many_compartments_and_nothing_else_on_a_coarse_grid():
    names = [f"_{k}" for k in range(9)]
    flows = {f"f{k}": ej.Flow(names[k], names[k + 1], per_capita=1) for k in range(8)}
    chain = ej.Problem(compartments=names, flows=flows, initial={"_0": 1e7}, horizon=9, intervals=3)
    ((stem, figure),) = figures(ej.simulate(chain)).items()
    assert stem == "states"
    assert set(names) <= set(words(figure).split())
    # The peak at time 1 lies between the points of the problem's own grid.
    assert drawn(figure.axes[0], "_1").get_ydata().max() == pytest.approx(1e7 / np.e, rel=1e-3)


def test_names_are_plain_text_and_constraints_at_the_end_are_shown():
    problem = ej.Problem(
        compartments=["I"],
        flows={"recovery": ej.Flow("I", per_capita=0.1)},
        initial={"I": 1},
        horizon=60,
        intervals=60,
        running_costs={"$_$ a day": "I"},
        integral_constraints={"$^$": "I <= 5"},
        terminal_constraints={"over": "I <= 0.01"},
    )
    figure = ej.simulate(problem).plot(title="$\\nonsense$")
    assert "$_$ a day" in words(figure)
    assert "This run violates $^$." in figure.get_suptitle()
    assert drawn(panel(figure, "$^$"), "$^$").get_ydata()[-1] == pytest.approx(9.98, abs=0.01)
    assert panel(figure, "over").get_yscale() == "log"


def test_fan_shows_the_good_scenarios(grid):
    figure = grid.plot(bands=[1])
    good, axes = np.asarray(grid.trajectory["I"])[grid.ok], panel(figure, "I")
    on_grid = np.interp(np.arange(61), *drawn(axes, "median").get_data())
    assert_allclose(on_grid, np.median(good, axis=0), rtol=1e-5)
    band = drawn(axes, "all scenarios").get_paths()[0].vertices
    assert band[np.isin(band[:, 0], range(61)), 1].max() == pytest.approx(good.max(), rel=1e-5)
    assert "4 of 6 scenarios. Left out: 1 infeasible, 1 not converged." in words(figure)


def test_fan_over_different_horizons_and_bounds():
    runs = batch(horizon=np.array([30.0, 60.0]), cap=np.array([0.01, 0.02]))
    figure = runs.plot()
    last = drawn(panel(figure, "S"), "median").get_ydata()[-1]
    assert last == pytest.approx(runs.trajectory["S"][1, -1])
    assert drawn(panel(figure, "icu"), "median").get_ydata()[0] == pytest.approx(0.375)
    assert panel(figure, "icu").get_ylabel() == "relative to the bound"


def test_heatmap_of_a_grid_marks_failures(grid):
    axes = grid.plot("heatmap").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("beta", "gamma")
    cells = axes.collections[0].get_array().filled(np.nan)
    assert_allclose(cells, np.where(grid.ok, grid.cost, np.nan).reshape(2, 3))
    assert_allclose(drawn(axes, "infeasible (1)").get_offsets(), [[0.5, 0.2]])
    assert_allclose(drawn(axes, "failed (1)").get_offsets(), [[0.3, 0.25]])
    turned = grid.plot("heatmap", value="icu", x="gamma").axes[0].collections[0].get_array()
    assert turned[2, 0] == grid.violations["icu"][2]


def test_heatmap_of_scattered_samples():
    beta, gamma, cap = np.random.default_rng(0).uniform(0.2, 0.5, (3, 256))
    runs = batch(beta=beta, gamma=gamma, cap=cap)
    figure = runs.plot("heatmap", value="burden")
    mesh = figure.axes[0].collections[0]
    x, y = mesh.get_coordinates()[1, 1]
    corner = runs.terms["burden"][(beta < x) & (gamma < y)]
    assert mesh.get_array()[0, 0] == pytest.approx(np.median(corner))
    assert "Also varied: cap." in words(figure)
    assert_allclose(runs[:20].plot("heatmap").axes[0].collections[0].get_array(), runs.cost[:20])


def test_one_varied_parameter_gives_a_curve(grid):
    axes = grid[:3].plot("heatmap").axes[0]
    assert_allclose(axes.lines[0].get_data(), [[0.3, 0.4, 0.5], [*grid.cost[:2], np.nan]])
    assert axes.get_xlim()[1] > 0.5
    assert list(figures(grid[:1])) == ["fan"]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("heatmp", {}, "Did you mean 'heatmap'"),
        ("states", {}, "Pick one"),
        ("fan", {"band": 0.5}, "Did you mean 'bands'"),
        ("fan", {"bands": [50]}, "fractions from 0 to 1"),
        ("fan", {"names": ["infecton"]}, "Did you mean 'infection'"),
        ("heatmap", {"x": "cap"}, "'cap' was not varied"),
        ("heatmap", {"value": "burdn"}, "Did you mean 'burden'"),
    ],
)
def test_bad_options_are_explained(grid, kind, options, message):
    with pytest.raises(ej.InputError, match=message):
        grid.plot(kind, **options)
    assert not pyplot.get_fignums()


def test_only_plot_uses_pyplot_and_no_setting_changes(run):
    before = dict(matplotlib.rcParams)
    figures(run)
    assert not pyplot.get_fignums()
    assert run.plot() is pyplot.gcf()
    assert dict(matplotlib.rcParams) == before


def test_importing_loads_no_heavy_library():
    check = (
        "import sys; from epijax import optimize, simulate, sweep;"
        "assert not {'matplotlib', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.filterwarnings("error")
def test_an_axis_fits_the_finite_values_in_float32():
    fit_height(axes := pyplot.figure().subplots(), np.array([1, 2, np.inf], np.float32))
    assert 2 < axes.get_ylim()[1] < 3
