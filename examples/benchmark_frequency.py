"""Measured frequency responses, and the models that are fitted to them."""

import argparse
import time
from collections.abc import Callable

import numpy as np
from scipy.signal import csd, freqz, lfilter, welch

import processes
import sysid
import systems
from study import command_line, print_table, run_studies, seeded_runs
from systems import PAPER, Array, Rng


def of_open_loop(rng: Rng, samples: int) -> sysid.FrequencyData:
    return sysid.estimate_frf(systems.open_loop(rng, samples).data)


def of_closed_loop(rng: Rng, samples: int) -> sysid.FrequencyData:
    setpoint, noise = rng.standard_normal((2, samples))
    return sysid.estimate_frf(PAPER.record(setpoint, noise, gain=1), reference=setpoint)


def of_multisine(rng: Rng, samples: int) -> sysid.FrequencyData:
    u = np.tile(sysid.multisine(samples // 4, band=(0.05, 3), amplitude=2), 4)
    return sysid.estimate_frf(PAPER.record(u, rng.standard_normal(samples)))


def coverage(model: sysid.Model, truth: Array) -> Array:
    lower, upper = model.conf_int().T
    return (lower < truth) & (truth < upper)


def listed(covered: list[Array]) -> str:
    return ", ".join(f"{100 * x:.1f}" for x in np.mean(covered, axis=0))


def errors(args: argparse.Namespace) -> None:
    rows = []
    truth = systems.System(PAPER.B, PAPER.F).params
    measures: list[Callable[[Rng, int], sysid.FrequencyData]] = [
        of_open_loop,
        of_closed_loop,
        of_multisine,
    ]
    for measure, samples in ((x, n) for x in measures for n in (1000, 10_000)):
        name, ratios, covered = f"{measure.__name__[3:]}, N = {samples:,}", [], []
        for rng in seeded_runs(args, name):
            frf = measure(rng, samples)
            error = frf.response - freqz(PAPER.B, PAPER.F, frf.omega)[1]
            ratios.append(np.mean(np.abs(error / frf.std_err) ** 2))
            covered.append(coverage(sysid.OE(2, 2).fit(frf), truth))
        rows.append((name, f"{np.mean(ratios):.2f}", listed(covered)))
    print_table(["the paper's system", "squared error / variance", "OE's intervals cover, %"], rows)


def resonance(args: argparse.Namespace) -> None:
    """The relative error within three half-widths of a peak, on 4,000 samples."""
    rows = []
    for radius in (0.98, 0.99, 0.998):
        F = systems.modes(radius * np.exp(0.6j))
        results = []
        for rng in seeded_runs(args, "resonance"):
            u = rng.standard_normal(8000)
            u, y = u[4000:], lfilter([0, 0.1], F, u)[4000:] + rng.normal(0, 0.05, 4000)
            frf = sysid.estimate_frf(sysid.Data(y=y, u=u))
            estimates = [(frf.omega, frf.response)]
            for segment in (500, 2000):
                omega, cross = csd(u, y, 2 * np.pi, nperseg=segment)
                estimates.append((omega, cross / welch(u, 2 * np.pi, nperseg=segment)[1]))
            near = [
                (w[k], G[k])
                for w, G in estimates
                for k in [abs(w - 0.6) < 3 * (1 - radius) + 0.003]
            ]
            results.append(
                [np.mean(np.abs(G / freqz([0, 0.1], F, w)[1] - 1) ** 2) for w, G in near]
            )
        rows.append((radius, *(f"{100 * x:.1f}" for x in np.sqrt(np.mean(results, axis=0)))))
    print_table(["pole radius", "error, %", "Welch, 500 samples", "Welch, 2,000 samples"], rows)


def fits(args: argparse.Namespace) -> None:
    rows, omega = [], np.geomspace(0.005, 3, 200)
    for name, process in processes.SHAPES.items():
        frfs = (
            processes.measured(x, process.response(omega), omega, 0.05)
            for x in seeded_runs(args, name)
        )
        models = list(map(process.structure.fit, frfs))
        warned = sum(bool(x.report.warnings) for x in models)
        rows.append((name, listed([coverage(x, process.params) for x in models]), warned))
    print_table(["200 points with 5 % noise", "each interval covers, %", "warned"], rows)


def modes(args: argparse.Namespace) -> None:
    results = []
    for truth, frf in map(processes.ten_modes, seeded_runs(args, "modes")):
        start = time.process_time()
        model = sysid.Continuous(20, 18).fit(frf)
        seconds = time.process_time() - start
        found = model.modes()["frequency"].to_numpy()
        error = np.abs(found / truth[:, None] - 1).min(axis=1).max()
        results.append((100 * error, bool(model.report.warnings), seconds))
    error, warned, seconds = np.transpose(results)
    row = f"{np.median(error):.3f}", f"{error.max():.3f}", int(warned.sum()), f"{seconds.max():.2f}"
    header = ["ten modes", "worst frequency, median %", "largest %", "warned", "longest, s"]
    print_table(header, [("1,500 points", *row)])


def long_record(args: argparse.Namespace) -> None:
    data = systems.open_loop(np.random.default_rng(args.seed), 10**6).data
    start = time.process_time()
    points = len(sysid.estimate_frf(data))
    print(f"A million samples: {points} points in {time.process_time() - start:.1f} s")


if __name__ == "__main__":
    run_studies(command_line(__doc__, runs=200), errors, resonance, fits, modes, long_record)
