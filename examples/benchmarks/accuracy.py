"""How often the default fit finds the right model, and how far its uncertainty can be trusted."""

import argparse
import time
from collections.abc import Callable

import numpy as np
from scipy.signal import freqz, lfilter

import sysid
from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants import systems
from plants.systems import PAPER, Array, Case, Rng

FAMILIES = [
    systems.closed_loop,
    systems.open_loop,
    systems.non_convex,
    systems.resonant,
    systems.random_system,
    systems.fast_log,
    systems.dead_time,
    systems.short_record,
    systems.step_test,
    systems.unstable_plant,
]
Known = tuple[sysid.ModelStructure, Array, sysid.Data | list[sysid.Data]]


def against_the_truth(
    args: argparse.Namespace, fit: Callable[[Case], sysid.Model], title: str
) -> None:
    """A miss is 5 FIT points below PEM from the truth, with a loss that chance does not excuse."""
    rows = []
    for family in FAMILIES:
        results = []
        for case in map(family, seeded_runs(args, family.__name__)):
            system, data = case
            start = time.perf_counter()
            model = fit(case)
            seconds = time.perf_counter() - start
            informed = system.structure.fit(data, sysid.PEM(start=system.params))
            worse = len(data) * np.log(model.loss / informed.loss) > 10
            results.append(
                (
                    system.fit(model),
                    system.fit(informed),
                    seconds,
                    worse,
                    bool(model.report.warnings),
                )
            )
        own, best, seconds, worse, warned = np.transpose(results)
        behind = own < best - 5
        medians = f"{np.median(own):.1f}", f"{np.median(best):.1f}"
        counts = (int(x.sum()) for x in (behind, behind * worse, warned))
        rows.append((family.__name__, *medians, *counts, f"{1e3 * np.median(seconds):.0f}"))
    print_table(
        [title, "median FIT", "from truth", "5 points behind", "misses", "warned", "ms"], rows
    )


def known(case: Case, structure: sysid.ModelStructure | None = None) -> Known:
    """With a `structure` that has no noise parameters, only the plant's are true."""
    if structure is None:
        return case.system.structure, case.system.params, case.data
    return structure, systems.System(case.system.B, case.system.F).params, case.data


def pieces(rng: Rng) -> Known:
    structure, truth, data = known(systems.closed_loop(rng, 4000))
    return structure, truth, [data[k : k + 80] for k in range(0, 4000, 80)]


def intervals(args: argparse.Namespace) -> None:
    semi = sysid.SemiParametric(2, 2)
    problems: dict[str, Callable[[Rng], Known]] = {
        "BJ, closed loop": lambda rng: known(systems.closed_loop(rng)),
        "BJ, closed loop, N = 300": lambda rng: known(systems.closed_loop(rng, 300)),
        "BJ, dead time and drift": lambda rng: known(systems.dead_time(rng)),
        "BJ, fifty pieces of 80 samples": pieces,
        "BJ, three correlated inputs": systems.three_inputs,
        "ARMAX, 2 × 2 in closed loop": systems.coupled_loop,
        "OE, coloured noise, open loop": lambda rng: known(
            systems.open_loop(rng, 2000), sysid.OE(2, 2)
        ),
        "SemiParametric, closed loop": lambda rng: known(systems.closed_loop(rng, 2000), semi),
        "SemiParametric, open loop, N = 10,000": lambda rng: known(
            systems.open_loop(rng, 10_000), semi
        ),
    }
    rows = []
    for name, make in problems.items():
        errors, deviations = [], []
        for structure, truth, data in map(make, seeded_runs(args, name)):
            model = structure.fit(data)
            errors.append(model.params - truth)
            deviations.append(errors[-1] / model.std_err)
        covered = 100 * np.mean(np.abs(deviations) < 1.96, axis=0)
        bias = np.abs(np.mean(deviations, axis=0)).max()
        plant = [x[0] in "abf" for x in model.param_names]
        error = (
            sum(map(len, data if isinstance(data, list) else [data]))
            * np.mean(np.square(errors), 0)[plant].sum()
        )
        rows.append(
            (
                name,
                f"{covered.mean():.1f}",
                f"{covered.min():.1f} to {covered.max():.1f}",
                f"{bias:.2f}",
                f"{error:.2f}",
            )
        )
    print_table(
        ["95 % intervals", "cover, %", "by parameter", "largest bias, std. errors", "N × MSE of G"],
        rows,
    )


def validation(args: argparse.Namespace) -> None:
    omega, rows = np.linspace(0.05, 3, 30), []
    G = freqz(PAPER.B, PAPER.F, omega)[1]
    truths = np.abs(G), np.angle(G), lfilter(PAPER.B, PAPER.F, np.ones(31))[1:]
    for family in FAMILIES[:2]:
        results = []
        for rng in seeded_runs(args, family.__name__):
            own, fresh = family(rng).data, family(rng).data
            model = PAPER.structure.fit(own)
            bands = *model.frequency_band(omega), model.step_band(range(1, 31))
            inside = [
                np.mean((low < x) & (x < high))
                for x, (low, high) in zip(truths, bands, strict=True)
            ]
            checks = [sysid.check_residuals(model, data) for data in (own, fresh)]
            results.append(inside + [not ok for x in checks for ok in (x.white, x.independent)])
        rows.append((family.__name__, *(f"{100 * x:.1f}" for x in np.mean(results, axis=0))))
    tests = [
        f"not {test}, {data} data" for data in ("own", "fresh") for test in ("white", "independent")
    ]
    print_table(["% of runs", "magnitude covered", "phase covered", "step covered", *tests], rows)


def fit(args: argparse.Namespace) -> None:
    against_the_truth(args, lambda x: x.system.structure.fit(x.data), "fit")


def identify(args: argparse.Namespace) -> None:
    against_the_truth(args, lambda x: sysid.identify(x.data), "identify")


if __name__ == "__main__":
    run_studies(command_line(__doc__, runs=100), fit, identify, intervals, validation)
