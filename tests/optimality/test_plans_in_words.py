"""How tiers, decisions, equations and limits on change are stated: in words, figures and tables."""

import json

import numpy as np
import pytest
from matplotlib import pyplot

import epijax as ej
from epijax.cli.app import main

TIERS = {"u": ej.Control(levels=[0, 0.3, 0.6])}
WEEKS = ej.Stepwise([0, 14, 35, 45, 70], {"u": [0, 0.6, 0.3, 0]})


def tank(rate="u", **declared):
    """x' = rate from x = 0, for which optima are known in closed form."""
    fixed = {"compartments": ["x"], "derivatives": {"x": rate}, "initial": {"x": 0}}
    return ej.Problem(**fixed, **{"horizon": 70, "intervals": 10} | declared)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_tiers_are_stated_with_dates_or_days():
    problem = tank(controls=TIERS)
    assert ej.simulate(problem.replace(start_date="2020-02-18"), WEEKS).describe() == (
        "u: tier 2 (0.6) from 3 March for three weeks; tier 1 (0.3) from 24 March for ten days; "
        "otherwise tier 0 (0)."
    )
    run = ej.simulate(problem, WEEKS)
    assert run.describe().startswith("u: tier 2 (0.6) from day 14 for three weeks; ")
    assert [arc.end for arc in run.arcs["u"]] == pytest.approx([14, 35, 45, 70])
    assert "0.45 (not a level) throughout" in ej.simulate(problem, {"u": 0.45}).describe()
    labels = [tick.get_text() for tick in run.plot("controls").axes[0].get_yticklabels()]
    assert labels == ["tier 0 (0)", "tier 1 (0.3)", "tier 2 (0.6)"]
    with pytest.raises(ej.InputError, match=r"levels.*no costates.*Sweep"):
        ej.pontryagin(run)


def window():
    ranges = {"begin": ej.Decision(min=0, max=40), "length": ej.Decision(min=0, max=20)}
    return tank("1.0 * (begin <= t < begin + length)", decisions=ranges, start_date="2020-02-18")


def test_a_first_day_gets_its_date_and_a_length_does_not():
    run = ej.simulate(window(), {"begin": 14, "length": 20})
    assert run.describe() == "begin = 14 (3 March).\nlength = 20 (at its upper bound)."
    assert ej.simulate(window(), {"begin": 0, "length": 9}).describe().endswith("\nlength = 9.")
    figure = run.plot()
    (axes,) = figure.axes
    assert [line.get_xdata()[0] for line in axes.lines if line.get_gid() == "begin"] == [14]
    assert "begin = 14 (3 March)" in figure.get_suptitle()


def test_a_store_keeps_decisions(tmp_path):
    for _ in range(2):  # the second time, it is read
        kept = ej.sweep(
            ej.simulate, window(), {"begin": [3, 5]}, policy={"length": 7}, store=tmp_path / "runs"
        )
        assert kept.decisions["length"].tolist() == [7, 7] and kept.relaxed_cost is None
        assert kept.to_xarray()["decisions"].sel(decision="begin").values.tolist() == [3, 5]
        assert [n for n in kept.to_dataframe() if "begin" in n or n == "length"] == [
            "begin",
            "length",
        ]


@pytest.mark.parametrize("target", [7, -14])
def test_the_shadow_price_of_an_equation_has_a_sign(target):
    """The optimum is u = target / T, at a cost of target² / 2T."""
    problem = tank(
        parameters={"target": target},
        controls={"u": ej.Control(min=-1, max=1, rest=0)},
        running_costs={"effort": "u**2 / 2"},
        terminal_constraints={"full": "x == target"},
    )
    report = ej.pontryagin(plan := ej.optimize(problem))
    assert report.ok and report.shadow_prices["full"] == pytest.approx(-target / 70, rel=1e-5)
    assert report.costates["x"] == pytest.approx(-target / 70, rel=1e-5)
    assert plan.sensitivities["target"] == pytest.approx(target / 70, rel=1e-5)
    (panel,) = (axes for axes in plan.plot().axes if "full" in axes.get_title("left"))
    assert "target" in [line.get_gid() for line in panel.lines] and not panel.collections


def test_a_limit_on_change_is_named_and_priced():
    """u is 0.3, 0.6, 0.9 and then 1, so a wider step gains 1 + 2 + 3 intervals of 7."""
    problem = tank(
        parameters={"step": 0.3},
        controls={"u": ej.Control(min=0, max=1)},
        terminal_costs={"lack": "70 - x"},
        path_constraints={"gradual": "abs(u - previous(u)) <= step"},
    )
    report = ej.pontryagin(plan := ej.optimize(problem))
    words = (
        "u: rising as fast as 'gradual' allows to 0.9 until t = 21.000, then at full strength (1)."
    )
    assert plan.describe() == ej.simulate(problem, plan.policy).describe() == words
    assert report.ok and report.shadow_prices["gradual"] == pytest.approx(42, rel=1e-4)
    assert report.switching["u"][report.time < 20] == pytest.approx(0, abs=1e-4)
    assert not ej.pontryagin(ej.simulate(problem, {"u": 0.3})).ok
    (panel,) = (axes for axes in plan.plot().axes if "gradual" in axes.get_title("left"))
    time, change = panel.lines[0].get_data()
    assert np.interp([3, 17, 24, 40], time, change) == pytest.approx([0.3, 0.3, 0.1, 0], abs=1e-5)


def test_decisions_are_outcomes_and_are_checked():
    """The cost (T d - aim)² + (T d)² is least at d = aim / 2T, where it is aim² / 2."""
    problem = tank(
        "d",
        parameters={"aim": 14},
        decisions={"d": ej.Decision(min=0, max=1)},
        terminal_costs={"miss": "(x - aim)**2 + x**2"},
    )
    plans = ej.sweep(ej.optimize, problem, {"aim": [14, 28]})
    assert plans[0].sensitivities == pytest.approx({"aim": 14}, rel=1e-5)
    assert ej.pontryagin(plans[0]).ok
    assert ej.pontryagin(ej.simulate(problem, {"d": 0.2})).gap == pytest.approx(0.5, rel=1e-5)
    assert plans.to_xarray()["d"].values == pytest.approx([0.1, 0.2], rel=1e-5)
    assert plans.to_dataframe()["d"].tolist() == pytest.approx([0.1, 0.2], rel=1e-5)
    curve = plans.plot("heatmap", value="d").axes[0].lines[0]
    assert curve.get_ydata() == pytest.approx([0.1, 0.2], rel=1e-5)


@pytest.mark.slow
def test_the_command_line_states_levels_and_decisions(tmp_path, capsys):
    """Relaxed, u = 0.5 throughout costs 17.5. On or off, five weeks cost 35."""
    (file := tmp_path / "tank.toml").write_text(
        """
        model = { compartments = ["x"], derivatives = { x = "u" } }
        initial = { x = 0 }
        time = { horizon = 70, intervals = 10 }
        controls = { u = { levels = [0, 1] } }
        decisions = { d = { min = 0, max = 1 } }
        cost = { running = { effort = "u**2 + (d - 0.25)**2" } }
        constraints = { terminal = { full = "x == 35" } }
        """
    )
    assert main(["optimize", str(file), "--report", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["cost"], printed["relaxed_cost"]) == pytest.approx((35, 17.5), rel=1e-4)
    assert printed["decisions"] == pytest.approx({"d": 0.25}, abs=1e-3)
    assert "on (1) from day" in printed["description"] and "pontryagin" not in printed
    assert main(["optimize", str(file), "--out", str(tmp_path / "plan")]) == 0
    text, summary = capsys.readouterr().out, (tmp_path / "plan" / "summary.csv").read_text()
    assert "miss" in text and "slack" not in text and "without the levels" in text
    assert "decision,d," in summary and "relaxed_cost,," in summary
