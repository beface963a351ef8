"""The four estimators that the paper's studies compare. Its MATLAB baselines are not run."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from scipy.linalg import toeplitz

import sysid
from benchmarks.study import print_table, seeded_runs
from plants.systems import Array, Case, Rng

METHODS = ("paper's WNSF", "default fit", "PEM from LS", "PEM from truth")
UNACCEPTABLE = 50  # FIT; the paper counts unacceptable models, but names no limit
Initial = Literal["zero", "estimate"]


def least_squares_start(case: Case, order: int, initial: Initial) -> Array:
    """The paper's steps 1 and 2, written out, for a start that has seen no weighting."""
    y, u = case.data.y, case.data.u
    skipped = order * (initial == "estimate")
    regressors = np.hstack([toeplitz(np.r_[0, x[:-1]], np.zeros(order)) for x in (-y, u)])[skipped:]
    R = regressors.T @ regressors
    eta = np.linalg.solve(R, regressors.T @ y[skipped:])
    A, B = np.r_[1, eta[:order]], np.r_[0, eta[order:]]
    arx = sysid.HighOrderModel(A[None, None], B[None, None], np.eye(len(R)), np.eye(1))
    return np.linalg.lstsq(case.system.structure.dense_q(arx), eta, rcond=None)[0]


def estimates(
    case: Case, orders: Sequence[int], initial: Initial, max_iter: int = 100
) -> list[sysid.Model]:
    """A model for each of `METHODS`. Only the default fit is told nothing about the record."""
    structure = replace(case.system.structure, offset=False)
    data = case.data
    paper = sysid.WNSF(arx_order=orders, max_iter=max_iter, initial=initial, refine=False)
    model = structure.fit(data, paper)
    starts = least_squares_start(case, model.report.arx_order, initial), case.system.params
    polished = [
        structure.fit(data, sysid.PEM(start=x, max_iter=100, initial=initial)) for x in starts
    ]
    return [model, case.system.structure.fit(data), *polished]


def compare_fits(
    args: argparse.Namespace, family: Callable[[Rng], Case], orders: Sequence[int], initial: Initial
) -> tuple[Array, list[list[sysid.Model]]]:
    """Print each method's FIT over the runs. Returns the FITs and the models, by run."""
    cases, models = [], []
    for rng in seeded_runs(args, family.__name__):
        cases.append(family(rng))
        models.append(estimates(cases[-1], orders, initial))
    fits = np.array(
        [list(map(case.system.fit, row)) for case, row in zip(cases, models, strict=True)]
    )
    rows = [
        (
            name,
            *(f"{x:.1f}" for x in (fit.mean(), *np.percentile(fit, [50, 10]))),
            np.sum(fit < UNACCEPTABLE),
            np.sum(fit < fits[:, -1] - 5),
        )
        for name, fit in zip(METHODS, fits.T, strict=True)
    ]
    counts = f"runs below {UNACCEPTABLE}", "runs 5 below PEM from truth"
    print_table(["FIT, %", "mean", "median", "10th percentile", *counts], rows)
    return fits, models


def draw_fits(axes: Axes, fits: Array) -> None:
    axes.boxplot(fits, flierprops={"marker": "x"})
    axes.set_xticks(range(1, len(METHODS) + 1), METHODS)
    axes.set_ylabel("FIT [%], cut off at -100")
    axes.grid(axis="y", alpha=0.3)
