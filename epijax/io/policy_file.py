"""Policies as JSON. A file names a built-in kind, or holds the numbers for a user's own class."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..atomic import write_atomically
from ..checks import is_number
from ..configuration import is_traced
from ..errors import InputError
from ..model.model import INITIAL_TIME
from ..model.policy import Feedback, Stepwise, Timetable, as_schedule, deciding, taken_by
from ..model.problem import Problem, as_floats
from ..results.base import BaseResult
from ..tables.text import PathLike, naming, read_text
from .document import about
from .policy_kinds import KINDS, OPTIONAL, rebuilt, saved_decisions
from .schema import check_format

Policy = Stepwise | Timetable | Feedback

FORMAT = 2  # a policy that needs nothing new is written as format 1
_MARK, _USER_KIND = "epijax policy", "own"
_MAX_MEGABYTES = 50


def save_policy(policy: Policy | BaseResult, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a policy to a JSON file, from which `load_policy` restores every number exactly.

    The file holds no code. For a policy of your own class it holds only the numbers, and
    `load_policy` needs an instance to put them in.

    Args:
        policy: A policy, or a result of one scenario or one tuning, whose policy is saved.
        path: The file to write.
        overwrite: Whether to replace a file that exists.

    Example:
        Vaccinating at the rate 0.01 for 50 days costs 0.01 × 50.

        >>> import epijax as ej
        >>> ej.save_policy(ej.Stepwise([0, 50, 400], {"v": [0.01, 0]}), "plan.json")
        >>> run = ej.simulate(ej.models.sir_icu(), ej.load_policy("plan.json"))
        >>> round(float(run.cost), 4)
        0.5
    """
    with naming(path):
        content, target = as_json(policy).encode(), Path(os.path.expanduser(path))
        if os.path.lexists(target) and not overwrite:
            raise InputError("it exists already. Choose another name, or pass overwrite=True.")
        try:
            write_atomically(target, content)
        except OSError as error:
            raise InputError(f"cannot write it ({error.strerror}). Check the folder.") from None


def as_json(given: Any) -> str:
    policy = getattr(given, "policy", given)
    if not isinstance(policy, Policy) or is_traced(policy):
        raise InputError(f"expected a finished policy or result, not {type(policy).__name__}.")
    if getattr(policy, "pulses", ()):
        raise InputError("pulses cannot be saved. Save Stepwise(policy.time, policy.values).")
    kind = next((name for name, known in KINDS.items() if type(policy) is known), _USER_KIND)
    if kind == _USER_KIND:
        fields = {"class": type(policy).__name__, "numbers": _numbers(policy)}
        if taken := taken_by(policy):
            fields |= {"numbers": _numbers(deciding(policy, None)), "decisions": taken}
    else:
        names = (f.name for f in dataclasses.fields(policy) if f.name != "pulses")
        fields = {name: getattr(policy, name) for name in names}
        fields = {name: x for name, x in fields.items() if name not in OPTIONAL or x}
    is_new = fields.keys() & OPTIONAL or "releases" in fields.get("shares", ())
    document = {
        "content": _MARK,
        "format": FORMAT if is_new else 1,
        "kind": kind,
        **fields,
    }
    if hasattr(given, "problem") and not isinstance(policy, Feedback):
        document["begins"] = first_time(given.problem, getattr(given, "scenarios", {}))
    try:
        text = json.dumps(document, default=lambda x: np.asarray(x).tolist(), allow_nan=False)
    except ValueError:
        raise InputError("the policy has numbers that are not finite. Check its status.") from None
    if kind != _USER_KIND:
        rebuilt(kind, json.loads(text))  # refuses the policies of a whole sweep
    return text + "\n"


def first_time(problem: Problem, scenarios: Mapping[str, Any]) -> float:
    """The problem's time at which a run of these scenarios begins: 0, unless they resume."""
    return float(np.median(scenarios.get(INITIAL_TIME, problem.parameters.get(INITIAL_TIME, 0))))


def load_policy_for(path: PathLike, problem: Problem, scenarios: Mapping[str, Any]) -> Any:
    """A saved policy. It is refused if its times have another origin than the scenarios'."""
    with about(path):
        document, wanted = _read(path), first_time(problem, scenarios)
        policy, begins = _policy(document, None), document.get("begins", wanted)
        if not is_number(begins) or not abs(begins - wanted) <= 1e-6 * (1 + wanted):
            raise InputError(
                f"the plan begins at the file's time {begins!r}, and this run at {wanted:g}. Run "
                "it from the states that it was made for: epijax sweep FILE --job simulate "
                "--scenarios TABLE --policy POLICY."
            )
        as_schedule(problem, policy)  # for its checks
    return policy


def load_policy(path: PathLike, like: Policy | None = None) -> Policy:
    """Read what `save_policy` or `epijax tune --out` wrote. Nothing in the file is executed.

    Args:
        path: The JSON file.
        like: For a policy of your own class, an instance with arrays of the same shapes.

    Returns:
        A policy of the class that was saved: with `like`, a copy of it with the saved numbers.

    Example:
        >>> import epijax as ej
        >>> ej.save_policy(ej.Stepwise([0, 49.67, 400], {"v": [0.01, 0]}), "vaccination.json")
        >>> round(float(ej.load_policy("vaccination.json").time[1]), 2)
        49.67
    """
    with about(path):
        return _policy(_read(path), like)


def _policy(document: Mapping[str, Any], like: Any) -> Any:
    kind = document.get("kind")
    if kind == _USER_KIND:
        filled = _fill_template(deciding(like, None) if taken_by(like) else like, document)
        return deciding(filled, saved_decisions(document)) if "decisions" in document else filled
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"kind: {kind!r} is not a kind of policy. Save the policy again.")
    return rebuilt(kind, document)


def _read(path: PathLike) -> dict[str, Any]:
    text = read_text(path, _MAX_MEGABYTES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON ({error}). Save the policy again.") from None
    if not isinstance(document, dict) or document.get("content") != _MARK:
        raise InputError("this is not a saved policy. Write one with save_policy or tune --out.")
    check_format(document.get("format"), FORMAT, "Save the policy again.")
    return document


def _numbers(policy: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(eqx.filter(policy, eqx.is_array_like))
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def _fill_template(like: Any, document: Mapping[str, Any]) -> Any:
    if like is None:
        raise InputError(
            f"this is a policy of your own class, {document.get('class')!r}, and a file holds no "
            "code. In Python, give one of the same shape: load_policy(path, like=...)."
        )
    wanted, saved = _numbers(like), document.get("numbers")
    if not isinstance(saved, dict) or saved.keys() != wanted.keys():
        held = list(saved) if isinstance(saved, dict) else []
        raise InputError(f"like: it has {list(wanted)}, and the file {held}. Give one to match.")
    arrays, fixed = eqx.partition(like, eqx.is_array_like)
    leaves = [_leaf_like(name, saved[name], old) for name, old in wanted.items()]
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), leaves), fixed)


def _leaf_like(name: str, saved: Any, old: Any) -> Any:
    try:
        new = np.asarray(saved, np.asarray(old).dtype)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: expected numbers. Save the policy again.") from None
    if new.shape != np.shape(old) or not np.isfinite(new).all():
        raise InputError(
            f"{name}: the file has shape {new.shape}, and like has {np.shape(old)}, or a number "
            "is missing. Give a policy of the shape that was saved."
        )
    if not eqx.is_array(old):
        return new.item()
    return jax.numpy.asarray(as_floats(new) if new.dtype.kind == "f" else new)
