import itertools

import jax
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import epijax as ej
from epijax.cli.app import main


def test_no_label_of_a_diagram_covers_another():
    moves = ["SE", "EI", "IR", "RS", "SV", "VS", "VE", "ID"]
    flows = {f"from_{a}_to_{b}": ej.Flow(a, b, per_capita=1) for a, b in moves}
    flows |= {f"death_{a}": ej.Flow(a, None, per_capita=1) for a in "SEIRV"}
    figure = ej.Problem(compartments=list("SVEIRD"), flows=flows, horizon=1).diagram()
    FigureCanvasAgg(figure).draw()
    texts = figure.axes[0].texts
    assert {text.get_text() for text in texts} == {*"SVEIRD", *flows}
    for a, b in itertools.combinations(texts, 2):
        assert not a.get_window_extent().overlaps(b.get_window_extent())


def test_derivatives_alone_have_no_diagram():
    problem = ej.Problem(compartments=["I"], derivatives={"I": "-I"}, horizon=1)
    with pytest.raises(ej.InputError, match="only derivatives"):
        problem.diagram()


def test_the_show_command(tmp_path, capsys):
    file = tmp_path / "mine.toml"
    file.write_text('[model]\nbuiltin = "icu_distancing"\n')
    assert main(["show", str(file), "--set", "cap=0.07", "--diagram", str(tmp_path / "a.svg")]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert {"dR/dt = gamma * I", "cap = 0.07"} <= set(lines)
    assert "<svg" in (tmp_path / "a.svg").read_text()
    assert main(["show", str(file), "--latex"]) == 0
    assert r"\frac{dR}{dt} &= \gamma \, I" in capsys.readouterr().out
    assert main(["show", str(file), "--diagram", str(file)]) == 2


def test_results_in_a_notebook():
    problem, seen = ej.models.sir_icu(), []
    run = ej.simulate(problem, {"v": 0.01})
    assert "cost: effort" in run._repr_html_()
    jax.eval_shape(lambda own: seen.append(own._repr_html_()), run)
    assert "traced" in seen[0]
    many = jax.tree.map(lambda x: np.broadcast_to(x, (100_000, *np.shape(x))), run)
    assert "100,000 ok" in many._repr_html_()
    assert len(many._repr_html_()) < 1000
    assert "scenarios=100000" in repr(many.problem)
    assert "beta = " in str(many.problem)
