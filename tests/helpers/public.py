"""The public interface as lines of text, to hold against `fixtures/public.txt`."""

import inspect

import epijax as ej
from epijax.cli.app import _COMMANDS, _app
from epijax.comparison.result import Comparison
from epijax.fitting.result import Fit, Fits
from epijax.hjb.result import ValueFunction
from epijax.mpc.result import Replanned
from epijax.optimality.result import PontryaginReport
from epijax.pareto.result import Tradeoff
from epijax.results import result
from epijax.simulation.result import PulsedResult
from epijax.stochastic.result import StochasticResult
from epijax.sweeps.replicates import StochasticDataset
from epijax.sweeps.result import SweepDataset
from epijax.tuning.chance.result import TunedByChance
from epijax.tuning.result import Tuned
from tests.helpers.paths import FIXTURES

PINNED = FIXTURES / "public.txt"
RESULTS = {
    "Result": result.Result,
    "pulsed": PulsedResult,
    "replicates": StochasticResult,
    "replanned": Replanned,
    "kept": SweepDataset,
    "kept replicates": StochasticDataset,
    "tuning": Tuned,
    "tuning by chance": TunedByChance,
    "comparison": Comparison,
    "curve": Tradeoff,
    "report": PontryaginReport,
    "value": ValueFunction,
    "fit": Fit,
    "fits": Fits,
}


def pinned(kind):
    """The lines that begin with `kind`, without it."""
    lines = PINNED.read_text("utf-8").splitlines()
    return {line.removeprefix(f"{kind} ") for line in lines if line.startswith(f"{kind} ")}


def assert_keys(command, printed):
    """The JSON of a command has the keys of all its pinned lines, and no others."""
    lines = [line.split(": ")[1] for line in pinned("json") if line.startswith(f"{command}: ")]
    assert lines and set(printed) == set(" ".join(lines).split())


def call(function, defaults=True):
    whole = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for n, p in whole.parameters.items() if n != "self"]
    return str(inspect.Signature([p if defaults else p.replace(default=p.empty) for p in kept]))


def exported(module=ej, prefix=""):
    for name in module.__all__:
        if inspect.ismodule(found := getattr(module, name)):
            yield from exported(found, f"{prefix}{name}.")
        else:
            yield prefix + name, found


def takes_arguments(found):
    return found not in (ej.Result, ej.InputError, ej.Feedback, ej.policies.Timetable)


def names():
    return {name + (call(found) if takes_arguments(found) else "") for name, found in exported()}


def members(kind):
    fields = (name for base in kind.__mro__ for name in getattr(base, "__annotations__", ()))
    return {name for name in (*dir(kind), *fields) if not name.startswith("_")}


def fields():
    lines = set()
    for label, kind in (RESULTS | {"trajectory": result.Trajectory}).items():
        inherited = members(ej.Result) if ej.Result in kind.__bases__ else set()
        for name in members(kind) - inherited:
            found = getattr(kind, name, None)
            lines.add(f"{label}.{name}{call(found) if inspect.isfunction(found) else ''}")
    return lines


def flags():
    app = _app()
    return {
        f"{command.__name__} {flag}"
        for command in _COMMANDS
        for argument in app[command.__name__].assemble_argument_collection(
            default_parameter=app.default_parameter
        )
        for flag in argument.names
        if flag != "*"
    }
