"""Fit static maps and a linear block to records."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.algebra.least_squares import NEGLIGIBLE_VARIANCE
from sysid.arrays import Array
from sysid.data.experiments import Initial
from sysid.data.moves import may_be_step_test
from sysid.errors import DataError, StructureError, SysidWarning
from sysid.estimation.base import Solver, report_of
from sysid.estimation.initial_state import starts_flat
from sysid.estimation.scaling import Scaling
from sysid.maps import Map, PiecewiseLinear, Polynomial
from sysid.model.estimate import Estimate
from sysid.pem.problem import Problem
from sysid.structures.hammerstein.checks import block_warnings, unreached_limits
from sysid.structures.hammerstein.dynamics import NonlinearEstimate
from sysid.structures.hammerstein.plant import Blocks
from sysid.structures.hammerstein.search import BlockSearch, blocks_of, drives_of
from sysid.structures.polynomial.refinement import Route

_ONE_LEVEL = 0.04  # of an input's range; the noise of a measured input stays within that


def solve_for_blocks(
    maps: Sequence[Map | None], problem: Problem, solver: Solver
) -> tuple[Estimate, NonlinearEstimate, list[SysidWarning]]:
    """The linear block, the whole, and the warnings. `maps` are the inputs', then the output's."""
    _check_levels(maps, problem)
    _check_constraints(maps, problem)
    # Every state is reckoned from equilibrium, so the signals are centred whatever the start.
    scaling = Scaling(problem, "estimate")
    linear = replace(scaling.apply(problem), initial=_initial(problem, solver))
    linear.check_length()
    with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
        search = BlockSearch(linear, maps, -scaling.u_origin)
        fit = search.run()
        blocks = blocks_of(fit)
        drives = drives_of(fit.objective)
        signals = [
            *np.hstack([x.u for x in drives]),
            np.concatenate([blocks.inner(x) for x in drives]),
        ]
        warnings = block_warnings(fit, blocks, signals)
        root = fit.root[: len(fit.theta) - blocks.states.size]
    noise, of_blocks = np.split(root, [fit.objective.layout.size])
    own, of_blocks = _in_users_units(
        replace(blocks, states=blocks.states[:0], rest=None), of_blocks, scaling
    )
    layout = problem.layout
    is_plant = problem.layout.mask("BF")
    theta = np.zeros(layout.size)
    linear_root = np.zeros((layout.size, root.shape[1]))
    theta[~is_plant] = fit.theta[: len(noise)]
    theta[is_plant] = own.coefficients
    linear_root[~is_plant], linear_root[is_plant] = noise, of_blocks[: own.layout.size]
    notes = unreached_limits(blocks, signals, [*problem.input_names, *problem.output_names])
    report = report_of(fit, Route(linear.arx(1), "WNSF + PEM", None, 0, search.starts))
    estimate = Estimate(
        parametrisation=layout,
        theta=theta,
        root=linear_root,
        free=fit.objective.basis.shape[1] - int(fit.objective.basis[len(root) :].any(axis=1).sum()),
        offset=np.array([own.offset]),
        drift=np.zeros((1, 0)),
        noise_covariance=(fit.errors.covariance * fit.inflation + NEGLIGIBLE_VARIANCE)
        * scaling.of_loss,
        loss=fit.loss * scaling.of_loss,
        report=replace(report, notes=tuple(notes)),
    )
    ranges = [
        c + size * np.array([x.min(), x.max()])
        for x, (size, c) in zip(signals, _units(scaling), strict=True)
    ]
    return (
        estimate,
        NonlinearEstimate(own, np.vstack([noise, of_blocks]), np.array(ranges)),
        warnings,
    )


def _initial(problem: Problem, solver: Solver) -> Initial:
    if solver.initial != "auto":
        return solver.initial
    is_at_rest = may_be_step_test(problem.experiments) and all(
        map(starts_flat, problem.experiments)
    )
    return "steady" if is_at_rest else "estimate"


def _units(scaling: Scaling) -> list[tuple[float, float]]:
    """The size and the centre of each input, and of the output."""
    centres = [
        *scaling.u_origin * scaling.u_size,
        *scaling.offset_of(np.zeros(1), np.zeros((1, len(scaling.u_size)))),
    ]
    return list(zip([*scaling.u_size, *scaling.y_size], centres, strict=True))


def _in_users_units(blocks: Blocks, root: Array, scaling: Scaling) -> tuple[Blocks, Array]:
    """With a root of their covariance."""
    *inputs, output = (
        x.in_units(*unit) for x, unit in zip(blocks.curves, _units(scaling), strict=True)
    )
    gain, by_coefficient = (
        x.real[..., 0, :, :]
        for x in blocks.layout.system(blocks.coefficients).plant_response(np.zeros(1))
    )
    offset = scaling.offset_of(np.array([blocks.offset]), gain)[0]
    root = root.copy()
    size = blocks.layout.size
    root[size] -= by_coefficient[:, 0] @ scaling.u_origin @ root[:size]
    sizes = np.repeat([x for x, _ in _units(scaling)], [len(x.parameters) for x in blocks.curves])
    scales = np.concatenate([scaling.of_parameters(blocks.layout), scaling.y_size, sizes])
    own = replace(
        blocks,
        coefficients=blocks.coefficients * scales[:size],
        offset=float(offset),
        inputs=inputs,
        output=output,
        radius=1.0,
    )
    return own, root * scales[:, None]


def _check_levels(maps: Sequence[Map | None], problem: Problem) -> None:
    inputs = np.hstack([x.u for x in problem.experiments])
    for given, name, u in zip(maps, problem.input_names, inputs, strict=False):
        values = np.unique(u)
        width = _ONE_LEVEL * np.ptp(values)
        groups = np.split(values, np.flatnonzero(np.diff(values) > width / 2) + 1)
        levels = sum(len(x) if np.ptp(x) > 2 * width else 1 for x in groups)
        if given and levels < given.levels:
            raise DataError(
                f"The input {name!r} takes {levels} levels, and {given!r} needs at least "
                f"{given.levels}: any curve through so few fits equally well. Test with more "
                "levels, such as steps of random height, or use a simpler map."
            )


def _check_constraints(maps: Sequence[Map | None], problem: Problem) -> None:
    layout, (matrix, values) = problem.layout, problem.constraints
    if matrix[:, layout.mask("CD")].any():
        raise StructureError("HammersteinWiener takes no constraints on the noise model.")
    sets_gain = matrix[:, layout.mask("B")].any(axis=1) & (
        matrix[:, layout.mask("F")].any(axis=1) | (values != 0)
    )
    if sets_gain.any() and any(isinstance(x, Polynomial | PiecewiseLinear) for x in maps):
        raise StructureError(
            "A constraint on the gain or on B has no meaning beside a Polynomial or "
            "PiecewiseLinear map, which could take on any gain. Constrain F alone."
        )
