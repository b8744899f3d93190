"""What `show` prints is evaluated by Python alone, and must equal what the model computes."""

import itertools
import json
import re
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from scipy import integrate, special, stats

import epijax as ej
from epijax.display.latex import typeset
from epijax.display.tree import read
from epijax.model.initial_state import with_initial_parameters

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "pi")},
    "where": lambda test, yes, no: yes if test else no,
    "lambertw": lambda x, k=0: special.lambertw(x, int(k)).real,
    "gamma_pdf": lambda x, mean, sd: stats.gamma.pdf(x, (mean / sd) ** 2, scale=sd**2 / mean),
}


def blocks(problem):
    parts = (block.split("\n") for block in str(problem).split("\n\n"))
    return {title.split(",")[0]: lines for title, *lines in parts}


def formulas(lines):
    return [line.split("  #")[0] for line in lines if not line.startswith("#")]


class Reader:
    """A reader of the printed text, who is told only the state and the controls."""

    def __init__(self, problem, given):
        self.blocks, self.labels, self.range = blocks(problem), [], {}
        notes = "\n".join(self.blocks.get("Groups", []))
        found = re.findall(r"(\w) and (\w) run over \d+ groups: (.*)\.", notes)
        spare = [x for x in "ijklmnpqrs" if x not in problem.model.base.names][2 * len(found) :]
        for (i, j, labels), k in zip(found, spare, strict=False):
            self.labels.append(labels.split(", "))
            self.range |= dict.fromkeys((i, j, k), range(len(self.labels[-1])))
        self.values = {**FUNCTIONS, "RANGE": self.range, **given}
        self.values["integral"] = lambda body, *_: body
        self.values["peak"] = self.values["at_end"] = lambda body: body
        self.values["horizon"] = None
        titles = ("Groups", "Parameters", "Definitions", "Flows")
        waiting = [x.split(" = ") for t in titles for x in formulas(self.blocks.get(t, []))]
        for _ in range(len(waiting)):
            for left, right in waiting[:]:
                try:
                    value = self.table(left, right)
                except NameError:
                    continue
                self.values[re.sub(r"\blambda\b", "lambda_", left.split("[")[0])] = value
                waiting.remove([left, right])
        assert not waiting

    def evaluate(self, text, **index):
        text = re.sub(r" for (\w)\b", r" for \1 in RANGE['\1']", text)
        text = re.sub(r"\blambda\b", "lambda_", text)
        return eval(text, self.values | index)

    def table(self, left, right):
        if right.startswith("[") or "[" not in left:
            return np.array(self.evaluate(right), float)[()]
        letters = re.search(r"\[(.*?)\]", left)[1].split(",")
        cells = itertools.product(*(self.range[x] for x in letters))
        found = [self.evaluate(right, **dict(zip(letters, at, strict=True))) for at in cells]
        return np.reshape(found, [len(self.range[x]) for x in letters])


def check_printed(problem, **functions):
    model, random = problem.model, np.random.default_rng(1)
    base, sizes = model.base, model.structure.sizes if model.groups else ()
    first = np.array(model.initial_state(problem.parameters))
    state = random.uniform(0.2, 1, len(first)) * first.sum() / len(first)
    low, high = (np.array(model.setting(x, problem.parameters)) for x in ("min", "max"))
    controls = low + random.uniform(0.1, 0.9, len(low)) * (high - low)
    lags = dict(zip(model.previous_names, controls / 2, strict=True))
    scope = model.scope(problem.parameters | lags, 3.7, state, controls)
    given = {"t": 3.7, "previous": lambda u: u / 2, **functions}
    given |= dict(zip(base.compartments, state.reshape(-1, *sizes), strict=True))
    for name in base.controls:
        own = controls[[model.controls.index(piece) for piece in model.pieces_of(name)]]
        axes = model.structure.own_controls.get(name, ()) if sizes else ()
        given[name] = own.reshape([sizes[k] for k in axes])[()]
    for line in blocks(problem).get("Inputs", []):
        if found := re.fullmatch(r"(\w+) = (\[.*\])  # joined by lines; times: (.*)", line):
            given[found[1]] = np.interp(3.7, *map(json.loads, found.group(3, 2)))
    reader = Reader(problem, given)
    tolerance = {"rtol": 1e-6 if sizes else 1e-11, "atol": 1e-13 * first.sum()}

    def right_sides(title):
        return np.ravel([reader.table(*x.split(" = ")) for x in formulas(reader.blocks[title])])

    np.testing.assert_allclose(right_sides("Equations"), model.vector_field(scope), **tolerance)
    np.testing.assert_allclose(right_sides("Initial state"), first, **tolerance)
    costs = [reader.evaluate(x.split(": ")[1]) for x in formulas(reader.blocks.get("Costs", []))]
    np.testing.assert_allclose(costs, [scope.of(x.formula) for x in model.terms], **tolerance)
    ratios, signs = [], []
    for line in reader.blocks.get("Constraints", []):
        left, sign, right = re.split(" ([<>=]=) ", formulas([line])[0].split(": ")[1])
        each = ",".join(re.findall(r"for each (\w)", line))
        own = np.ravel(reader.table(f"x[{each}]" * bool(each), f"({right}) / ({left})"))
        ratios, signs = [*ratios, *own], signs + [-1 if sign == ">=" else 1] * len(own)
    expected = [scope.of(x.bound) / scope.of(x.quantity) for x in model.constraints]
    np.testing.assert_allclose(ratios, expected, rtol=1e-6)
    assert signs == [x.sign for x in model.constraints]


@pytest.mark.parametrize("path", [p for p in CONFIGS if "model.ages" not in p.read_text()], ids=str)
def test_shipped_problems_are_printed_as_they_are_solved(path):
    check_printed(ej.load(path))


def test_signs_and_brackets():
    fluxes = ["a + b", "a - (b - S)", "-a", "-S^2", "(-S)^2", "a^b^S", "(a^b)^S", "a / (b * S)"]
    fluxes += ["a / (b / S)", "S > a", "(S > a) > b", "a < S < b", "--a", "a * -b", "2^-S", "1 / S"]
    flows = {f"f{k}": ej.Flow("S", "I", flux=x) for k, x in enumerate(fluxes)}
    flows |= {f"g{k}": ej.Flow("I", "R", per_capita=x) for k, x in enumerate(fluxes)}
    flows["python"] = ej.Flow("R", "S", flux=lambda R, a: R * a)
    problem = ej.Problem(
        compartments=["S", "I", "R"],
        flows=flows,
        derivatives={"R": "-(a + b) - f0"},
        parameters={"a": 0.13, "b": 1.7},
        initial={"S": 1},
        horizon=1,
    )
    check_printed(problem, py_function=lambda R, a: R * a)


def grouped(flux, by=None, **more):
    problem = ej.Problem(
        compartments=["S", "I", "R"],
        definitions={
            "N": "S + I + R",
            "out": "k * I",
            "load": "total(k * I)^2 / 1e4",
            "prevalence": "I / N",
            "care": "1 - u",
        },
        flows={
            "infection": ej.Flow("S", "I", **flux),
            "recovery": ej.Flow("I", "R", flux="gamma * I / (1 + I / 70 + load)"),
            "births": ej.Flow(None, "S", flux=3),
        },
        derivatives={"R": "-0.001 * R^2 + sqrt(S)"},
        parameters={"beta": 0.5, "gamma": 0.2, "k": 1.0, "I0": 10},
        initial={"S": "1000 - I0", "I": "I0"},
        controls={"u": ej.Control(0, 0.6)},
        running_costs={"a": "I^2 + u", "b": "prevalence", "c": "(u - previous(u))^2", "d": "t"},
        peak_costs={"e": "infection"},
        path_constraints={"beds": "I <= 50 * k", "all": "20 >= out", "own": "prevalence <= 0.1"},
        horizon=10,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ej.stratify(
            problem,
            {"young": 3, "old": 1},
            mixing=["infection"],
            contacts={"home": [[2, 1], [0.4, 3]], "work": [[5, 0.3], [0.2, 1]]},
            contact_scale={"work": "care * other(care) / (1 + prevalence)"},
            travel=[[0, 0.02], [0.07, 0]],
            parameters={"k": [1.3, 0.6], "I0": [5, 0]},
            controls=["u"],
            constraints=["beds", "own"],
            by=by,
            **more,
        )


PLACES = {
    "population": {"a": [1, 2], "b": [5, 2], "c": [3, 4]},
    "contacts": [[1, 0.2, 0], [0.1, 1, 0.3], [0.4, 0, 2]],
    "travel": [[0, 0.1, 0.2], [0.03, 0, 0], [0, 0.05, 0]],
    "parameters": {"gamma": [0.1, 0.2, 0.4]},
    "constraints": ["own"],
}


@pytest.mark.parametrize(
    ("flux", "by"),
    [
        ({"flux": "beta * care * S * other(care * out) / N"}, None),
        ({"flux": "beta * S * out / N + 1e-4 * S * recovery"}, None),
        ({"per_capita": "beta * k * I / (S + load)"}, PLACES),
        ({"flux": "beta * S * prevalence"}, PLACES | {"mixing": [], "contacts": None}),
    ],
)
def test_groups_are_printed_as_they_are_solved(flux, by):
    check_printed(grouped(flux, by))


@pytest.mark.slow
def test_the_printed_transport_equation_gives_the_steady_state():
    problem = ej.Problem(
        compartments=["I", "R"],
        flows={"cases": ej.Flow(None, "I", flux=10), "death": ej.Flow("I", None, per_capita=0.1)},
        ages={"I": ej.Age(removal="0.2 * age", target="R", max_age=3)},
        horizon=20,
    )
    lines = dict(x.split(" = ") for x in formulas(blocks(problem)["Age in I"]))
    assert lines["density_I(0)"] == "cases"
    names = {"removal_I": lambda age: eval(lines["removal_I(age)"])}
    change = lines["d density_I(age)/dt + d density_I(age)/dage"]

    def slope(age, y):
        return eval(change, names | {"age": age, "density_I": lambda _: y})

    steady = integrate.solve_ivp(slope, (0, 3), [10], dense_output=True, rtol=1e-9).sol
    names |= {"density_I": lambda age: steady(age)[0], "age": np.linspace(0, 3, 301)}
    names["integral"] = lambda body, age, *_: integrate.simpson(body, x=age)
    run = ej.simulate(problem).to_dataframe()[["I", "R"]].to_dict("list")
    assert eval(lines["I"], names) == pytest.approx(run["I"][-1], rel=1e-4)
    gain = (run["R"][-1] - run["R"][-2]) / 0.2
    assert eval(lines["leaving_I"], names) == pytest.approx(gain, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("beta_h * S / (N - I)", r"\frac{\beta_{h} \, S}{N - I}"),
        ("a - (b + λ)", r"a - \left(b + \lambda\right)"),
        ("(a / b)^2 * 3", r"\left(\frac{a}{b}\right)^{2} \cdot 3"),
        ("(-x)^R0 * -y", r"\left(-x\right)^{R_{0}} \, \left(-y\right)"),
        ("1e-9^2", r"\left(1 \cdot 10^{-9}\right)^{2}"),
    ],
)
def test_latex(text, expected):
    assert typeset(read(text)) == expected
    MathTextParser("path").parse(f"${expected}$")


def test_names_stay_apart_in_latex():
    names = dict.fromkeys(["x1", "x_1", "y_1"], 1)
    rate = {"S": "x1 + x_1 + y_1"}
    problem = ej.Problem(compartments=["S"], derivatives=rate, parameters=names, horizon=1)
    assert r"\text{x1} + \text{x}\_\text{1} + y_{1}" in problem.to_latex()


def test_a_users_text_stays_text():
    label = r"$\input{x}<b>%"
    problem = ej.Problem(
        compartments=["S", "I"],
        flows={"infection": ej.Flow("S", "I", flux="S * I")},
        initial={"S": 1},
        running_costs={label: "I"},
        horizon=1,
    )
    problem = ej.stratify(problem, {label: 1, "b": 1}, mixing=["infection"])
    for text in (problem.to_latex(), problem._repr_markdown_(), ej.simulate(problem)._repr_html_()):
        assert "<b>" not in text
    assert r"\input" not in problem.to_latex() + problem._repr_markdown_()
    assert not re.search(r"(?<!\\)[$%]", problem.to_latex())


def test_resumed_traced_and_large_problems_are_shown():
    problem = ej.models.sir_icu()
    assert "S(0) = 0.7" in str(with_initial_parameters(problem))
    seen = []
    jax.eval_shape(lambda x: seen.append(str(problem.replace(beta=x))), 0.3)
    assert "beta = traced" in seen[0]
    many = ej.stratify(problem, {f"g{k}": 1 + k for k in range(300)}, mixing=["infection"])
    assert "300 by 300 values" in str(many)
    assert len(many._repr_markdown_()) < 5000
    assert len(repr(many)) < 200
