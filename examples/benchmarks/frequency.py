"""Measured frequency responses, and the models that are fitted to them."""

import argparse
import importlib.util
import time
from collections.abc import Callable

import control
import numpy as np
from scipy.signal import csd, freqz, lfilter, welch

import sysid
from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants import processes, systems
from plants.systems import PAPER, Array, Rng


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


def shared_modes(args: argparse.Namespace) -> None:
    """Six outputs and eight modes, with 1 % noise and the order chosen."""
    results = []
    omega = np.linspace(5, 750, 800)
    for rng in seeded_runs(args, "shared modes"):
        truth = np.geomspace(20, 600, 8) * rng.uniform(0.88, 1.12, 8)
        damping = rng.uniform(0.005, 0.03, 8)
        s = 1j * omega[:, None]
        response = rng.normal(size=(6, 8)) @ (1 / (s**2 + 2 * damping * truth * s + truth**2)).T
        noisy = [[processes.measured(rng, x, omega, 0.01).response] for x in response]
        start = time.process_time()
        found = sysid.SS().fit(sysid.FrequencyData(response=noisy, omega=omega)).modes()
        seconds = time.process_time() - start
        nearest = found.iloc[np.abs(found["frequency"].to_numpy() - truth[:, None]).argmin(axis=1)]
        errors = np.abs(nearest[["frequency", "damping"]].T.to_numpy() / [truth, damping] - 1)
        results.append((len(found) == len(truth), *100 * errors.max(axis=1), seconds))
    is_right, *columns = np.transpose(results)
    row = [f"{is_right.sum():.0f} of {len(results)}", *(f"{x.max():.2g}" for x in columns)]
    print_table(["order right", "worst frequency, %", "worst damping, %", "longest, s"], [row])


def by_vector_fitting(frf: sysid.FrequencyData, poles: int) -> control.FrequencyResponseData:
    import skrf

    hertz = frf.omega / (2 * np.pi)
    network = skrf.Network(f=hertz, f_unit="Hz", s=frf.response.reshape(-1, 1, 1))
    fitter = skrf.vectorFitting.VectorFitting(network)
    fitter.vector_fit(n_poles_real=0, n_poles_cmplx=poles // 2)
    return control.frd(fitter.get_model_response(0, 0, hertz), frf.omega)


def high_orders(args: argparse.Namespace) -> None:
    """Stable fits of 10 to 40 poles, beside scikit-rf's vector fitting if that is installed."""
    stable = {"constraints": [sysid.Stable()]}
    fitters = {
        "Continuous": lambda frf, n: sysid.Continuous(n, n, **stable).fit(frf),
        "SS": lambda frf, n: sysid.SS(n, nk=0, **stable).fit(frf),
    }
    if importlib.util.find_spec("skrf"):
        fitters["scikit-rf"] = by_vector_fitting
    cases = [("simulated", n, crowded_modes(args.seed, n // 2)) for n in (10, 20, 30, 40)]
    if args.tool:
        frf = sysid.read_frf(args.tool, unit="Hz", form="complex")[101:3501]
        cases += [("machine tool", n, frf) for n in (10, 20, 30, 40)]
    rows = []
    for name, poles, frf in cases:
        rows.append([name, poles])
        for fit in fitters.values():
            start = time.process_time()
            model = fit(frf, poles)
            seconds = time.process_time() - start
            own = model.to_ss() if isinstance(model, sysid.Model) else model
            errors = np.abs(own.frequency_response(frf.omega).complex - frf.response)
            score = 100 * (1 - np.sqrt(np.mean(errors**2)) / frf.response.std())
            relative = 100 * np.median(errors / np.abs(frf.response))
            rows[-1].append(f"{score:.1f}, {relative:.1f} %, {seconds:.2f} s")
    print_table(["fit, median error, time", "poles", *fitters], rows)


def crowded_modes(seed: int, count: int) -> sysid.FrequencyData:
    """So many light modes within one decade, at gigahertz, with 0.5 % noise."""
    rng, omega = np.random.default_rng(seed), np.linspace(1, 9, 1000)
    s = 1j * omega[:, None] / np.linspace(1.5, 8.5, count)
    response = 0.5 + (rng.uniform(-0.05, 0.05, count) / (1 + 0.012 * s + s**2)).sum(axis=1)
    return processes.measured(rng, response, 2e9 * np.pi * omega, 0.005)


def long_record(args: argparse.Namespace) -> None:
    data = systems.open_loop(np.random.default_rng(args.seed), 10**6).data
    start = time.process_time()
    points = len(sysid.estimate_frf(data))
    print(f"A million samples: {points} points in {time.process_time() - start:.1f} s")


if __name__ == "__main__":
    parser = command_line(__doc__, runs=200)
    parser.add_argument("--tool", help="the path of tool_frf.txt, a measured response")
    run_studies(parser, errors, resonance, fits, modes, shared_modes, high_orders, long_record)
