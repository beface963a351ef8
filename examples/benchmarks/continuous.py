"""Continuous-time fits: their intervals, their conditioning and their speed."""

import argparse
import time

import numpy as np

import sysid
from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants import processes
from plants.processes import SHAPES


def timed(structure: sysid.Continuous, data: sysid.Data) -> tuple[sysid.Model, float]:
    start = time.process_time()
    return structure.fit(data), time.process_time() - start


def intervals(args: argparse.Namespace) -> None:
    first_order = [
        ("first order, open loop", None, processes.open_loop, 0.9),
        ("first order, PI control", None, processes.pi_loop, 0.9),
        ("first order, open loop, drift", None, processes.open_loop, 0.99),
        ("first order, PI control, drift", None, processes.pi_loop, 0.99),
    ]
    rows = []
    for name, shape, record, pole in first_order + [
        (name, x, processes.open_loop, 0.9) for name, x in SHAPES.items()
    ]:
        covered, results = [], []
        for rng in seeded_runs(args, name):
            process = shape or processes.first_order(rng)
            model, seconds = timed(process.structure, record(rng, process, pole=pole))
            lower, upper = model.conf_int().T
            covered.append((lower < process.params) & (process.params < upper))
            results.append((bool(model.report.warnings), seconds))
        warned, seconds = np.transpose(results)
        cover = ", ".join(f"{100 * x:.1f}" for x in np.mean(covered, axis=0))
        rows.append((name, cover, int(warned.sum()), f"{1e3 * np.median(seconds):.0f}"))
    print_table(["2,000 samples", "each interval covers, %", "warned", "ms"], rows)


def fast_log(args: argparse.Namespace) -> None:
    """The band is where the gain is above a hundredth of the static gain."""
    results = []
    for rng in seeded_runs(args, "fast log"):
        process, data = processes.fast_log(rng)
        model, seconds = timed(process.structure, data)
        omega = np.geomspace(1e-6, 1e-2, 200)
        omega = omega[np.abs(process.response(omega)) > process.gain / 100]
        error = np.abs(model.to_continuous()[0](1j * omega) / process.response(omega) - 1).max()
        results.append((100 * error, bool(model.report.warnings), seconds))
    errors, warned, seconds = np.transpose(results)
    row = f"{np.median(errors):.2f}", f"{errors.max():.2f}", int(warned.sum())
    header = ["fifth order", "median error, %", "largest, %", "warned", "seconds"]
    print_table(header, [("200,000 samples", *row, f"{np.median(seconds):.1f}")])


if __name__ == "__main__":
    run_studies(command_line(__doc__, runs=200), intervals, fast_log)
