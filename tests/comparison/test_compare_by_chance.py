"""The comparison of policies under chance, on arrivals whose number is Poisson's."""

import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx
from scipy.stats import poisson

import epijax as ej
from epijax.comparison import chance
from epijax.comparison.statistics import rate_with_interval

PROBLEM = ej.Problem(
    compartments=["x"],
    flows={"arrival": ej.Flow(None, "x", flux="push - u")},
    parameters={"push": 100},
    initial={"x": 2000},
    horizon=1,
    intervals=2,
    controls={"u": ej.Control(0, 20)},
    running_costs={"effort": "u**2 / 20"},
    terminal_costs={"crowd": "x - 2000"},
    path_constraints={"cap": "x <= 2105"},
)
POLICIES = {"none": {"u": 0}, "some": {"u": 2}}
OPTIONS = {"stochastic": "exact", "replicates": 2000, "regret": False}


@pytest.fixture(scope="module")
def report():
    return ej.compare(PROBLEM, POLICIES, **OPTIONS)


def test_differences_are_paired(report):
    row = report.to_dataframe().loc["some"]
    assert row["mean_error"] == approx((98 / 2000) ** 0.5, rel=0.1)
    assert row["difference_error"] == approx((2 / 2000) ** 0.5, rel=0.1)
    assert row["difference"] == approx(0.2 - 2, abs=4 * row["difference_error"])


def test_one_person_too_many_is_a_violation(report):
    row = report.to_dataframe().loc["none"]
    assert list(report.broken["none"]) == list(report.cost["none"] > 105)
    assert row["broken.cap"] == approx(poisson.sf(105, 100), abs=0.035)
    assert row["broken_high"] - row["broken_low"] == approx(0.04, rel=0.1)
    assert report.to_xarray()["cost"].dims == ("policy", "replicate")
    assert "2,000 replicates" in str(report) and len(report.plot().axes) == 5
    pyplot.close("all")


def test_errors_are_over_the_scenarios_whatever_the_chunks(report, monkeypatch):
    monkeypatch.setattr(chance, "CHUNK", 1000)
    found = ej.compare(PROBLEM, POLICIES, {"push": [100, 100, 60, 140]}, **OPTIONS)
    cost, row = found.cost["none"], found.to_dataframe().loc["none"]
    assert cost[0] == approx(report.cost["none"]) and abs(np.corrcoef(cost)[0, 1]) < 0.1
    assert row["mean_error"] == approx(np.std([100, 100, 60, 140], ddof=1) / 2, rel=0.02)
    assert row["broken_high"] - row["broken_low"] > 0.5


@pytest.mark.parametrize("shape", [(0.02, 0.6), (0.5, 0.5), (2, 8), (1, 300)])
def test_intervals_cover_the_rate_when_scenarios_differ(shape):
    random, truth = np.random.default_rng(0), shape[0] / sum(shape)
    samples = random.random((600, 30, 50)) < random.beta(*shape, (600, 30, 1))
    _, low, high = np.transpose([rate_with_interval(one) for one in samples])
    assert np.mean((low <= truth) & (truth <= high)) > 0.93


def test_controls_that_break_their_levels_are_flagged():
    problem = ej.Problem(
        compartments=["x"],
        derivatives={"x": "push - u"},
        parameters={"push": 1},
        horizon=4,
        intervals=4,
        controls={"u": ej.Control(levels=[0, 1], min_duration=2)},
        running_costs={"effort": "u"},
    )
    plans = {"kept": [0, 1, 1, 0], "between": [0, 0.5, 0.5, 0], "brief": [0, 1, 0, 0]}
    found = ej.compare(
        problem, {k: {"u": u} for k, u in plans.items()}, {"push": [1]}, regret=False
    )
    assert list(found.to_dataframe()["broken"]) == [0, 1, 1] and "its levels" in found.message


def test_bad_options_are_refused_under_chance():
    with pytest.raises(ej.InputError, match="scenarios: give some"):
        ej.compare(PROBLEM, POLICIES)
    with pytest.raises(ej.InputError, match="whole people"):
        ej.compare(ej.models.sir_icu(), None, stochastic="exact")


@pytest.mark.slow
def test_regret_is_from_the_deterministic_optimum_on_the_same_numbers():
    found = ej.compare(PROBLEM, {"best": {"u": 10}, "none": None}, stochastic="exact")
    assert np.nanmean(np.abs(found.regret["best"])) < 0.01 and "no lower bound" in found.message


@pytest.mark.slow
def test_extinction_matches_the_branching_process():
    town = ej.Problem(
        compartments=["S", "I", "R"],
        flows={
            "infection": ej.Flow("S", "I", flux="2 * S * I / 2000"),
            "recovery": ej.Flow("I", "R", per_capita=1),
        },
        initial={"S": 1999, "I": 1},
        horizon=6,
    )
    row = ej.compare(town, None, **OPTIONS).to_dataframe().iloc[0]
    assert row["extinct"] == approx(0.5, abs=0.04)
    assert row["extinct_high"] - row["extinct_low"] == approx(0.044, rel=0.05)
