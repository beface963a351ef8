"""Static maps around a linear structure."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace

from sysid.data import Data
from sysid.data.experiments import as_records
from sysid.errors import DataError, PoorFitWarning, StructureError, SysidWarning, warn
from sysid.estimation.base import Solver
from sysid.estimation.pipeline import fit_quietly
from sysid.estimation.wnsf import WNSF
from sysid.maps import Map
from sysid.model.estimate import Estimate
from sysid.model.linear import Model, estimate_of, source_of
from sysid.model.nonlinear import NonlinearModel, nonlinear_of
from sysid.model.residuals import curvature
from sysid.pem.problem import Problem
from sysid.preprocess.faults.screen import Screened, screen
from sysid.structures.base import specify
from sysid.structures.constraints import Integrator
from sysid.structures.hammerstein.kind import solve_for_blocks
from sysid.structures.polynomial.output_error import BJ, OE

_EXPLAINED = 1.5  # times the loss; if suspect samples cost less, the maps explain them


@dataclass(frozen=True, repr=False)
class HammersteinWiener:
    """``y = output(B/F input(u) + offset) + C/D e``, for one output and any number of inputs.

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

    def fit(self, data: Data | Iterable[Data], solver: WNSF | None = None) -> NonlinearModel:
        """Estimate a model from one record, or from a list of experiments. It needs no start.

        Of a `WNSF` solver, `initial` and `outliers` apply.
        """
        solver, records = solver or WNSF(), as_records(data)
        if not (isinstance(solver, WNSF) and solver.refine):
            raise TypeError("solver must be WNSF(initial=..., outliers=...), with refine left on.")
        if len(records[0].output_names) > 1:
            raise DataError("HammersteinWiener has one output. Fit each output on its own.")
        delays = specify(self.linear, records[0]).layout.channel_delays
        screened = screen(records, delays, solver.outliers)
        model, warnings = self._fitted(screened, solver)
        if any(screened.findings):  # the screen knows only linear plants
            whole, on_whole = self._fitted(screen(records, delays, "keep"), solver)
            if whole.linear.loss < _EXPLAINED * model.linear.loss:
                model, warnings = whole, on_whole
        for warning in warnings:
            warn(warning)
        return model

    def _fitted(
        self, screened: Screened, solver: WNSF
    ) -> tuple[NonlinearModel, list[SysidWarning]]:
        maps = maps_by_signal(self, len(screened.records[0].input_names))
        found = []

        def solve(problem: Problem, solver: Solver, _: bool) -> tuple[Estimate, list[SysidWarning]]:
            linear, whole, warnings = solve_for_blocks(maps, problem, solver)
            found.append(whole)
            return linear, warnings

        specification = specify(self.linear, screened.records[0])._replace(solve=solve)
        linear, warnings = fit_quietly(specification, screened, solver)
        model = NonlinearModel(self, linear, found[0])
        if curved := curvature(estimate_of(linear), screened.records, nonlinear_of(model)):
            message = (
                f"The maps leave some of the nonlinearity: {curved}. Try a more flexible map, "
                "another kind, or one on the other side of the linear block."
            )
            warnings.append(PoorFitWarning(message))
            estimate = estimate_of(linear).with_report(warnings=tuple(map(str, warnings)))
            model = replace(model, linear=Model(self.linear, estimate, source_of(linear)))
        return model, warnings


def maps_by_signal(structure: HammersteinWiener, inputs: int) -> list[Map | None]:
    """Those of the inputs, and last that of the output."""
    given = structure.input
    by_input = list(given) if isinstance(given, Sequence) else [given] * inputs
    if len(by_input) != inputs:
        raise StructureError(
            f"input has {len(by_input)} map(s), and the data have {inputs} input(s)."
        )
    return [*by_input, structure.output]
