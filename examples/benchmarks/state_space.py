"""Accuracy, time and bands of state-space fits, beside SIPPY's N4SID and PARSIM-K.

Install SIPPY with `pip install ".[benchmark]"`; without it, its columns are left out.
The peers are given the true order, and outputs without their mean. All run on one BLAS thread.
"""

import argparse
import importlib.util
import time
import tracemalloc
from collections.abc import Callable, Iterable
from functools import partial

import control
import numpy as np

import sysid
from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants.state_systems import Plant, structure_on_shakers, ten_by_ten, three_by_three
from plants.systems import Rng

KINDS = {
    "3 × 3": (three_by_three, 3000, False),
    "3 × 3 in closed loop": (three_by_three, 3000, True),
    "eight modes, 6 × 2": (structure_on_shakers, 8000, False),
}
Case = tuple[Plant, sysid.Data]
Fitter = Callable[[Plant, sysid.Data], control.StateSpace]


def case(kind: str, rng: Rng) -> Case:
    make, samples, feedback = KINDS[kind]
    plant = make(rng)
    return plant, plant.record(rng, samples, feedback)


def with_sippy(method: str, plant: Plant, data: sysid.Data) -> control.StateSpace:
    from sippy_unipi import system_identification

    y = data.y - data.y.mean(axis=1, keepdims=True)
    found = system_identification(y, np.array(data.u), method, SS_fixed_order=len(plant.A))
    return control.ss(found.A, found.B, found.C, found.D, 1)


def from_truth(plant: Plant, data: sysid.Data) -> control.StateSpace:
    return sysid.SS(len(plant.A)).fit(data, sysid.PEM(start=plant.params)).to_ss()


def fitters() -> dict[str, Fitter]:
    own: dict[str, Fitter] = {
        "order chosen": lambda plant, data: sysid.SS().fit(data).to_ss(),
        "order given": lambda plant, data: sysid.SS(len(plant.A)).fit(data).to_ss(),
        "from truth": from_truth,
    }
    peers = ("N4SID", "PARSIM-K") if importlib.util.find_spec("sippy_unipi") else ()
    return own | {method: partial(with_sippy, method) for method in peers}


def accuracy_row(cases: Iterable[Case]) -> list[str]:
    results, right = [], 0
    for plant, data in cases:
        row = []
        for name, fitter in fitters().items():
            start = time.process_time()
            system = fitter(plant, data)
            row.append((1000 * (time.process_time() - start), plant.fit(system, data)))
            right += name == "order chosen" and system.nstates == len(plant.A)
        results.append(row)
    cells = [f"{fit:.2f} in {ms:.0f} ms" for ms, fit in np.median(results, axis=0)]
    return [*cells, f"{right} of {len(results)}"]


def coverage_row(cases: Iterable[Case]) -> list[str]:
    omega = np.geomspace(0.02, 3, 25)
    times = np.arange(1, 60)
    covered = []
    for plant, data in cases:
        model = sysid.SS().fit(data)
        response = plant.system(np.exp(1j * omega))
        band = model.frequency_band(omega)
        centre = np.mean(band.phase, axis=0)
        phase = centre + np.angle(response * np.exp(-1j * centre))
        step = control.step_response(plant.system, np.arange(60)).outputs[..., times]
        pairs = (abs(response), band.magnitude), (phase, band.phase), (step, model.step_band(times))
        covered.append([np.mean((low <= x) & (x <= high)) for x, (low, high) in pairs])
    return [f"{100 * share:.1f}" for share in np.mean(covered, axis=0)]


def accuracy(args: argparse.Namespace) -> None:
    rows = [[x, *accuracy_row(case(x, rng) for rng in seeded_runs(args, x))] for x in KINDS]
    print_table(["median FIT and time", *fitters(), "true order chosen"], rows)


def bands(args: argparse.Namespace) -> None:
    rows = [[x, *coverage_row(case(x, rng) for rng in seeded_runs(args, x))] for x in KINDS]
    print_table(["95 % bands cover, %", "magnitude", "phase", "step"], rows)


def large(args: argparse.Namespace) -> None:
    rng, rows = np.random.default_rng(args.seed), []
    plant = ten_by_ten(rng)
    data = plant.record(rng, 100_000)
    for name, structure in {"order given": sysid.SS(30), "order chosen": sysid.SS()}.items():
        tracemalloc.start()
        start = time.process_time()
        model = structure.fit(data)
        seconds = time.process_time() - start
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        fit = plant.fit(model.to_ss(), data)
        rows.append([name, model.structure.nx, f"{fit:.1f}", f"{seconds:.1f}", f"{peak / 1e9:.2f}"])
    print_table(["10 × 10, N = 100,000", "nx", "FIT", "seconds", "GB"], rows)


if __name__ == "__main__":
    run_studies(command_line(__doc__, runs=20), accuracy, bands, large)
