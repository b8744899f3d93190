"""The judge of stochastic runs agrees with closed forms."""

import numpy as np
import pytest
from scipy import stats

from experiments.judge.master_equation import chi_squared, final_size, master_equation


def test_deaths_at_a_seasonal_rate_with_a_jump_leave_a_binomial():
    death = ([-1], lambda t, x: (0.2 + 0.1 * np.cos(t) + 0.5 * (t >= 1.5)) * x[0])
    times = np.array([3.0, 0.0, 1.0])
    found = master_equation([12], [death], times, breaks=[1.5])
    alive = np.exp(-0.2 * times - 0.1 * np.sin(times) - 0.5 * np.maximum(times - 1.5, 0))
    expected = stats.binom.pmf(np.arange(13), 12, alive[:, None])
    assert found.marginal(0) == pytest.approx(expected, abs=1e-9)
    assert found.mean()[:, 0] == pytest.approx(12 * alive)


def test_arrivals_that_begin_late_are_poisson_and_the_cap_loses_the_tail():
    arrival = ([1], lambda t, x: 2.0 * (t > 1))
    found = master_equation([0], [arrival], [4], cap=8, breaks=[1])
    assert found.marginal(0)[0] == pytest.approx(stats.poisson.pmf(np.arange(9), 6), abs=1e-9)
    assert found.lost[0] == pytest.approx(stats.poisson.sf(8, 6))
    with pytest.raises(ValueError, match="raise the cap"):
        chi_squared([1, 2], found.marginal(0)[0])


def test_final_sizes_match_a_household_and_the_master_equation():
    # With beta = N and gamma = 1, the next event is an infection with probability S / (S + 1).
    assert final_size(2, 1, 3, 1) == pytest.approx([1 / 3, 1 / 6, 1 / 2])
    events = [([-1, 1], lambda t, x: 2 * x[0] * x[1] / 15), ([0, -1], lambda t, x: x[1])]
    left = master_equation([13, 2], events, [40]).marginal(0)[0]
    assert final_size(13, 2, 2, 1) == pytest.approx(left[::-1], abs=1e-9)
    assert final_size(2000, 2, 2, 1)[:200].sum() == pytest.approx(1 / 4, abs=2e-3)


def test_chi_squared_pools_cells_and_tells_distributions_apart():
    samples = np.repeat([0, 1, 2, 3, 4], [3, 30, 40, 25, 2])
    p, expected = [0.02, 0.38, 0.3, 0.29, 0.01], stats.chisquare([33, 40, 27], [40, 30, 30]).pvalue
    assert chi_squared(samples, p) == pytest.approx(expected)
    states = np.column_stack([np.arange(5), 4 - np.arange(5)])
    assert chi_squared(states[samples], p, states) == pytest.approx(expected)
    assert chi_squared([*samples, 0.5], p) == chi_squared([*samples, -1], p) == 0
    draws = np.random.default_rng(0).binomial(40, 0.3, 20_000)
    right, wrong = (chi_squared(draws, stats.binom.pmf(np.arange(41), 40, q)) for q in (0.3, 0.305))
    assert right > 0.01 and wrong < 1e-6
