"""From the inputs of `tune` to a search under chance, for each row of a sweep."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...runtime.blocks import count_rows, repeat_rows, take_rows
from ..levels import LevelDriver
from ..margins import with_margin
from ..restarts import TuningDriver
from ..task import TuningMethod, TuningTask
from ..verification import TuningOutcome
from .moves import Moves
from .result import Judgement, judge
from .samples import Trials
from .solve import Chance, ChanceSearch


def tune_by_chance(
    options: Any,
    kind: type[TuningDriver],
    method: TuningMethod,
    tasks: TuningTask,
    arrays: Any,
    advance: Callable[[float], None],
) -> tuple[TuningOutcome, Judgement]:
    """The rows share their random numbers. `kind` finds the deterministic optima."""
    chance = Chance.of(tasks.scenarios.model, np.shape(tasks.scenarios.horizon)[1], options)
    method, found = dataclasses.replace(method, steps=1), []  # `steps` are those of the process

    def optimum(task: TuningTask, margin: float, guess: Any) -> TuningOutcome:
        tight = task._replace(scenarios=with_margin(task.scenarios, margin))
        driver, starts = kind(method, repeat_rows(tight, 1), 1, True, True), options.starts
        best = driver.solve(repeat_rows(guess, 1), 1 if margin else starts, lambda _: None)
        return take_rows(best, 0)

    for row in range(count_rows(tasks)):
        task, given = take_rows((tasks, arrays), row)
        trials = Trials(method, task, given, options.tail, options.probability, chance.seed)
        moves, plain = Moves(trials, kind is LevelDriver), optimum(task, 0.0, given)
        search = ChanceSearch(trials, moves, chance, options.iterations)
        best = search.solve(plain.arrays, functools.partial(optimum, task))
        found.append(judge(trials, best, plain.rollouts.starts))
        advance(1)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)
