"""Replanning under chance, against a planner that has a closed form."""

import numpy as np
import pytest
from pytest import approx

import epijax as ej
from epijax.mpc import chance
from tests.helpers.paths import ROOT

# People arrive at the rate push - u. With x there and s days left, the best u is LAW.
PROBLEM = ej.Problem(
    compartments=["x"],
    flows={"arrival": ej.Flow(None, "x", flux="push - u")},
    parameters={"push": 20},
    initial={"x": 5},
    horizon=3,
    intervals=3,
    controls={"u": ej.Control(0, "push")},
    running_costs={"effort": "u**2"},
    terminal_costs={"crowd": "x**2"},
)
LAW = {"u": "(x + push * (3 - t)) / (4 - t)"}
OPTIONS = {"stochastic": "exact", "replicates": 120, "seed": 3}


@pytest.fixture(scope="module")
def runs():
    return ej.replan(PROBLEM, every=1, **OPTIONS)


def test_each_replicate_is_planned_from_its_own_state(runs):
    x, u, left = runs.trajectory["x"], runs.trajectory["u"], np.array([3, 2, 1])
    assert u[:, :3] == approx((x[:, :3] + 20 * left) / (1 + left), rel=1e-3)
    assert runs.costs == approx((u[:, :3] ** 2).sum(1) + x[:, 3] ** 2)
    assert runs.ok and runs.failed_solves.tolist() == [0] * 120


def test_each_stretch_has_new_random_numbers(runs):
    means = 20 - runs.trajectory["u"][:, :3]
    noise = (np.diff(runs.trajectory["x"]) - means) / np.sqrt(means)
    assert noise.T @ noise / 120 == approx(np.eye(3), abs=0.4)


def test_a_seed_gives_the_same_replicates_however_they_are_split(runs, monkeypatch):
    monkeypatch.setattr(chance, "_ROWS_AT_ONCE", 50)
    again = ej.replan(PROBLEM, every=1, block=8, keep=["costs"], **OPTIONS)
    assert again.costs == approx(runs.costs) and not hasattr(again, "trajectory")


def test_it_meets_the_random_numbers_of_the_other_policies():
    scenarios = {"push": [20, 20, 30]}
    options = OPTIONS | {"replicates": 40}
    runs = ej.replan(PROBLEM, scenarios, every=1, known=True, **options)
    found = ej.compare(PROBLEM, {"law": LAW, "runs": runs}, scenarios, regret=False, **options)
    assert found.cost["runs"] == approx(found.cost["law"], rel=1e-3)
    assert runs.costs[0] != approx(runs.costs[1], rel=1e-2)
    with pytest.raises(ej.InputError, match="seed=3, and is compared without chance"):
        ej.compare(PROBLEM, runs, scenarios)


def test_bad_options_are_refused():
    with pytest.raises(ej.InputError, match="keep: this is for runs under chance"):
        ej.replan(PROBLEM, every=1, keep=[])
    with pytest.raises(ej.InputError, match="whole people"):
        ej.replan(ej.models.sir_icu(), every=100, stochastic="exact")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["binomial", "diffusion"])
def test_the_other_methods_follow_the_law_too(method):
    options = OPTIONS | {"stochastic": method}
    expected = ej.simulate(PROBLEM, LAW, **options).costs
    assert ej.replan(PROBLEM, every=1, **options).costs == approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_planner_rests_after_extinction_and_does_all_it_can_over_the_cap():
    town = ej.load(ROOT / "configs/icu_town.toml").replace(people=200)
    runs = ej.replan(town, every=10, stochastic="exact", replicates=32)
    ill, u = (runs.trajectory[name][:, :100:10] for name in ("I", "u"))
    assert runs.ok and not runs.failed_solves.any()
    stays_over = ill * np.exp(-0.25) > 20  # for a day, even if nobody more is infected
    assert u[ill == 0].max() < 1e-3 and u[stays_over].min() == approx(0.5, abs=1e-2)
