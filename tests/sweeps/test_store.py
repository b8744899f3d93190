"""A sweep's store: resuming, refusing, and whatever may interrupt it."""

import dataclasses
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import epijax as ej
from epijax.fitting.unknowns import parameterize_unknowns
from epijax.model.structured.ages import AgeStructure
from epijax.results.base import STATUSES
from epijax.runtime import blocks
from epijax.scenarios.sampling import Sample
from epijax.sweeps import chunks
from epijax.sweeps.record import record_of
from tests.helpers.decay import GAMMAS, HELD, decay, ill, optimum, removal, same_results
from tests.helpers.paths import FIXTURES, ROOT

FEW = {"gamma": GAMMAS["gamma"][:20]}


def simulate(store, problem=None, scenarios=GAMMAS, **options):
    options = {"policy": HELD, "block": 8, "keep": ["I"]} | options
    return ej.sweep(ej.simulate, problem or decay(), scenarios, store=store, **options)


def finished_rows(store):
    """Open a store as any user would, and check that it shows nothing but true results."""
    dataset = xr.open_zarr(store, chunks=None)
    if "status" not in dataset:
        return 0
    done = dataset["status"].values != -1
    if "I" in dataset:
        found, expected = dataset["I"].values, ill(dataset["gamma"].values)
        shown = done | ~np.isnan(found).all(axis=1)
        np.testing.assert_allclose(found[shown], expected[shown], rtol=1e-6)
    assert "I" in dataset or not done.any()
    assert np.isfinite(dataset["cost"].values[done]).all()
    return int(done.sum())


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    """Then a chunk has 16 scenarios, on any machine."""
    monkeypatch.setattr(blocks, "cpu_cores", lambda: 2)


@pytest.fixture
def computed(monkeypatch):
    """The first row of each chunk that is computed."""
    firsts, run = [], chunks.SweepTask.run

    def watched(work, chunk, *rest):
        firsts.append(chunk.first)
        return run(work, chunk, *rest)

    monkeypatch.setattr(chunks.SweepTask, "run", watched)
    return firsts


@pytest.mark.filterwarnings("error")
def test_xarray_opens_a_store_and_a_finished_one_is_not_computed_again(tmp_path, computed):
    store, sample = tmp_path / "new" / "runs.zarr", Sample(GAMMAS, seed=7)
    kept = simulate(store, scenarios=sample, keep=None)
    dataset = xr.open_dataset(store)
    assert set(dataset) == {"status", "cost", "terms", "violations", "max_violation", "I", "u"}
    assert (dataset.attrs["epijax_format"], dataset.attrs["seed"]) == (1, 7)
    assert "gamma + u" in json.loads(dataset.attrs["record"])["flows.recovery"]
    assert finished_rows(store) == 100
    np.testing.assert_allclose(dataset["terms"].sel(term="effort"), 0.625)
    computed.clear()
    same_results(simulate(store, scenarios=sample, keep=None), kept)
    assert not computed
    with pytest.raises(ej.InputError, match="seed was 7 and is now 8"):
        simulate(store, scenarios=Sample({"gamma": GAMMAS["gamma"] / 2}, seed=8), keep=None)


KILLED = """
import os, signal, sys
import epijax as ej
from tests.helpers.decay import GAMMAS, HELD, decay, removal
from epijax.runtime import blocks
from epijax.sweeps.zarr_folder import ZarrFolder

def write(folder, name, array, index, values, write=ZarrFolder.write):
    if (name, index) == ("status", 3):
        os.kill(os.getpid(), signal.SIGKILL)
    write(folder, name, array, index, values)

ZarrFolder.write, blocks.cpu_cores = write, lambda: 2
ej.configure()
verb, store = sys.argv[1:]
options = {"policy": HELD} if verb == "simulate" else {}
ej.sweep(getattr(ej, verb), decay(removal), GAMMAS, block=8, store=store, **options)
"""


@pytest.mark.parametrize("verb", ["simulate", pytest.param("optimize", marks=pytest.mark.slow)])
def test_a_killed_sweep_resumes_to_the_results_of_an_undisturbed_one(verb, tmp_path, computed):
    command = [sys.executable, "-c", KILLED, verb, str(tmp_path / "killed")]
    assert subprocess.run(command, cwd=ROOT).returncode == -signal.SIGKILL
    status = xr.open_zarr(tmp_path / "killed")["status"].values
    assert (status[:48] >= 0).all() and (status[48:] == -1).all()

    def run(name):
        options = {"policy": HELD} if verb == "simulate" else {}
        problem, store = decay(removal), tmp_path / name
        return ej.sweep(getattr(ej, verb), problem, GAMMAS, block=8, store=store, **options)

    resumed = run("killed")
    assert computed == [48, 64, 80, 96]
    same_results(resumed, run("undisturbed"))
    expected = 0.625 if verb == "simulate" else optimum(GAMMAS["gamma"])
    np.testing.assert_allclose(resumed.cost, expected, rtol=1e-4)


def test_a_store_is_sound_at_every_instant_of_being_overwritten(tmp_path, monkeypatch):
    store, instants, replace, rmtree = tmp_path / "store", [], Path.replace, shutil.rmtree
    simulate(store, scenarios={"gamma": [0.3, 0.4]})

    def with_copy(action):
        def act(*arguments):
            instants.append(shutil.copytree(store, tmp_path / str(len(instants))))
            return action(*arguments)

        return act

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", with_copy(replace))
        patch.setattr(shutil, "rmtree", with_copy(rmtree))
        expected = simulate(store, scenarios=FEW, overwrite=True)
    # The first copy has the old results, and the last lacks only one status.
    assert len(instants) > 20 and [finished_rows(instants[k]) for k in (0, -1)] == [2, 16]
    for copy in instants[1:]:
        assert finished_rows(copy) in (0, 16)
        same_results(simulate(copy, scenarios=FEW), expected)
        assert not list(copy.rglob("*.partial"))


@pytest.mark.parametrize("cause", ["full disk", "Ctrl-C"])
def test_finished_chunks_outlast(cause, tmp_path, monkeypatch, computed):
    replace, run = Path.replace, chunks.SweepTask.run

    def fill_up(draft, target):
        if target == tmp_path / "I" / "c.2.0":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(draft, target)

    def interrupt(work, chunk, *rest):
        if chunk.first == 32:
            signal.raise_signal(signal.SIGINT)
        return run(work, chunk, *rest)

    with monkeypatch.context() as patch:
        if cause == "full disk":
            patch.setattr(Path, "replace", fill_up)
            stopped = pytest.raises(
                ej.InputError, match=r"No space left.*finished scenarios are kept"
            )
        else:
            patch.setattr(chunks.SweepTask, "run", interrupt)
            stopped = pytest.raises(KeyboardInterrupt)
        with stopped:
            simulate(tmp_path)
    assert finished_rows(tmp_path) == 32
    computed.clear()
    simulate(tmp_path)
    assert computed[0] == 32 and finished_rows(tmp_path) == 100


def test_damaged_blocks_are_computed_again(tmp_path, computed):
    simulate(tmp_path)
    (tmp_path / "I" / "c.1.0").unlink()
    cost = tmp_path / "cost" / "c.4"
    cost.write_bytes(cost.read_bytes()[::-1])
    computed.clear()
    np.testing.assert_allclose(simulate(tmp_path).cost, 0.625)
    assert computed == [16, 64] and finished_rows(tmp_path) == 100


def test_another_sweep_is_refused_with_what_differs(tmp_path):
    simulate(tmp_path, scenarios=FEW)
    before = files(tmp_path)
    for change, complaint in [
        ({"problem": decay().replace(goal=0.2)}, "parameters.goal was 0.1 and is now 0.2"),
        ({"problem": decay().replace(intervals=20)}, "intervals was 10 and is now 20"),
        ({"problem": decay("gamma + 2 * u")}, r"flows.recovery was .*gamma \+ u.* now .*2 \* u"),
        ({"scenarios": {"gamma": FEW["gamma"][::-1]}}, "a change in scenarios.gamma"),
        ({"policy": {"u": 0.3}}, "policy was"),
        ({"steps": 2}, "steps was not given and is now 2"),
        ({"keep": ["u"]}, "keep was status, cost, I and is now status, cost, u"),
        ({"policy": {"v": 1}, "overwrite": True}, "'v' is not a control"),
    ]:
        with pytest.raises(ej.InputError, match=complaint):
            simulate(tmp_path, **{"scenarios": FEW} | change)
    assert files(tmp_path) == before
    simulate(tmp_path, scenarios=FEW, solver="tsit5", keep="I")
    assert set(simulate(tmp_path, keep=["u"], overwrite=True).to_xarray()) == {
        "status",
        "cost",
        "u",
    }
    assert not (tmp_path / "I").exists()


def test_an_earlier_result_never_shows_the_sweep_that_replaced_it(tmp_path):
    earlier = simulate(tmp_path, scenarios=FEW)
    simulate(tmp_path, scenarios=FEW, policy={"u": 0.5}, overwrite=True)
    with pytest.raises(ej.InputError, match="no longer holds this sweep"):
        earlier.to_xarray()


LEVEL = 0.1


class Rule(ej.Feedback):
    def __call__(self, now):
        return {"u": self.level() * now["I"]}

    def level(self):
        return LEVEL


class Plan(ej.policies.Timetable):
    def __call__(self, problem):
        return ej.Stepwise([0, 10], {"u": [Rule().level() * problem.parameters["goal"]]})


def test_the_record_follows_what_python_functions_compute(monkeypatch):
    def record(rate="gamma", **options):
        return record_of(ej.simulate, decay(rate), FEW, options, [])

    def seasonal(table):
        return lambda gamma, t: gamma * jnp.interp(t, np.arange(len(table)), table)

    table = np.ones(5000)
    assert record(seasonal(table)) == record(seasonal(table.copy()))
    assert record(seasonal(table)) != record(seasonal(table + 1e-15 * (np.arange(5000) == 2500)))
    assert record(lambda gamma, goal: gamma) != record(lambda gamma, goal: goal)
    readers = [
        lambda: record(lambda gamma: LEVEL * gamma),
        lambda: record(policy=Rule()),
        lambda: record(policy=Plan()),
        lambda: record(policy={"u": lambda I: Rule().level() * I}),
        lambda: record(pulses=[ej.Pulse(1, "I", None, share=lambda goal: Rule().level() * goal)]),
    ]
    before = [read() for read in readers]
    assert before == [read() for read in readers]
    monkeypatch.setitem(globals(), "LEVEL", 0.1 + 1e-12)
    assert all(old != read() for old, read in zip(before, readers, strict=True))


def test_what_is_not_ours_is_never_touched(tmp_path):
    (tmp_path / "file").write_text("mine")
    simulate(tmp_path / "annotated", scenarios=FEW)
    (tmp_path / "annotated" / "notes.txt").write_text("mine")
    for name, root in [("newer", {"attributes": {"epijax_format": 2}}), ("damaged", [])]:
        shutil.copytree(tmp_path / "annotated", tmp_path / name)
        (tmp_path / name / "zarr.json").write_text(json.dumps(root))
    # It has our attributes, but somebody has put work of their own into it.
    derived = xr.open_zarr(tmp_path / "annotated", chunks=None).drop_encoding()
    derived.to_zarr(tmp_path / "derived", consolidated=False)
    before = files(tmp_path)
    for name, complaint in [
        ("file", "it is a file"),
        (".", "not the store of a sweep"),
        ("derived", "not the store of a sweep"),
        ("annotated", "also holds 'notes.txt'"),
        ("newer", "has format 2"),
        ("damaged", "is damaged"),
    ]:
        with pytest.raises(ej.InputError, match=complaint):
            simulate(tmp_path / name, overwrite=True)
    assert files(tmp_path) == before


@pytest.mark.slow
def test_a_group_may_have_any_name(tmp_path):
    groups = {"a/b c": 0.5, "65+": 0.5}
    problem = ej.stratify(decay(), groups, mixing=[], parameters={"gamma": [0.1, 0.2]})
    for _ in ("new", "resumed"):
        dataset = simulate(tmp_path, problem, {"gamma[a/b c]": FEW["gamma"]}).to_xarray()
        own = dataset["I"].sel(group="a/b c")
        np.testing.assert_allclose(own, ill(dataset["gamma[a/b c]"].values) / 2, rtol=1e-6)


def test_a_mistaken_call_does_not_block_the_right_one(tmp_path):
    with pytest.raises(ej.InputError, match="not a control"):
        simulate(tmp_path, policy={"v": 1})
    assert (xr.open_zarr(tmp_path)["status"] == -1).all()
    assert simulate(tmp_path, scenarios=FEW).ok.all()


def test_one_process_writes_at_a_time(tmp_path):
    code = (
        "import locket, sys; lock = locket.lock_file(sys.argv[1]); lock.acquire(); print(); input()"
    )
    command = [sys.executable, "-uc", code, str(tmp_path / ".epijax-store")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(ej.InputError, match="another sweep is writing"):
            simulate(tmp_path, overwrite=True)
        other.kill()
    assert simulate(tmp_path, scenarios=FEW).ok.all()


def test_a_store_of_format_1_opens_and_resumes(tmp_path, computed):
    """It was saved by the first version, and stopped after one chunk. Never write it anew."""
    store = shutil.copytree(FIXTURES / "store-1.zarr", tmp_path / "store")
    saved, gamma = xr.open_zarr(store, chunks=None).load(), np.arange(1, 21) / 100
    assert set(saved) == {"status", "cost", "terms", "violations", "max_violation", "I", "u"}
    assert finished_rows(store) == 16 and saved["gamma"].values.tolist() == gamma.tolist()
    kept = simulate(store, scenarios={"gamma": gamma}, block=None, keep=None)
    assert computed == [16] and finished_rows(store) == 20 and kept.ok.all()
    np.testing.assert_allclose(kept.terms["effort"], 0.625)
    np.testing.assert_allclose(kept.to_xarray()["u"], 0.25)
    excess = np.maximum(ill(gamma)[:, -1] - 0.1, 0)
    np.testing.assert_allclose(np.maximum(kept.violations["over"], 0), excess, atol=1e-6)
    # The codes mean what they meant when it was saved.
    assert saved["status"].attrs["flag_meanings"].split()[1:] == list(STATUSES[:6])


def test_a_rule_that_differs_by_rounding_resumes_and_another_is_refused(tmp_path, computed):
    def with_rule(at):
        rule = ej.policies.Neural(decay(), "I")
        return simulate(tmp_path, policy=eqx.tree_at(lambda x: x.scales, rule, rule.scales * at))

    costs = with_rule(1).cost
    np.testing.assert_array_equal(with_rule(1 + 1e-12).cost, costs)
    computed.clear()
    assert with_rule(1 + 1e-12).ok.all() and not computed
    before = files(tmp_path)
    with pytest.raises(ej.InputError, match="a change in policy"):
        with_rule(2)
    assert files(tmp_path) == before


def test_a_unit_of_time_that_dates_nothing_may_change(tmp_path, computed):
    simulate(tmp_path)
    computed.clear()
    assert simulate(tmp_path, decay(time_unit="year")).to_xarray()["I"].size and not computed


def aged(derivative="0.1 * I"):
    age = ej.Age(
        removal={"ages": [0, 4], "values": [0.1, 0.3]},
        target="R",
        max_age=8,
        weights={"Z": "exp(-age)"},
        cells=2,
    )
    return decay(compartments=["I", "R"], ages={"I": age}, derivatives={"R": derivative})


def records():
    """One for each kind of thing that a sweep can be given, but for Python functions."""
    plain = decay()
    full = decay(
        horizon=(5, 10),
        start_date="2020-03-01",
        time_unit="week",
        definitions={"twice": "2 * I"},
        controls={"u": ej.Control(0, 0.5, rest=0.1)},
        terminal_costs={"left": "I"},
        peak_costs={"top": "twice"},
        path_constraints={"some": "I >= 0"},
        integral_constraints={"budget": "u <= 3"},
    )
    travel = [[0, 0.1], [0.2, 0]]
    own = {"parameters": {"gamma": [0.1, 0.2]}, "controls": ["u"], "constraints": ["over"]}
    groups = ej.stratify(plain, {"a": 1, "b": 3}, mixing=[], travel=travel, **own)
    fitted = parameterize_unknowns(
        plain, {"gamma": ej.Unknown(0, 1, spline=5), "initial.I": (0, 2)}, (), 10
    )[0]
    plan = ej.Stepwise([0, 4, 10], {"u": [0.5, 0]})
    pulses = [ej.Pulse(1, "I", None, share="goal", cost=2)]
    run = ej.simulate(plain, HELD)
    rule = ej.policies.Threshold(plain, "I", at=[0.5])
    sweeps = {
        "every part": (ej.optimize, full, {"starts": [plan, {"u": "0.1 * I"}], "tolerance": 0.01}),
        "groups": (ej.simulate, groups, {"policy": plan, "pulses": []}),
        "ages": (ej.simulate, aged(), {"solver": "rk4", "steps": 2}),
        "a fit": (ej.simulate, fitted, {"pulses": pulses}),
        "a result": (ej.optimize, plain, {"start": run}),
        "a rule": (ej.tune, plain, {"policy": rule, "scenarios": {"goal": np.array([0.1, 0.2])}}),
    }
    columns = {"goal": np.array([0.25, 0.5])}
    return {
        name: record_of(verb, problem, columns, options, ["status", "cost"])
        for name, (verb, problem, options) in sweeps.items()
    }


def test_records_are_those_of_format_1():
    """If one changes, users' stores can no longer be resumed. Never write the file anew."""
    assert records() == json.loads((FIXTURES / "store-1-records.json").read_text())


def test_the_record_leaves_out_no_part_of_a_problem():
    """A new field must be entered in sweeps/record.py, unless it is at its default."""
    model = aged().model
    kinds = (ej.Problem, type(model), type(model.structure), AgeStructure, ej.Pulse, ej.Stepwise)
    assert [len(dataclasses.fields(kind)) for kind in kinds] == [8, 12, 5, 10, 6, 4]
    one, other = (
        record_of(ej.simulate, aged(derivative), FEW, {}, []) for derivative in ("I", "2 * I")
    )
    assert one["derivatives.R"] != other["derivatives.R"]
