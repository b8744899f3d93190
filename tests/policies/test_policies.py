import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline

import epijax as ej
from epijax.io.policy_kinds import from_table
from epijax.policies import BangBang, Neural, Spline, Steps, Threshold
from tests.helpers.paths import FIXTURES

SAVED = FIXTURES / "policies-1"


@pytest.fixture(scope="module")
def problem():
    return ej.Problem(
        compartments=["S", "I"],
        flows={"infection": ej.Flow("S", "I", flux="0.3 * u * (1 - v) * S * I")},
        initial={"S": 0.99, "I": 0.01},
        horizon=30,
        intervals=10,
        controls={"u": ej.Control(0.2, 1, rest=1), "v": ej.Control(0, 0.5)},
        running_costs={"effort": "v"},
    )


KINDS = {
    "steps": lambda p: Steps(p, every=7),
    "spline": lambda p: Spline(p, 6),
    "bang-bang": lambda p: BangBang(p, 3),
    "threshold": lambda p: Threshold(p, "I", at=[0.1, 0.4]),
    "neural": lambda p: Neural(p, width=3),
}


def perturbed(policy, size):
    random = np.random.default_rng(0)
    moved = jax.tree.map(
        lambda x: x + size * random.normal(size=x.shape), (policy.shares, policy.weights)
    )
    return eqx.tree_at(lambda p: (p.shares, p.weights), policy, moved)


def decided(policy, problem):
    if isinstance(policy, ej.Feedback):
        prevalence = jnp.linspace(0, 1, 11)
        return jax.vmap(lambda i: policy({"t": 30 * i, "S": 1 - i, "I": i}))(prevalence)
    return (policy if isinstance(policy, ej.Stepwise) else policy(problem)).values


@pytest.mark.parametrize("kind", KINDS)
def test_any_numbers_respect_the_bounds(problem, kind):
    controls = decided(perturbed(KINDS[kind](problem), 5), problem)
    assert np.all((controls["u"] >= 0.2 - 1e-12) & (controls["u"] <= 1 + 1e-12))
    assert np.all((controls["v"] >= -1e-12) & (controls["v"] <= 0.5 + 1e-12))


def test_weekly_steps_fall_off_the_grid(problem):
    assert Steps(problem, every=7)(problem).time == pytest.approx([0, 7, 14, 21, 28, 30])


def test_a_spline_is_scipys(problem):
    policy = perturbed(Spline(problem, 6), 0.1)
    curve = BSpline(np.arange(-3, 7) * 10.0, np.asarray(policy.shares["levels"][:, 1]), 3)
    assert policy(problem)["v"] == pytest.approx(0.5 * curve(np.arange(1.5, 30, 3)))


def test_bang_bang_ends_at_rest_and_its_switch_has_a_gradient(problem):
    policy = BangBang(problem, 1)
    plan = policy(problem)
    assert (plan["u"][0], plan["u"][-1], plan["v"][0], plan["v"][-1]) == (0.2, 1, 0.5, 0)
    gradient = eqx.filter_grad(lambda p: ej.simulate(problem, p, steps=2).cost)(policy)
    assert gradient.shares["arcs"][0] == pytest.approx([0, 0.5 * 30], abs=1e-9)


def test_a_threshold_rule_is_hard_unless_softened(problem):
    rule = Threshold(problem, "I", at=0.25)
    assert decided(rule, problem)["v"] == pytest.approx([0.05] * 3 + [0.45] * 8)
    assert rule.softened(0.1)({"I": 0.25})["v"] == pytest.approx(0.25)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_policy_comes_back_exactly(problem, kind, tmp_path):
    policy = perturbed(KINDS[kind](problem), 0.3)
    ej.save_policy(policy, tmp_path / "policy.json")
    assert eqx.tree_equal(ej.load_policy(tmp_path / "policy.json"), policy)


@pytest.mark.parametrize("kind", [*KINDS, "stepwise"])
def test_files_of_format_1_still_open(problem, kind):
    expected = json.loads((SAVED / "controls.json").read_text())[kind]
    found = decided(ej.load_policy(SAVED / f"{kind}.json"), problem)
    assert {name: pytest.approx(values) for name, values in expected.items()} == {
        name: values.tolist() for name, values in found.items()
    }


def test_a_policy_of_ones_own_needs_a_template(tmp_path):
    class Rule(ej.Feedback):
        network: eqx.nn.MLP
        gain: float

        def __call__(self, now):
            return {"v": self.gain * self.network(now["I"][None])[0]}

    def rule(seed, gain, width=3):
        return Rule(eqx.nn.MLP(1, 1, width, 1, key=jax.random.key(seed)), gain)

    path = tmp_path / "rule.json"
    ej.save_policy(rule(0, 0.25), path)
    assert eqx.tree_equal(ej.load_policy(path, like=rule(1, 1.0)), rule(0, 0.25))
    with pytest.raises(ej.InputError, match="like="):
        ej.load_policy(path)
    with pytest.raises(ej.InputError, match="shape"):
        ej.load_policy(path, like=rule(1, 1.0, width=4))
    with pytest.raises(ej.InputError, match="overwrite=True"):
        ej.save_policy(rule(1, 1.0), path)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"format": 3}, "Upgrade"),
        ({"kind": "os.system"}, "not a kind"),
        ({"content": "other"}, "not a saved policy"),
        ({"ends": [[0, 1]]}, "do not make one"),
        ({"shares": {"levels": [[None, 1]] * 3}}, "do not make one"),
        ({"observe": 3}, "do not make one"),
    ],
)
def test_a_spoilt_file_is_refused(change, complaint, tmp_path):
    path = tmp_path / "rule.json"
    path.write_text(json.dumps(json.loads((SAVED / "threshold.json").read_text()) | change))
    with pytest.raises(ej.InputError, match=complaint):
        ej.load_policy(path)


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ({"kind": "treshold"}, "threshold"),
        ({"kind": "threshold"}, "policy.observe is missing"),
        ({"kind": "threshold", "observe": "v"}, "cannot be used here"),
        ({"kind": "threshold", "observe": "__import__('os')"}, "observe"),
        ({"kind": "spline", "every": 7}, "policy.every: unknown key"),
        ({"every": -7}, "positive"),
        ({"controls": ["w"]}, "no control"),
    ],
)
def test_a_bad_policy_table_is_explained(problem, table, complaint):
    with pytest.raises(ej.InputError, match=complaint):
        from_table(problem, table)
