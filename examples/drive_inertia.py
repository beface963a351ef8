"""Case study: the inertias and the shaft of a drive, from its equations and a closed-loop record.

The record is simulated. The speed loop was running, and an unrecorded load acted on the drive.
"""

from pathlib import Path

import control
import numpy as np

import sysid
from plants import equations


def drive(J1: float, J2: float, k: float, c: float, b: float) -> control.StateSpace:
    """From the motor's torque to its speed. The states are the twist and the two speeds."""
    A = [[0, 1, -1], [-k / J1, -(c + b) / J1, c / J1], [k / J2, c / J2, -c / J2]]
    return control.ss(A, [[0], [1 / J1], [0]], [[0, 1, 0]], 0)


def main(out: Path = Path()) -> float:
    # 1. Look at the record.
    case = equations.drive(np.random.default_rng(0), 8000, gain=0.5)
    names = {"output_names": "speed", "input_names": "torque"}
    data = sysid.Data(y=case.data.y, u=case.data.u, dt=1e-3, loop="closed", **names)
    data[:1000].plot().figure.savefig(out / "drive_inertia_record.png")
    train, test = data.split(0.75)

    # 2. Fit the equations. The friction is known from a coast-down, and the rest are wild guesses.
    guesses = {"J1": 0.1, "J2": 1e-4, "k": 1000, "c": 1, "b": 0.02}
    model = sysid.GreyBox(drive, guesses, constraints=[sysid.Fixed(b=0.02)]).fit(train)
    print(model, f"The true values: {case.true}", sep="\n\n")

    # 3. Check it on fresh data, and beside a model that knows no physics.
    print(sysid.check_residuals(model, test))
    plot = sysid.bode_plot(model, sysid.SS().fit(train), labels=["grey box", "state space"])
    plot.figure.savefig(out / "drive_inertia_bode.png")

    # 4. Design on it, and try the design on the true drive.
    pi = sysid.tune_pid(model, data=train)
    print(pi)
    loop = drive(**case.true).sample(data.dt) * pi.to_tf()
    omega = np.geomspace(1, 3000, 1000)
    peak = np.abs(1 / (1 + loop(np.exp(1j * omega * data.dt)))).max()
    print(f"The peak of the sensitivity on the true drive is {peak:.2f}.")
    return float(peak)


if __name__ == "__main__":
    main()
