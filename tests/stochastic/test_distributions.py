"""Each method against the master equation, closed forms and the ODE."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import epijax as ej
from experiments.judge.master_equation import chi_squared, final_size, master_equation
from tests.helpers.towns import CONTACT, sir_events, town

DISCRETE, METHODS = ["exact", "binomial"], ["exact", "binomial", "diffusion"]
LEVEL = 1e-3  # of each test; the seeds are fixed


def last(run, *names):
    return np.stack([run.trajectory[name][:, -1] for name in names], 1)


def assert_mean(samples, expected):
    error = np.std(samples, axis=0) / np.sqrt(len(samples))
    assert np.all(np.abs(np.mean(samples, axis=0) - expected) <= 3.5 * error + 1e-9)


@pytest.mark.parametrize("method", DISCRETE)
def test_final_sizes_follow_the_master_equation(method):
    run = ej.simulate(town(30, 2).replace(horizon=300), stochastic=method, replicates=20_000)
    assert run.ok and chi_squared(run.costs, final_size(28, 2, 0.5, 0.25)) > LEVEL
    # A cost that is linear in a flow counts its events.
    np.testing.assert_array_equal(run.costs, 28 - run.trajectory["S"][:, -1])


@pytest.mark.parametrize("method", DISCRETE)
@pytest.mark.parametrize("infected", [1, 3])
def test_extinction_is_that_of_the_branching_process(method, infected):
    problem, count = town(1e7, infected).replace(horizon=24), 10_000
    run = ej.simulate(problem, stochastic=method, replicates=count)
    # Kendall's probability of extinction by then, which is within 0.001 of 1 / R0.
    expected = (np.expm1(0.25 * 24) / (2 * np.exp(0.25 * 24) - 1)) ** infected
    assert expected == pytest.approx(0.5**infected, abs=1e-3)
    estimate = run.extinction_probability
    assert stats.binomtest(round(estimate.value * count), count, expected).pvalue > LEVEL
    assert estimate.value == np.mean(run.trajectory["I"][:, -1] == 0)
    np.testing.assert_array_equal(run.extinction_times < 12.1, run.trajectory["I"][:, 50] == 0)


@pytest.mark.parametrize("method", METHODS)
def test_means_tend_to_the_ode(method):
    def field(t, x):
        return [-0.5 * x[0] * x[1], 0.5 * x[0] * x[1] - 0.25 * x[1]]

    limit = integrate.solve_ivp(field, (0, 100), [0.99, 0.01], t_eval=range(101), rtol=1e-10).y[1]
    errors = []
    for people in (1e2, 1e3, 1e5):
        run = ej.simulate(town(people, people / 100), stochastic=method, replicates=400)
        errors.append(np.abs(run.trajectory["I"].mean(0) / people - limit).max() / limit.max())
    assert run.ok and errors[0] > 3 * errors[1] > 30 * errors[2] and errors[2] < 3e-3


IN_TIME = {
    "seasonal": ("1 + 0.9 * sin(2 * t)", lambda t, x: 1 + 0.9 * np.sin(2 * t), ()),
    "window": (
        "where(abs(t - 3.3) < 0.01, 200, 0.3)",
        lambda t, x: 200 if abs(t - 3.3) < 0.01 else 0.3,
        (3.29, 3.31),
    ),
    "peak": (
        "300 * exp(-((t - 2.7) / 0.01) ** 2)",
        lambda t, x: 300 * np.exp(-(((t - 2.7) / 0.01) ** 2)),
        (2.65, 2.7, 2.75),
    ),
    "threshold": ("where(I > 2, 0.2, 3)", lambda t, x: np.where(x[1] > 2, 0.2, 3), ()),
    "moving threshold": (
        "where(I > t / 2, 0.2, 2)",
        lambda t, x: np.where(x[1] > t / 2, 0.2, 2),
        (2, 4, 6, 8),
    ),
}


@pytest.mark.parametrize("method", DISCRETE)
@pytest.mark.parametrize("name", IN_TIME)
def test_a_rate_that_changes_in_time_follows_the_master_equation(method, name):
    text, factor, breaks = IN_TIME[name]
    problem = town(20, 3, f"({text}) * {CONTACT}", horizon=9, intervals=2)
    run = ej.simulate(problem, stochastic=method, replicates=10_000)
    law = master_equation((17, 3, 0), sir_events(20, factor), [9], breaks=breaks)
    assert run.ok and chi_squared(last(run, *"SIR"), law.probabilities[0], law.states) > LEVEL


TIMES, VALUES = [0, 1.3, 1.4, 6.1, 9], [1, 20, 0, 3, 1]
ARRIVALS = {
    "held input": ("x", "hold", 1.3 + 2 + 8.7),
    "linear input": ("x", "linear", np.trapezoid(VALUES, TIMES)),
    "python table": (lambda t: jnp.array([4.0, 0, 7])[(t // 3.5).astype(int)], "hold", 14 + 14),
    "python interp": (
        lambda t: jnp.interp(t, jnp.array(TIMES, float), jnp.array(VALUES, float)),
        "hold",
        np.trapezoid(VALUES, TIMES),
    ),
    "python remainder": (lambda t: t % 2, "hold", 8.5),
    "densities": ("9 * gamma_pdf(t - 1, 2, 0.3) + 5 * lognormal_pdf(t - 4, 1, 0.2)", "hold", 14),
    "window": ("where(abs(t - 3.3) < 0.002, 5000, 0)", "hold", 20),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ARRIVALS)
def test_arrivals_are_poisson_with_the_integral_of_their_rate(method, name):
    flux, interpolation, mean = ARRIVALS[name]
    problem = ej.Problem(
        compartments=["A"],
        flows={"arrival": ej.Flow(None, "A", flux=flux)},
        initial={"A": 100},
        inputs={"x": ej.Input(TIMES, VALUES, interpolation=interpolation)},
        running_costs={"clock": "where(t > 4.21, exp(-t), 0)"},
        horizon=9,
        intervals=2,
    )
    run = ej.simulate(problem, stochastic=method, replicates=3000)
    arrived = last(run, "A") - 100
    assert run.ok and run.cost == pytest.approx(np.exp(-4.21) - np.exp(-9), rel=1e-4)
    assert_mean(arrived, mean)
    assert_mean((arrived - mean) ** 2, mean)
    assert np.isnan(run.extinction_probability.value)


@pytest.mark.parametrize("method", DISCRETE)
def test_competing_exits_and_births_follow_the_master_equation(method):
    flows = {
        "death": ej.Flow("I", None, per_capita=0.4),
        "vaccination": ej.Flow("S", "R", flux=1.5),  # which stops when S is empty
        "import": ej.Flow(None, "I", flux=0.2),
    }
    problem = town(8, 3, flows=flows, horizon=4, intervals=4)
    run = ej.simulate(problem, stochastic=method, replicates=10_000)
    events = [((0, -1, 0), lambda t, x: 0.4 * x[1]), ((-1, 0, 1), lambda t, x: 1.5)]
    events += [((0, 1, 0), lambda t, x: 0.2), *sir_events(8)]
    law = master_equation((5, 3, 0), events, [4], cap=18)
    assert run.ok and chi_squared(last(run, *"SIR"), law.probabilities[0], law.states) > LEVEL


@pytest.mark.parametrize("method", DISCRETE)
def test_groups_with_contacts_and_travel_follow_the_master_equation(method):
    contacts, travel = [[1.0, 0.5], [1.0, 2.0]], [[0, 0.1], [0.2, 0]]
    whole = town(9, 3, horizon=5, intervals=5)
    problem = ej.stratify(
        whole, {"a": 6, "b": 3}, mixing=["infection"], contacts=contacts, travel=travel
    )
    run = ej.simulate(problem, stochastic=method, replicates=10_000)
    unit, events = np.eye(4, dtype=int), []
    for k, row in enumerate(contacts):
        events += [
            (
                unit[2 + k] - unit[k],
                lambda t, x, k=k, row=row: 0.5 * x[k] * (row[0] * x[2] / 6 + row[1] * x[3] / 3),
            ),
            (-unit[2 + k], lambda t, x, k=k: 0.25 * x[2 + k]),
        ]
    events += [
        (unit[k ^ 1] - unit[k], lambda t, x, k=k: (0.1, 0.2)[k % 2] * x[k]) for k in range(4)
    ]
    law = master_equation((4, 2, 2, 1), events, [5])
    found = last(run, "S[a]", "S[b]", "I[a]", "I[b]")
    assert run.ok and chi_squared(found, law.probabilities[0], law.states) > LEVEL
    np.testing.assert_allclose(run.costs, 6 - found[:, :2].sum(1), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_chain_of_stages_is_multinomial(method):
    flows = {"onset": ej.Flow("E", "I", per_capita=1.0), "end": ej.Flow("I", "R", per_capita=0.3)}
    problem = ej.Problem(
        compartments=["E", "I", "R"], flows=flows, initial={"E": 500}, horizon=3, intervals=3
    )
    found = last(ej.simulate(problem, stochastic=method, replicates=20_000), *"EIR")
    p = linalg.expm(3 * np.array([[-1, 1, 0], [0, -0.3, 0.3], [0, 0, 0]]))[0]
    assert_mean(found, 500 * p)
    assert_mean((found - 500 * p) ** 2, 500 * p * (1 - p))
    assert found.min() >= 0 and np.allclose(found.sum(1), 500)


@pytest.mark.parametrize("method", METHODS)
def test_pulses_move_people_by_chance(method):
    pulses = [ej.Pulse(2.5, "S", "R", share=0.3, cost=2), ej.Pulse(4, "S", None, amount=10.25)]
    run = ej.simulate(town(200, 0), pulses=pulses, stochastic=method, replicates=4000)
    moved, left = last(run, "R", "S").T
    np.testing.assert_allclose(run.costs, 2 * moved)
    assert_mean(np.c_[moved, (moved - 60) ** 2, 200 - moved - left], [60, 42, 10.25])
    if method != "diffusion":
        assert chi_squared(moved, stats.binom.pmf(range(201), 200, 0.3)) > LEVEL
        assert set(200 - moved - left) == {10, 11}


def test_a_start_that_is_not_whole_keeps_its_means_and_totals():
    shares = {"a": 0.17, "b": 0.5, "c": 0.33}
    problem = ej.stratify(town(1001, 1, horizon=1, intervals=1), shares, mixing=["infection"])
    run = ej.simulate(problem, stochastic="exact", replicates=4000)
    first = np.stack([run.trajectory[f"I[{group}]"][:, 0] for group in shares], 1)
    assert set(first.ravel()) == {0, 1} and set(first.sum(1)) == {1}
    np.testing.assert_allclose(run.trajectory["S"][:, 0], 1000)
    assert_mean(first, list(shares.values()))


@pytest.mark.parametrize("method", DISCRETE)
def test_a_feedback_rule_reads_each_replicate(method):
    problem = town(20, 3, horizon=4, intervals=2)
    run = ej.simulate(problem, {"u": "where(I > 3, 0.9, 0)"}, stochastic=method, replicates=10_000)
    np.testing.assert_array_equal(run.trajectory["u"], 0.9 * (run.trajectory["I"][:, :2] > 3))
    half, expected = master_equation((17, 3, 0), sir_events(20), [2]), np.zeros(18)
    for state, p in zip(half.states, half.probabilities[0], strict=True):
        if p > 1e-9:
            events = sir_events(20, lambda t, x, on=state[1] > 3: 1 - 0.9 * on)
            rest = master_equation(state, events, [2]).marginal(0)[0]
            expected[: len(rest)] += p * rest
    assert chi_squared(last(run, "S"), expected) > LEVEL
