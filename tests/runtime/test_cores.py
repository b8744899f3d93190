"""Cores as schedulers and containers grant them, and the chunks that follow on a cluster."""

import os
import types

import pytest

from epijax import configuration
from epijax.optimization.api import OPTIMIZE
from epijax.sweeps.chunks import SweepTask
from epijax.sweeps.cluster import cores_per_task
from tests.helpers.decay import decay

V1, V2 = "sys/fs/cgroup/cpu,cpuacct", "sys/fs/cgroup"
OWN = "proc/self/cgroup"


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("variables", "files", "expected"),
    [
        ({}, {}, 64),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "16"}, {}, 4),
        ({"NSLOTS": "128"}, {}, 64),
        ({"SLURM_CPUS_PER_TASK": "", "NCPUS": "0", "NSLOTS": "4(x2)"}, {}, 64),
        ({}, {OWN: "0::/\n", f"{V2}/cpu.max": "250000 100000\n"}, 3),
        ({}, {OWN: "0::/\n", f"{V2}/cpu.max": "max 100000\n"}, 64),
        ({}, {f"{V2}/cpu.max": "10000 100000\n"}, 1),
        (
            {"SLURM_CPUS_PER_TASK": "8"},
            {OWN: "0::/a/b\n", f"{V2}/a/cpu.max": "600 100", f"{V2}/a/b/cpu.max": "max 100"},
            6,
        ),
        ({}, {OWN: "3:cpu,cpuacct:/docker/x\n", **version_1(V1, 200000)}, 2),
        ({}, {OWN: "4:memory:/m\n3:cpu,cpuacct:/j\n", **version_1(f"{V1}/j", 500000)}, 5),
        ({}, {OWN: "3:cpu,cpuacct:/\n", **version_1(V1, -1)}, 64),
    ],
)
def test_the_least_grant_counts(variables, files, expected, tmp_path, monkeypatch):
    for name in configuration._GRANTS:
        monkeypatch.delenv(name, raising=False)
    for name, text in variables.items():
        monkeypatch.setenv(name, text)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    granted = configuration._granted_cores(tmp_path)
    monkeypatch.setattr(configuration, "_granted_cores", lambda: granted)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    assert configuration.cpu_cores() == expected


def cluster_of(*workers):
    """Each worker is a host, its affinity, its granted cores and its threads."""
    known = {f"tcp://{own[0]}:{port}": own for port, own in enumerate(workers)}
    answers = {
        configuration.cpu_affinity: lambda w: set(w[1]),
        configuration.cpu_cores: lambda w: w[2],
    }
    return types.SimpleNamespace(
        status="running",
        nthreads=lambda: {address: own[3] for address, own in known.items()},
        run=lambda function: {address: answers[function](own) for address, own in known.items()},
    )


def test_a_dask_thread_gets_its_share_of_its_own_job():
    node = range(128)
    assert cores_per_task(cluster_of(("a", range(4), 4, 1), ("a", range(4, 8), 4, 1))) == 4
    assert cores_per_task(cluster_of(("a", node, 8, 2), ("a", node, 8, 2))) == 4
    assert cores_per_task(cluster_of(("a", node, 128, 1), ("a", node, 128, 1))) == 64
    assert cores_per_task(cluster_of(("a", node, 128, 1), ("b", node, 128, 1))) == 128


def test_every_large_node_gets_a_chunk():
    task = SweepTask(OPTIMIZE, decay(), {}, None, True)
    assert task.chunk_size(10_000, small=True, cores=128, threads=4) == 2500
