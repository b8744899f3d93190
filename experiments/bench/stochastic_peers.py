"""rebop and epydemix, which give the daily counts of an outbreak's replicates."""

import functools
import importlib
import itertools
from typing import Any

import numpy as np

from .outbreaks import BETA, DAYS, Outbreak


class Rebop:
    """Mass action, as its manual advises. Its `core` is `run` without the xarray Dataset."""

    def __init__(self, outbreak: Outbreak, core: bool) -> None:
        import rebop

        self.outbreak, self.core, self.model = outbreak, core, rebop.Gillespie()
        groups, infected = range(len(outbreak.people)), outbreak.compartments[1]
        for (i, j), rate in np.ndenumerate(outbreak.transmission):
            self.model.add_reaction(rate, [f"S{i}", f"I{j}"], [f"{infected}{i}", f"I{j}"])
        for (source, target, rate), i in itertools.product(outbreak.progressions, groups):
            self.model.add_reaction(rate, [f"{source}{i}"], [f"{target}{i}"])
        names = (f"{name}{i}" for name in outbreak.compartments for i in groups)
        self.initial = dict(zip(names, outbreak.initial.ravel().tolist(), strict=True))
        self.model.gillespie.set_init(self.initial)
        self.sparse = len(groups) > 1  # which halves the time that its own choice takes

    def run(self, seed: int, replicates: int) -> np.ndarray:
        random, counts = np.random.default_rng(seed), self.outbreak.empty(replicates)
        for series in counts.reshape(len(counts), -1, DAYS + 1):
            if self.core:
                own = random.bit_generator.random_raw()
                _, run = self.model.gillespie.run(
                    DAYS, DAYS, params={}, seed=own, sparse=self.sparse
                )
            else:
                run = self.model.run(self.initial, DAYS, DAYS, rng=random, sparse=self.sparse)
            series[:] = [run[name] for name in self.initial]
        return counts


class Epydemix:
    """Its population is built here, so it downloads nothing. It uses Numba if that is there."""

    def __init__(self, outbreak: Outbreak, steps: int) -> None:
        from epydemix import EpiModel
        from epydemix.population import Population

        self.outbreak, self.steps = outbreak, steps
        self.groups = [f"g{i}" for i in range(len(outbreak.people))]
        population = Population()
        population.add_population(list(outbreak.people), self.groups)
        population.add_contact_matrix(np.array(outbreak.contacts))
        self.model = EpiModel(compartments=list(outbreak.compartments), use_default_population=True)
        self.model.set_population(population)
        self.model.add_transition(*outbreak.compartments[:2], kind="mediated", params=(BETA, "I"))
        for source, target, rate in outbreak.progressions:
            self.model.add_transition(source, target, kind="spontaneous", params=rate)

    def run(self, seed: int, replicates: int) -> np.ndarray:
        outbreak, start = self.outbreak, np.datetime64("2020-01-01T00:00")
        # Each of its dates is a step, and has the counts at that step's end.
        end = start + np.timedelta64(24 * 60 * DAYS - 24 * 60 // self.steps, "m")
        found = self.model.run_simulations(
            start,
            end,
            dict(zip(outbreak.compartments, outbreak.initial, strict=True)),
            Nsim=replicates,
            dt=1 / self.steps,
            resample_frequency=None,  # slicing is quicker than its resampling by pandas
            rng=seed,
        )
        counts, daily = outbreak.empty(replicates), slice(self.steps - 1, None, self.steps)
        counts[..., 0] = outbreak.initial
        for series, run in zip(counts, found.trajectories, strict=True):
            series[..., 1:] = [
                [run.compartments[f"{name}_{group}"][daily] for group in self.groups]
                for name in outbreak.compartments
            ]
        return counts


class AnyOutbreak:
    """A solver for `Workers`, which imports its peer at once and builds each model on first use."""

    def __init__(self, peer: type) -> None:
        importlib.import_module(peer.__name__.lower())
        self.model = functools.cache(peer)

    def solve(self, row: tuple[Outbreak, Any, int, int]) -> np.ndarray:
        outbreak, option, seed, replicates = row
        return self.model(outbreak, option).run(seed, replicates)
