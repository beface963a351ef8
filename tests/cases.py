"""One problem for every structure, for the tests that all of them must pass."""

import warnings
from functools import cache

import numpy as np
from scipy.signal import lfilter

import sysid
from plants.systems import PAPER, System, coupled_loop, three_inputs

PLANT = System(PAPER.B, PAPER.F)
SYSTEMS = {
    "BJ": PAPER,
    "OE": PLANT,
    "ARMAX": System(PAPER.B, PAPER.F, PAPER.C, shared_poles=True),
    "ARX": System(PAPER.B, PAPER.F, shared_poles=True),
}
WITH_INPUT = [*SYSTEMS, "SemiParametric"]
SINGLE = [*WITH_INPUT, "ARMA"]
ALL = [*SINGLE, "three inputs", "coupled", "two by two"]


def rng(seed=0):
    """The published benchmarks count their seeds from 0, and the tests stay clear of those."""
    return np.random.default_rng(100_000 + seed)


def problem(name, seed=0, samples=1000, noise=1.0):
    """A structure, its true parameters and a record, in closed loop where there is one input."""
    if name in ("three inputs", "coupled"):
        return (coupled_loop if name == "coupled" else three_inputs)(rng(seed), samples)
    r, e = rng(seed).standard_normal((2, samples))
    if name == "ARMA":
        y = lfilter([1, 0.4], [1, -1.2, 0.6], e)
        return sysid.ARMA(2, 1), np.array([-1.2, 0.6, 0.4]), sysid.Data(y=y)
    if name == "two by two":
        u, v = rng(seed).standard_normal((2, 2, samples))
        v = noise * lfilter([1], [1, -0.7], [[0.5, 0], [0.3, 0.4]] @ v)
        y1 = lfilter([0, 1], [1, -0.8], u[0]) + lfilter([0, 0, 0, 0.5], [1, -0.3], u[1])
        y2 = lfilter([-0.7], [1, 0.4], u[0]) + lfilter([0, 0.6], [1, -0.9], u[1])
        truth = np.array([1, 0.5, -0.7, 0.6, -0.7, -0.7, -0.8, -0.3, 0.4, -0.9])
        return (
            sysid.BJ(1, 0, 1, 1, [[1, 3], [0, 1]]),
            truth,
            sysid.Data(y=v + np.array([y1, y2]), u=u),
        )
    if name == "SemiParametric":
        return sysid.SemiParametric(2, 2), PLANT.params, PAPER.record(r, noise * e, gain=1)
    system = SYSTEMS[name]
    return system.structure, system.params, system.record(r, noise * e, gain=1)


@cache
def fitted(name):
    """A model and its record, which is in raw units."""
    structure, _, data = problem(name)
    data = sysid.Data(y=3 * data.y + 300, u=None if data.u is None else data.u / 2 + 40, dt=0.5)
    return structure.fit(data), data


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sysid.SysidWarning)
        return function(*args, **kwargs)


def deviations(model, truth):
    """How many standard errors each estimate is from the truth."""
    return np.abs(model.params - truth) / model.std_err
