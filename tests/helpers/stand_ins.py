"""The commands of the manual that cannot run as printed inside the suite, and what runs instead."""

import importlib
import subprocess
import sys
import tomllib
from unittest import mock

import numpy as np
import pandas as pd

from experiments import demo
from experiments.papers import italy
from tests.helpers.paths import ROOT

_MAKE = ["make", "-n", "-C", ROOT]


def _dry_run(words):
    """Every target of make installs first, and some run this suite."""
    return subprocess.run([*_MAKE, *words[1:]]).returncode


def _demo(words):
    return _dry_run(words) or demo.main()


def _extras_exist(words):
    """Installing needs a network."""
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    asked = [word.partition("[")[2].partition("]")[0] for word in words if "[" in word]
    assert {name for names in asked for name in names.split(",")} <= set(extras)


def _left_to_make(words):
    """A study that takes minutes must import, and be one that `make experiments` runs."""
    importlib.import_module(words[2])
    assert " ".join(words) in subprocess.check_output([*_MAKE, "experiments"], text=True)


def _synthetic_italy(words):
    """The agencies' files are downloads, so write two waves in their columns."""
    days, random = pd.date_range("2020-02-24", "2022-06-30"), np.random.default_rng(0)
    changes = pd.to_datetime(["2020-03-20", "2020-08-01", "2020-10-06", "2020-11-10"])
    infected, removed, rows = 1000, 0, []
    for beta in np.array([0.22, 0.02, 0.05, 0.09, 0.028])[changes.searchsorted(days)]:
        new = random.poisson(beta * infected * random.gamma(50, 1 / 50))
        closed = random.binomial(infected, 0.03)
        infected, removed = infected + new - closed, removed + closed
        rows.append((infected, removed, 0, new, random.poisson(0.006 * infected)))
    columns = ["totale_positivi", "dimessi_guariti", "deceduti", "nuovi_positivi"]
    national, doses = words[3:]
    table = pd.DataFrame(rows, days, [*columns, "terapia_intensiva"])
    table.to_csv(national, index_label="data")
    pd.DataFrame({"totale": 200_000}, days).to_csv(doses, index_label="data")
    with mock.patch.object(sys, "argv", words[2:]):
        return italy.main()


# By the first words of a command. The first match counts.
STAND_INS = {
    "make demo": _demo,
    "make": _dry_run,
    "pip install": _extras_exist,
    "python -m experiments.uncertain_r0": _left_to_make,
    "python -m experiments.papers.italy": _synthetic_italy,
}
