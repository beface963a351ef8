"""Identify a plant in closed loop, design a PI controller, and check its margins on the
plants that the data allow.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import sysid
from study import command_line, print_table, save
from systems import System, binary, held

DT = 2.0
PLANT = System(*held(np.polymul([60, 1], [10, 1]), DT, gain=1.5, delay=4), [1, -0.4], [1, -0.95])


def pi_controller(model: sysid.Model) -> control.TransferFunction:
    """Skogestad's rule: half of the second lag counts as dead time, and so does half a sample."""
    plant, dead_time = model.to_continuous()
    second, first = np.sort(-1 / plant.poles().real)
    lag, delay = first + second / 2, dead_time + second / 2 + DT / 2
    gain = lag / (2 * delay * plant.dcgain())
    reset = min(lag, 8 * delay)
    print(f"PI controller: gain {gain:.2f}, reset time {reset:.0f} s\n")
    return control.tf([gain * reset, gain], [reset, 0]).sample(DT, "tustin")


def margins(loop: control.TransferFunction) -> tuple[float, float]:
    """The gain margin as a ratio, and the phase margin in degrees."""
    response = control.frequency_response(loop, np.geomspace(1e-3, 0.6 * np.pi / DT, 300))
    return control.stability_margins(response)[:2]


def main() -> None:
    args = command_line(__doc__, runs=200).parse_args()
    rng = np.random.default_rng(args.seed)
    run = PLANT.record(2 * binary(rng, 1200, 40), rng.normal(0, 0.15, 1200), gain=0.8)
    data = sysid.Data(y=run.y + 80, u=run.u + 45, dt=DT, output_names="T", input_names="valve")
    model = sysid.BJ(nb=2, nc=1, nd=1, nf=2, nk=5).fit(data)
    print(model, sysid.check_residuals(model, data), "", sep="\n\n")

    controller = pi_controller(model)
    plausible = np.array([margins(controller * G) for G in model.sample(args.runs, rng)])
    true = margins(controller * control.tf(PLANT.B, np.pad(PLANT.F, (0, 4)), DT))
    rows = {
        "model": margins(controller * model.G),
        f"5th percentile of {args.runs} plausible plants": np.percentile(plausible, 5, axis=0),
        "worst of them": plausible.min(axis=0),
        "true plant": true,
    }
    print_table(
        ["", "gain margin", "phase margin"],
        [(k, f"{g:.2f}", f"{p:.0f}°") for k, (g, p) in rows.items()],
    )

    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    axes.plot(*plausible.T, ".", alpha=0.5, label="plausible plants")
    axes.plot(*rows["model"], "o", label="model")
    axes.plot(*true, "k*", markersize=11, label="true plant")
    axes.set(xlabel="Gain margin", ylabel="Phase margin [deg]")
    axes.legend()
    save(figure, args, "pi_margins.png")


if __name__ == "__main__":
    main()
