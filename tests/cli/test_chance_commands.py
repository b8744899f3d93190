"""`simulate` and `sweep` with --stochastic. Each of n people recovers by itself."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from epijax.sweeps import replicates
from tests.helpers import public
from tests.helpers.decay import DECAY

WARD = DECAY.replace("goal = 0.1", "goal = 18\nn = 50").replace("I = 1\n", 'I = "n"\n')
WARD = WARD.replace('"=[/effort]" = "u^2"', 'illness = "I"')
SIMULATE = "simulate ward.toml --stochastic exact"
SWEEP = "sweep ward.toml --job simulate --stochastic exact --replicates 20"


@pytest.fixture(autouse=True)
def _ward(run):
    Path("ward.toml").write_text(WARD)


def test_the_json_has_the_mean_each_cost_and_the_probabilities(run):
    code, out, _ = run(f"{SIMULATE} --replicates 4000 --seed 5 --json")
    public.assert_keys("simulate --stochastic", out)
    assert code == 0 and len(out["costs"]) == 4000
    assert out["cost"] == pytest.approx(np.mean(out["costs"]))
    interval = out["expected_cost"]
    assert abs(out["cost"] - 500 * (1 - np.exp(-1))) < interval["high"] - interval["low"]
    over = out["violation_probability"]["over"]["value"]
    assert over == pytest.approx(binom.sf(18, 50, np.exp(-1)), abs=0.03)
    assert run(f"{SIMULATE} --replicates 9 --seed 5 --json")[1]["costs"] == out["costs"][:9]
    assert run(f"{SIMULATE} --replicates 9 --json")[1]["costs"] != out["costs"][:9]


def test_the_summary_and_the_files(run):
    code, out, _ = run(f"{SIMULATE} --out o")
    assert code == 0 and "95% interval" in out and "violating over" in out and "median" in out
    costs = pd.read_csv("o/replicates.csv")["cost"]
    np.testing.assert_allclose(costs, run(f"{SIMULATE} --json")[1]["costs"], rtol=1e-13)
    ill = pd.read_csv("o/quantiles.csv").query("name == 'I'")
    np.testing.assert_allclose(ill["median"], binom.median(50, np.exp(-0.1 * ill["time"])), atol=1)
    assert Path("o/fan.png").stat().st_size and Path("o/summary.csv").exists()


def test_failed_replicates_are_null(run):
    code, out, err = run(f"{SIMULATE} --set gamma=-1 --replicates 2 --json --out o")
    assert (code, out["status"], out["cost"], out["costs"]) == (1, "invalid", None, [None] * 2)
    assert out["any_violation_probability"]["value"] is None and "No quantiles" in err


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        (f"{SIMULATE} --set n=0.5", "head counts"),
        (f"{SWEEP} --grid n=0.1:0.5:2", "head counts"),
        (f"{SIMULATE} --replicates 0", "replicates"),
        (f"{SIMULATE} --report", "Drop it"),
        (f"{SIMULATE} --solver rk4", "no ODE solver"),
        ("simulate ward.toml --stochastic gillespie", "exact"),
        ("simulate ward.toml --seed 0", "Add --stochastic"),
        ("sweep ward.toml --grid n=5:6:2 --job simulate --replicates 5", "Add --stochastic"),
        ("sweep ward.toml --grid n=5:6:2 --job simulate --seed 5", "--sample"),
        ("sweep ward.toml --grid n=5:6:2 --stochastic exact", "Add --job simulate"),
        (f"{SIMULATE} --control u=0.6", "outside [0, 0.5]"),
    ],
)
def test_bad_input_gets_its_remedy(run, command, remedy):
    code, _, err = run(command)
    assert code == 2 and remedy in err


@pytest.mark.slow
def test_a_rule_that_leaves_its_bounds_in_few_replicates_is_refused(run, monkeypatch):
    monkeypatch.setattr(replicates, "_REPLAYED_BYTES", 2**13)
    rule = "--control u=0.6*(I<n/5)"  # in about 1 replicate of 1000
    for command in (SIMULATE, f"{SIMULATE} --out o", f"{SWEEP[:-16]} --grid n=50:50:1"):
        code, _, err = run(f"{command} {rule} --replicates 10000")
        assert code == 2 and "reaches 0.6" in err
    assert run(f"{SIMULATE} {rule} --replicates 3")[0] == 0


def test_a_sweeps_seed_draws_its_replicates_and_still_its_sample(run):
    sample = "--sample gamma=0.1:0.2 --count 4 --seed 7 --json"
    code, out, _ = run(f"{SWEEP} {sample}")
    public.assert_keys("sweep --stochastic", out)
    plain = run(f"sweep ward.toml --job simulate {sample}")[1]
    assert code == 0 and out["scenarios"] == plain["scenarios"]
    gamma = out["scenarios"]["gamma"][2]
    alone = run(f"{SIMULATE} --replicates 20 --seed 7 --set gamma={gamma!r} --json")[1]
    assert alone["costs"] == out["costs"][2]
    on_grid = run(f"{SWEEP} --grid gamma={gamma!r}:1:2 --seed 7 --json")[1]
    assert on_grid["costs"][0] == alone["costs"]


def test_a_sweep_reports_the_scenarios_that_are_in_fractions(run):
    code, out, _ = run(f"{SWEEP} --grid n=0.5:50:2 --out o --store s")
    assert code == 1 and "1 invalid" in out and "head counts" in out and "violating over" in out
    assert pd.read_csv("o/results.csv")["any_violation_probability"].isna().tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize("command", [SIMULATE, f"{SWEEP} --grid n=5:6:2"])
def test_a_model_without_events_is_bad_input(run, command):
    flow = 'flows.recovery = { from = "I", per_capita = "gamma + u" }'
    Path("ward.toml").write_text(WARD.replace(flow, 'derivatives.I = "-(gamma + u) * I"'))
    code, _, err = run(command)
    assert code == 2 and "each of its terms as a flow" in err
