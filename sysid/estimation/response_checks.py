"""What is wrong with one channel's fit to its frequency response."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.arrays import TINY
from sysid.diagnostics.checks import convergence
from sysid.diagnostics.excitation import LOOSE, doubtful_modes
from sysid.errors import IdentifiabilityWarning, PoorFitWarning, StabilityWarning, SysidWarning
from sysid.estimation.response_objective import Misfit, ResponseObjective, correlation_of
from sysid.pem.fit import Fit

_POOR_RATIO = 2.0  # of the squared errors to what noise explains; stated errors are seldom that low
_LEVEL = 1e-4  # of that test
_APART = 8, 40  # points, beyond which windows share little; but at most one such part of them all
_VISIBLE = 0.02  # a smaller relative error does not show in a Bode plot


def response_warnings(
    fit: Fit[ResponseObjective, Misfit], named: str, has_errors: bool
) -> list[SysidWarning]:
    poles, derivative = fit.objective.layout.system(fit.theta).poles_in_s()
    is_unstable = poles.real > ROOT_ROUNDING * np.abs(poles)
    found: list[SysidWarning] = [*_poor_fit(fit, named, has_errors)] or [*_no_response(fit, named)]
    found = (
        found
        or [*doubtful_modes(poles, fit.root.T @ derivative, named)]
        or [*convergence(fit.stop)]
    )
    if is_unstable.any():
        message = (
            f"The response {named} has {np.count_nonzero(is_unstable)} unstable pole(s). If the "
            "plant is stable, the cause may be too many poles, a missing dead time, or a phase of "
            "the wrong sign."
        )
        found.append(StabilityWarning(message))
    return found


def _no_response(fit: Fit[ResponseObjective, Misfit], named: str) -> Iterator[SysidWarning]:
    error = np.linalg.norm(np.tensordot(fit.root.T, fit.errors.derivative, 1))
    if error > LOOSE * np.linalg.norm(fit.objective.weights * fit.errors.response):
        yield IdentifiabilityWarning(
            f"The data do not determine the response {named}, or show none."
        )


def _poor_fit(
    fit: Fit[ResponseObjective, Misfit], named: str, has_errors: bool
) -> Iterator[SysidWarning]:
    """A warning if the errors exceed the stated ones, or else the scatter of nearby points."""
    known = fit.objective.weights > 0
    errors = fit.errors.errors[known]
    response = (fit.objective.weights * fit.objective.measured)[known]
    squares, count = np.abs(errors) ** 2, len(errors)
    apart = min(count // _APART[1] + 1, _APART[0])
    noise = (
        1
        if has_errors
        else np.sum(np.abs(errors[apart:] - errors[:-apart]) ** 2) / 2 / (count - apart)
    )
    ratio = squares.mean() / (noise + TINY)
    freedom = 2 * count / correlation_of(errors).sum()
    is_visible = np.mean(squares / (np.abs(response) ** 2 + squares + TINY)) > _VISIBLE**2
    if is_visible and ratio > max(_POOR_RATIO, chdtri(freedom, _LEVEL) / freedom):
        basis = "their standard errors" if has_errors else "the scatter between nearby points"
        yield PoorFitWarning(
            f"The errors {named} are {np.sqrt(ratio):.3g} times {basis}, so the model misses "
            "something; bode_plot(model, data) shows where. Check the poles, zeros and dead time, "
            "or fit a narrower band."
        )
