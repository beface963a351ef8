"""From a record of a plant with three inputs and three outputs to an LQG controller, checked on
the plants that the data allow.
"""

import control
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import sysid
from state_systems import three_by_three
from study import command_line, print_table, save

EFFORT = 1.0  # the weight on the inputs' squares, beside 1 on the outputs'


def lqg_controller(model: sysid.Model) -> control.StateSpace:
    """From the outputs, less their offset, to the inputs. It is for positive feedback."""
    A, B, C, _ = control.ssdata(model.to_ss())
    weight = C.T @ C
    L, _, _ = control.dlqr(A, B, (weight + weight.T) / 2, EFFORT * np.eye(B.shape[1]))
    K = model.kalman_gain
    return control.ss(A - B @ L - K @ C, K, -L, 0, model.dt)


def robustness(plant: control.StateSpace, controller: control.StateSpace) -> tuple[float, float]:
    """The modulus of the loop's slowest pole, and the peak of its sensitivity."""
    identity = control.ss([], [], [], np.eye(plant.noutputs), plant.dt)
    sensitivity = control.feedback(identity, plant * controller, sign=1)
    response = sensitivity(np.exp(1j * np.linspace(0, np.pi, 300)))
    return np.abs(sensitivity.poles()).max(), np.linalg.norm(response, 2, axis=(0, 1)).max()


def plot(plausible: np.ndarray, own: tuple[float, float], true: tuple[float, float]) -> Figure:
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    axes.plot(*plausible.T, ".", alpha=0.5, label="plausible plants")
    axes.plot(*own, "o", label="model")
    axes.plot(*true, "k*", markersize=11, label="true plant")
    axes.set(xlabel="Modulus of the loop's slowest pole", ylabel="Peak sensitivity")
    axes.legend()
    return figure


def main() -> None:
    args = command_line(__doc__, runs=200).parse_args()
    rng = np.random.default_rng(args.seed)
    plant = three_by_three(rng)
    data = plant.record(rng, 2000)
    model = sysid.SS().fit(data)
    print(model, sysid.check_residuals(model, data), "", sep="\n\n")

    controller = lqg_controller(model)
    samples = model.sample(args.runs, rng, state_space=True)
    plausible = np.array([robustness(x, controller) for x in samples])
    rows = {
        "model": robustness(model.to_ss(), controller),
        f"worst of {args.runs} plausible plants": plausible.max(axis=0),
        "true plant": robustness(plant.system, controller),
    }
    print_table(
        ["", "slowest pole", "peak sensitivity"],
        [(name, f"{pole:.3f}", f"{peak:.2f}") for name, (pole, peak) in rows.items()],
    )
    save(plot(plausible, rows["model"], rows["true plant"]), args, "lqg_robustness.png")


if __name__ == "__main__":
    main()
