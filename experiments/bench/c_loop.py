"""The loop in `svir.c`, built at run time and called through ctypes."""

import ctypes
import platform
import tempfile
from pathlib import Path

import numpy as np

from .compiler import shared_library
from .svir import INITIAL, INTERVALS, LENGTH


def vectorised(trajectories: bool):
    constants = {"INTERVALS": INTERVALS, "LENGTH": LENGTH, "TRAJECTORIES": int(trajectories)}
    flags = ["-fopenmp", *(f"-D{name}={value}" for name, value in constants.items())]
    if platform.machine() == "x86_64":
        flags.append("-mprefer-vector-width=512")
    with tempfile.TemporaryDirectory() as folder:
        library = shared_library(Path(__file__).with_name("svir.c"), Path(folder), *flags)
        simulate = ctypes.CDLL(str(library)).simulate
    simulate.argtypes = [ctypes.c_long, *[np.ctypeslib.ndpointer(float, flags="C")] * 5]
    simulate.restype = None
    initial = np.array(INITIAL)
    return lambda table, plan, cost, states: simulate(
        len(table), initial, table, plan, cost, states
    )
