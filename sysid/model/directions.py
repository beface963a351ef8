"""A plant's gain in each direction of its inputs, and how its channels interact."""

from dataclasses import dataclass

import numpy as np

from sysid.algebra.parametrisation import System
from sysid.arrays import Array, frozen
from sysid.display import Displayed, Section, Table
from sysid.model.source import Source
from sysid.model.uncertainty import Interval

_DRAWS = 2000  # responses, which place a 95 % limit to 3 % of its distance


@dataclass(frozen=True, eq=False, repr=False)
class Directions(Displayed):
    """The result of `Model.directions`. Prints as tables.

    Attributes
    ----------
    singular_values
        The gains from the strongest direction to the weakest, in the units of the data.
    rga
        The relative gain array, ``[output, input]``. Above frequency 0 it is complex, and its
        limits are those of the real and of the imaginary part.
    """

    singular_values: Interval
    rga: Interval
    _source: Source

    def _sections(self) -> list[Section]:
        def text(value: complex, lower: complex, upper: complex) -> str:
            return f"{value:.3g} ({lower:.3g} to {upper:.3g})"

        gains = [
            (str(k), text(*x)) for k, x in enumerate(zip(*self.singular_values, strict=True), 1)
        ]
        by_output = zip(self._source.output_names, *self.rga, strict=True)
        rows = [(name, *map(text, *row)) for name, *row in by_output]
        header = "relative gain", *self._source.input_names
        sections: list[Section] = [Table(("direction", "singular value"), gains, "<<")]
        sections.append(Table(header, rows, "<" * len(header)))
        if len(gains) > 1 and not self.singular_values.lower[-1]:
            sections.append(
                "The weakest gain may be zero, so do not invert or decouple this plant."
            )
        return sections


def directions(
    system: System, root: Array, angle: float, level: float, source: Source
) -> Directions:
    """The singular values and relative gains at a frequency in rad/sample."""
    (response,), derivative = system.plant_response(np.array([angle]))
    spread = np.tensordot(root.T, derivative[:, 0], 1)
    steps = np.random.default_rng(0).standard_normal((_DRAWS, len(spread)))
    responses = np.concatenate([response[None], response + np.tensordot(steps, spread, 1)])
    responses = responses if angle else responses.real
    gains = _interval(_signed_singular_values(responses), level)
    rga = _interval(responses * np.linalg.pinv(responses).swapaxes(1, 2), level)
    return Directions(gains._replace(lower=frozen(gains.lower.clip(0))), rga, source)


def _signed_singular_values(responses: Array) -> Array:
    """Those of each response, with the last negative if its direction opposes the first's.

    A singular value alone would hide that the weakest gain passes through zero.
    """
    left, values, right = np.linalg.svd(responses, full_matrices=False)
    weakest = np.einsum("i,kij,j->k", left[0, :, -1].conj(), responses, right[0, -1].conj())
    values[1:, -1] *= np.sign(weakest.real[1:])
    return np.asarray(values)


def _interval(draws: Array, level: float) -> Interval:
    """The first of these, between the quantiles of all."""

    def limits(x: Array) -> Array:
        lower, upper = np.quantile(x, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.array([np.minimum(lower, x[0]), np.maximum(upper, x[0])])

    ends = limits(draws.real) + 1j * limits(draws.imag) if np.iscomplexobj(draws) else limits(draws)
    return Interval(*map(frozen, (draws[0].copy(), *ends)))
