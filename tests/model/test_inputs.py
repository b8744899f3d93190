"""Series over time as inputs, against sums by hand and SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epijax as ej

DAYS = np.arange(21.0)
VALUES = 1 + 0.5 * np.sin(2.0 * DAYS)


def filling(given=None, **changes):
    """x' = m u at the cost u². The least cost of x = 10 is 100 / Σ (∫ m)² / h, over intervals."""
    declared = {
        "compartments": ["x"],
        "derivatives": {"x": "k * m * u"},
        "parameters": {"k": 1},
        "inputs": {"m": ej.Input(DAYS, VALUES) if given is None else given},
        "controls": {"u": ej.Control(0, 3)},
        "running_costs": {"effort": "u^2"},
        "terminal_constraints": {"full": "x >= 10"},
        "horizon": 21,
        "intervals": 6,
    }
    return ej.Problem(**declared | changes)


def least_cost(values):
    areas = np.repeat(values, 2).reshape(6, 7).sum(1) / 2
    return 100 / np.sum(areas**2 / 3.5)


def filled(problem):
    return ej.simulate(problem, {"u": 1}).trajectory["x"][-1]


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
@pytest.mark.parametrize("flux", ["0.4 * m * S * I", "min(0.4 * m * S * I, 0.03)"])
def test_an_epidemic_follows_its_series(interpolation, flux):
    problem = ej.Problem(
        compartments=["S", "I"],
        flows={"cases": ej.Flow("S", "I", flux=flux), "end": ej.Flow("I", None, per_capita=0.1)},
        inputs={"m": ej.Input(DAYS, VALUES, interpolation=interpolation)},
        initial={"S": 0.99, "I": 0.01},
        horizon=20,
        intervals=3,
    )
    x = [0.99, 0.01]
    for day in range(20):

        def field(t, y, day=day):
            m = VALUES[day] if interpolation == "hold" else np.interp(t, DAYS, VALUES)
            cases = min(0.4 * m * y[0] * y[1], 0.03 if "min" in flux else 9)
            return [-cases, cases - 0.1 * y[1]]

        x = solve_ivp(field, (day, day + 1), x, rtol=1e-11, atol=1e-14).y[:, -1]
    run = ej.simulate(problem)
    assert run.ok and run.trajectory["I"][-1] == pytest.approx(x[1], rel=1e-6)


def test_new_values_compile_nothing_and_can_be_swept(compilations):
    problem, both = filling(), np.stack([VALUES, VALUES[::-1] * 2])
    assert ej.optimize(problem).cost == pytest.approx(least_cost(VALUES), rel=1e-5)
    compilations.clear()
    other = problem.replace(m=both[1])
    assert other.model == filling(ej.Input(DAYS, both[1])).model
    assert ej.optimize(other).cost == pytest.approx(least_cost(both[1]), rel=1e-5)
    assert compilations == []
    plans = ej.sweep(ej.optimize, problem, {"m": both})
    assert plans.to_dataframe()["cost"].tolist() == pytest.approx(list(map(least_cost, both)), 1e-5)


def test_derivatives_in_the_values_and_in_the_times_of_the_run():
    problem = filling(intervals=21)
    np.testing.assert_allclose(jax.grad(lambda m: filled(problem.replace(m=m)))(VALUES), 1)

    def until(day):
        return ej.simulate(problem, ej.Stepwise([0, day, 21], {"u": [1, 0]})).trajectory["x"][-1]

    assert jax.grad(until)(4.5) == pytest.approx(VALUES[4])
    # Each interval but the last ends on a day, and so moves across a jump with the horizon.
    stretched = filling(horizon=20, intervals=20)
    for derivative in (jax.grad, jax.jacfwd):
        slope = derivative(lambda end: filled(stretched.replace(horizon=end)))(20.0)
        assert slope == pytest.approx(VALUES[19])


@pytest.mark.slow
def test_the_other_verbs(tmp_path):
    problem, series = filling(), {"m": np.stack([VALUES, 1.5 * VALUES])}
    least = least_cost(VALUES)
    tuned = ej.tune(problem, scenarios=series)
    assert tuned.ok and tuned.cost == pytest.approx(least, rel=3e-3)
    assert len(tuned.to_dataframe()) == tuned.to_xarray().sizes["member"] == 2
    assert ej.replan(problem, every=5).cost <= least * (1 + 1e-5)
    told = ej.replan(problem, series, every=7, known=["m"])
    assert told.cost == pytest.approx([least, least / 2.25], rel=1e-4)
    report = ej.compare(problem, {"tuned": tuned}, {"m": 1.2 * series["m"]})
    assert report.ok and report.to_xarray()["optimal_cost"][0] == pytest.approx(least / 1.44, 1e-4)
    stored = ej.sweep(ej.optimize, problem, series, store=tmp_path / "plans")
    assert stored.to_dataframe()["cost"].tolist() == pytest.approx([least, least / 2.25], rel=1e-5)
    with pytest.raises(ej.InputError, match=r"inputs.m"):
        ej.sweep(ej.optimize, problem.replace(m=2 * VALUES), series, store=tmp_path / "plans")
    plan = ej.optimize(problem)
    assert plan.sensitivities["k"] == pytest.approx(-2 * least, rel=1e-4) and ej.pontryagin(plan).ok
    data = pd.DataFrame({"x": 0.7 * np.cumsum(VALUES) + 1e-3 * (-1) ** DAYS}, DAYS + 1)
    options = {
        "observe": {"x": "x"},
        "unknowns": {"k": (0, 2)},
        "policy": {"u": 1},
        "noise": "least_squares",
    }
    assert ej.fit(problem, data, **options).parameters["k"] == pytest.approx(0.7, rel=1e-3)
    with pytest.raises(ej.InputError, match="ends at t = 21, before the data do"):
        ej.fit(problem, data.set_axis(DAYS + 5), **options)


def test_a_rule_that_reads_an_input_follows_each_change():
    run = ej.simulate(filling(), {"u": "m > 1.2"})
    assert run.ok and run.trajectory["x"][-1] == pytest.approx(VALUES[VALUES > 1.2].sum())


def test_each_group_has_its_own_column():
    problem = filling(ej.Input(DAYS, {"b": VALUES, "a": 0 * VALUES + 2}))
    with pytest.raises(ej.InputError, match="has no groups"):
        ej.simulate(problem)
    with pytest.raises(ej.InputError, match="no values for the group 'c'"):
        ej.stratify(problem, {"a": 1, "c": 3}, mixing=[])
    run = ej.simulate(ej.stratify(problem, {"a": 1, "b": 3}, mixing=[]), {"u": 1})
    ends = [run.trajectory[f"x[{group}]"][-1] for group in "ab"]
    assert ends == pytest.approx([42 / 4, VALUES.sum() * 3 / 4])


def test_only_a_list_of_changes_holds_on_by_itself():
    assert filled(filling(ej.Input([0, 4, 10], [0, 1, 2]))) == pytest.approx(6 + 22)
    with pytest.raises(ej.InputError, match=r"ends at t = 21, before the horizon.*extend"):
        filling().replace(horizon=22)
    assert ej.sweep(ej.simulate, filling(), {"horizon": [21, 22]}).status[1] == "invalid"
    longer = filling(ej.Input(DAYS + 1, VALUES, extend=True), horizon=24)
    assert filled(longer) == pytest.approx(VALUES.sum() + VALUES[0] + 2 * VALUES[-1])


@pytest.mark.parametrize(
    ("fill", "value"), [("hold", VALUES[4]), ("linear", (VALUES[4] + VALUES[6]) / 2), (0, 0)]
)
def test_a_gap_is_bridged_only_on_request(fill, value):
    gapped = np.delete(DAYS, 5), np.delete(VALUES, 5)
    with pytest.raises(ej.InputError, match=r"no value at t = 5.*fill"):
        filling(ej.Input(*gapped))
    assert filled(filling(ej.Input(*gapped, fill=fill))) == pytest.approx(gapped[1].sum() + value)
    assert filled(filling(ej.Input(*gapped), horizon=5)) == pytest.approx(VALUES[:5].sum())


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (ej.Input([1, 5], [0, 1]), "begins at t = 1"),
        (ej.Input([0, 5], [0, 1], interpolation="linear"), "ends at t = 5"),
        (ej.Input([0, 5, 5], [0, 1, 2]), "rising"),
        (ej.Input([0, 5], [0, 1, 2]), "2 times"),
        (ej.Input([0, 5], ["0", "1"]), "without quotes"),
        (ej.Input(["2020-03-01"], [1]), "start_date"),
        (ej.Input([0], [1], interpolation="cubic"), "not known"),
        ([1, 2, 3], "expected a series"),
    ],
)
def test_bad_series_are_named(given, complaint):
    with pytest.raises(ej.InputError, match=f"inputs.m.*{complaint}"):
        filling(given)


FILE = """
model = {{ compartments = ["x"], derivatives = {{ x = "m" }} }}
time = {{ horizon = {horizon}, start_date = 2020-03-02 }}
inputs.m = {{ file = "data.csv", {options} }}
{strata}
"""
GROUPS = "strata = { population = { N = 1, S = 1 }, mixing = [] }"


@pytest.mark.parametrize(
    ("rows", "options", "horizon", "strata", "total"),
    [
        (
            "Day;Index\n01.03.2020;9\n02.03.2020;1,5\n03.03.2020;2",
            'value = "Index", date_format = "day-first"',
            2,
            "",
            3.5,
        ),
        ("week,n\n2020-W10,1\n2020-W11,2\n2020-W12,3", 'value = "n"', 21, "", 42),
        ("month,n\n2020-03,1\n2020-04,2\n2020-05,3", 'value = "n"', 91, "", 30 + 60 + 93),
        ("date,a,b\n2020-03-02,1,3\n2020-03-03,1,5", 'value = { S = "b", N = "a" }', 2, GROUPS, 5),
        (
            "date,r,n\n2020-03-02,N,1\n2020-03-02,S,3\n2020-03-03,N,1\n2020-03-03,S,5",
            'value = "n", group = { r = ["N", "S"] }',
            2,
            GROUPS,
            5,
        ),
    ],
)
def test_a_file_beside_the_problem(tmp_path, rows, options, horizon, strata, total):
    (tmp_path / "data.csv").write_text(rows)
    (path := tmp_path / "p.toml").write_text(
        FILE.format(horizon=horizon, options=options, strata=strata)
    )
    problem = ej.load(path)
    assert ej.simulate(problem).trajectory["x"][-1] == pytest.approx(total)
    with pytest.raises(ej.InputError, match="ends on 2020-0"):
        problem.replace(horizon=horizon + 0.5)
    with pytest.raises(ej.InputError, match=r"the dates of inputs.m"):
        problem.replace(start_date="2020-03-03")
