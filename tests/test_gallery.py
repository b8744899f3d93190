"""Each problem of the gallery has the optimum that its independent reference gives."""

import tomllib

import numpy as np
import pytest
from scipy import sparse, stats

from experiments.gallery import GALLERY, by_chance, solve
from experiments.judge import Ipopt
from experiments.judge.enumeration import enumerate_plans
from tests.helpers.paths import CONFIGS, ROOT

QUICK = ("lockdown_budget", "herd_target")


def document(name):
    return tomllib.loads((CONFIGS / f"{name}.toml").read_text("utf-8"))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in GALLERY]
)
def test_the_optimum_is_the_reference(name):
    plan, entry = solve(name), GALLERY[name]
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(entry.reference, rel=entry.rel)


def test_the_page_gives_each_reference_and_figure():
    page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    for name, entry in GALLERY.items():
        assert f"| {entry.reference:.7g} ({entry.origin}) |" in page
        assert f"(images/gallery/{name}.png)" in page


@pytest.mark.slow
def test_the_reference_for_whole_weeks_is_the_best_of_every_plan():
    weeks = document("lockdown_weeks")
    weeks["model"]["definitions"] = {"season": "1.2 - 0.2 * abs(t - 49) / 49"}  # the input
    plans = enumerate_plans(weeks, steps=28)
    best = plans.cost[plans.violation <= 1e-3].min()
    assert best == pytest.approx(GALLERY["lockdown_weeks"].reference)


def risk_in_town(daily_distancing):
    """The chance that I passes 100, from the master equation without the states beyond."""
    S, I = (counts.ravel() for counts in np.indices((991, 101)))
    p = 1.0 * ((S == 990) & (I == 10))
    catching, healing = 0.5 * S * I / 1000, 0.25 * I
    infection = sparse.diags([-catching, (catching * (I < 100))[100:]], [0, 100])
    recovery = sparse.diags([-healing, healing[1:]], [0, 1])
    fastest = (catching + healing).max()
    for u in daily_distancing:  # by uniformisation
        step = (sparse.identity(len(p)) + ((1 - u) * infection + recovery) / fastest).todia()
        moved, p = p, 0
        for weight in stats.poisson.pmf(np.arange(140), fastest):
            p, moved = p + weight * moved, step @ moved
    return 1 - p.sum()


@pytest.mark.slow
def test_the_risk_in_a_town_is_that_of_the_master_equation():
    exact = risk_in_town(Ipopt(document("icu_town"), steps=8).solve().controls["u"])
    risk = by_chance(solve("icu_town")).violation_probability["icu"]
    assert risk.low < exact < risk.high
