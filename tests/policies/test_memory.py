"""Rules that remember, against a loop over SciPy's integrator."""

import json

import equinox as eqx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax as ej
from epijax.io.policy_kinds import from_table
from epijax.policies import Threshold
from tests.helpers.paths import FIXTURES

STEP, INTERVALS = 2.0, 80


def outbreak(**control):
    return ej.Problem(
        compartments=["S", "I"],
        flows={
            "infection": ej.Flow("S", "I", flux="beta * (1 - u) * S * I"),
            "recovery": ej.Flow("I", None, per_capita=0.2),
        },
        parameters={"beta": 0.4},
        initial={"S": 0.99, "I": 0.01},
        horizon=STEP * INTERVALS,
        intervals=INTERVALS,
        controls={"u": ej.Control(**control or {"min": 0, "max": 0.8})},
        running_costs={"effort": "u"},
        path_constraints={"cap": "I <= 0.09"},
    )


@pytest.fixture(scope="module")
def problem():
    return outbreak()


def by_hand(beta, at, release, levels, min_duration=0, delay=0):
    """The control on each interval, and the highest prevalence."""
    x, seen, tier, changed, controls, peak = [0.99, 0.01], [], 0, -np.inf, [], 0
    for k in range(INTERVALS):
        seen.append(x[1])
        known = seen[max(k - int(np.ceil(delay / STEP)), 0)]
        wanted = sum(known > (release[j] if j < tier else at[j]) for j in range(len(at)))
        if wanted != tier and k * STEP - changed >= min_duration:
            tier, changed = wanted, k * STEP
        controls.append(u := float(levels[tier]))

        def field(_, x, u=u):
            infection = beta * (1 - u) * x[0] * x[1]
            return [-infection, infection - 0.2 * x[1]]

        times = np.linspace(0, STEP, 21)
        y = solve_ivp(field, (0, STEP), x, t_eval=times, rtol=1e-10, atol=1e-13).y
        x, peak = y[:, -1], max(peak, y[1].max())
    return np.array(controls), peak


def test_hysteresis_a_minimum_stay_and_a_delay(problem):
    options = {"at": [0.02, 0.05], "release": [0.01, 0.03], "min_duration": 14, "delay": 3}
    rule = from_table(problem, {"kind": "threshold", "observe": "I", **options})
    betas = [0.35, 0.4, 0.5]
    expected = np.array([by_hand(b, levels=[0.08, 0.4, 0.72], **options)[0] for b in betas])
    assert np.count_nonzero(np.diff(expected[2])) >= 4
    assert ej.simulate(problem, rule).trajectory.controls["u"] == pytest.approx(expected[1])
    swept = ej.sweep(ej.simulate, problem, {"beta": betas}, policy=rule)
    assert swept.trajectory.controls["u"] == pytest.approx(expected)
    table = ej.compare(problem, rule, {"beta": betas}, regret=False).to_dataframe()
    assert table["mean"].item() == pytest.approx(STEP * expected.sum(1).mean())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"release": [0.02]}, {"min_duration": 9}, {"delay": 6}])
def test_each_alone_when_the_horizon_is_traced(problem, options):
    rule = Threshold(problem, "I", at=0.05, **options)
    expected, _ = by_hand(0.4, [0.05], levels=[0.08, 0.72], **{"release": [0.05]} | options)
    swept = ej.sweep(ej.simulate, problem, {"horizon": [160, 100]}, policy=rule)
    assert swept.trajectory.controls["u"][0] == pytest.approx(expected)


def test_a_formula_reads_its_previous_value(problem):
    run = ej.simulate(problem, {"u": "0.6 * (I > where(previous(u) > 0, 0.02, 0.05))"})
    expected, _ = by_hand(0.4, [0.05], [0.02], [0, 0.6])
    assert np.count_nonzero(np.diff(expected)) >= 2
    assert run.trajectory.controls["u"] == pytest.approx(expected)


@pytest.mark.slow
def test_a_tuned_rule_does_what_it_reports(problem):
    betas, options = [0.38, 0.42, 0.46], {"min_duration": 10, "delay": 4}
    start = Threshold(problem, "I", at=0.05, release=0.02, **options)
    tuned = ej.tune(problem, start, {"beta": betas})
    rule = tuned.policy
    found = np.array(rule.thresholds), np.array(rule.releases), rule.levels["u"]
    runs = [by_hand(beta, *found, **options) for beta in betas]
    assert tuned.status == "ok"
    assert tuned.costs == pytest.approx([STEP * controls.sum() for controls, _ in runs])
    assert max(peak for _, peak in runs) <= 0.09 * 1.001
    assert tuned.cost < 0.7 * ej.simulate(problem, start).cost


@pytest.mark.slow
def test_a_rule_keeps_the_levels_duration_and_switches_of_its_control():
    problem = outbreak(levels=[0, 0.25, 0.45, 0.7], min_duration=12, max_switches=3)
    rule, betas = Threshold(problem, "I", at=0.03), {"beta": [0.38, 0.42, 0.46]}
    tuned = ej.tune(problem, rule, betas)
    assert tuned.status == "ok"
    assert set(np.round(np.array(tuned.policy.levels["u"]), 12)) <= {0, 0.25, 0.45, 0.7}
    for runs in (tuned.runs(), ej.sweep(ej.simulate, problem, betas, policy=rule)):
        for controls in np.array(runs.trajectory.controls["u"]):
            switches = np.flatnonzero(np.diff(controls))
            assert set(controls) <= {0, 0.25, 0.45, 0.7}
            assert len(switches) <= 3 and np.all(STEP * np.diff(switches) >= 12)


def test_format_2_is_written_only_for_what_is_new(problem, tmp_path):
    for k, options in enumerate([{}, {"release": 0.02}, {"min_duration": 7}, {"delay": 3}]):
        rule, path = Threshold(problem, "I", at=0.05, **options), tmp_path / f"{k}.json"
        ej.save_policy(rule, path)
        assert json.loads(path.read_text())["format"] == 1 + bool(options)
        assert eqx.tree_equal(ej.load_policy(path), rule)


def test_files_of_format_2_still_open():
    rule = ej.load_policy(FIXTURES / "policies-2" / "threshold.json")
    assert [*rule.thresholds, *rule.releases] == pytest.approx([0.05, 0.02])
    assert (rule.min_duration, rule.delay, rule.decisions) == (14, 3, {"stock": 0.25})
    plan = ej.load_policy(FIXTURES / "policies-2" / "stepwise.json")
    assert (plan["u"].tolist(), plan.decisions) == ([0.5, 0], {"begin": 12.5})


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"release": 0.02}, "needs thresholds"),
        ({"at": 0.05, "release": 0.06}, "below it"),
        ({"at": [0.02, 0.05], "release": 0.01}, "for each threshold"),
        ({"delay": -1}, "delay: expected"),
        ({"min_duration": 500}, "longer than time.horizon"),
    ],
)
def test_bad_options_of_a_rule_are_explained(problem, options, complaint):
    with pytest.raises(ej.InputError, match=complaint):
        Threshold(problem, "I", **options)
