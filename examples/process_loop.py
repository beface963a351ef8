"""Case study: retune a sluggish temperature loop from a log of its normal operation.

The log is simulated. Its plant has four lags and a dead time, which no simple model holds.
"""

from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np

import sysid
from plants.equations import levels, wander

DT = 2.0
s = control.tf("s")
LAGS = 1.5 / (90 * s + 1) / (20 * s + 1) / (6 * s + 1) / (3 * s + 1)
PLANT = LAGS.sample(DT) * control.tf(1, np.eye(6)[0], DT)
OLD = (0.5 + 0.002 / s).sample(DT, "tustin")


def log() -> sysid.Data:
    """Two hours under the old controller, with moves of the setpoint and a sensor that glitches."""
    rng, samples = np.random.default_rng(0), 3600
    setpoint = 5 * levels(rng, samples, 150)
    disturbance = 0.15 * wander(rng, samples, 0.99) + rng.normal(0, 0.05, samples)
    valve = control.forced_response(control.feedback(OLD, PLANT), inputs=setpoint - disturbance)
    temperature = 80 + disturbance + control.forced_response(PLANT, inputs=valve.outputs).outputs
    temperature[[700, 2100]] = 0
    names = {"output_names": "temperature", "input_names": "valve"}
    return sysid.Data(
        y=temperature, u=45 + valve.outputs, dt=DT, reference=80 + setpoint, loop="closed", **names
    )


def main(out: Path = Path()) -> float:
    # 1. Look at the log. The glitches and the levels can stay as they are.
    data = log()
    data.plot().figure.savefig(out / "process_loop_record.png")
    train, test = data.split(0.7)

    # 2. Identify. A warning says that the glitches were set aside.
    model = sysid.identify(train)
    print(model)

    # 3. Check it on the part that was held back, and see how far it can be trusted.
    print(sysid.compare(test, model), sysid.check_residuals(model, test), sep="\n\n")
    sysid.model_error(model, data).plot().figure.savefig(out / "process_loop_error.png")

    # 4. Tune for every plant that the log allows, and try both controllers on the true one.
    pi = sysid.tune_pid(model, data=data)
    print(pi)
    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for label, controller in (("old controller", OLD), ("new controller", pi.to_tf())):
        response = control.step_response(control.feedback(control.ss(PLANT), controller), 2400)
        axes.plot(response.time, response.outputs, label=label)
    axes.set(xlabel="Time, s", ylabel="Temperature after a unit load", xmargin=0)
    axes.legend()
    figure.savefig(out / "process_loop_design.png")
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 1000))
    peak = float(np.abs(1 / (1 + PLANT(z) * pi.to_tf()(z))).max())
    print(f"The peak of the sensitivity on the true plant is {peak:.2f}.")
    return peak


if __name__ == "__main__":
    main()
