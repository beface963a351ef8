"""Numbers with their errors, and channels in an engineer's terms."""

import math
from collections.abc import Iterator

import numpy as np

from sysid.algebra.parametrisation import System
from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.algebra.rational import Ratio
from sysid.algebra.unsampling import from_zero_order_hold
from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.model.modes import described_modes

_FEWEST_DIGITS, _EXACT_DIGITS, _MOST_DIGITS = 3, 6, 9  # the second for a value with no error
_MAIN_MODES = 3  # of a sampled channel; faster ones seldom matter in a design


def digits(value: float, error: float) -> str:
    """The value as text, with enough digits to show two of its standard error."""
    digits = _EXACT_DIGITS
    if value and error:
        digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, _FEWEST_DIGITS), _MOST_DIGITS)}g}".rstrip(".")


def with_error(value: float, error: float) -> str:
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:g}"
    return digits(value, error) + f" ± {error:.2g}" * bool(error)


def modes_with_errors(
    roots: Array, derivatives: Array, root: Array
) -> Iterator[tuple[bool, list[tuple[float, float]]]]:
    """Whether each is real, and its time constant, frequency and damping with their errors."""
    kept = roots.imag >= 0
    columns = np.array(list(described_modes(roots[kept], derivatives[:, kept], root).values()))
    for s, mode in zip(roots[kept], columns.T, strict=True):
        yield not s.imag, list(zip(*mode.reshape(2, -1).tolist(), strict=True))


def in_words(roots: Array, derivatives: Array, root: Array, of: str = "") -> Iterator[str]:
    """The time constants, frequencies and dampings of these roots in s, as phrases."""
    modes = list(modes_with_errors(roots, derivatives, root))
    if lags := [with_error(*mode[0]) for is_real, mode in modes if is_real]:
        yield f"{of}time constant{'s' * (len(lags) > 1)} {', '.join(lags)}"
    for is_real, (_, frequency, damping) in modes:
        if not is_real:
            yield f"{of}frequency {with_error(*frequency)} with damping {with_error(*damping)}"


def of_sampled(system: System, root: Array, ratio: Ratio, dt: float) -> list[str]:
    """The dead time and the slowest modes of one channel."""
    own = ratio.roots().poles
    is_integrator = np.abs(own - 1) < ROOT_ROUNDING
    own = own[~is_integrator & (own.imag >= 0) & ((own.imag > 0) | (own.real > 0))]
    own = own[np.argsort(np.abs(np.log(own)))][:_MAIN_MODES]
    poles, derivatives = system.poles()
    index = [int(np.abs(poles - z).argmin()) for z in own]
    return [
        f"dead time {_dead_time(ratio, dt):.3g}",
        *["integrates"] * bool(is_integrator.any()),
        *in_words(np.log(own) / dt, derivatives[:, index] / (own * dt), root),
    ]


def _dead_time(ratio: Ratio, dt: float) -> float:
    """The channel's dead time, without the sample that the hold takes."""
    try:
        return from_zero_order_hold(ratio, dt).dead_time
    except StructureError:
        return max(ratio.delay - 1, 0) * dt
