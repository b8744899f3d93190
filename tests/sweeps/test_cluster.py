"""Sweeps on a real Dask scheduler with two worker processes, all on loopback."""

import contextlib
import json
import socket
import subprocess
import sys
import threading

import dask.config
import distributed
import equinox as eqx
import numpy as np
import pytest
import xarray as xr

import epijax as ej
from epijax.cli import main
from epijax.configuration import cpu_cores
from epijax.sweeps import chunks
from epijax.sweeps.cluster import cores_per_task
from epijax.sweeps.store import Store
from tests.helpers.decay import GAMMAS, HELD, decay, ill, optimum, removal, same_results

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
IMPATIENT = {"distributed.comm.timeouts.connect": "1s"}


class Cluster(contextlib.ExitStack):
    """Its processes run in a folder of their own, so they cannot import the tests' modules."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.workers = folder, {}
        self.where = ["--scheduler-file", str(folder / "scheduler.json")]

    def start(self, program, *arguments):
        command = [sys.executable, "-m", "dask", program, *LOOPBACK, *self.where, *arguments]
        process = self.enter_context(subprocess.Popen(command, cwd=self.folder))
        self.callback(process.kill)
        return process

    def staff(self):
        for name in "ab":
            if name not in self.workers or self.workers[name].poll() is not None:
                flags = ["--no-nanny", "--nthreads", "1", "--local-directory", str(self.folder)]
                self.workers[name] = self.start("worker", "--name", name, *flags)
        self.client.wait_for_workers(2, timeout=120)
        return self.client


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.scheduler = cluster.start("scheduler", "--port", "0")
        client = distributed.Client(
            scheduler_file=cluster.where[1], set_as_default=False, timeout=120
        )
        cluster.client = cluster.enter_context(contextlib.closing(client))
        yield cluster


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    """Then a chunk has 16 scenarios, on any machine."""
    monkeypatch.setattr("epijax.sweeps.cluster.cores_per_task", lambda client: 2)


class Steady(ej.Feedback):
    level: float
    control: str = eqx.field(static=True, default="u")

    def __call__(self, now):
        return {self.control: self.level}


def test_a_scheduler_without_workers_is_reported(cluster):
    for worker in cluster.workers.values():
        worker.kill()
        worker.wait()
    assert cores_per_task(cluster.client) is None
    with dask.config.set(IMPATIENT), pytest.raises(ej.InputError, match="no workers for 1 s"):
        ej.sweep(ej.simulate, decay(), GAMMAS, client=cluster.client)


@pytest.mark.slow
def test_python_functions_reach_the_workers_and_the_whole_result_comes_back(cluster):
    problem, options = decay(removal), {"policy": Steady(HELD["u"]), "block": 8}
    runs = ej.sweep(ej.simulate, problem, GAMMAS, client=cluster.staff(), **options)
    assert cores_per_task(cluster.client) == max(cpu_cores() // 2, 1)
    assert runs.problem.model == problem.model and runs.cost.dtype == np.float64
    np.testing.assert_allclose(runs.trajectory["I"], ill(GAMMAS["gamma"]), rtol=1e-6)
    with pytest.raises(ej.InputError, match="'v' is not a control"):
        ej.sweep(ej.simulate, problem, GAMMAS, client=cluster.client, policy={"v": 1})
    lock = threading.Lock()
    with pytest.raises(ej.InputError, match="cannot be sent to the workers"):
        ej.sweep(ej.simulate, decay(lambda u: u + lock.locked()), GAMMAS, client=cluster.client)


@pytest.mark.slow
def test_a_seed_gives_the_same_replicates_on_a_cluster(cluster, tmp_path):
    def run(**options):
        chance = {"stochastic": "exact", "replicates": 500, "seed": 3, "policy": HELD}
        gammas = {"gamma": GAMMAS["gamma"][:40]}
        return ej.sweep(ej.simulate, decay(initial={"I": 50}), gammas, **chance, **options)

    here, there = run(), run(client=cluster.staff())
    same_results(there, here)
    assert there.message == here.message
    kept = ["costs", "violations", "I"]
    same_results(run(client=cluster.client, keep=kept, store=tmp_path), run(keep=kept))


def test_the_command_line_takes_a_scheduler(cluster, tmp_path, capsys):
    (tmp_path / "p.toml").write_text(
        '[model]\ncompartments = ["I"]\nflows.out = { from = "I", per_capita = "gamma" }\n'
        "[parameters]\ngamma = 1\n[initial]\nI = 1\n[time]\nhorizon = 1\nintervals = 4\n"
        '[cost.terminal]\nleft = "I"\n'
    )
    flags = (
        f"--job simulate --grid gamma=0:1:3 --json --scheduler {cluster.staff().scheduler.address}"
    )
    assert main(["sweep", str(tmp_path / "p.toml"), *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(np.exp([0, -0.5, -1]))


@pytest.mark.parametrize("verb", ["simulate", pytest.param("optimize", marks=pytest.mark.slow)])
def test_losing_a_worker_changes_nothing(verb, cluster, tmp_path, monkeypatch):
    client, scenarios = cluster.staff(), {"gamma": np.linspace(0.05, 0.2, 256)}
    options = {"block": 8, **({"policy": HELD} if verb == "simulate" else {})}
    put, chunk, saved, sent, lost = Store.put, chunks.ScenarioInputs.chunk, [], [], []

    def send(rows, first, *sizes):
        sent.append(first)
        assert len(sent) - len(saved) <= 4  # two in flight for each worker
        return chunk(rows, first, *sizes)

    def save_and_kill(store, first, outputs):
        saved.append(first)
        if not lost:  # one that is computing a chunk, or holds one that has not been fetched
            busy, held = client.processing(), client.has_what()
            for address, worker in client.scheduler_info()["workers"].items():
                if not lost and (busy[address] or held[address]) and len(saved) > 1:
                    lost.append(cluster.workers[worker["name"]])
                    lost[0].kill()
        put(store, first, outputs)

    def run(name, **more):
        store = tmp_path / name
        return ej.sweep(
            getattr(ej, verb), decay(removal), scenarios, store=store, **options, **more
        )

    with monkeypatch.context() as patch:
        patch.setattr(Store, "put", save_and_kill)
        patch.setattr(chunks.ScenarioInputs, "chunk", send)
        disturbed = run("cluster", client=client)
    assert lost[0].wait() < 0 and len(client.nthreads()) == 1
    assert sorted(saved) == list(range(0, 256, 16))
    same_results(disturbed, run("here"))
    expected = 0.625 if verb == "simulate" else optimum(scenarios["gamma"])
    np.testing.assert_allclose(disturbed.cost, expected, rtol=1e-4)


@pytest.mark.slow
def test_workers_take_a_start_for_each_scenario(cluster):
    problem = decay(removal)
    plans = ej.sweep(ej.optimize, problem, GAMMAS, block=8)
    here, there = (
        ej.sweep(ej.optimize, problem, GAMMAS, block=8, start=plans, client=client)
        for client in (None, cluster.staff())
    )
    same_results(here, there)


@pytest.mark.slow
def test_a_lost_scheduler_leaves_a_store_that_resumes(cluster, tmp_path, monkeypatch):
    """It comes after every other test that needs the cluster."""
    put, scenarios = Store.put, {"gamma": np.linspace(0.05, 0.2, 256)}

    def save_and_kill(store, first, outputs):
        cluster.scheduler.kill()
        cluster.scheduler.wait()
        put(store, first, outputs)

    def run(**more):
        options = {"policy": HELD, "block": 8, "store": tmp_path}
        return ej.sweep(ej.simulate, decay(removal), scenarios, **options, **more)

    address = cluster.staff().scheduler.address
    cluster.client.close()
    with monkeypatch.context() as patch, dask.config.set(dict.fromkeys(IMPATIENT, "3s")):
        patch.setattr(Store, "put", save_and_kill)
        with pytest.raises(ej.InputError, match="connection to the Dask scheduler"):
            run(client=address)
    assert 16 <= (xr.open_zarr(tmp_path)["status"].values == 0).sum() < 256
    np.testing.assert_allclose(run().cost, 0.625)


def test_an_address_where_nothing_listens_is_reported(tmp_path):
    with socket.socket() as reserved, dask.config.set(IMPATIENT):
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ej.InputError, match="cannot reach a Dask scheduler"):
            ej.sweep(ej.simulate, decay(), GAMMAS, client=address, store=tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "epijax.sweeps.cluster")
    with pytest.raises(ej.InputError, match=r"epijax\[cluster\]"):
        ej.sweep(ej.simulate, decay(), GAMMAS, client=object())
