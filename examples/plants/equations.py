"""Plants with physical parameters, for the grey-box benchmark and tests."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import control
import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import sysid

Rng = np.random.Generator


class Case(NamedTuple):
    """A user's equations, their true parameters, and a record."""

    system: Any
    true: dict[str, float]
    data: sysid.Data
    x0: list[float] | None = None

    def structure(self, guesses: dict[str, float] | None = None, **options: Any) -> sysid.GreyBox:
        return sysid.GreyBox(self.system, guesses or self.true, x0=self.x0, **options)

    def guesses(self, rng: Rng, factor: float = 100) -> dict[str, float]:
        """Each parameter up to `factor` times too large or too small."""
        return {name: x * factor ** rng.uniform(-1, 1) for name, x in self.true.items()}


def levels(rng: Rng, samples: int, hold: int) -> np.ndarray:
    """Random levels between -1 and 1."""
    return rng.uniform(-1, 1, -(-samples // hold)).repeat(hold)[:samples]


def wander(rng: Rng, samples: int, pole: float) -> np.ndarray:
    """First-order noise of unit variance."""
    return lfilter([(1 - pole**2) ** 0.5], [1, -pole], rng.standard_normal(samples))


def _logged(
    matrices: tuple[Any, ...],
    dt: float,
    command: np.ndarray,
    noise: np.ndarray,
    load: np.ndarray | float = 0,
    first: Any = 0,
    feedback: Callable[[np.ndarray], np.ndarray] = lambda y: 0,
) -> sysid.Data:
    """The record of a linear plant, whose input is a command less `feedback` of recent outputs."""
    A, B, C, _ = control.ssdata(control.ss(*matrices).sample(dt))
    u, y = np.array(command, ndmin=2), np.array(noise, ndmin=2)
    x, load = first + np.zeros(len(A)), load + np.zeros(u.shape)
    for k in range(y.shape[1]):
        y[:, k] += C @ x
        u[:, k] -= feedback(y[0, [k, max(k - 1, 0)]])
        x = A @ x + B @ (u[:, k] + load[:, k])
    return sysid.Data(y=y, u=u, dt=dt)


def motor_matrices(R: float, L: float, K: float, J: float, b: float) -> tuple[Any, ...]:
    """From the voltage to the current and the speed."""
    return np.array([[-R, -K], [K, -b]]) / [[L], [J]], [[1 / L], [0]], np.eye(2), 0


def motor(rng: Rng, samples: int = 2000) -> Case:
    true = {"R": 1.2, "L": 2.5e-3, "K": 0.05, "J": 4e-5, "b": 1e-4}
    noise = np.array([size * wander(rng, samples, 0.9) for size in (0.1, 2)])
    data = _logged(motor_matrices(**true), 5e-4, 12 * levels(rng, samples, 40), noise)
    return Case(motor_matrices, true, data)


def drive_matrices(J1: float, J2: float, k: float, c: float, b: float) -> tuple[Any, ...]:
    """From the torque to the motor's speed, with a load on a flexible shaft."""
    shaft = np.array([k, c, -c])  # its torque, from the twist and the two speeds
    A = [[0, 1, -1], (-shaft - [0, b, 0]) / J1, shaft / J2]
    return A, [[0], [1 / J1], [0]], [[0, 1, 0]], 0


def drive(rng: Rng, samples: int = 2000, gain: float = 0) -> Case:
    """With a `gain`, the speed is under control and the load varies."""
    true = {"J1": 2e-3, "J2": 6e-3, "k": 60.0, "c": 0.02, "b": 0.02}
    command, noise = levels(rng, samples, 4), 0.1 * wander(rng, samples, 0.8)
    load = 0.3 * wander(rng, samples, 0.98) * bool(gain)
    data = _logged(drive_matrices(**true), 1e-3, command, noise, load, 0, lambda y: gain * y[0])
    return Case(drive_matrices, true, data)


def drive_in_loop(rng: Rng, samples: int = 2000) -> Case:
    return drive(rng, samples, gain=0.5)


def house_matrices(Ri: float, Ro: float, Ci: float, Cw: float, Aw: float) -> tuple[Any, ...]:
    """From the outdoor temperature, the heating and the sun to the room, behind a wall."""
    flows = np.array([[-1 / Ri, 1 / Ri, 0, 1, Aw], [1 / Ri, -1 / Ri - 1 / Ro, 1 / Ro, 0, 0]])
    rates = flows / [[Ci], [Cw]]
    return rates[:, :2], rates[:, 2:], [[1, 0]], 0


def house(rng: Rng, samples: int = 2000) -> Case:
    """Its occupants add heat that is not logged, and it starts far from rest."""
    true = {"Ri": 2e-3, "Ro": 1.5e-2, "Ci": 2e6, "Cw": 1.5e7, "Aw": 3.0}
    day = np.sin(np.arange(samples) * np.pi / 72)
    outdoors = 5 + 4 * day + 3 * wander(rng, samples, 0.995)
    sun = day.clip(0) * (180 + 120 * levels(rng, samples, 12))
    u = np.array([outdoors, 1500 * (levels(rng, samples, 18) > 0), sun])
    occupants = np.outer([0, 60, 0], wander(rng, samples, 0.9))
    noise = rng.normal(0, 0.03, samples)
    return Case(house_matrices, true, _logged(house_matrices(**true), 600, u, noise, occupants, 20))


def levitator_matrices(a: float, g: float, tau: float) -> tuple[Any, ...]:
    """From the command of a magnet's current to the position of a ball, which is unstable."""
    return [[0, 1, 0], [a, 0, g], [0, 0, -1 / tau]], [[0], [0], [1 / tau]], [[1, 0, 0]], 0


def levitator(rng: Rng, samples: int = 2000) -> Case:
    true = {"a": 900.0, "g": 20.0, "tau": 4e-3}
    command, noise = 0.1 * levels(rng, samples, 20), rng.normal(0, 2e-5, samples)
    load = 0.01 * wander(rng, samples, 0.9)
    matrices = levitator_matrices(**true)
    data = _logged(matrices, 2e-3, command, noise, load, 0, lambda y: y @ [1650, -1500])
    return Case(levitator_matrices, true, data)


def integrated(
    rates: Callable[..., Any], true: dict[str, float], first: Any, u: np.ndarray, dt: float
) -> np.ndarray:
    """The states at each sample, by SciPy's integrator between the moves of the one input."""
    moves = np.r_[0, np.flatnonzero(np.diff(u)) + 1, len(u)]
    parts = []
    for start, stop in pairwise(moves):
        t = np.arange(stop - start + 1) * dt
        options = {"t_eval": t, "args": ([u[start]], true), "rtol": 1e-9, "atol": 1e-11}
        x = solve_ivp(rates, (0, t[-1]), first, "DOP853", **options).y
        parts.append(x[:, :-1])
        first = x[:, -1]
    return np.hstack(parts)


def swing(t: Any, x: Any, u: Any, params: dict[str, float]) -> list[Any]:
    return [x[1], params["g"] * u[0] - params["d"] * x[1] - params["w2"] * np.sin(x[0])]


def first_state(t: Any, x: Any, u: Any, params: dict[str, float]) -> Any:
    return x[:1]


def pendulum(rng: Rng, samples: int = 1500, first: Any = (1, 0)) -> Case:
    """It swings widely under a torque, and its angle is measured."""
    true, u = {"w2": 30.0, "d": 0.25, "g": 8.0}, levels(rng, samples, 15)
    y = integrated(swing, true, first, u, 0.02)[0] + 0.03 * wander(rng, samples, 0.7)
    system = control.nlsys(swing, first_state, states=2, inputs=1, outputs=1)
    return Case(system, true, sysid.Data(y=y, u=u, dt=0.02), [1, 0])


def reaction(t: Any, x: Any, u: Any, params: dict[str, float]) -> list[Any]:
    """The conversion and the temperature of a stirred tank, without dimensions."""
    rate = params["Da"] * (1 - x[0]) * np.exp(x[1] / (1 + x[1] / 20))
    return [rate - x[0], params["B"] * rate - x[1] + params["beta"] * (u[0] - x[1])]


def reactor(rng: Rng, samples: int = 1000) -> Case:
    """Its jacket ignites and quenches it, and only its temperature is measured."""
    true, u = {"Da": 0.072, "B": 8.0, "beta": 0.6}, 1 + 2.5 * levels(rng, samples, 50)
    y = integrated(reaction, true, [0.2, 1], u, 0.05)[1] + rng.normal(0, 0.03, samples)
    system = control.nlsys(reaction, lambda t, x, u, params: x[1:], states=2, inputs=1, outputs=1)
    return Case(system, true, sysid.Data(y=y, u=u, dt=0.05), [0.5, 1])


LINEAR = {x.__name__: x for x in (motor, drive, drive_in_loop, house, levitator)}
NONLINEAR = {x.__name__: x for x in (pendulum, reactor)}
