"""Every verb gives SciPy's answer for every kind of model, or refuses in a sentence or two."""

import itertools
import re

import jax
import pytest

import epijax as ej
from tests.helpers import verb_checks
from tests.helpers.one_outbreak import kind

KINDS = (
    "text functions field groups ages both free peak no-controls no-costs resumed resumed-both "
    "calendar many float32"
)
# x: refused. o: right, and checked by `make test`. s: right, and checked with the slow tests.
# The quick cells gather in few columns, since cells of one kind share their compiled programs.
# The columns are the `KINDS`, in order. Of groups and ages, lie_bracket refuses only totals.
TABLE = """
                      tx fn fd gr ag bo fr pk nu nc re rb ca ma 32
simulate              o  o  o  o  o  o  o  o  o  o  o  o  o  x  o
optimize              o  s  s  o  o  s  s  s  x  x  s  s  s  x  s
refine                o  s  s  s  s  s  s  s  x  x  s  s  s  x  s
starts                o  s  s  s  s  s  s  s  x  x  s  s  s  x  s
forward_backward      o  s  s  s  s  s  x  x  x  x  s  s  s  x  s
sweep                 o  s  s  s  s  s  s  s  s  s  s  s  s  x  s
tune                  s  s  s  o  o  s  s  s  x  x  s  s  s  x  s
compare               o  s  s  s  s  s  s  s  x  x  s  s  s  x  s
compare_costs         o  s  s  s  s  s  s  s  s  s  s  s  s  x  s
tradeoff              o  s  s  s  s  s  s  s  x  x  s  s  s  x  s
replan                o  s  s  s  s  s  x  s  x  x  s  s  s  x  s
fit                   s  s  s  o  o  s  s  s  s  s  s  s  s  x  s
value_function        o  s  s  x  x  x  x  x  x  x  s  x  s  x  s
pontryagin            o  s  s  s  s  s  s  s  x  x  s  s  s  x  s
costates              o  s  s  s  s  s  s  s  s  s  s  s  s  x  s
stratify              s  s  x  s  s  s  s  s  s  s  o  s  s  x  s
saved_policies        o  s  s  s  s  s  s  s  x  s  s  s  s  x  s
reproduction_number   o  s  s  s  s  s  s  s  s  s  s  s  s  x  s
growth_rate           o  s  s  s  s  s  s  s  s  s  s  s  s  x  s
equilibria            o  s  s  x  x  x  s  s  s  s  s  x  s  x  s
lie_bracket           o  s  s  x  x  x  s  s  x  s  s  x  s  x  s
age_density           x  x  x  x  o  s  x  x  x  x  x  s  x  x  x
discretisation_error  x  x  x  x  o  s  x  x  x  x  x  s  x  x  x
"""
ROWS = [line.split() for line in TABLE.strip().splitlines()[1:]]
MARKS = {
    (verb, name): mark
    for verb, *marks in ROWS
    for name, mark in zip(KINDS.split(), marks, strict=True)
}
# Words of the remedy that each refusal must give: for a verb and a kind, a kind, or a verb.
REMEDIES = {
    "many": r"plans\[0\]\.problem",
    "no-controls": "Declare a control",
    "no-costs": "Declare a cost",
    "forward_backward": "'interior-point'",
    "replan": r"replace\(horizon",
    "value_function": "optimize with several starts",
    ("stratify", "field"): "as a flow",
    "equilibria": "reproduction_number",
    "lie_bracket": "each of its",
    ("lie_bracket", "no-controls"): "Choose from: drift",
    ("lie_bracket", "groups"): r"Choose from: drift, u\[a\]",
    **{
        (verb, name): r"\[model\.ages\]"
        for verb in ("age_density", "discretisation_error")
        for name in KINDS.split()
        if name != "many"
    },
}


def cells(*marks):
    """Kind by kind, so that each reuses what the one before it compiled."""
    return [
        pytest.param(verb, name, marks=[pytest.mark.slow] * (mark == "s"), id=f"{name}-{verb}")
        for name in KINDS.split()
        for verb, *_ in ROWS
        if (mark := MARKS[verb, name]) in marks
    ]


def check(verb, name):
    with jax.enable_x64(name != "float32"):
        getattr(verb_checks, verb)(kind(name), name)


@pytest.mark.parametrize(("verb", "name"), cells("o", "s"))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_answer_is_right(verb, name):
    check(verb, name)


@pytest.mark.parametrize(("verb", "name"), cells("x"))
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_the_refusal_gives_a_remedy(verb, name):
    remedy = next(REMEDIES[key] for key in ((verb, name), name, verb) if key in REMEDIES)
    with pytest.raises(ej.InputError, match=remedy) as refusal:
        check(verb, name)
    assert len(re.findall(r"\.(?: |$)", str(refusal.value))) <= 2 + (verb == "compare")


def test_every_cell_is_run():
    assert set(MARKS.values()) == {"o", "s", "x"}


def test_the_quick_suite_checks_an_answer_for_every_verb_and_kind():
    quick = {cell for cell, mark in MARKS.items() if mark == "o"}
    assert {verb for verb, _ in quick} == {verb for verb, _ in MARKS}
    assert {name for _, name in quick} == set(KINDS.split()) - {"many"}  # which every verb refuses
    assert quick >= set(itertools.product(("optimize", "tune", "fit"), ("ages", "groups")))
