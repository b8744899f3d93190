"""The flags of `epijax sweep` for long sweeps and for tables."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epijax as ej
from epijax.cli import sweep
from epijax.sweeps import chunks

SIMULATE = "sweep p.toml --job simulate --control u=gamma"


def test_a_store_is_resumed_refused_and_overwritten(run):
    command = f"{SIMULATE} --sample gamma=0:0.4 --count 6 --store s --keep terms,I"
    code, out, _ = run(f"{command} --seed 3 --json --out tables")
    assert code == 0 and set(out) == {"status", "message", "cost", "terms", "scenarios"}
    assert out["cost"] == pytest.approx([10 * gamma**2 for gamma in out["scenarios"]["gamma"]])
    assert pd.read_csv("tables/results.csv")["cost"].tolist() == pytest.approx(out["cost"])
    assert xr.open_zarr("s").attrs["seed"] == 3
    assert "6 scenarios: 6 ok" in run(f"{command} --seed 3")[1]
    code, _, err = run(command)
    assert code == 2 and "seed was 3 and is now 0" in err and "--overwrite" in err
    assert run(f"{command} --overwrite")[0] == 0 and xr.open_zarr("s").attrs["seed"] == 0


def test_a_long_sweep_prints_what_a_short_one_does(run, tmp_path, monkeypatch):
    (tmp_path / "s.csv").write_text("place,gamma,initial.I\na,0.1,1\nb,0.2,1\na,0.3,-1\n")
    command = f"{SIMULATE} --scenarios s.csv --where place=a"
    short = [run(f"{command} {flag}")[:2] for flag in ("", "--json")]
    assert short[1][1]["status"] == ["ok", "invalid"] and "negative" in short[0][1]
    monkeypatch.setattr(sweep, "_MOST_SERIES_BYTES", 0)
    assert [run(f"{command} {flag}")[:2] for flag in ("", "--json")] == short


def test_a_control_out_of_bounds_is_found_in_any_chunk(run, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 1)
    code, _, err = run(f"{SIMULATE} --grid gamma=0:0.51:52 --keep cost --block 8")
    assert code == 2 and "scenario 51" in err


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--overwrite", "Add --store"),
        ("--store a --out a", "same folder"),
        ("--decimal comma", "Add --scenarios"),
        ("--block 0", "--block"),
        ("--keep J", "not an output"),
        ("--store p.toml", "it is a file"),
    ],
)
def test_bad_flags_are_named(run, flags, complaint):
    code, _, err = run(f"{SIMULATE} --grid gamma=0:0.1:2 {flags}")
    assert code == 2 and complaint in err


def test_float32_is_chosen_by_a_flag(run):
    try:
        with warnings.catch_warnings(action="ignore"):
            code, _, _ = run(
                "sweep p.toml --job simulate --grid gamma=0.1:0.2:3 --store s --float32"
            )
    finally:
        ej.configure()
    saved = xr.open_zarr("s")["I"][:, -1]
    assert code == 0 and saved.dtype == np.float32
    np.testing.assert_allclose(saved, np.exp([-1, -1.5, -2]), rtol=1e-4)
