"""Case study: an LQG controller for a plant with three inputs and three outputs.

The record is simulated. The design is checked on the plants that the record allows.
"""

from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import sysid
from plants.state_systems import three_by_three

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


def main(out: Path = Path()) -> float:
    # 1. Look at the record.
    rng = np.random.default_rng(0)
    plant = three_by_three(rng)
    data = plant.record(rng, 3000)
    data[:300].plot().figure.savefig(out / "multivariable_record.png")
    train, test = data.split(0.7)

    # 2. Fit a state-space model, whose order the data choose. It warns that the static gains
    # nearly cancel, which would matter to a decoupler or to integral action.
    model = sysid.SS().fit(train)
    print(model)

    # 3. Check it on fresh data, and look at those gains.
    print(sysid.compare(test, model), sysid.check_residuals(model, test), sep="\n\n")
    print(model.directions())
    sysid.step_plot(model).figure.savefig(out / "multivariable_steps.png")

    # 4. Design, and try the design on plausible plants and on the true one.
    controller = lqg_controller(model)
    samples = model.sample(200, rng, state_space=True)
    plausible = np.array([robustness(x, controller) for x in samples])
    own, true = (robustness(x, controller) for x in (model.to_ss(), plant.system))
    plot(plausible, own, true).savefig(out / "multivariable_design.png")
    print(f"The peak of the sensitivity on the true plant is {true[1]:.2f}.")
    return true[1]


if __name__ == "__main__":
    main()
