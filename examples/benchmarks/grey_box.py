"""Grey boxes from guesses that are up to a hundred times off, beside SciPy's least squares."""

import argparse
import time
from collections.abc import Callable

import control
import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants import equations
from plants.equations import Case

SAME = 3.0  # standard errors from the fit that starts at the truth, within which a fit found it
HUGE = 1e6  # stands in for the errors of a simulation that diverges


def simulation(matrices: tuple, dt: float, u: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The outputs of a continuous system under held inputs, mode by mode."""
    A, B, C, _ = control.ssdata(control.ss(*matrices).sample(dt))
    if not np.isfinite(A).all():
        return np.full((len(C), u.shape[1]), np.nan)
    poles, modes = np.linalg.eig(A)
    forcing = np.linalg.pinv(modes) @ np.c_[first, B @ u[:, :-1]]
    states = [lfilter([1], [1, -pole], x) for pole, x in zip(poles, forcing, strict=True)]
    return (C @ modes @ states).real


def by_least_squares(case: Case, guesses: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """The usual fit of the simulation error, in the logarithms and with a free initial state."""
    y, u = np.atleast_2d(case.data.y), np.atleast_2d(case.data.u)
    count, states = len(guesses), len(case.system(**guesses)[0])

    def errors(point: np.ndarray) -> np.ndarray:
        values = dict(zip(guesses, np.exp(point[:count].clip(-40, 40)), strict=True))
        with np.errstate(all="ignore"):
            simulated = simulation(case.system(**values), case.data.dt, u, point[count:]).T
        return np.nan_to_num((simulated - y.T) / y.std(axis=1), nan=HUGE).clip(-HUGE, HUGE).ravel()

    start = np.r_[np.log(list(guesses.values())), np.zeros(states)]
    fit = least_squares(errors, start, max_nfev=60)
    variances = np.linalg.pinv(fit.jac.T @ fit.jac).diagonal() * np.mean(fit.fun**2)
    values = np.exp(fit.x[:count].clip(-40, 40))
    return values, values * np.sqrt(variances[:count].clip(0))


def by_sysid(case: Case, guesses: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    model = case.structure(guesses).fit(case.data)
    return model.params, model.std_err


def row(args: argparse.Namespace, name: str, make: Callable[..., Case], fit: Callable) -> tuple:
    """How often a far start finds what a start at the truth does, and how often that covers."""
    found, covered, seconds = [], [], []
    for rng in seeded_runs(args, name):
        case = make(rng)
        best, errors = fit(case, case.true)
        start = time.process_time()
        values, _ = fit(case, case.guesses(rng))
        seconds.append(time.process_time() - start)
        tolerance = SAME * by_sysid(case, case.true)[1] if fit is not by_sysid else errors
        found.append((np.abs(values - best) <= tolerance).all())
        covered.append(np.abs(best - list(case.true.values())) < 1.96 * errors)
    shares = 100 * np.mean(covered, axis=0)
    cover = f"{shares.mean():.0f} ({shares.min():.0f} to {shares.max():.0f})"
    timing = f"{np.median(seconds):.2f} / {max(seconds):.2f}"
    return name, fit.__name__.removeprefix("by_"), f"{100 * np.mean(found):.0f}", cover, timing


HEADER = ["plant", "method", "found, %", "covered, %", "seconds, median / longest"]


def linear(args: argparse.Namespace) -> None:
    print_table(HEADER, [row(args, *x, by_sysid) for x in equations.LINEAR.items()])


def peer(args: argparse.Namespace) -> None:
    print_table(HEADER, [row(args, *x, by_least_squares) for x in equations.LINEAR.items()])


def nonlinear(args: argparse.Namespace) -> None:
    print_table(HEADER, [row(args, *x, by_sysid) for x in equations.NONLINEAR.items()])


if __name__ == "__main__":
    run_studies(command_line(__doc__, runs=100), linear, peer, nonlinear)
