"""The paper's comparison with PEM on a non-convex output-error problem, and FIT by iteration.

The printed feedback gain of 0.3 makes the loop unstable, so 0.03 is used.
"""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

import sysid
from benchmarks.study import command_line, print_table, save, seeded_runs
from paper.methods import METHODS, compare_fits, least_squares_start
from plants.systems import Case, non_convex

ORDER, ITERATIONS = 250, (1, 2, 3, 5, 8, 12, 18, 25)


def fit_by_iteration(case: Case) -> list[list[float]]:
    """WNSF and PEM, which both go on from the least-squares estimate."""
    structure = replace(case.system.structure, offset=False)
    start = least_squares_start(case, ORDER, "zero")
    solvers = [
        [sysid.WNSF(arx_order=ORDER, max_iter=k, initial="zero", refine=False) for k in ITERATIONS],
        [sysid.PEM(start=start, max_iter=k, initial="zero") for k in ITERATIONS],
    ]
    return [[case.system.fit(structure.fit(case.data, x)) for x in row] for row in solvers]


def main() -> None:
    args = command_line(__doc__, runs=100).parse_args()
    fits, _ = compare_fits(args, non_convex, [ORDER], "zero")
    curves = np.mean([fit_by_iteration(non_convex(x)) for x in seeded_runs(args, "iterations")], 0)
    rows = [
        (name, *(f"{x:.1f}" for x in row)) for name, row in zip(METHODS[::2], curves, strict=True)
    ]
    print_table(["mean FIT after iterations", *map(str, ITERATIONS)], rows)
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.plot(ITERATIONS, curves[0], "C0o-", fillstyle="none", label=METHODS[0])
    axes.axhline(fits[:, 1].mean(), color="C1", label=METHODS[1])
    axes.plot(ITERATIONS, curves[1], "C2x-", label=METHODS[2])
    axes.axhline(fits[:, 3].mean(), color="C3", linestyle="--", label=METHODS[3])
    axes.set(xlabel="Iterations at most", ylabel="Mean FIT [%]")
    axes.legend()
    save(figure, args, "paper_pem.png")


if __name__ == "__main__":
    main()
