"""Static maps around a linear structure."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import cast

from sysid.data import Data
from sysid.errors import DataError, StructureError
from sysid.estimation.solvers import Solver
from sysid.maps import Map
from sysid.model.nonlinear import NonlinearModel
from sysid.model.source import Channels
from sysid.structures.base import fitted
from sysid.structures.constraints import Integrator
from sysid.structures.hammerstein.kind import MapKind
from sysid.structures.polynomial.structures import BJ, OE


@dataclass(frozen=True, repr=False)
class HammersteinWiener:
    """The structure ``y = output(B/F input(u) + offset) + C/D e``, for one output.

    See `sysid.maps` for the maps, and for how they share their gain with the linear block.

    Parameters
    ----------
    linear : OE or BJ
        It must be stable. Use `BJ` in closed loop.
    input : Map, or a list by input, optional
        One map is given to every input, each with its own parameters. None leaves one straight.
    output : Map, optional
    """

    linear: OE | BJ
    _: KW_ONLY
    input: Map | Sequence[Map | None] | None = None
    output: Map | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.linear, OE | BJ):
            raise StructureError(
                "linear must be an OE or BJ structure, such as OE(2, 2) or a fitted model's "
                f".structure; got a {type(self.linear).__name__}."
            )
        if any(isinstance(x, Integrator) for x in self.linear.constraints):
            raise StructureError("The linear block cannot integrate. Fit the output's differences.")
        if isinstance(self.input, Iterable) and not isinstance(self.input, str):
            object.__setattr__(self, "input", tuple(self.input))
        given = [*(self.input if isinstance(self.input, tuple) else [self.input]), self.output]
        if not (any(given) and all(x is None or isinstance(x, Map) for x in given)):
            raise StructureError(
                "Give input=, output= or both as maps, such as sysid.maps.Saturation() with its "
                f"parentheses; got input={self.input!r}, output={self.output!r}."
            )

    def __repr__(self) -> str:
        maps = {
            "input": list(self.input) if isinstance(self.input, tuple) else self.input,
            "output": self.output,
        }
        given = (f"{name}={x!r}" for name, x in maps.items() if x)
        return f"HammersteinWiener({', '.join([repr(self.linear), *given])})"

    def fit(self, data: Data | Iterable[Data], solver: Solver | None = None) -> NonlinearModel:
        """Estimate a model from one record, or from a list of experiments. It needs no start.

        The default solver is ``WNSF()``. With `PEM`, a linear model can be the start.
        """
        return cast(NonlinearModel, fitted(self, data, solver))

    def _kind(self, channels: Channels) -> MapKind:
        if len(channels.output_names) > 1:
            raise DataError("HammersteinWiener has one output. Fit each output on its own.")
        inputs = len(channels.input_names)
        by_input = list(self.input) if isinstance(self.input, Sequence) else [self.input] * inputs
        if len(by_input) != inputs:
            raise StructureError(
                f"input has {len(by_input)} map(s), and the data have {inputs} input(s)."
            )
        return MapKind(self, channels, [*by_input, self.output])
