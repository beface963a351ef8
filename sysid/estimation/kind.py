"""What a kind of model supplies to the pipeline."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from sysid.algebra.feasible import Constraints, StablePoles
from sysid.algebra.layout import Layout
from sysid.algebra.parametrisation import Parametrisation
from sysid.algebra.states import first_predictable, shortest_record
from sysid.data import Data
from sysid.data.experiments import Experiment, check_inputs_vary, check_outputs_vary, experiments_of
from sysid.data.frequency import FrequencyData
from sysid.data.record import declared_loops
from sysid.errors import DataWarning, StructureError, SysidWarning
from sysid.estimation.response_objective import Misfit, ResponseObjective
from sysid.estimation.scaling import Scaling
from sysid.estimation.solution import Solution
from sysid.estimation.solvers import WNSF, Start
from sysid.model.base import FittedModel
from sysid.model.dynamics import Dynamics
from sysid.model.estimate import Estimate
from sysid.model.linear import Model
from sysid.model.source import Channels, Source
from sysid.model.summary import Body
from sysid.pem.fit import Fit
from sysid.pem.problem import Problem

if TYPE_CHECKING:
    from sysid.structures.base import ModelStructure


class Kind(ABC):
    """A structure on the channels of some data, with the methods that only its kind of model has.

    Each of the three solving methods gets a problem that is already scaled to signals of unit size,
    and whose initial state is decided.
    """

    is_linear: ClassVar[bool] = True
    is_quick: ClassVar[bool] = True  # a fit takes about as long as one of a high-order model

    is_physical: ClassVar[bool] = False  # its equations set the levels, so an input may stand still

    seeks_delays = False
    """The fit finds its own delays, so those of `layout` are only the shortest."""

    def __init__(self, structure: ModelStructure, layout: Layout, constraints: Constraints) -> None:
        """`layout` is the smallest polynomial model that a record must be long enough for.

        For a nonlinear model, `structure` is its linear part. The `constraints` are on the
        parameters that the user sees.
        """
        self.structure = structure
        self.layout = layout
        self.constraints = constraints
        self.is_stable = any(isinstance(x, StablePoles) for x in structure.constraints)

    def problem(self, experiments: Sequence[Experiment], channels: Channels) -> Problem:
        """The problem of fitting `layout` to these experiments, without constraints."""
        none = Constraints.none(self.layout.size)
        names = channels.output_names, channels.input_names
        structure = self.structure
        return Problem(structure, self.layout, none, experiments, structure.offset, *names)

    @abstractmethod
    def null_space(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        """The estimate by least squares alone, without a descent."""

    @abstractmethod
    def search(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        """The best minimum that the kind's own starts lead to."""

    @abstractmethod
    def polish(self, problem: Problem, scaling: Scaling, start: Start, max_iter: int) -> Solution:
        """The minimum that is nearest to the user's start."""

    @abstractmethod
    def parametrisation(self, noise: Layout, highest: float) -> Parametrisation:
        """The parametrisation of a stored model, whose noise model has these orders.

        `highest` is the last frequency of the response that it was fitted to, or 0.
        """

    @abstractmethod
    def summary(self, estimate: Estimate, source: Source) -> Body:
        """What a model's summary says of its dynamics, its equations and its parameters."""

    def model(self, estimate: Estimate, source: Source) -> FittedModel:
        """The result that presents an estimate to the user."""
        return Model(self.structure, estimate, source)

    def dynamics(self, estimate: Estimate) -> Dynamics:
        """What simulates and predicts with an estimate."""
        return Dynamics.of(estimate)

    def doubts(self, model: FittedModel, records: list[Data]) -> Iterable[SysidWarning]:
        """The warnings that only the finished model can show."""
        return ()

    def unstable(self, records: list[Data], stable: Estimate) -> Estimate | None:
        """A better estimate with unstable poles, for a kind whose search finds only stable ones."""
        return None

    def response_objective(self, data: FrequencyData) -> ResponseObjective:
        """The distance to a frequency response, for a kind that can be fitted to one."""
        raise StructureError(
            f"{type(self.structure).__name__} has a noise model, of which a frequency response "
            "says nothing. Fit Continuous, SS or OE to it."
        )

    def shared_poles(
        self, objective: Any, data: FrequencyData, start: Start | None, max_iter: int
    ) -> tuple[Fit[Any, Misfit], int]:
        """The fit to a response, and its count of starts, for a kind whose channels share poles."""
        raise NotImplementedError


def pose(
    kind: Kind, records: list[Data], from_zero: bool = False
) -> tuple[Problem, list[DataWarning]]:
    """The problem on the usable parts of the records, and a warning if those are not all."""
    first, shortest = first_predictable(kind.layout), shortest_record(kind.layout)
    experiments, warnings = experiments_of(records, first, shortest, from_zero)
    check_outputs_vary(records[0], experiments)
    if not kind.is_physical:
        check_inputs_vary(records[0], experiments, from_zero and not kind.structure.offset)
    problem = kind.problem(experiments, records[0])
    return replace(problem, declared=declared_loops(records)), warnings
