"""What the pipeline does alike for linear and for nonlinear grey boxes."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import control
import numpy as np

from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import Array
from sysid.errors import DataError, StructureError
from sysid.estimation.kind import Kind
from sysid.estimation.scaling import Scaling
from sysid.estimation.solvers import Start
from sysid.model.base import estimate_of
from sysid.model.estimate import Estimate
from sysid.model.source import Channels, Source
from sysid.model.summary import Body, parameter_table
from sysid.pem.problem import Problem
from sysid.preprocess.feedback import loops
from sysid.structures.base import layout_of
from sysid.structures.grey_box.linear import Hold
from sysid.structures.grey_box.noise import Disturbances, Noise
from sysid.structures.grey_box.objective import GreyFit
from sysid.structures.grey_box.parameters import Parameters
from sysid.structures.grey_box.search import undamped
from sysid.structures.grey_box.solution import GreySolution
from sysid.structures.grey_box.system import GreyLayout, Trajectories
from sysid.structures.polynomial.structures import ARX
from sysid.structures.state_space.summary import gains_and_modes

if TYPE_CHECKING:
    from sysid.structures.grey_box.structure import GreyBox

_NOISES = {
    Disturbances.NONE: "white noise on the outputs",
    Disturbances.WHITE: "white noise on the states and the outputs",
    Disturbances.COLOURED: "coloured noise on the states and the outputs",
}
_HOLDS = {"zero": "are held", "linear": "move in straight lines"}


@dataclass(frozen=True)
class Absent:
    """Stands for equations that a model has come without, as from a file."""

    name: str
    is_linear: bool

    def error(self) -> StructureError:
        return StructureError(
            f"This model has its numbers, but not the equations {self.name!r}. Give them again: "
            "sysid.load(path, system=...), or GreyBox(system, params) for a new fit."
        )


def name_of(system: Any) -> str:
    """The name that the user gave to the equations."""
    if isinstance(system, Absent):
        return system.name
    if isinstance(system, control.NonlinearIOSystem):
        is_numbered = re.match(r"sys\[\d+\]", system.name)
        return name_of(system.updfcn) if is_numbered else str(system.name)
    return str(getattr(system, "__name__", "system")).strip("<>")


class GreyKind(Kind):
    """The kind of `GreyBox`. Its layout says only which inputs act within a sample."""

    is_quick = False
    is_physical = True

    def __init__(
        self, whole: GreyBox, parameters: Parameters, channels: Channels, direct: Sequence[bool]
    ) -> None:
        shape = len(channels.output_names), len(channels.input_names)
        least = ARX(1, int(bool(direct)), [int(not x) for x in direct] or 1, offset=whole.offset)
        super().__init__(least, layout_of(least, *shape), Constraints.none(len(parameters)))
        self.whole, self.parameters, self.dt = whole, parameters, channels.dt
        self._has_references = getattr(channels, "reference", None) is not None

    @abstractmethod
    def agrees_with(self, layout: GreyLayout, values: Array) -> bool:
        """Whether the equations give what those of a stored model gave for these values."""

    def parametrisation(self, noise: Layout, highest: float) -> Parametrisation:
        raise NotImplementedError("A stored grey box holds its own.")

    def summary(self, estimate: Estimate, source: Source) -> Body:
        """The parameters, and then what follows from them."""
        layout = cast(GreyLayout, estimate.parametrisation)
        details: list[Any] = [*gains_and_modes(estimate, source)] if self.is_linear else []
        if not source.band:
            lines = [f"{layout.noise.states} state(s), with {_NOISES[layout.noise.disturbances]}"]
            lines += [f"The inputs {_HOLDS[layout.hold]} between samples"] * bool(
                source.input_names
            )
            if layout.trajectories:
                first = ", ".join(f"{x:.4g}" for x in layout.trajectories.initial_states[0])
                lines.append(f"The record starts from x = [{first}]")
                lines.append(f"Runge-Kutta with {layout.trajectories.substeps} step(s) per sample")
            details.append("\n".join(lines))
        return Body([parameter_table(estimate)], details)

    def holds(self, is_closed: bool) -> list[Hold]:
        """Those to try. Under feedback, a linear hold would fit the controller.

        An input with a reference may be noisy, and a linear hold would then average its noise.
        """
        if self.whole.hold:
            return [self.whole.hold]
        return (
            ["zero"]
            if is_closed or self._has_references or not self.layout.inputs
            else ["zero", "linear"]
        )

    def settings(self, problem: Problem, scaling: Scaling, states: int) -> dict[str, Any]:
        """The fields of a `Likelihood` of these records."""
        y = np.hstack([x.y for x in scaling.originals])
        sizes = y.std(axis=1)
        parameters = (
            self.parameters.with_offsets(scaling.y_size + np.abs(y).max(axis=1))
            if problem.offset
            else self.parameters
        )
        unknowns = parameters.is_free.sum() + (states + len(y)) * (1 + len(problem.experiments))
        if problem.observations * len(y) <= unknowns:
            raise DataError(
                f"Too few samples: y has {problem.observations}, for {unknowns} parameters, noise "
                "levels and initial states."
            )
        return {
            "parameters": parameters,
            "experiments": scaling.originals,
            "y_sizes": sizes,
            "dt": self.dt,
            "hold": self.whole.hold or "zero",
            "initial": problem.initial,
            "noise": Noise(Disturbances.NONE, states, len(y)),
            "noise_box": (np.log(sizes), np.log(sizes)),
        }

    def solution(
        self,
        problem: Problem,
        scaling: Scaling,
        fit: GreyFit,
        starts: int,
        matrix_of: Callable[[Array], Array],
        *,
        predictor: GreyFit | None = None,
        trajectories: Trajectories | None = None,
        hidden: Array | None = None,
    ) -> GreySolution:
        """The solution, whose noise model is the `predictor`'s if that is another fit."""
        fit = undamped(fit)
        predictor = undamped(predictor) if predictor else fit
        noise, hold = predictor.objective.noise, fit.objective.hold
        return GreySolution(
            minimum=fit,
            predictor=predictor,
            records=problem,
            layout=GreyLayout(self.parameters, matrix_of, noise, self.dt, hold, trajectories),
            hidden=np.empty((len(fit.objective.parameters), 0)) if hidden is None else hidden,
            scaling=scaling,
            arx=problem.arx(),
            starts=starts,
        )


def is_closed(problem: Problem) -> bool:
    return any(x.is_closed for x in loops(problem))


def chosen_for(start: Start) -> GreyLayout | None:
    """The layout of a start that is a grey box, for which a record chose a noise model."""
    own = estimate_of(start.model).parametrisation if start.model else None
    return own if isinstance(own, GreyLayout) and own.noise.disturbances else None
