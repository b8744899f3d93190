"""How often does the deterministic optimum break an ICU cap in a town, and what does safety cost?

    python -m experiments.towns

A plan and a feedback rule are tuned to keep the cap with probability 0.95, in towns of four sizes.
The figure and the table go to out/towns.
"""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import epijax as ej
from epijax.io.output import OutputFolder

PROBLEM = Path(__file__).parent.parent / "configs" / "icu_town.toml"
TOWNS, PROBABILITY, TUNED_ON = (1_000, 10_000, 100_000, 1_000_000), 0.95, 400
STYLES = {"deterministic optimum": "o:", "tuned plan": "s-", "tuned rule": "^--"}


def study(people: int) -> list[dict]:
    town = ej.load(PROBLEM).replace(people=people)
    chance = {"stochastic": "exact", "probability": PROBABILITY, "replicates": TUNED_ON}
    plan = ej.tune(town, **chance)
    rule = ej.tune(town, ej.policies.Threshold(town, "I"), **chance)
    optimum = ej.simulate(
        town, ej.optimize(town).policy, stochastic=plan.stochastic, replicates=4000, keep=[]
    )
    risks = (
        optimum.any_violation_probability,
        plan.violation_probability["icu"],
        rule.violation_probability["icu"],
    )
    return [
        {"people": people, "policy": name, "status": found.status, "cost": float(found.cost)}
        | {"risk": risk.value, "risk_low": risk.low, "risk_high": risk.high}
        | {"process": plan.stochastic}
        for name, found, risk in zip(STYLES, (optimum, plan, rule), risks, strict=True)
    ]


def draw(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    risk, cost = figure.subplots(1, 2, sharex=True)
    for name, style in STYLES.items():
        own = table[table.policy == name]
        risk.semilogx(own.people, 100 * own.risk, style, label=name)
        cost.semilogx(own.people, own.cost, style)
    risk.set(ylabel="Outbreaks that break the cap (%)", xlabel="People", ylim=(0, 100))
    cost.set(ylabel="Mean cost", xlabel="People", ylim=(0, None))
    risk.legend(frameon=False)
    return figure


def main() -> None:
    ej.configure()
    table = pd.DataFrame([row for people in TOWNS for row in study(people)])
    print(table.round(4).to_string(index=False))
    folder = OutputFolder("out/towns")
    folder.table("towns", table.set_index("people"))
    folder.figure("towns", draw(table))


if __name__ == "__main__":
    main()
