"""The judges of plans with levels: the enumeration against SciPy, and Bonmin against both."""

import itertools
import time

import numpy as np
import pytest

from experiments.bench.tiers import CASES
from experiments.judge import replay
from experiments.judge.bonmin import solve_with_bonmin
from experiments.judge.enumeration import Rules, broken_rules, enumerate_plans
from experiments.judge.generate_levels import random_problem


@pytest.mark.parametrize("rules", [{}, {"stay": 3}, {"switches": 2}, {"stay": 2, "opens": 2}])
def test_the_sequences_are_those_that_keep_the_rules(rules):
    rule, expected = Rules(np.arange(3), **rules), set()
    for plan in itertools.product(range(3), repeat=6):
        stretches = [len(list(run)) for _, run in itertools.groupby(plan)]
        keeps = all(length >= rule.stay for length in stretches[1:-1])
        keeps &= len(stretches) - 1 <= rule.switches and not any(plan[: rule.opens])
        assert keeps == (not rule.broken_by(np.array(plan)))
        expected |= {plan} if keeps else set()
    assert sorted(map(tuple, rule.sequences(6).tolist())) == sorted(expected)


@pytest.mark.parametrize("seed", [25, 50])
def test_the_enumeration_agrees_with_the_replay(seed):
    found = enumerate_plans(document := random_problem(seed), steps=60)
    for k in np.random.default_rng(0).integers(len(found.cost), size=3):
        run = replay(document, found.time, {c: u[k] for c, u in found.controls.items()})
        assert found.cost[k] == pytest.approx(run.cost, rel=1e-5)
        assert found.violation[k] == pytest.approx(run.max_violation, rel=1e-4, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_bonmin_finds_the_best_plan_of_a_short_problem(case):
    document = CASES[case] | {"time": {"horizon": 63, "intervals": 7}}
    plan, found = solve_with_bonmin(document, 8, time.time() + 60), enumerate_plans(document, 16)
    assert plan.success and not broken_rules(document, plan.controls)
    assert plan.cost == pytest.approx(found.cost[found.violation <= 0].min(), rel=1e-4)
