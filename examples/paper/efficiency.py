"""The paper's first study: the squared error of G's parameters against the Cramér-Rao bound."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.study import command_line, print_table, save, seeded_runs
from paper.methods import METHODS, estimates
from plants.systems import PAPER, closed_loop, open_loop

SAMPLES = (300, 600, 1000, 3000, 6000, 10_000)
PLANT = [0, 1, 4, 5]  # b1, b2, f1 and f2 among the parameters
PUBLISHED = {
    closed_loop: (6.64, 1.91, 1.31, 1.08, 1.06, 0.99),
    open_loop: (7.26, 3.45, 2.70, 1.99, 1.97, 1.85),
}


def cramer_rao_bound(closed: bool) -> float:
    """The trace of G's block of the inverse of the paper's integral of Ω Φ Ω*."""
    q = np.exp(-2j * np.pi * np.arange(2048) / 2048)  # q⁻¹ on the unit circle
    B, F, C, D = (np.polyval(P[::-1], q) for P in (PAPER.B, PAPER.F, PAPER.C, PAPER.D))
    G, H, zero = B / F, C / D, 0 * q
    on_u = [q / (H * F), q**2 / (H * F), zero, zero, -q * G / (H * F), -(q**2) * G / (H * F)]
    on_e = [zero, zero, q / C, -q / D, zero, zero]
    # u = S r - S H e in closed loop and S r in open loop, with r and e white and independent.
    from_r = np.array(on_u) / (1 + G)
    from_e = np.array(on_e) - closed * H * from_r
    information = sum(x @ x.conj().T for x in (from_r, from_e)).real / len(q)
    return float(np.linalg.inv(information).diagonal()[PLANT].sum())


def main() -> None:
    args = command_line(__doc__, runs=1000).parse_args()
    figure, both = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for axes, (family, published) in zip(both, PUBLISHED.items(), strict=True):
        name = family.__name__.replace("_", " ")
        bound = cramer_rao_bound(family is closed_loop)
        rows, errors = [], []
        for samples, printed in zip(SAMPLES, published, strict=True):
            squares, covered = [], []
            for rng in seeded_runs(args, f"{name}, N = {samples}"):
                models = estimates(family(rng, samples), [50], "zero", max_iter=1)
                squares.append([np.sum((x.params - PAPER.params)[PLANT] ** 2) for x in models])
                covered.append(np.abs(models[0].params - PAPER.params) < 1.96 * models[0].std_err)
            errors.append(np.mean(squares, axis=0))
            scaled = (f"{x:.2f}" for x in (printed, *samples * errors[-1]))
            rows.append([samples, *scaled, f"{100 * np.mean(covered):.1f} %"])
        print(f"N × MSE in {name}; the bound is {bound:.4f}\n")
        print_table(["N", "published", *METHODS, "WNSF's intervals cover"], rows)
        for method, error, marker in zip(METHODS, np.transpose(errors), "o^xs", strict=True):
            axes.loglog(SAMPLES, error, marker=marker, fillstyle="none", label=method)
        axes.loglog(SAMPLES, bound / np.array(SAMPLES), "k--", label="Cramér-Rao bound")
        axes.set(title=name.capitalize(), xlabel="N")
    both[0].set_ylabel("Mean squared error")
    both[0].legend()
    save(figure, args, "paper_efficiency.png")


if __name__ == "__main__":
    main()
