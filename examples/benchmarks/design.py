"""How often the bound on a model's error and the promised sensitivity peak hold, and their cost.

Each plant of loops.py is fitted by `identify`, and tuned with its record. Its model is also set
beside those of ARX and, if SIPPY is installed, N4SID. These get the true delay, and the order that
comes closest to the truth.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import sysid
from benchmarks.records import Fitter, arx, subspace
from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants.loops import LOOPS, Loop
from plants.systems import Rng

PEAK, ALLOWANCE = 1.6, 0.05
ORDERS = 1, 2, 3, 4, 6, 10, 20


def integral_gain(pid: sysid.PID) -> float:
    return pid.gain / pid.integral_time


def outcome(loop: Loop, best: list[float]) -> list[float]:
    """The share of the band that is bounded, the bound's size, and each controller's results."""
    model = sysid.identify(loop.data)
    radius = sysid.model_error(model, loop.data).radius(loop.omega)
    relative = radius / np.abs(loop.plant(np.exp(1j * loop.omega)))
    results = [np.mean(loop.distance(model.to_ss()) <= radius), np.median(relative)]
    for derivative in False, True:
        start = time.process_time()
        try:
            pid = sysid.tune_pid(model, derivative=derivative, peak=PEAK, data=loop.data)
        except ValueError:
            results += [np.nan] * 3
            continue
        seconds = time.process_time() - start
        results += [loop.peak(pid.to_tf()), integral_gain(pid) / best[derivative], seconds]
    return results


def row(make: Callable[[Rng], Loop], args: argparse.Namespace) -> list[str]:
    loops = [make(rng) for rng in seeded_runs(args, make.__name__)]
    best = [integral_gain(sysid.tune_pid(loops[0].plant, derivative=x)) for x in (False, True)]
    bounded, radius, *tuned = np.transpose([outcome(loop, best) for loop in loops])
    cells = [make.__name__, f"{100 * bounded.mean():.0f}", f"{100 * np.median(radius):.1f}"]
    for peaks, shares, _ in np.split(np.array(tuned), 2):
        refused = f", {np.isnan(peaks).sum()} refused" * bool(np.isnan(peaks).any())
        cells += [
            f"{np.sum(peaks <= PEAK + ALLOWANCE)}{refused}",
            f"{100 * np.nanmedian(shares):.0f}",
        ]
    return [*cells, f"{np.nanmedian(tuned[-1]):.2f}"]


def tuning(args: argparse.Namespace) -> None:
    header = ["", "bounded, %", "radius, %", "PI holds", "its gain, %", "PID holds", "its gain, %"]
    print_table([*header, "seconds"], [row(make, args) for make in LOOPS])


def errors_of(loop: Loop, fitters: list[Fitter]) -> list[float]:
    """The largest relative error in the design band, of `identify` and of each peer at its best."""
    z = np.exp(1j * loop.omega)
    delay = len(loop.plant.den[0][0]) - len(loop.plant.num[0][0]) - 1
    y, u = loop.data.y[delay:], loop.data.u[:-delay]
    aligned = sysid.Data(y=y - y.mean(), u=u - u.mean())

    def error(model: Any, shift: int) -> float:
        system = model.to_ss() if isinstance(model, sysid.Model) else model
        return float(np.abs(system(z) / z**shift / loop.plant(z) - 1).max())

    own = error(sysid.identify(loop.data), 0)
    return [own, *(min(error(fit(aligned, n, 1), delay) for n in ORDERS) for fit in fitters)]


def peers(args: argparse.Namespace) -> None:
    fitters: dict[str, Fitter] = {"ARX": arx}
    if importlib.util.find_spec("sippy_unipi"):
        fitters["N4SID"] = partial(subspace, "N4SID")
    rows = []
    for make in LOOPS:
        runs = seeded_runs(args, make.__name__)
        errors = 100 * np.array([errors_of(make(rng), [*fitters.values()]) for rng in runs])
        rows.append([make.__name__, *(f"{np.median(x):.1f} / {x.max():.1f}" for x in errors.T)])
    print_table(["error, %, median / worst", "identify", *fitters], rows)


if __name__ == "__main__":
    run_studies(command_line(__doc__, runs=20), peers, tuning)
