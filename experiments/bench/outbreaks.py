"""The outbreaks, in whole people, that the stochastic simulators race on."""

from typing import Any, NamedTuple

import numpy as np

DAYS, BETA, SIGMA, GAMMA = 100, 0.5, 0.25, 0.2


class Outbreak(NamedTuple):
    title: str
    compartments: str
    people: tuple[int, ...]  # in each group
    infectious: tuple[int, ...]  # at time 0
    contacts: tuple[tuple[float, ...], ...]  # of one person of the row's group with the column's
    replicates: int  # in a race of exact methods

    @property
    def initial(self) -> np.ndarray:
        """The counts, as (compartments, groups)."""
        counts = {"S": np.subtract(self.people, self.infectious), "I": self.infectious}
        return np.array([counts.get(name, [0] * len(self.people)) for name in self.compartments])

    @property
    def transmission(self) -> np.ndarray:
        """The rate at which one person of the column's group infects one of the row's."""
        return BETA * np.array(self.contacts) / self.people

    @property
    def progressions(self) -> list[tuple[str, str, float]]:
        return [("E", "I", SIGMA)] * ("E" in self.compartments) + [("I", "R", GAMMA)]

    def empty(self, replicates: int) -> np.ndarray:
        """Room for the daily counts, as (replicates, compartments, groups, days + 1)."""
        return np.empty((replicates, *self.initial.shape, DAYS + 1), np.int32)

    def problem(self) -> Any:
        import epijax as ej  # here, so that the workers' processes do not load JAX

        flows = {a + b: ej.Flow(a, b, per_capita=rate) for a, b, rate in self.progressions}
        infection = ej.Flow(*self.compartments[:2], flux="beta * S * I / N")
        one = ej.Problem(
            compartments=list(self.compartments),
            definitions={"N": " + ".join(self.compartments)} if len(self.people) > 1 else {},
            flows={"infection": infection, **flows},
            parameters={"beta": BETA} | ({} if len(self.people) > 1 else {"N": self.people[0]}),
            initial=dict(zip(self.compartments, self.initial.sum(1).tolist(), strict=True)),
            horizon=DAYS,
            intervals=DAYS,
            terminal_costs={"recovered": "R"},
        )
        if len(self.people) == 1:
            return one
        return ej.stratify(
            one,
            {f"g{k}": size for k, size in enumerate(self.people)},
            mixing=["infection"],
            contacts=self.contacts,
        )


# The groups are seeded in proportion to their sizes, as `stratify` does it.
OUTBREAKS = {
    "village": Outbreak("SIR, 1,000 people", "SIR", (1000,), (5,), ((1.0,),), 20_000),
    "city": Outbreak("SIR, 100,000 people", "SIR", (100_000,), (10,), ((1.0,),), 1000),
    "groups": Outbreak(
        "SEIR, 10,000 people in three groups",
        "SEIR",
        (2000, 6000, 2000),
        (4, 12, 4),
        ((0.75, 0.6, 0.1), (0.2, 0.75, 0.1), (0.1, 0.3, 0.25)),
        2000,
    ),
}
