"""Sweeps under chance. Each of n people recovers by itself, so I(T) is binomial."""

import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epijax as ej
from epijax.runtime import blocks
from epijax.sweeps import chunks
from epijax.sweeps.store import Store
from tests.helpers.decay import HELD, decay, same_results
from tests.helpers.paths import ROOT

GAMMAS = {"gamma": np.linspace(0.02, 0.2, 6)}
CHANCE = {"stochastic": "exact", "replicates": 40, "seed": 3}
EVERYTHING = ["costs", "violations", "max_violation", "extinction_times", "I", "u", "recovery"]


def ward(**changes):
    numbers = {"parameters": {"gamma": 0.1, "goal": 2, "n": 50}, "initial": {"I": "n"}}
    return decay(**numbers | {"running_costs": {"effort": "u^2", "illness": "I"}} | changes)


def run(problem=None, scenarios=GAMMAS, **options):
    return ej.sweep(
        ej.simulate, problem or ward(), scenarios, **{"policy": HELD} | CHANCE | options
    )


def assert_same(one, other):
    for name in (
        "status",
        "message",
        "expected_cost",
        "any_violation_probability",
        "terms",
        "violations",
        "costs",
    ):
        np.testing.assert_equal(*jax.device_get([getattr(x, name) for x in (one, other)]), name)
    for name in ("time", "states", "controls"):
        np.testing.assert_equal(*(getattr(x.trajectory, name) for x in (one, other)), name)


@pytest.mark.parametrize(
    "method",
    ["exact", *(pytest.param(m, marks=pytest.mark.slow) for m in ("binomial", "diffusion"))],
)
def test_each_scenario_is_its_own_simulation_whatever_the_block_or_cores(method, monkeypatch):
    runs = run(stochastic=method)
    for k, gamma in enumerate(GAMMAS["gamma"]):
        alone = ej.simulate(ward().replace(gamma=gamma), HELD, **CHANCE | {"stochastic": method})
        assert_same(runs[k], alone)
    assert_same(run(stochastic=method, block=7), runs)
    assert_same(pickle.loads(pickle.dumps(runs))[1:4], runs[1:4])
    for cores in (1, 3):
        monkeypatch.setattr(blocks, "cpu_cores", lambda cores=cores: cores)
        assert_same(run(stochastic=method), runs)


def test_the_kept_probabilities_are_those_of_the_binomial_distribution():
    from scipy.stats import binom

    kept = run(replicates=4000, keep=[])
    rate = GAMMAS["gamma"] + HELD["u"]
    over = binom.sf(2, 50, np.exp(-10 * rate))
    found = kept.violation_probability["over"].value
    assert np.all(abs(found - over) < 4 * np.sqrt(over * (1 - over) / 4000))
    mean, low, high = kept.expected_cost
    assert np.all(abs(mean - 0.625 - 50 * -np.expm1(-10 * rate) / rate) < high - low)
    assert kept.replicates == 4000 and not hasattr(kept, "costs")
    with pytest.raises(ej.InputError, match="'I' was not kept"):
        kept.quantiles("I")


def test_what_is_kept_in_chunks_is_what_the_whole_result_has(monkeypatch):
    whole = run()
    monkeypatch.setattr(chunks.SweepTask, "chunk_size", lambda *_, **__: 4)
    kept = run(keep=EVERYTHING)
    estimates = [
        "expected_cost",
        "any_violation_probability",
        "violation_probability",
        "extinction_probability",
    ]
    for name in ["status", "cost", "terms", *estimates, *EVERYTHING[:4]]:
        np.testing.assert_equal(getattr(kept, name), getattr(whole, name), name)
    for name in EVERYTHING[4:]:
        np.testing.assert_array_equal(kept.quantiles(name), whole.quantiles(name))
    xr.testing.assert_equal(kept.to_xarray(), whole.to_xarray())
    for dataset in (kept, run(keep=[])):
        pd.testing.assert_frame_equal(dataset.to_dataframe(), whole.to_dataframe())
    assert_same(pickle.loads(pickle.dumps(kept))[2], whole[2])


def test_memory_does_not_grow_with_the_replicates_when_only_summaries_are_kept():
    def peak(replicates):
        tracemalloc.start()
        run(scenarios={"n": [3, 4]}, replicates=replicates, keep=[])
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2**16)  # which compiles
    assert peak(2**19) < 1.5 * peak(2**16)


def test_a_store_resumes_with_the_same_replicates_and_refuses_others(tmp_path, monkeypatch):
    put, saved = Store.put, []

    def interrupted(store, first, outputs):
        saved.append(first)
        if len(saved) == 2:
            raise KeyboardInterrupt
        put(store, first, outputs)

    monkeypatch.setattr(Store, "put", interrupted)
    monkeypatch.setattr(chunks.SweepTask, "chunk_size", lambda *_, **__: 2)
    with pytest.raises(KeyboardInterrupt):
        run(store=tmp_path)
    resumed = run(store=tmp_path, block=16)
    assert saved == [0, 2, 2, 4] and resumed.to_xarray()["I"].dims[1] == "replicate"
    same_results(resumed, run(keep=EVERYTHING[:-1]))
    np.testing.assert_array_equal(resumed.quantiles("I"), run().quantiles("I"))
    for name, other in {"seed": 0, "stochastic": "binomial", "replicates": 1000}.items():
        with pytest.raises(ej.InputError, match=f"another sweep: {name} was"):
            run(store=tmp_path, **{name: other})
    with pytest.raises(ej.InputError, match=r"another sweep: .*stochastic was"):
        ej.sweep(ej.simulate, ward(), GAMMAS, policy=HELD, store=tmp_path)


def test_fractions_are_refused_unless_some_scenario_counts_people(tmp_path):
    for scenarios in (GAMMAS, {"n": [np.nan, 0.5]}):
        with pytest.raises(ej.InputError, match=r"whole people.*head counts"):
            run(ward().replace(n=0.5), scenarios, store=tmp_path / "store")
    assert not (tmp_path / "store").exists()
    for keep in (None, ["costs"]):
        mixed = run(ward().replace(n=0.5), {"n": [0.5, 50, np.nan]}, keep=keep)
        assert list(mixed.status) == ["invalid", "ok", "invalid"]
        assert "head counts" in mixed.message[0] and np.isnan(mixed.costs[::2]).all()


def test_a_parameter_may_have_the_name_of_a_summary():
    problem = ward(
        parameters={"gamma": 0.1, "goal": 2, "any_violation_probability": 50},
        initial={"I": "any_violation_probability"},
    )
    kept = run(problem, {"any_violation_probability": [20, 50]}, keep=[])
    assert list(kept.to_xarray()["parameter.any_violation_probability"]) == [20, 50]
    assert (
        kept.any_violation_probability.value[1]
        == run(scenarios={"n": [50]}).any_violation_probability.value[0]
    )


def plan_each():
    plans = ej.sweep(ej.optimize, ward(), GAMMAS)
    alone = [(ward().replace(gamma=g), plans[k].policy) for k, g in enumerate(GAMMAS["gamma"])]
    return ward(), GAMMAS, {"policy": plans.policy}, alone


def pulses():
    options = {"pulses": [ej.Pulse(time="30 * gamma", source="I", target=None, share=0.5, cost=2)]}
    return ward(), GAMMAS, options, [(ward().replace(gamma=g), HELD) for g in GAMMAS["gamma"]]


def horizons():
    ends = [5.0, 5.0, 8.0, 10.0, 12.0]
    return ward(), {"horizon": ends}, {}, [(ward().replace(horizon=end), HELD) for end in ends]


def inputs():
    def problem(values):
        return ward(rate="gamma * care + u", inputs={"care": ej.Input([0, 4, 7], values)})

    rows = np.array([[1.0, 2, 3], [3, 1, 0], [0, 0, 2]])
    return problem(rows[0]), {"care": rows}, {}, [(problem(row), HELD) for row in rows]


def groups():
    town = ej.load(ROOT / "configs/icu_town.toml").replace(horizon=10, intervals=10)
    town = ej.stratify(
        town, {"young": 600, "old": 400}, contacts=[[2, 1], [1.5, 1]], mixing=["infection"]
    )
    return town, GAMMAS, {}, [(town.replace(gamma=g), HELD) for g in GAMMAS["gamma"]]


@pytest.mark.slow
@pytest.mark.parametrize("case", [plan_each, pulses, horizons, inputs, groups])
def test_every_kind_of_sweep_matches_its_simulations(case, tmp_path, monkeypatch):
    problem, scenarios, options, alone = case()
    whole = run(problem, scenarios, **options)
    assert whole.ok.all()
    for k, (own, policy) in enumerate(alone):
        assert_same(whole[k], ej.simulate(own, policy, pulses=options.get("pulses", ()), **CHANCE))
    monkeypatch.setattr(chunks.SweepTask, "chunk_size", lambda *_, **__: 2)
    kept = run(problem, scenarios, store=tmp_path, **options)
    found, expected = kept.to_xarray(), whole.to_xarray()
    for name in ("I", "u", "time", "costs", "terms", "violation_probability"):
        np.testing.assert_array_equal(found[name], expected[name], name)
    pd.testing.assert_frame_equal(kept.to_dataframe(), whole.to_dataframe())
    np.testing.assert_array_equal(kept.quantiles("I"), whole.quantiles("I"))
    assert_same(pickle.loads(pickle.dumps(whole))[1], kept[1])
