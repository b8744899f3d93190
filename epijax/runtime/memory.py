"""How many scenarios fit in an accelerator's memory, judged before anything is compiled."""

import math
from collections.abc import Iterable
from typing import Any

import jax
from jax.extend.core import Var, jaxprs_in_params

# What JAX reserves of a 12 GB card: for a device that does not report its memory.
_ASSUMED_BYTES = 9 * 10**9
# The rest is left to the user's arrays, and to gaps between XLA's buffers.
_USABLE = 0.8


def device_bytes() -> int:
    """The memory that JAX may use on the smallest of its devices."""
    reports = (device.memory_stats() or {} for device in jax.local_devices())
    return min(report.get("bytes_limit") or _ASSUMED_BYTES for report in reports)


def rows_that_fit(row_bytes: int) -> int:
    return max(int(_USABLE * device_bytes()) // max(row_bytes, 1), 1)


def is_out_of_memory(error: BaseException) -> bool:
    text = str(error)
    return isinstance(error, RuntimeError) and (
        "RESOURCE_EXHAUSTED" in text or "out of memory" in text.lower()
    )


def peak_bytes(jaxpr: Any) -> int:
    """An estimate of the most memory that `jaxpr` holds at once, with its inputs and outputs.

    It errs on the high side, since XLA fuses operations and updates arrays in place.
    `make gpu-check` compares it with what XLA allots.
    """
    # XLA sets room aside for the outputs throughout, and often fills it from a transposed copy.
    return _bytes(jaxpr.invars) + 2 * _bytes(jaxpr.outvars) + _peak_beyond_inputs(jaxpr, {})


def _peak_beyond_inputs(jaxpr: Any, known: dict[int, int]) -> int:
    if id(jaxpr) in known:
        return known[id(jaxpr)]
    uses = [*(eqn.invars for eqn in jaxpr.eqns), jaxpr.outvars]
    last_use = {x: k for k, used in enumerate(uses) for x in used if isinstance(x, Var)}
    freed, held, peak = [0] * len(uses), 0, 0
    for k, eqn in enumerate(jaxpr.eqns):
        made = _bytes(eqn.outvars)
        inner = max((_peak_beyond_inputs(x, known) for x in _called(eqn)), default=0)
        peak = max(peak, held + max(made, inner * _copies(eqn)) + made * _keeps_carry(eqn))
        for x in eqn.outvars:
            freed[last_use.get(x, k)] += _bytes([x])
        held += made - freed[k]
    known[id(jaxpr)] = peak
    return peak


def _called(eqn: Any) -> list[Any]:
    if eqn.primitive.name == "program":
        return [eqn.params["program"].jaxpr.jaxpr]
    return list(jaxprs_in_params(eqn.params))


def _copies(eqn: Any) -> int:
    """How many times over a `Program` is mapped."""
    if eqn.primitive.name != "program" or not eqn.outvars:
        return 1
    return math.prod(eqn.outvars[0].aval.shape[: len(eqn.params["axes"])])


def _keeps_carry(eqn: Any) -> bool:
    """In a block, a loop holds its old carry beside the new, for the scenarios that have ended."""
    return eqn.primitive.name == "while"


def _bytes(variables: Iterable[Any]) -> int:
    arrays = (x.aval for x in variables if hasattr(x.aval, "dtype"))
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays)
