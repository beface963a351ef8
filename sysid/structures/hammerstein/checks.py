"""What is wrong with a fit of static maps."""

from collections.abc import Iterator, Sequence

import numpy as np

from sysid.arrays import Array
from sysid.diagnostics.checks import convergence, is_poor_fit
from sysid.diagnostics.excess import excess
from sysid.diagnostics.modes import LOOSE
from sysid.errors import IdentifiabilityWarning, PoorFitWarning, StabilityWarning, SysidWarning
from sysid.pem.fit import Fit
from sysid.pem.plant_problem import PlantProblem
from sysid.pem.predictor import PredictionErrors
from sysid.structures.hammerstein.curves import Clipped, Curve
from sysid.structures.hammerstein.plant import BlockPlant, Blocks

_AT_EDGE = 1.1  # times the distance of the bound on the poles from the unit circle
_DEVIATIONS = 3.0  # of a limit, within which a level may lie on either side of it
_EXPLAINED = 0.1  # of the output's variance; a model that simulates less has found no plant


def block_warnings(
    fit: Fit[PlantProblem[BlockPlant], PredictionErrors], blocks: Blocks, signals: Sequence[Array]
) -> list[SysidWarning]:
    """`signals` go into each map, the output's last."""
    problem = fit.objective
    names = [*problem.input_names, *problem.output_names]
    found = [*_loose_maps(blocks, problem.of_plant(fit.root), signals, names)]
    if 1 - problem.plant_radius(fit.errors) < _AT_EDGE * (1 - blocks.radius):
        message = "The linear block does not settle within the record, and it must be stable."
        found.append(StabilityWarning(message))
    found = found or [*convergence(fit.stop)]
    above = excess(fit, problem.arx(problem.first_arx_order()), not problem.layout.has_noise_model)
    has_no_plant = (
        blocks.output(signals[-1]).var() < _EXPLAINED and not problem.layout.has_noise_model
    )
    if has_no_plant or is_poor_fit(problem, fit.errors.covariance, above):
        message = (
            "This model leaves much unexplained. Check the delay and the orders of its linear "
            "block against those of identify. The output's map must mostly rise or fall."
        )
        found.append(PoorFitWarning(message))
    return found


def unreached_limits(
    blocks: Blocks, signals: Sequence[Array], names: Sequence[str]
) -> Iterator[str]:
    for curve, signal, name in zip(blocks.curves, signals, names, strict=True):
        for limit, effect in zip(curve.names, curve.derivative(signal), strict=True):
            if not (curve.is_flexible or np.ptp(effect)):
                yield f"The record shows no {limit} limit of {name!r}, so its value means nothing."


def _loose_maps(
    blocks: Blocks, root: Array, signals: Sequence[Array], names: Sequence[str]
) -> Iterator[SysidWarning]:
    for curve, place, signal, name in zip(
        blocks.curves, blocks.places, signals, names, strict=False
    ):
        error = np.linalg.norm(root[place].T @ curve.derivative(signal)) / np.sqrt(len(signal))
        if error > LOOSE * curve(signal).std() or _lacks_slope(curve, root[place], signal):
            yield IdentifiabilityWarning(
                f"The record does not determine the map of {name!r}. Use a simpler map, or a test "
                "with more levels and larger moves."
            )


def _lacks_slope(curve: Curve, root: Array, signal: Array) -> bool:
    """Fewer than two levels lie clearly between a saturation's limits."""
    if not isinstance(curve, Clipped):
        return False
    margin = _DEVIATIONS * np.minimum(np.linalg.norm(root, axis=1), 1) * [1, -1]
    lower, upper = curve.parameters + margin
    return len(np.unique(signal[(lower < signal) & (signal < upper)])) < 2
