"""How often the bound on a model's error and the promised sensitivity peak hold, and their cost.

Each plant of loops.py is fitted by `identify`, and tuned with its record.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np

import sysid
from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants.loops import LOOPS, Loop
from plants.systems import Rng

PEAK, ALLOWANCE = 1.6, 0.05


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


if __name__ == "__main__":
    run_studies(command_line(__doc__, runs=20), tuning)
