"""Tuning under chance, against closed forms and against replicates that it never saw."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import epijax as ej
from epijax.cli.app import main

TOWN = Path(__file__).parents[2] / "configs" / "icu_town.toml"
# Each of 200 people is infected at the rate 1 - u for one unit of time, so the cases are binomial.
EXPOSURE = """
[model]
compartments = ["S", "I"]
[model.flows]
infection = { from = "S", to = "I", per_capita = "force * (1 - u)" }
[parameters]
force = 1
cap = 60
[initial]
S = 200
I = 0
[time]
horizon = 1
intervals = 2
[controls]
u = { min = 0, max = 0.9 }
[cost.running]
effort = "u^2"
[constraints.path]
beds = "I <= cap"
"""


@pytest.fixture
def exposure(tmp_path):
    (path := tmp_path / "exposure.toml").write_text(EXPOSURE)
    return path


def kept(effort, cap=60, force=1):
    return stats.binom.cdf(cap, 200, 1 - np.exp(-force * (1 - effort)))


@pytest.mark.parametrize("method", ["exact", "binomial", "diffusion"])
def test_the_plan_is_the_cheapest_with_the_probability(exposure, method):
    tuned = ej.tune(ej.load(exposure), stochastic=method, probability=0.9)
    least = optimize.brentq(lambda u: kept(u) - 0.9, 0, 0.9)
    assert tuned.status == "ok"
    assert tuned.stochastic == ("binomial" if method == "binomial" else "exact")
    true = kept(np.mean(tuned.policy["u"]))
    assert true == pytest.approx(0.904, abs=0.008)
    assert tuned.cost == pytest.approx(least**2, rel=0.01)
    assert tuned.probability.value == pytest.approx(true, abs=0.01)
    assert len(tuned.costs) == len(tuned.to_dataframe()) == tuned.replicates == 10_000


def test_scenarios_share_the_probability_and_a_sweep_tells_what_is_infeasible(exposure, tmp_path):
    forces = np.array([0.9, 1.0])
    options = {"scenarios": {"force": forces}, "stochastic": "exact"}
    tuned = ej.sweep(ej.tune, ej.load(exposure), {"cap": [60, 20]}, **options)
    assert tuned.status.tolist() == ["ok", "infeasible"]
    assert "Relax the constraint" in tuned.message[1]
    assert kept(np.mean(tuned[0].policy["u"]), 60, forces).mean() == pytest.approx(0.953, abs=0.006)
    np.testing.assert_array_equal(
        tuned.to_xarray()["probability"], tuned.to_dataframe().probability
    )
    ej.save_policy(tuned[0], tmp_path / "plan.json")
    np.testing.assert_array_equal(ej.load_policy(tmp_path / "plan.json")["u"], tuned[0].policy["u"])


@pytest.mark.slow
def test_cvar_is_that_of_the_binomial_distribution(tmp_path):
    text = EXPOSURE.split("[constraints")[0] + '[cost.terminal]\ncases = "I / 100"'
    (path := tmp_path / "cases.toml").write_text(text)
    tuned = ej.tune(ej.load(path), stochastic="exact", risk="cvar:0.9")

    def cvar(u):
        levels = 0.9 + (np.arange(2000) + 0.5) / 20_000
        return u**2 + stats.binom.ppf(levels, 200, 1 - np.exp(u - 1)).mean() / 100

    best = optimize.minimize_scalar(cvar, bounds=(0, 0.9)).fun
    assert tuned.status == "ok"
    assert tuned.cost == pytest.approx(best, rel=0.003)


@pytest.mark.slow
def test_levels_are_kept(tmp_path):
    text = EXPOSURE.replace("min = 0, max = 0.9", "levels = [0, 0.65, 0.8, 0.9]")
    (path := tmp_path / "levels.toml").write_text(text)
    tuned = ej.tune(ej.load(path), stochastic="exact")
    assert kept(0.65) < 0.95 < kept(0.725)
    assert tuned.status == "ok"
    assert sorted(tuned.policy["u"].tolist()) == [0.65, 0.8]


@pytest.mark.slow
def test_a_town_keeps_its_cap_where_the_deterministic_optimum_does_not():
    town = ej.load(TOWN)
    tuned = ej.tune(town, stochastic="exact", probability=0.95)
    fresh = {"stochastic": "exact", "replicates": 20_000, "keep": []}
    assert tuned.status == "ok"
    assert ej.simulate(
        town, tuned.policy, **fresh
    ).any_violation_probability.value == pytest.approx(0.048, abs=0.007)
    assert ej.simulate(town, ej.optimize(town).policy, **fresh).any_violation_probability.low > 0.5


def test_the_command_reports_the_judgement(exposure, capsys):
    flags = ["--stochastic", "exact", "--replicates", "200", "--seed", "3", "--json"]
    assert main(["tune", str(exposure), *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    same = ej.tune(ej.load(exposure), stochastic="exact", replicates=200, seed=3)
    assert (found["replicates"], found["cost"]) == (2000, float(same.cost))
    assert found["probability"]["value"] == pytest.approx(1 - np.mean(found["broken"]))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"stochastic": None, "replicates": 10}, "for runs under chance"),
        ({"stochastic": "exakt"}, "exact"),
        ({"probability": 1}, "less than 1"),
        ({"risk": "worst"}, "cvar"),
        ({"replicates": 2}, "at least 8"),
    ],
)
def test_bad_options_are_refused(exposure, options, complaint):
    with pytest.raises(ej.InputError, match=complaint):
        ej.tune(ej.load(exposure), **{"stochastic": "exact"} | options)


def test_it_cannot_be_traced(exposure):
    with pytest.raises(ej.InputError, match="cannot be traced"):
        jax.jit(lambda problem: ej.tune(problem, stochastic="exact"))(ej.load(exposure))
