"""The tracker beside the batch fit: its accuracy, its intervals and its speed."""

import argparse
import time

import numpy as np

import sysid
from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants import systems


def tracked(structure: sysid.ModelStructure, data: sysid.Data, forgetting: float) -> sysid.Model:
    tracker = sysid.Tracker(structure, forgetting=forgetting)
    tracker.update(data)
    return tracker.model


def accuracy(args: argparse.Namespace) -> None:
    rows = []
    for family in (systems.open_loop, systems.closed_loop):
        squares, covered = [], []
        for system, data in (family(rng, 5000) for rng in seeded_runs(args, family.__name__)):
            models = [tracked(system.structure, data, x) for x in (1, 0.998)]
            errors = [x.params - system.params for x in (*models, system.structure.fit(data))]
            squares.append(np.sum(np.square(errors), axis=1))
            covered.append(
                [np.abs(e) < 1.96 * x.std_err for e, x in zip(errors, models, strict=False)]
            )
        own, _, batch = np.mean(squares, axis=0)
        ranges = (f"{100 * x.min():.0f} to {100 * x.max():.0f}" for x in np.mean(covered, axis=0))
        rows.append((family.__name__, f"{own / batch:.2f}", *ranges))
    print_table(
        ["N = 5,000", "MSE / batch fit's", "intervals cover, %", "with a memory of 500"], rows
    )


def speed(args: argparse.Namespace) -> None:
    (system, data) = systems.closed_loop(np.random.default_rng(args.seed), 200_000)
    rows = []
    for forgetting in (1, 0.999, 0.995):
        start = time.process_time()
        tracked(system.structure, data, forgetting)
        middle = time.process_time()
        tracker = sysid.Tracker(system.structure, forgetting=forgetting)
        for y, u in zip(data.y[:20_000], data.u[:20_000], strict=True):
            tracker.update(y, u)
        single = (time.process_time() - middle) / 20_000
        rows.append((forgetting, f"{len(data) / (middle - start):,.0f}", f"{1e6 * single:.1f}"))
    print_table(
        ["forgetting", "samples a second in blocks", "µs for a single sample, on average"], rows
    )


if __name__ == "__main__":
    run_studies(command_line(__doc__, runs=200), accuracy, speed)
