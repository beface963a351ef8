"""Track the gain of a heat exchanger as it fouls, and draw it with its band."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

import sysid
from benchmarks.study import command_line

MINUTES_A_DAY = 1440

if __name__ == "__main__":
    args = command_line(__doc__, runs=30).parse_args()  # a run is a day
    rng = np.random.default_rng(args.seed)
    samples = max(args.runs, 2) * MINUTES_A_DAY
    days = np.arange(samples) / MINUTES_A_DAY

    # The steam valve is dithered, but for three days. Fouling lowers the gain until a cleaning.
    valve = np.where((days > 10) & (days < 13), 0, sysid.prbs(samples, hold=8, levels=(-2, 2)))
    gain = 0.8 / (1 + 0.04 * np.where(days < 22, days, days - 22))
    inlet = lfilter([0.05], [1, -0.9], rng.standard_normal(samples))
    outlet = 70 + lfilter([0, 0, 0.2], [1, -0.8], gain * valve) + inlet
    outlet[rng.integers(samples, size=20)] = -9999

    tracker = sysid.Tracker(sysid.BJ(nb=1, nc=0, nd=1, nf=1, nk=2), dt=60, forgetting=0.998)
    times, estimates = [], []
    for start in range(0, samples, 240):
        part = slice(start, start + 240)
        tracker.update(outlet[part], 50 + valve[part])
        times.append(days[part][-1])
        estimates.append(tracker.model.static_gain)

    value, error = np.transpose(estimates)
    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    axes.plot(days, gain, color="0.5", label="true")
    axes.plot(times, value, label="tracked, with its 95 % band")
    axes.fill_between(times, value - 1.96 * error, value + 1.96 * error, alpha=0.3, linewidth=0)
    axes.set(xlabel="Days", ylabel="Gain, K for 1 % of the valve", xmargin=0)
    axes.legend()
    figure.savefig(args.out / "fouling.png")
    print(tracker.model)
