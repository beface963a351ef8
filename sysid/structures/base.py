"""The base class of all model structures."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, cast

import numpy as np

from sysid.algebra.feasible import Constraints
from sysid.algebra.layout import Layout
from sysid.algebra.polynomials import Polynomials
from sysid.arrays import Array
from sysid.data import Data
from sysid.data.experiments import as_records
from sysid.data.frequency import Measured, as_frequency_data
from sysid.errors import StructureError
from sysid.estimation.kind import Kind
from sysid.estimation.pipeline import Outcome, fit_records
from sysid.estimation.response import fit_response
from sysid.estimation.solvers import WNSF, Solver
from sysid.model import Model
from sysid.model.base import FittedModel, Structure, kind_of
from sysid.model.source import Channels
from sysid.progress import timed
from sysid.structures.bounds import within_bounds
from sysid.structures.constraints import Constraint, as_constraints, linear_system
from sysid.structures.orders import NAMES, Order, checked, spread
from sysid.structures.polynomial.kind import PolynomialKind
from sysid.wnsf.arx import HighOrderModel
from sysid.wnsf.blocks import Block, Toeplitz, assemble_q


@dataclass(frozen=True, repr=False)
class ModelStructure(ABC):
    """The orders and constraints of a model ``A y = B/F u + C/D e``. An immutable value.

    A subclass is a frozen dataclass with fields among ``na, nb, nc, nd, nf, nk``; the
    polynomials that it leaves out are 1. It states its null-space equations in `q_blocks` and
    `t_blocks`, and the solvers need nothing else.

    Parameters
    ----------
    offset : bool
        Estimate a constant on each output, so that the data need no detrending.
    constraints : sequence of Constraint
        `Fixed`, `Linear`, `StaticGain`, `Integrator`, `Bounds` or `Stable`.
    """

    offset: bool = field(default=True, kw_only=True)
    constraints: Sequence[Constraint] = field(default=(), kw_only=True)

    couples_outputs: ClassVar[bool] = False
    """With several outputs, A and C are full matrices and not diagonal."""

    _free_noise: ClassVar[bool] = False
    _as_fitted: ClassVar[None] = None  # a Tracker that 0.2.0 pickled looks this name up

    @abstractmethod
    def q_blocks(self, arx: HighOrderModel) -> Iterable[Block]:
        """The blocks of Q_n in ``η - Q_n(η) θ = 0``, where η holds ``arx.A`` and ``arx.B``.

        Blocks for polynomials that the structure lacks are ignored. An entry of η without
        blocks is required to be zero.
        """

    @abstractmethod
    def t_blocks(self, polynomials: Polynomials) -> Iterable[Block]:
        """The blocks of T_n in ``η - Q_n(η) θ = T_n(θ) (η - η₀)``.

        Diagonal blocks are monic, and the identity if left out. The others vanish at lag 0,
        as B does here: the solver has shifted each input's delay to at least 1.
        """

    def __post_init__(self) -> None:
        for name, order in self.orders.items():
            object.__setattr__(self, name, self._checked(name, order))
        if not isinstance(self.offset, bool | np.bool_):
            raise StructureError(f"offset must be True or False; got {self.offset!r}.")
        object.__setattr__(self, "constraints", as_constraints(self.constraints))
        object.__setattr__(self, "offset", bool(self.offset))
        self._check_is_a_model()

    def _checked(self, name: str, order: Any) -> Any:
        return checked(name, order)

    def _check_is_a_model(self) -> None:
        present = {name for name, order in self.orders.items() if np.any(order)}
        if not present - {"nk"} or ("nf" in present and "nb" not in present):
            raise StructureError(
                f"{self!r} leaves no model. Some order must be at least 1, and so must nb if nf is."
            )

    @property
    def orders(self) -> dict[str, Order]:
        """The orders and delays by name."""
        names = [name for name in NAMES if hasattr(self, name)]
        return {x: getattr(self, x) for x in names if x != "nx" or getattr(self, x) is not None}

    def fit(self, data: Data | Iterable[Data] | Measured, solver: Solver | None = None) -> Model:
        """Estimate a model from one record, or from a list of experiments on one plant.

        The default solver is ``WNSF()``. Missing outputs (NaN) are allowed for exactly, and
        bad samples are set aside with a warning. `Continuous`, `SS` and `OE` also take a frequency
        response: a `FrequencyData`, or python-control's.
        """
        return cast(Model, fitted(self, data, solver))

    def dense_q(self, arx: HighOrderModel) -> Array:
        """Q_n written out for tests and teaching, with η ordered as in the paper."""
        Q = assemble_q(self, self._unit_delay_layout(*arx.B.shape[:2]), arx)
        return Q.reshape(len(Q), -1).T

    def dense_t(
        self, theta: Array, n: int, *, outputs: int = 1, inputs: int | None = None
    ) -> Array:
        """T_n written out, to go with `dense_q`. By default for one input, if it has any."""
        inputs = int("nb" in self.orders) if inputs is None else inputs
        layout = self._unit_delay_layout(outputs, inputs)
        return Toeplitz(self, layout.polynomials(np.asarray(theta))).dense(n)

    def __repr__(self) -> str:
        return described(self, self.orders)

    def _layout(self, outputs: int, inputs: int) -> Layout:
        orders = {"nk": 1} | self.orders
        return spread(orders, outputs, inputs, self.couples_outputs, self._free_noise)

    def _kind(self, channels: Channels) -> Kind:
        return PolynomialKind(self, *constrained_layout(self, channels))

    def _unit_delay_layout(self, outputs: int, inputs: int) -> Layout:
        layout = layout_of(self, outputs, inputs)
        return layout.shifted(layout.input_delays)


@timed()
def fitted(
    structure: Structure, data: Data | Iterable[Data] | Measured, solver: Solver | None
) -> FittedModel:
    """The body of every structure's `fit`."""
    solver = WNSF() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be WNSF(...) or PEM(start=...); got {solver!r}.")
    given = as_frequency_data(data) if isinstance(data, Measured) else as_records(data)

    def fit(structure: Structure, solver: Solver) -> Outcome:
        if isinstance(given, list):
            return fit_records(kind_of(structure, given[0]), given, solver)
        return fit_response(kind_of(structure, given), given, solver)

    return cast(FittedModel, within_bounds(structure, solver, fit).handed_over())


def layout_of(structure: ModelStructure, outputs: int, inputs: int) -> Layout:
    """The structure's orders, spread over so many channels."""
    return structure._layout(outputs, inputs)


def constrained_layout(structure: ModelStructure, channels: Channels) -> tuple[Layout, Constraints]:
    """The structure's layout on these channels, and its constraints as equations."""
    layout = layout_of(structure, len(channels.output_names), len(channels.input_names))
    return layout, linear_system(structure.constraints, layout)


def described(structure: ModelStructure, orders: dict[str, Order]) -> str:
    """The call that makes the structure, with these of its orders."""
    parts = [f"{name}={np.asarray(order).tolist()}" for name, order in orders.items()]
    parts += [] if structure.offset else ["offset=False"]
    parts += [f"constraints={list(structure.constraints)}"] if structure.constraints else []
    return f"{type(structure).__name__}({', '.join(parts)})"
