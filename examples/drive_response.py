"""Case study: tune the speed loop of a flexible drive from its measured frequency response.

The rig is simulated. It has two resonances, a current loop and a sample of computing delay.
"""

from pathlib import Path

import control
import numpy as np

import sysid

DT = 0.001
s = control.tf("s")


def mode(frequency: float, damping: float) -> control.TransferFunction:
    return (s / frequency) ** 2 + 2 * damping * s / frequency + 1


SHAFTS = mode(280, 0.02) / mode(400, 0.03) * mode(1100, 0.02) / mode(1200, 0.02)
RIG = (50 / (s + 2) * SHAFTS / (s / 2500 + 1)).sample(DT) * control.tf(1, [1, 0], DT)


def main(out: Path = Path()) -> float:
    # 1. Play a multisine several times, and look at the response. It needs no model.
    torque = np.tile(sysid.multisine(4096, band=(1.5, 3000), dt=DT), 4)
    speed = control.forced_response(RIG, inputs=torque).outputs
    speed = speed + np.random.default_rng(0).normal(0, 0.02, len(speed))
    data = sysid.Data(y=speed, u=torque, dt=DT, output_names="speed", input_names="torque")
    frf = sysid.estimate_frf(data)
    frf.plot().figure.savefig(out / "drive_response_measured.png")

    # 2. Identify. With a file from an analyser, frf would come from sysid.read_frf.
    model = sysid.identify(frf)
    print(model, model.modes(), sep="\n\n")

    # 3. Check the model against the measurement.
    print(sysid.compare(frf, model))
    plot = sysid.bode_plot(frf, model, labels=["measured", "model"])
    plot.figure.savefig(out / "drive_response_model.png")

    # 4. Tune, with the resonances in the margins, and try the design on the rig itself.
    pi = sysid.tune_pid(model, data=data)
    print(pi)
    pi.margins.plot().figure.savefig(out / "drive_response_design.png")
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 3000))
    peak = float(np.abs(1 / (1 + RIG(z) * pi.to_tf()(z))).max())
    print(f"The peak of the sensitivity on the rig is {peak:.2f}.")
    return peak


if __name__ == "__main__":
    main()
