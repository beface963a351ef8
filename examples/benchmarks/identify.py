"""How often `identify` is right on the tests that are run on plants, and how long it takes."""

import argparse
import time

import numpy as np

import sysid
from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants import plant_tests, systems

RIGHT = 85  # the FIT of the step response from which a model counts as right


def timed(data: sysid.Data) -> tuple[sysid.Model, float]:
    start = time.process_time()
    return sysid.identify(data), time.process_time() - start


def plants(args: argparse.Namespace) -> None:
    rows = []
    for name, make in (plant_tests.KINDS | plant_tests.PLANTS).items():
        results = []
        for case in map(make, seeded_runs(args, name)):
            model, seconds = timed(case.data)
            truth = case.system if isinstance(case, systems.Case) else case
            results.append((truth.step_fit(model), bool(model.report.warnings), seconds))
        fits, warned, seconds = np.transpose(results)
        counts = (int(x.sum()) for x in (fits >= RIGHT, warned, (fits < RIGHT) * (1 - warned)))
        rows.append((name, f"{np.median(fits):.1f}", *counts, f"{np.median(seconds):.2f}"))
    print_table(["", "median FIT", "right", "warned", "wrong in silence", "seconds"], rows)


def shared_drift(args: argparse.Namespace) -> None:
    """A model is right if every static gain is within 15 %."""
    results = []
    for k, rng in enumerate(seeded_runs(args, "shared drift")):
        data, gains = plant_tests.shared_drift(rng, [300, 600, 1200][k % 3])
        model = sysid.identify(data)
        is_right = np.allclose(model.static_gain.value, gains, rtol=0.15, atol=0)
        is_warned = bool(model.report.warnings)
        results.append((is_right, is_warned, not (is_right or is_warned)))
    print_table(
        ["", "right", "warned", "wrong in silence"], [("shared drift", *np.sum(results, 0))]
    )


def long_record(args: argparse.Namespace) -> None:
    system, data = systems.closed_loop(np.random.default_rng(args.seed), 10**6)
    model, seconds = timed(data)
    print(f"A million samples: {model.structure}, FIT {system.fit(model):.1f}, {seconds:.1f} s")


if __name__ == "__main__":
    run_studies(command_line(__doc__, runs=20), plants, shared_drift, long_record)
