"""Seeds, results, derivatives and failures of `simulate` under chance."""

import pickle
import tracemalloc

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import epijax as ej
from epijax.model.policy import as_schedule
from epijax.stochastic.api import simulate_by_chance
from epijax.stochastic.process import Process
from epijax.stochastic.replicates import Draws
from tests.helpers.towns import CONTACT, town

METHODS = ["exact", "binomial", "diffusion"]
CAPPED = town(1000, 20, path_constraints={"beds": "I <= 170"})


@pytest.mark.parametrize("method", METHODS)
def test_a_replicate_depends_on_its_seed_and_number_alone(method, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("epijax.runtime.fused._unless_unsupported", lambda f, *args: f(*args))
        costs = ej.simulate(CAPPED, stochastic=method, replicates=50, seed=3).costs
    few = {"stochastic": method, "replicates": 7}
    np.testing.assert_array_equal(ej.simulate(CAPPED, **few, seed=3).costs, costs[:7])
    assert abs(np.corrcoef(costs, ej.simulate(CAPPED, stochastic=method).costs[:50])[0, 1]) < 0.5
    jitted = jax.jit(lambda problem: ej.simulate(problem, **few, seed=3))(CAPPED)
    np.testing.assert_allclose(jitted.costs, costs[:7], rtol=1e-9)
    monkeypatch.setattr("epijax.runtime.fused.uses_kernels", lambda: False)
    np.testing.assert_allclose(ej.simulate(CAPPED, **few, seed=3).costs, costs[:7], rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_policies_meet_common_random_numbers(method):
    first, second = (ej.simulate(CAPPED, {"u": u}, stochastic=method).costs for u in (0.1, 0.11))
    assert np.var(first - second) < 0.15 * (np.var(first) + np.var(second))


def test_estimates_are_those_of_scipy():
    run = ej.simulate(CAPPED, stochastic="exact", replicates=500)
    count = int(np.sum(run.violations["beds"] > 0))
    assert np.sum(run.trajectory["I"].max(1) > 170) < count < 500  # peaks between days count
    interval = stats.binomtest(count, 500).proportion_ci(method="wilson")
    assert (
        run.violation_probability["beds"]
        == run.any_violation_probability
        == pytest.approx((count / 500, *interval))
    )
    mean = stats.norm.interval(0.95, run.costs.mean(), stats.sem(run.costs))
    assert run.expected_cost == pytest.approx((run.costs.mean(), *mean))
    np.testing.assert_array_equal(run.quantiles("I")[1], np.median(run.trajectory["I"], 0))
    assert f"probability {count / 500:.3g}" in run.message
    assert run.to_dataframe()["cases"].tolist() == run.costs.tolist()
    assert run.to_xarray()["infection"].dims == ("replicate", "time")
    assert (
        pickle.loads(pickle.dumps(run)).any_violation_probability == run.any_violation_probability
    )
    titles = [axes.get_title("left") for axes in run.plot().axes]
    pyplot.close()
    assert {"I", "nobody is infected"} < set(titles)


def test_summaries_alone_are_the_same_in_a_fixed_amount_of_memory():
    problem, peaks = CAPPED.replace(horizon=2), []
    whole = ej.simulate(problem, stochastic="exact", replicates=70_000, keep=["costs"])
    for count in (700_000, 70_000):
        tracemalloc.start()
        run = ej.simulate(problem, stochastic="exact", replicates=count, keep=[])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < 1.1 * peaks[1]
    assert run.expected_cost == pytest.approx(whole.expected_cost, rel=1e-12)
    assert not hasattr(run, "costs") and not hasattr(whole, "trajectory")
    assert run.to_dataframe()["cost"].tolist() == [run.cost]


def test_a_flow_that_repeats_another_counts_its_events():
    flows = {"count": ej.Flow(None, "C", flux="infection")}
    costs = {"linear": "2 * infection + 1", "square": "recovery**2"}
    problem = town(100, 5, flows=flows, compartments=[*"SIRC"], running_costs=costs)
    run = ej.simulate(problem, stochastic="exact", replicates=20)
    np.testing.assert_array_equal(run.trajectory["C"], 95 - run.trajectory["S"])
    table = run.to_dataframe()
    np.testing.assert_allclose(table["linear"], 100 + 2 * run.trajectory["C"][:, -1])
    rough = np.trapezoid((0.25 * run.trajectory["I"]) ** 2).mean()
    assert run.terms["square"] == pytest.approx(rough, rel=0.05)


def test_the_diffusion_has_the_derivative_of_its_paths():
    problem = town(1e4, 100, f"where(t > begin, 0.8, 1) * {CONTACT}", parameters={"begin": 10.33})

    def cost(given, method="diffusion"):
        own = problem.replace(beta=given["beta"], begin=given["begin"])
        return ej.simulate(own, {"u": given["u"]}, stochastic=method, replicates=8).cost

    point = {"beta": 0.5, "u": 0.1, "begin": 10.33}
    slopes = jax.jit(jax.grad(cost))(point)
    for name in ("beta", "u"):
        up, down = (cost(point | {name: point[name] + step}) for step in (1e-7, -1e-7))
        assert slopes[name] == pytest.approx((up - down) / 2e-7, rel=1e-3)
    assert np.isnan(slopes["begin"])
    with pytest.raises(ej.InputError, match="whole people have no derivative"):
        jax.grad(cost)(point, "binomial")


@pytest.mark.parametrize(
    ("problem", "options", "complaint"),
    [
        (town(1, 0.01), {}, "head counts"),
        (town(1000, 0.1), {}, "initial.I is 0.1"),
        (ej.Problem(compartments=["x"], derivatives={"x": "-x"}, horizon=1), {}, "as a flow"),
        (ej.models.age_of_infection(), {}, "chain of stages"),
        (CAPPED, {"stochastic": "binomal"}, "binomial"),
        (CAPPED, {"stochastic": True}, "expected"),
        (CAPPED, {"replicates": 0}, "replicates"),
        (CAPPED, {"seed": -1}, "seed"),
        (CAPPED, {"steps": 4}, "takes no steps"),
        (CAPPED, {"solver": "rk4"}, "no ODE solver"),
        (CAPPED, {"keep": ["cots"]}, "not an output"),
        (CAPPED, {"stochastic": None, "replicates": 5}, "Add stochastic"),
    ],
)
def test_refusals(problem, options, complaint):
    with pytest.raises(ej.InputError, match=complaint):
        ej.simulate(problem, **{"stochastic": "exact"} | options)


@pytest.mark.parametrize("method", METHODS)
def test_failures_have_a_status(method):
    run = ej.simulate(CAPPED, {"u": 1.5}, stochastic=method, replicates=4)
    assert run.status == "invalid" and "'infection' turned negative" in run.message
    assert np.isnan([run.cost, *run.any_violation_probability, *run.extinction_probability]).all()
    run = ej.simulate(town(50, 1, f"{CONTACT} * log(I + 1) / I"), stochastic=method, replicates=50)
    assert run.status == "invalid" and "exactly 0" in run.message


@pytest.mark.parametrize("method", ["exact", "binomial"])
def test_the_limit_on_events(method):
    process = Process(method, max_events=100)
    run = simulate_by_chance(process, CAPPED, as_schedule(CAPPED, None), Draws(4, 0))
    assert run.status == "inaccurate" and "limit of 100" in run.message
    assert np.isnan(run.costs).all()


@pytest.mark.parametrize("method", ["binomial", "diffusion"])
def test_steps_follow_fast_rates_or_are_reported(method):
    fast = town(1e6, 1e4).replace(beta=20, gamma=10)
    coarse = ej.simulate(fast, stochastic=method, steps=4, replicates=8)
    assert coarse.status == "inaccurate" and "too coarse" in coarse.message
    run = ej.simulate(fast, stochastic=method, replicates=8)
    # The final size z solves 0.99 - z = 0.99 exp(-2 (z + 0.01)).
    assert run.ok and run.cost == pytest.approx(790_204, rel=4e-3)


RULES = {
    "timed": lambda _: {"u": "where(abs(t - 20.25) < 10, 0.5, 0)"},
    "stepwise": lambda _: ej.Stepwise([0, 10.25, 30.25, 100], {"u": [0, 0.5, 0]}),
    "feedback": lambda _: {"u": "min(0.9, 3 * I / N + previous(u) / 2)"},
    "memory": lambda p: ej.policies.Threshold(p, "I", at=90_000, release=10, delay=2),
    "network": lambda p: ej.policies.Neural(p, "I"),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", RULES)
def test_a_policy_acts_as_in_the_ode(method, name):
    costs = {"cases": "infection / N", "change": "(u - previous(u)) ** 2", "effort": "u"}
    problem = town(2e6, 4e4, running_costs=costs, peak_costs={"peak": "I / N"})
    run = ej.simulate(problem, RULES[name](problem), stochastic=method, replicates=8)
    expected = ej.simulate(problem, RULES[name](problem)).terms
    assert run.ok and run.terms == pytest.approx(
        {k: float(x) for k, x in expected.items()}, rel=0.02
    )
