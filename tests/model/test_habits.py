"""What people write out of habit either works, or gets the remedy for that habit."""

import datetime

import pytest

import epijax as ej
from epijax.cli import main

FILE = """
[model]
compartments = ["S", "I"]
derivatives = { S = "-beta * u * S * I", I = "beta * u * S * I - gamma * I" }
[parameters]
beta = 2
gamma = 0.5
[initial]
S = 0.99
I = 0.01
[time]
horizon = 10
[controls]
u = { min = 0, max = 1 }
[cost.running]
burden = "I + 0"
"""


@pytest.fixture
def load(tmp_path):
    def load(old="", new=""):
        assert old in FILE
        (path := tmp_path / "p.toml").write_text(FILE.replace(old, new, 1), "utf-8")
        return ej.load(path)

    return load


@pytest.mark.parametrize(
    ("old", "new", "remedy"),
    [
        ("I + 0", "I(t) + u(t)^2", "write I alone"),
        ("I + 0", "I(t - 5)", "delay needs a compartment"),
        ("I + 0", "beta(1 - u)", r"product write beta \* "),
        ("I + 0", "ln(I)", r"Write log\(x\)"),
        ("I + 0", "Exp(-t)", "Did you mean 'exp'"),
        ("I + 0", "u²", r"write u\^2"),
        ("I + 0", "e^(-0.03 * t)", r"write exp\("),
        ("I + 0", "2 * [I + u]", "round brackets"),
        ("I + 0", "u.^2", "without a point"),
        ("I + 0", "|u|", r"abs\(x\)"),
        ("I + 0", "J = I", "only the right side"),
        ("I + 0", "betaI", r"product, write beta \* I"),
        ("I + 0", "I(T)", "I alone in a terminal"),
        ("I + 0", "T", "final time, write t"),
        ("{ S =", '{ "dS/dt" =', "Write S alone"),
        ("S = 0.99", 'S = "1 - I"', "make it a parameter"),
        ("[cost.running]", "[cost.maximize]", "its negative"),
        ("derivatives", "equations", r"belongs in \[model.derivatives\]"),
        ("[cost.running]", "[running_costs]", r"belongs in \[cost.running\]"),
        ("gamma = 0.5", 'gamma = "beta / 4"', r"parameters.gamma.*\[model.definitions\]"),
        ("gamma = 0.5", 'gamma = "0 / 0"', "parameters.gamma is not a number"),
        ("horizon = 10", "horizon = inf", r"exp\(-r \* t\)"),
        ("horizon = 10", 'horizon = 10\nunit = "hour"', "leave it out"),
    ],
)
def test_in_a_file(load, old, new, remedy):
    with pytest.raises(ej.InputError, match=remedy):
        load(old, new)


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda p: p.replace(S=900), "first value"),
        (lambda p: p.replace(initial={"S": 900}), "first value"),
        (lambda p: p.replace(**{"u.max": 0.8}), "u_max"),
        (lambda p: ej.sweep(p, {"beta": [1, 2]}), "the verb first"),
        (lambda p: ej.Flow("S", "I", "beta * S * I"), "flux= .* per_capita="),
        (
            lambda p: ej.Problem(compartments=["S"], horizon=1, derivatives=lambda t, y: [-y[0]]),
            "each quantity by name",
        ),
    ],
)
def test_in_python(load, mistake, remedy):
    with pytest.raises(ej.InputError, match=remedy):
        mistake(load())


def test_two_values_after_one_flag(capsys):
    assert main(["optimize", "p.toml", "--set", "a=1", "b=2"]) == 2
    assert "Repeat a flag" in capsys.readouterr().err


def test_a_parameter_may_be_arithmetic(load):
    assert load("gamma = 0.5", 'gamma = "1 / 7"').parameters["gamma"] == 1 / 7


def test_a_forgotten_equation_is_pointed_out(load):
    with pytest.warns(UserWarning, match="No flow or derivative changes S"):
        load('S = "-beta * u * S * I", ')


def test_a_flux_given_per_capita_is_pointed_out(recwarn):
    def declare(rate):
        flows = {"recovery": ej.Flow("I", "R", per_capita=rate)}
        ej.Problem(compartments=["I", "R"], flows=flows, initial={"I": 1}, horizon=1)

    for meant in ("0.2 * R", "0.2 / (1 + I)", "0.2 * I / I"):
        declare(meant)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"recovery: .* goes with I\^2") as caught:
        declare("0.2 * I")
    assert caught[0].filename == __file__


@pytest.mark.parametrize("max_age", [1e-300, 1e300])
def test_an_extreme_max_age_is_refused(max_age):
    ages = {"I": ej.Age(removal="age", max_age=max_age)}
    flows = {"arrival": ej.Flow(None, "I", flux=1)}
    with pytest.raises(ej.InputError, match="unit of time"):
        ej.Problem(compartments=["I"], flows=flows, ages=ages, horizon=1)


def test_time_may_be_in_years(load):
    problem = load("horizon = 10", 'horizon = 4\nunit = "year"\nstart_date = 2020-01-01')
    last = ej.simulate(problem).to_dataframe()["date"].iloc[-1]
    assert last.date() == datetime.date(2024, 1, 1)
    assert problem.calendar.times_at(["2028-01-01"]) == pytest.approx([8])
