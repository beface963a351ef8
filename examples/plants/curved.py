"""Plants with a static curve before or after their dynamics."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import sysid
from plants.systems import Array, Rng, held
from sysid import maps


def straight(signal: Array) -> Array:
    return signal


class Curved(NamedTuple):
    """The input moves between `limits`, and `point` is one of its operating points."""

    before: Callable[[Array], Array]
    after: Callable[[Array], Array]
    maps: dict[str, maps.Map]
    limits: tuple[float, float]
    point: float

    def structure(self, linear: sysid.OE | sysid.BJ | None = None) -> sysid.HammersteinWiener:
        return sysid.HammersteinWiener(linear or sysid.OE(2, 2, nk=2), **self.maps)

    def outputs(self, u: Array) -> Array:
        mapped = self.before(u)
        return self.after(lfilter(B, F, mapped - mapped[0]) + GAIN * mapped[0])

    def record(self, rng: Rng, samples: int = 3000, colour: float = 0.0) -> sysid.Data:
        """Steps of random height, with 5 % noise, cut from a longer test."""
        u = np.repeat(rng.uniform(*self.limits, samples // 12 + 10), 12)[: samples + 100]
        y = self.outputs(u)
        noise = lfilter([1], [1, -colour], rng.standard_normal(len(u)))
        return sysid.Data(y=y + 0.05 * y.std() * noise / noise.std(), u=u)[100:]

    @property
    def gain(self) -> float:
        """For small moves around the operating point."""
        ends = self.after(GAIN * self.before(self.point + np.array([-1e-6, 1e-6])))
        return float(ends[1] - ends[0]) / 2e-6


GAIN = 2.0
B, F = held([18, 11, 1], 1, GAIN, delay=1)

PLANTS = {
    "saturation": Curved(
        lambda u: u.clip(-0.8, 1), straight, {"input": maps.Saturation()}, (-2, 2), 0.1
    ),
    "dead zone": Curved(
        lambda u: u - u.clip(-0.4, 0.6), straight, {"input": maps.DeadZone()}, (-2, 2), 1.2
    ),
    "equal-percentage valve": Curved(
        lambda u: 30 ** (u / 100), straight, {"input": maps.Polynomial(5)}, (10, 90), 60
    ),
    "square-root sensor": Curved(straight, np.sqrt, {"output": maps.Polynomial(6)}, (1, 20), 10),
    "sensor limits": Curved(
        straight, lambda x: x.clip(-1, 1.5), {"output": maps.Saturation()}, (-2, 2), 0
    ),
    "valve and sensor": Curved(
        lambda u: u.clip(3, 16),
        np.sqrt,
        {"input": maps.Saturation(), "output": maps.Polynomial(6)},
        (1, 20),
        10,
    ),
}
