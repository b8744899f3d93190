"""Formulas written as text: what they mean, and what is refused."""

import math
import pickle
import time

import jax
import numpy as np
import pytest
import scipy.special

from epijax import InputError
from epijax.model.expression import parse, split_inequality
from epijax.model.functions import lambertw

VALUES = {"x": 3.0, "lambda": 2.0, "β": 0.5, "if": 7.0, "None": 4.0, "_0": 11.0, "exp": 5.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x^2", 19),
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2**-1 + (-2)^3", -7.5),
        ("x^0.5", math.sqrt(3)),
        ("1/2 + .5 + 1. + 1e-1 + 1_000", 1002.1),
        ("lambda * β + if - None", 4),
        ("x + _0", 14),
        ("exp * exp(1)", 5 * math.e),
        ("\t x\r\n + 1 ", 4),
        ("2 × x − 1", 5),
        ("(x > 1) + (x >= 3) - (x != 3)", 2),
        ("-(x > 1)", -1),
        ("(1 < x < 2) + 10 * (1 < x ≤ 3)", 10),
        ("where(x == 3, 1, 1 / 0)", 1),
        ("min(x, 5, 2) + max(x, 1) + abs(-x)", 8),
        ("min(x, 2, 500) + max(0,100) + min(2,500) + max(x,0,1)", 107),
        ("where(x>2,500,100) + lambertw(0,0)", 500),
        ("gamma_pdf(x,2,2)", math.exp(-1.5) / 2),
        ("log(x) + sqrt(x)", math.log(3) + math.sqrt(3)),
        ("sin(x) + cos(x) * tanh(x)", math.sin(3) + math.cos(3) * math.tanh(3)),
        ("lambertw(x * exp(x))", 3),
        ("lambertw(-x * exp(-x), -1)", -3),
        ("9^9^9^9", math.inf),
        ("9" * 400, math.inf),
    ],
)
def test_value(text, expected):
    assert float(parse(text)(VALUES)) == pytest.approx(expected, rel=1e-14)


REFUSED = [
    ("x.__class__", "not allowed"),
    ("x[0][1]", "not allowed"),
    ("lambda: 1", "not allowed"),
    ("x; x", "not allowed"),
    ("x # note", "not allowed"),
    ("x % 2", "not allowed"),
    ("x = 2", "not allowed"),
    ("x\0", "not allowed"),
    ("", "cannot read"),
    ("2 x", "cannot read"),
    ("1j", "cannot read"),
    ("0x10", "cannot read"),
    ("x if x else 1", "cannot read"),
    ("(x for x in x)", "cannot read"),
    ("x // 2", "cannot read"),
    ("(x", "cannot read"),
    ("0,5", "decimals with a point"),
    ("min(x, 2,500)", "'2,500' .* separators of thousands"),
    ("min(x,2,500*x)", "'2,500' .* separators of thousands"),
    ("max(12,500.5, exp(x))", "'12,500.5' .* separators of thousands"),
    ("where(x > 2,500, 1, 0)", "'2,500' .* separators of thousands"),
    ("max(x, 0,5 * x)", "'0,5' .* decimal point"),
    ("2(x + 1)", "products with"),
    ("exp(*x)", "not plain arithmetic"),
    ("exp(**x)", "not plain arithmetic"),
    ("eval(x)", "not a function"),
    ("sqr(x)", "Did you mean 'sqrt'"),
    ("exp(1, 2)", "takes 1 argument"),
    ("min(x)", "2 or more"),
    ("lambertw(x, 1)", "0 or -1"),
    ("(" * 5000 + "x" + ")" * 5000, "limit is 200 levels"),
    ("-" * 19_000 + "x", "limit is 200 levels"),
    ("x+" * 9000 + "x", "limit is 200 levels"),
    ("x^" * 9000 + "x", "limit is 200 levels"),
    ("9" * 19_000, "cannot read"),
    ("x" * 10**6, "longer than"),
]


@pytest.mark.parametrize(("text", "cause"), REFUSED, ids=[repr(text[:20]) for text, _ in REFUSED])
def test_refusals_are_quick_and_short(text, cause):
    began = time.process_time()
    with pytest.raises(InputError, match=cause) as caught:
        parse(text)
    assert time.process_time() - began < 2
    assert len(str(caught.value)) < 300


def test_text_is_never_executed(tmp_path):
    marker = tmp_path / "marker"
    for text in (f"open({str(marker)!r}, 'w')", f"__import__('os').mkdir({str(marker)!r})"):
        with pytest.raises(InputError):
            parse(text)
    assert not marker.exists()


def test_equal_text_gives_equal_formulas():
    formula = parse("β * x + x")
    assert formula.names == ("β", "x")
    assert len({formula, parse(" β * x + x "), pickle.loads(pickle.dumps(formula))}) == 1


def test_whole_powers_are_smooth_at_zero():
    assert jax.hessian(lambda x: parse("x^2 + x^1 + x^0")({"x": x}))(0.0) == 2


def test_inequalities_split_outside_brackets():
    assert split_inequality("(t < 3) * I ≥ a") == ("(t < 3) * I ", ">=", " a")
    for text in ("I", "0 <= I <= 1", "I != 1", "I = 1", "I =< 1"):
        with pytest.raises(InputError, match="not one inequality"):
            split_inequality(text)


NEGATIVE = np.concatenate([np.logspace(-7, -0.44, 60) - 1 / np.e, -np.logspace(-300, -1, 60)])


@pytest.mark.parametrize(
    ("branch", "x"), [(0, np.concatenate([NEGATIVE, np.logspace(-300, 300, 201)])), (-1, NEGATIVE)]
)
def test_lambertw_and_its_slope_match_scipy(branch, x):
    w = scipy.special.lambertw(x, branch).real
    found, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda x: lambertw(x, branch))))(x)
    np.testing.assert_allclose(found, w, rtol=1e-11)
    np.testing.assert_allclose(slope, w / (1 + w) / x, rtol=1e-8)


def test_lambertw_at_its_edges():
    x = np.array([-1, -1 / np.e, 0, np.inf, np.nan])
    np.testing.assert_allclose(lambertw(x), [np.nan, -1, 0, np.inf, np.nan], rtol=1e-7)
    np.testing.assert_allclose(lambertw(x, -1), [np.nan, -1, -np.inf, np.nan, np.nan], rtol=1e-7)
    assert jax.grad(jax.grad(lambertw))(0.0) == pytest.approx(-2)
