"""The paper's random resonant systems in closed loop.

Its denominator is garbled and is read as sixth order, and "reduced by 80 %" as reduced to 80 %.
The records start from rest, and the paper's method takes the initial conditions as zero.
"""

import matplotlib.pyplot as plt

from benchmarks.study import command_line, save
from paper.methods import compare_fits, draw_fits
from plants.systems import random_system


def main() -> None:
    args = command_line(__doc__, runs=100).parse_args()
    fits, _ = compare_fits(args, random_system, range(50, 301, 50), "zero")
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    draw_fits(axes, fits)
    save(figure, args, "paper_random.png")


if __name__ == "__main__":
    main()
