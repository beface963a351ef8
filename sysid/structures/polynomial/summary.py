"""The summary of a polynomial model."""

import textwrap
from collections.abc import Iterator
from itertools import product

import numpy as np

from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.algebra.system import PolynomialSystem
from sysid.model.estimate import Estimate
from sysid.model.source import Source
from sysid.model.summary import WIDTH, Body, digits, of_sampled, parameter_table


def polynomial_summary(estimate: Estimate, source: Source) -> Body:
    """Each channel's gain, modes and dead time, and then the equation and the coefficients."""
    equations = "\n".join(_equations(estimate, estimate.system.in_polynomials()))
    return Body(
        ["\n".join(channel_lines(estimate, source))], [equations, parameter_table(estimate)]
    )


def _equations(estimate: Estimate, system: PolynomialSystem) -> list[str]:
    layout = system.layout
    A, B, C, D, F = (bool(layout.terms_of(letter)) for letter in "ABCDF")
    noises = {(True, True): "C/D e", (True, False): "C e", (False, True): "1/D e"}
    noise = "v" if layout.free_noise else noises.get((C, D), "e")
    plant = ("B/F u + " if F else "B u + ") if B else ""
    if estimate.offset.any():
        left = "A (y - offset)" if A else "y - offset"
    else:
        left = "A y" if A else "y"
    lines = [f"{left} = {plant}{noise}"]
    if layout.free_noise:
        lines.append(f"  v is autoregressive, of order {layout.degree['D']}")
    if layout.outputs == 1:
        lines += [f"  {line}" for line in polynomial_lines(estimate, system)]
    return lines


def polynomial_lines(estimate: Estimate, system: PolynomialSystem) -> Iterator[str]:
    """Each polynomial written out, with as many digits as its standard errors call for."""
    layout, values = system.layout, system.coefficients
    errors = np.linalg.norm(estimate.system_root, axis=1)
    for term in layout.terms_of("ABCF" if layout.free_noise else "ABCDF"):
        text = "" if term.letter == "B" else "1"
        by_lag = zip(term.lags, values[term.place], errors[term.place], strict=True)
        for lag, value, error in by_lag:
            if text:
                text += " - " if value < 0 else " + "
            elif value < 0:
                text = "-"
            text += digits(abs(value), error) + (f" q^-{lag}" if lag else "")
        yield f"{term.letter}{layout.suffix(term.entry)} = {text}"


def channel_lines(estimate: Estimate, source: Source) -> Iterator[str]:
    """The static gain, the dead time and the slowest modes of each channel."""
    system, root = estimate.system, estimate.system_root
    if not source.input_names:
        return
    (gain, error) = system.static_gain(root)
    ratios = system.ratios()
    for i, j in product(*map(range, gain.shape)):
        between = f"{source.input_names[j]} to {source.output_names[i]}"
        if (
            np.isfinite(gain[i, j])
            and (np.abs(ratios[i][j].roots().poles) < 1 - ROOT_ROUNDING).all()
        ):
            value = digits(gain[i, j], error[i, j])
            yield f"Static gain from {between}: {value} ± {error[i, j]:.2g}"
        else:
            yield f"From {between}:"
        if ratios[i][j].num.any():
            words = "; ".join(of_sampled(estimate, ratios[i][j], source.dt, (i, j)))
            yield textwrap.fill(words, WIDTH, initial_indent="  ", subsequent_indent="  ")
