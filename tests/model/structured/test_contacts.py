"""`other`, settings, names of groups, and two splits, against equations written by hand."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax as ej
from epijax.sweeps.record import record_of

AGES = {"0-19": 2e5, "20-64": 5e5, "65+": 3e5}
SIZES = np.array([*AGES.values()])
# None is reciprocal, so that a transposed matrix would show.
HOME = np.array([[1.2, 0.5, 0.1], [0.3, 0.8, 0.2], [0.05, 0.6, 0.4]])
SCHOOL = np.array([[3.0, 0.4, 0], [0.1, 0.2, 0], [0, 0, 0]])
WORK = np.array([[0.1, 0.3, 0], [0.2, 2.0, 0.3], [0, 0.1, 0.2]])
GAMMA, SHED = np.array([0.25, 0.2, 0.1]), np.array([0.6, 1.0, 1.3])


def sir(flux="beta * S * I / N", **changes):
    declaration = {
        "compartments": ["S", "I", "R"],
        "definitions": {"N": "S + I + R"} | changes.pop("definitions", {}),
        "flows": {
            "infection": ej.Flow("S", "I", flux=flux),
            "recovery": ej.Flow("I", "R", per_capita="gamma"),
        },
        "parameters": {"beta": 0.2, "gamma": 0.2, "shed": 1.0},
        "initial": {"S": 990_000, "I": 10_000},
        "horizon": 20,
        "intervals": 4,
        "controls": {"u": ej.Control(0, 1), "closure": ej.Control(0, 1)},
    }
    return ej.Problem(**declaration | changes)


def by_age(problem, **options):
    return ej.stratify(problem, AGES, **{"mixing": ["infection"], "symmetrize": False} | options)


def integrate(field, start):
    """`field(day, y)`, day by day, at every fifth day."""
    rows = [np.array(start)]
    for day in range(20):
        found = solve_ivp(lambda _, y, day=day: field(day, y), (0, 1), rows[-1], rtol=1e-11)
        rows.append(found.y[:, -1])
    return np.array(rows[::5]).T


def states(run):
    return np.array(list(run.trajectory.states.values()))


def test_settings_with_a_daily_series_and_unequal_mixing_agree_with_scipy():
    random = np.random.default_rng(0)
    mobility, masks = random.uniform(0.5, 1.2, 21), random.uniform(0, 0.5, (21, 3))
    u = random.uniform(0, 0.8, (4, 3))
    closure = np.array([0, 1, 0.5, 0.2])
    problem = sir(
        lambda beta, S, met: beta * S * met,
        definitions={"met": "other(shed * (1 - masks) * I / N)", "load": "0.1 * I"},
        inputs={
            "mobility": ej.Input(time=range(21), values=mobility),
            "masks": ej.Input(time=range(21), values=dict(zip(AGES, masks.T, strict=True))),
        },
        running_costs={"old": "I[65+] + load[ 0-19 ] * gamma[65+]", "change": "previous(u[65+])"},
        terminal_costs={"share": "R[65+] / N[65+] + u[0-19]"},
    )
    problem = by_age(
        problem,
        contacts={"home": HOME, "school": SCHOOL, "work": WORK},
        contact_scale={
            "school": lambda closure: 1 - closure,
            "work": "mobility * (1 - u) * where(t < 100, other(1 - u / 2), 0)",
        },
        parameters={"gamma": GAMMA, "shed": SHED},
        controls=["u"],
    )

    def field(day, y):
        (S, I, _), k = y[:9].reshape(3, 3), day // 5
        work = mobility[day] * np.outer(1 - u[k], 1 - u[k] / 2) * WORK
        contacts = HOME + (1 - closure[k]) * SCHOOL + work
        new = 0.2 * S * (contacts @ (SHED * (1 - masks[day]) * I / SIZES))
        return [*-new, *(new - GAMMA * I), *(GAMMA * I), I[2] + 0.1 * I[0] * GAMMA[2]]

    expected = integrate(field, [*np.outer([0.99, 0.01, 0], SIZES).ravel(), 0])
    policy = {f"u[{age}]": own for age, own in zip(AGES, u.T, strict=True)} | {"closure": closure}
    run = ej.simulate(problem, policy)
    assert run.status == "ok"
    np.testing.assert_allclose(states(run), expected[:9], rtol=1e-5)
    assert run.terms["old"] == pytest.approx(expected[9, -1], rel=1e-5)
    assert run.terms["change"] == pytest.approx(5 * u[:3, 2].sum())
    assert run.terms["share"] == pytest.approx(expected[8, -1] / 3e5 + u[3, 0], rel=1e-5)
    assert not [name for name in run.to_xarray() if "scale" in name]


PLACES, COMMUTE = {"north": 3, "south": 1}, np.array([[0.9, 0.2], [0.4, 0.7]])


def test_age_by_place_agrees_with_scipy():
    people = np.array([[1.5e5, 0.5e5], [3e5, 2e5], [1e5, 2e5]])  # the south is older
    ageing, moving = np.diag([0.01, 0.02], 1), np.array([[0, 0.03], [0.01, 0]])
    u, beta, shed = np.array([0.5, 0.1]), np.array([0.2, 0.3]), np.outer(SHED, [1, 0.8]) + 0.1
    problem = sir(
        "beta * season * (1 - u) * S * other(shed * (1 - u) * I / N)",
        inputs={"season": ej.Input(time=[0, 20], values={"south": [1.1, 1], "north": [0.9, 1]})},
        running_costs={"some": "I[65+] + 2 * I[south] + 3 * I[0-19, north]"},
        terminal_constraints={"beds": "I <= 1e5"},
    )
    places = {
        "population": dict(zip(PLACES, people.T, strict=True)),
        "contacts": COMMUTE,
        "symmetrize": False,
        "travel": moving,
        "parameters": {"beta": beta, "shed": shed.T},
        "controls": ["u"],
        "constraints": ["beds"],
    }
    problem = by_age(
        problem,
        contacts={"home": HOME, "school": SCHOOL},
        contact_scale={"school": "exp(-closure * other(u))"},
        travel=ageing,
        parameters={"gamma": GAMMA},
        controls=["closure"],
        by=places,
    )
    closure = np.array([0.9, 0.2, 0])

    def field(day, y):
        S, I, _ = x = y[:18].reshape(3, 3, 2)
        met = shed * (1 - u) * I / x.sum(0)
        force = np.einsum("ab,pq,bq->ap", HOME, COMMUTE, met)
        force += np.einsum("aq,ab,pq,bq->ap", np.exp(-np.outer(closure, u)), SCHOOL, COMMUTE, met)
        new, well = beta * [0.9, 1.1] * (1 - u) * S * force, GAMMA[:, None] * I
        change = np.array([-new, new - well, well]) + x @ moving - x * moving.sum(1)
        change += ageing.T @ x - x * ageing.sum(1)[:, None]
        return [*change.ravel(), I[2].sum() + 2 * I[:, 1].sum() + 3 * I[0, 0]]

    expected = integrate(field, [*np.outer([0.99, 0.01, 0], people).ravel(), 0])
    policy = {"u[north]": u[0], "u[south]": u[1], "closure[0-19]": 0.9, "closure[20-64]": 0.2}
    run, I = ej.simulate(problem, policy), expected[6:12].reshape(3, 2, -1)
    np.testing.assert_allclose(states(run), expected[:18], rtol=1e-5)
    assert run.cost == pytest.approx(expected[18, -1], rel=1e-5)
    np.testing.assert_allclose(run.trajectory["I[65+]"], I[2].sum(0), rtol=1e-5)
    np.testing.assert_allclose(run.trajectory["N[south]"][0], 4.5e5)
    # The south has 45% of the people, and so of the beds.
    assert run.violations["beds[south]"] == pytest.approx(I[:, 1, -1].sum() / 45e3 - 1, rel=1e-4)
    changed = problem.replace(**{"shed[south]": 7}).parameters
    assert [name for name in changed if np.all(changed[name] == 7)] == [
        f"shed[{age},south]" for age in AGES
    ]


def test_r0_sees_the_scales_and_both_splits():
    ages = by_age(
        sir(),
        contacts={"home": HOME, "school": SCHOOL},
        contact_scale={"school": "1 - closure"},
        normalize=True,
    )
    both = ej.stratify(ages, PLACES, mixing=["infection"], contacts=COMMUTE, symmetrize=False)
    closed, opened, places = (
        np.linalg.eigvals(own).real.max() for own in (HOME + 0.3 * SCHOOL, HOME + SCHOOL, COMMUTE)
    )
    found = ej.analysis.reproduction_number(both, controls={"closure": 0.7})
    assert found == pytest.approx(places * closed / opened)


def test_what_only_a_scale_reads_still_matters():
    flows = {
        "infection": ej.Flow("S", "I", flux="beta * S * I"),
        "fear": ej.Flow(None, "R", flux=1),
    }
    problem = sir(flows=flows, definitions={"N": "1"}, running_costs={"ill": "I"})
    scale = {"home": "max(1 - R[65+], 0) * (t < shed)"}
    plain, scaled = (
        by_age(problem, contacts={"home": HOME}, contact_scale=own) for own in ({}, scale)
    )
    for own, expected in ((plain, False), (scaled, True)):
        model = own.model
        found = "R[65+]" in model.relevant, model.is_nonsmooth, "shed" in model.jump_inputs("t")
        assert found == (expected,) * 3
    with pytest.raises(ej.InputError, match="depend on t"):
        ej.analysis.reproduction_number(scaled)
    records = [record_of(ej.simulate, own, {"beta": np.ones(2)}, {}, []) for own in (plain, scaled)]
    assert "strata.contacts.home" in records[0]
    assert records[0] != records[1]


@pytest.mark.parametrize("population", [{"0-4": 1, "5-9": 3, "10+": 4}, None])
def test_contacts_in_narrow_bands_are_merged(population):
    rows = {} if population else {"contact_bands": [0, 5, 10]}
    population = population or {"0-1": 0.5, "2-4": 0.5, "5-9": 3, "10-49": 1, "50+": 3}
    options = {"bands": [0, 10], "contacts": HOME, "symmetrize": False, **rows}
    merged = ej.stratify(sir(), population, mixing=["infection"], **options)
    expected = [[(1.7 + 3 * 1.1) / 4, (0.1 + 3 * 0.2) / 4], [0.65, 0.4]]
    np.testing.assert_allclose(merged.model.structure.contacts, expected)


@pytest.mark.parametrize(
    ("flux", "definitions", "warns"),
    [
        ("beta * (1 - u)^2 * S * I", {}, True),
        (lambda u, S, out: (1 - u) * S * out, {"out": "(1 - u) * I"}, True),
        ("beta * S * out", {"out": "shed * I"}, True),
        ("beta * S * (I + shed * R) / N", {}, True),
        ("shed * (1 - u) * S * I / N", {}, False),
        ("(1 - u) * force * S", {"force": "shed * I / N"}, False),
        ("shed * S * I + shed * beta * S * R", {}, False),
        ("shed * S * I / (1 + total(shed * I)) * (1 - closure)^2", {}, False),
        ("(1 - u)^2 * S * other(I)", {}, False),
    ],
)
def test_a_factor_that_seems_meant_for_the_other_end_is_warned_of(flux, definitions, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        by_age(sir(flux, definitions=definitions), controls=["u"], parameters={"shed": SHED})
    assert ["other(" in str(one.message) for one in caught] == [True] * warns


SETTINGS = {"contacts": {"home": HOME, "school": SCHOOL}}


@pytest.mark.parametrize(
    ("declared", "options", "complaint"),
    [
        ({"running_costs": {"c": "other(I)"}}, {}, "cost.running.c: other.* strata.mixing"),
        ({"definitions": {"x": "other(I)"}}, {}, "definitions.x: other"),
        ({"flux": "S * x", "definitions": {"x": "other(I)"}}, {"mixing": []}, "it reads 'x', but"),
        ({"path_constraints": {"c": "I[65] <= 1"}}, {}, r"path.c: in I\[65\].*mean '65\+'"),
        ({"running_costs": {"c": "J[65+]"}}, {}, "'J' is not declared"),
        ({}, {**SETTINGS, "contact_scale": {"schol": 1}}, "no such setting.*mean 'school'"),
        ({}, {**SETTINGS, "contact_scale": {"home": "infection"}}, "which it scales"),
        ({}, {**SETTINGS, "contact_scale": {"home": "previous(u)"}}, "only costs"),
        ({}, {**SETTINGS, "contact_scale": {"home": -1}}, "negative"),
        ({}, {"contacts": {"home": COMMUTE}}, "contacts.home: its shape"),
        (
            {},
            {"contacts": COMMUTE, "bands": [0, 20], "contact_bands": [0, 65]},
            "among contact_bands",
        ),
        ({}, {"contacts": -HOME, "bands": [0, 20]}, "an entry is negative"),
        ({}, {"contacts": np.eye(4), "bands": [0, 20]}, "give contact_bands"),
        ({}, {"by": {"population": AGES}}, "strata.by.population: '0-19' cannot name"),
        ({}, {"by": {"population": PLACES, "control": ["u"]}}, "mean 'controls'"),
    ],
)
def test_mistakes_are_named(declared, options, complaint):
    with pytest.raises(ej.InputError, match=complaint):
        by_age(sir(**declared), **options)


def test_without_groups_other_is_itself_and_no_group_can_be_named():
    plain, met = (ej.simulate(sir(f"beta * S * {x} / N")) for x in ("I", "other(I)"))
    np.testing.assert_array_equal(states(met), states(plain))
    with pytest.raises(ej.InputError, match=r"cost.running.c: I\[old\] names a group"):
        ej.simulate(sir(running_costs={"c": "I[old]"}))


def test_a_policy_reads_groups_but_meets_none():
    problem = by_age(sir(), controls=["u"])
    run = ej.simulate(problem, {"u": "I[65+] / N[65+] + previous(u[0-19])"})
    steps = run.trajectory["I[65+]"][:-1] / 3e5
    np.testing.assert_allclose(run.trajectory["u[20-64]"], np.cumsum(steps))
    for text, complaint in (("other(I)", "only a flow"), ("I[65]", r"mean 'I\[65\+\]'")):
        with pytest.raises(ej.InputError, match=complaint):
            ej.simulate(problem, {"u": text})


def test_a_file_has_settings_and_a_second_split(tmp_path):
    (tmp_path / "school.csv").write_text("2,0\n0,0\n")
    (tmp_path / "places.csv").write_text("place,people\nnorth,3\nsouth,1\n")
    (tmp_path / "model.toml").write_text(
        """
        model.builtin = "sir_icu"
        parameters.term = 0.5
        [strata]
        population = { young = 1, old = 1 }
        mixing = ["infection"]
        contacts = { home = [[1, 1], [1, 1]], school = "school.csv" }
        contact_scale = { school = "term" }
        [strata.by]
        population = "places.csv"
        """
    )
    problem = ej.load(tmp_path / "model.toml")
    assert problem.model.groups == ("young,north", "young,south", "old,north", "old,south")
    expected = np.kron([[3, 1], [1, 1]], [[0.75, 0.25]] * 2)
    np.testing.assert_allclose(problem.model.structure.contacts, expected)
