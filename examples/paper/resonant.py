"""The paper's resonant system, with every run's Bode magnitude.

The printed F is unstable, so a stand-in with three lightly damped modes takes its place.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import freqz

from benchmarks.study import command_line, save
from paper.methods import METHODS, compare_fits
from plants.systems import resonant


def main() -> None:
    args = command_line(__doc__, runs=100).parse_args()
    fits, models = compare_fits(args, resonant, range(100, 601, 50), "estimate")
    system = resonant(np.random.default_rng()).system
    omega = np.geomspace(0.05, np.pi, 600)
    figure, grid = plt.subplots(
        2, 2, figsize=(10, 6), sharex=True, sharey=True, layout="constrained"
    )
    for k, axes in enumerate(grid.flat):
        for run in models:
            axes.loglog(
                omega, np.abs(freqz(run[k].B, run[k].F, omega)[1]), f"C{k}", alpha=0.2, lw=0.7
            )
        axes.loglog(omega, np.abs(freqz(system.B, system.F, omega)[1]), "k", lw=1, label="true")
        axes.set(title=f"{METHODS[k]}: median FIT {np.median(fits[:, k]):.0f} %", ylim=(1e-2, 1e2))
    grid[0, 0].legend()
    figure.supxlabel("Frequency [rad/sample]")
    figure.supylabel("Magnitude")
    save(figure, args, "paper_resonant.png")


if __name__ == "__main__":
    main()
