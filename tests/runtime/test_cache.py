"""The cache on disk: what it spares, and that nothing in it can give a wrong answer."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import epijax as ej
from epijax.cache import DiskCache

DECAY = """
[model]
compartments = ["I"]
[model.flows]
recovery = {{ from = "I", per_capita = "{rate}" }}
[parameters]
gamma = 0.1
[initial]
I = 1
[time]
horizon = 10
[cost.terminal]
left = "I"
"""


@pytest.mark.parametrize("damage", [bytes(4096), b"", b"x"], ids=["zeros", "empty", "short"])
def test_a_damaged_entry_is_missing_until_it_is_replaced(tmp_path, damage):
    cache = DiskCache(tmp_path, limit=10**6)
    cache.put("a", b"code" * 3000)
    [file] = tmp_path.iterdir()
    whole = file.read_bytes()
    file.write_bytes(whole[:4096] + damage + whole[8192:] if len(damage) > 1 else damage)
    assert cache.get("a") is None
    cache.put("a", b"again")
    assert cache.get("a") == b"again"


def test_an_entry_does_not_pass_for_another(tmp_path):
    cache = DiskCache(tmp_path, limit=10**6)
    cache.put("a", b"1")
    cache.put("b", b"2")
    first, second = tmp_path.iterdir()
    first.write_bytes(second.read_bytes())
    assert {cache.get("a"), cache.get("b")} in ({None, b"1"}, {None, b"2"})


def test_the_entries_longest_unused_go_first(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    cache = DiskCache(tmp_path, limit=10_000)
    for k in range(30):
        cache.put(str(k), bytes(1000))
        assert sum(file.stat().st_size for file in tmp_path.glob("*.bin")) <= 10_000
        for file in tmp_path.iterdir():  # a second passes
            os.utime(file, (0, file.stat().st_mtime - 1))
        assert cache.get("0") is not None
    assert cache.get("29") and not cache.get("1") and (tmp_path / "notes.txt").exists()


def test_a_folder_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    cache = DiskCache(tmp_path / "file" / "cache", limit=10**6)
    cache.put("a", b"1")
    assert cache.get("a") is None


def test_a_bad_limit_is_refused(monkeypatch, tmp_path):
    monkeypatch.setenv("EPIJAX_CACHE_MB", "2GB")
    with pytest.raises(ej.InputError, match="EPIJAX_CACHE_MB: expected a whole number"):
        ej.configure(cache=tmp_path)


def test_a_command_follows_its_file_through_the_cache_and_outlasts_damage(tmp_path):
    def run(rate, *flags):
        (tmp_path / "decay.toml").write_text(DECAY.format(rate=rate))
        command = [sys.executable, "-X", "importtime", "-m", "epijax", "simulate", "decay.toml"]
        variables = os.environ | {"EPIJAX_CACHE": str(tmp_path / "cache")}
        done = subprocess.run(
            [*command, "--json", *flags],
            env=variables,
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        lines = done.stderr.splitlines()
        assert [line for line in lines if not line.startswith("import time")] == []
        return json.loads(done.stdout)["cost"], {line.rpartition("|")[2].strip() for line in lines}

    assert run("gamma")[0] == pytest.approx(np.exp(-1))
    cost, imported = run("gamma", "--set", "gamma=0.3")
    assert cost == pytest.approx(np.exp(-3))
    assert imported.isdisjoint({"diffrax", "optimistix", "optax", "pandas", "matplotlib", "scipy"})
    assert run("2 * gamma")[0] == pytest.approx(np.exp(-2))
    for file in (tmp_path / "cache" / "compiled").iterdir():
        content = file.read_bytes()
        file.write_bytes(content[:100] + bytes(min(len(content), 4196) - 100) + content[4196:])
    assert run("gamma")[0] == pytest.approx(np.exp(-1))
    assert "diffrax" not in run("gamma")[1]
