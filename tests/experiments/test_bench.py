"""The benchmarks' peers solve the same problems as epijax, and as accurately as is claimed."""

import functools
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from experiments.bench import gradients, setups, simulation, stochastic, svir
from experiments.bench.cases import CASES, as_rows, with_impossible_caps
from experiments.bench.outbreaks import BETA, GAMMA, OUTBREAKS
from experiments.bench.race import Contender, print_times, race
from experiments.bench.report import break_even
from experiments.bench.scipy_loop import ScipyLoop
from experiments.bench.shooting import Shooting
from experiments.bench.stochastic_peers import Rebop
from experiments.judge import Ipopt, replay
from experiments.judge.master_equation import chi_squared, final_size

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
COLUMNS = svir.CASE.scenarios(70)  # more than one block of lanes, and not a whole number of them
TABLE = svir.parameter_table(COLUMNS)


@functools.cache
def reference():
    return svir.reference_runs(TABLE)


def test_the_written_equations_are_those_of_the_file():
    values = dict(zip(svir.PARAMETERS, TABLE[0], strict=True)) | {"mu": 0.005}
    run = replay(svir.CASE.document, svir.TIME, {"u": svir.PLAN}, values)
    truth = svir.Runs([run.cost], [[run.states[name] for name in svir.COMPARTMENTS]])
    row = list(values.values())
    assert max(svir.errors(svir.reference_runs(np.array([row])), truth)) < 1e-9
    assert max(svir.errors(svir.Runs(*([x] for x in ScipyLoop(True).solve(row))), truth)) < 1e-5


@pytest.mark.slow
def test_the_reference_gradient_is_a_difference_of_replays():
    slopes = svir.reference_slopes(TABLE[:1])
    along_p, along_u = 1e-5 * TABLE[0], 1e-5 * np.sin(svir.TIME[1:])

    def cost(sign):
        values = dict(zip(svir.PARAMETERS, TABLE[0] + sign * along_p, strict=True))
        plan = {"u": svir.PLAN + sign * along_u}
        return replay(svir.CASE.document, svir.TIME, plan, values).cost

    change = slopes.parameters[0] @ along_p + slopes.controls[0] @ along_u
    assert change == pytest.approx((cost(1) - cost(-1)) / 2, rel=1e-6)


@pytest.mark.parametrize("trajectories", [False, True])
@pytest.mark.parametrize("peer", ["c", slow("scipy"), slow("numba"), slow("diffrax")])
def test_simulating_peers_match_scipy(peer, trajectories):
    field = simulation.contenders([peer], trajectories)
    for name in simulation.PEERS[peer]:
        with ExitStack() as stack:
            runs = field[name].build(stack)(COLUMNS)()
        errors = svir.errors(runs, reference())
        assert len(runs.cost) == len(TABLE) and len(errors) == 1 + trajectories
        assert np.max(errors) < 1e-5, name


@pytest.mark.slow
def test_diffrax_in_blocks_gives_each_row_its_gradient():
    columns = svir.CASE.scenarios(300)
    slopes = gradients.contenders(["diffrax-tuned"])["Diffrax, tuned"].build(None)(columns)()
    truth = svir.reference_slopes(svir.parameter_table(columns)[[0, -1]])
    assert np.max(svir.errors(svir.Slopes(*(x[[0, -1]] for x in slopes)), truth)) < 1e-5


@pytest.mark.parametrize(
    ("kind", "solver"),
    [("constrained", "fatrop"), slow("constrained", "ipopt")]
    + [slow(kind, solver) for kind in ("smooth", "bang-bang") for solver in ("ipopt", "fatrop")],
)
def test_optimising_peers_match_the_judge(kind, solver, tmp_path):
    case, peer = CASES[kind], Shooting(*setups.arguments(kind, solver, tmp_path))
    judge = Ipopt(case.document, tol=1e-10)
    for row in as_rows(case.scenarios(2)):
        answer, best = peer.solve(row), judge.solve(row, start=0.5)
        assert answer.ok and best.success
        assert answer.cost == pytest.approx(best.cost, rel=1e-5)
    run = replay(case.document, best.time, {"u": answer.controls[0]}, row)
    assert run.cost == pytest.approx(answer.cost, rel=1e-5) and run.max_violation < 1e-3


def test_impossible_caps_hold_at_first_and_break_under_full_distancing():
    case = CASES["constrained"]
    columns, impossible = with_impossible_caps(case.scenarios(2000))
    assert impossible.mean() == 0.05 and np.all(columns["cap"] > case.document["initial"]["I"])
    rows = as_rows(columns)
    ranked = np.argsort(columns["beta"] / columns["gamma"])
    mildest, hardest = ranked[impossible[ranked]][0], ranked[~impossible[ranked]][-1]
    assert replay(case.document, [0, 100], {"u": 0.5}, rows[mildest]).max_violation > 0.1
    assert replay(case.document, [0, 100], {"u": 0.5}, rows[hardest]).max_violation == 0


def test_missing_peers_are_skipped_and_scaled_times_are_marked(monkeypatch, capsys):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.delitem(sys.modules, "experiments.bench.numba_loop", raising=False)
    field = simulation.contenders(["c", "numba"], False)
    field = {name: field[name] for name in ("C, vectorised", "Numba, plain")}
    field["sampled"] = Contender(lambda stack: lambda columns: columns["b"].copy, most=10)
    entries = race(field, COLUMNS, [1, 70], 1, ExitStack())
    print_times(entries, [1, 70])
    told = capsys.readouterr().out
    assert list(entries) == ["sampled"] and len(entries["sampled"].result) == 10
    assert "Skipped C, vectorised: there is no C compiler" in told and "Skipped Numba" in told
    assert told.count("†") == 2


@pytest.mark.parametrize(
    ("own", "peer", "expected"),
    [
        ((10, 1), (2, 3), "from 4"),
        ((2, 3), (10, 1), "below 4"),
        ((1, 1), (2, 2), "always"),
        ((2, 2), (1, 1), "never"),
    ],
)
def test_break_even(own, peer, expected):
    assert break_even(own, peer) == expected


@pytest.mark.parametrize("peer", ["rebop", slow("numba")])
def test_exact_peers_have_the_final_sizes_of_the_judge(peer):
    outbreak = OUTBREAKS["village"]._replace(people=(30,), infectious=(2,))
    if peer == "rebop":
        pytest.importorskip("rebop")
        counts = Rebop(outbreak, core=True).run(0, 5000)
    else:
        counts = stochastic.with_numba(outbreak, True, None)({"replicate": range(5000)})()
    assert np.all(counts[..., 0] == outbreak.initial) and np.all(counts.sum(1) == 30)
    assert chi_squared(28 - counts[:, 0, 0, -1], final_size(28, 2, BETA, GAMMA)) > 1e-3


def test_stochastic_peers_that_are_not_installed_are_skipped(monkeypatch, capsys):
    field = {}
    for method, peer in zip(stochastic.METHODS, ["rebop", "epydemix"], strict=True):
        monkeypatch.setitem(sys.modules, peer, None)
        field |= stochastic.contenders(OUTBREAKS["village"], method, [peer])
    peers = {name: field[name] for name in field if not name.startswith("epijax")}
    assert not race(peers, {"replicate": np.arange(2)}, [2], 1, ExitStack())
    assert capsys.readouterr().out.count("it is not installed") == len(peers) == 4


@pytest.mark.slow
def test_the_stochastic_benchmark_runs():
    command = [sys.executable, "-m", stochastic.__name__, "--quick", "--cases", "groups"]
    told = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[2])
    exact, binomial, memory = told.split("###")[1:]
    assert "| ok |" in exact and "**" not in exact and "| ok |" in binomial
    assert memory.count(" MB") == 2
