"""What a solver hands over, and a model is made of."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sysid.algebra.parametrisation import Parametrisation, System
from sysid.arrays import Array
from sysid.data.experiments import Initial

TWO_STAGE = "Two-stage"
"""The method of a fit whose plant comes from the references."""


@dataclass(frozen=True)
class Report:
    """How a fit went.

    Attributes
    ----------
    method
        ``"WNSF"``, ``"WNSF + PEM"``, ``"PEM"``, or ``"Two-stage"`` for a fit on the references.
    arx_order
        The order of the high-order ARX model behind the first estimate; None for `PEM`.
    iterations
        The weighted least-squares steps of that estimate; for `PEM`, its Gauss-Newton steps.
    refinements
        The Gauss-Newton steps that led to the result.
    starts
        How many starting points were polished.
    initial
        The initial state that was used: ``"zero"``, ``"steady"`` or ``"estimate"``.
    converged, stop_reason
        Whether the iteration ended at a solution, and why it ended.
    samples
        How many samples the loss is taken over.
    sandwich
        The residuals are coloured, and the covariance allows for that.
    warnings
        The message of each warning that the fit raised.
    notes
        How the structure was chosen, if `identify` or `select` chose it.
    set_aside
        The samples that the fit distrusted, as ``{signal name: indices}``. For several
        experiments, a list of those.
    longest_dead_times
        If the data chose the delays, the longest dead time that they allow in each channel, as
        ``[output][input]``; else empty.
    """

    method: str
    arx_order: int | None
    iterations: int
    refinements: int
    starts: int
    initial: Initial
    converged: bool
    stop_reason: str
    samples: int
    sandwich: bool
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    set_aside: dict[str, list[int]] | list[dict[str, list[int]]] = field(
        default_factory=dict, hash=False
    )
    longest_dead_times: tuple[tuple[float, ...], ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Plain numbers in the user's units."""

    parametrisation: Parametrisation
    theta: Array
    root: Array  # the covariance of theta is root @ root.T
    free: int  # the parameters that the constraints leave free, and the offsets
    offset: Array
    drift: Array  # (outputs, powers): the coefficients of t, t², ... in samples, if it integrates
    noise_covariance: Array
    loss: float
    report: Report
    further_states: int = 0  # fitted initial states beyond those of one experiment

    @cached_property
    def system(self) -> System:
        return self.parametrisation.system(self.theta)

    @cached_property
    def system_root(self) -> Array:
        """A root of the covariance of the system's own coefficients, to first order."""
        return np.asarray(self.parametrisation.jacobian(self.theta) @ self.root)

    def with_report(self, **changes: Any) -> "Estimate":
        return replace(self, report=replace(self.report, **changes))
