"""Follow a plant while it runs."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sysid.algebra.layout import Layout
from sysid.arrays import Array
from sysid.data import Data
from sysid.data.record import declared_loops
from sysid.data.signals import as_sample_time, as_signals
from sysid.errors import DataError, DataWarning, StructureError, warn
from sysid.estimation.pipeline import Outcome
from sysid.model import Model
from sysid.model.source import Source, check_channels
from sysid.preprocess.feedback import algebraic_loops
from sysid.structures.base import ModelStructure, constrained_layout
from sysid.structures.bounds import refuse_bounds
from sysid.structures.constraints import Stable
from sysid.structures.continuous.structure import Continuous
from sysid.structures.state_space.structure import SS
from sysid.tracking.estimator import Specification
from sysid.tracking.history import figure_names
from sysid.tracking.run import Run
from sysid.tracking.stream import Stream
from sysid.wnsf.arx import least_order

if TYPE_CHECKING:
    import pandas as pd

_USUAL_ORDER = 50  # of the high-order model, as in the paper
_MEMORY_PER_REGRESSOR = 3  # samples; a shorter memory gets a shorter high-order model
_MOST_REGRESSORS = 2000  # their moments take 32 MB
_FEW_CHANNELS = 20  # a first column with fewer rows is one sample of so many channels
_MOST_CHANNELS = 200  # beside one number for y; more values of u are a block that lacks its y
_LARGEST = 1e100  # the products of larger values could overflow


class Tracker:
    """Estimate a model from a stream, in constant memory and with no starting guess.

    It can be pickled, and goes on where it stopped.

    Parameters
    ----------
    structure : BJ, OE, SemiParametric, ARMAX, ARX or ARMA
    dt : float
        The sample time.
    forgetting : float
        Each sample counts this much less than the next, so the memory is ``1 / (1 - forgetting)``
        samples. With 1 nothing is forgotten.
    arx_order : int, optional
        Of the high-order model, which should outlast the plant's response. By default 50, or less
        for a short memory.
    output_names, input_names : sequence of str, optional
        They also say how many channels there are.
    """

    def __init__(
        self,
        structure: ModelStructure,
        *,
        dt: float = 1,
        forgetting: float = 1,
        arx_order: int | None = None,
        output_names: str | Iterable[str] | None = None,
        input_names: str | Iterable[str] | None = None,
    ) -> None:
        if not isinstance(structure, ModelStructure) or isinstance(structure, SS | Continuous):
            raise StructureError(
                f"Tracker needs a polynomial structure, such as BJ(2, 1, 1, 2); got {structure!r}."
            )
        refuse_bounds(structure.constraints, "Tracker")
        if any(isinstance(x, Stable) for x in structure.constraints):
            raise StructureError(
                "Tracker cannot impose Stable(). Track BJ or OE, which are stable."
            )
        if not (isinstance(forgetting, Real) and 0 < float(forgetting) <= 1):
            raise ValueError(
                f"forgetting must be above 0 and at most 1, such as 0.999; got {forgetting!r}."
            )
        if not (arx_order is None or (isinstance(arx_order, Integral) and arx_order > 0)):
            raise ValueError(
                f"arx_order must be a whole number from 1, or None; got {arx_order!r}."
            )
        self._structure: ModelStructure = structure
        self._dt: float = as_sample_time(dt)
        self._forgetting: float = float(forgetting)
        self._arx_order: int | None = arx_order
        self._names: list[list[str] | None] = [_as_names(x) for x in (output_names, input_names)]
        self._run: Run | None = None

    @property
    def samples(self) -> int:
        """How many it has been given."""
        return self._run.samples if self._run else 0

    def update(self, y: ArrayLike | Data, u: ArrayLike | None = None) -> None:
        """Take the next sample, or a block of them as ``(channels, time)``, or a `Data`.

        NaN marks a missing value. An update that is refused changes nothing.
        """
        run = self._run
        is_pair = isinstance(y, float) and isinstance(u, float) and abs(y) + abs(u) < _LARGEST
        if run and is_pair and run.shape == (1, 1):
            return run.take_one(y, u)
        if _is_empty(y) and (u is None or _is_empty(u)):
            return None
        if isinstance(y, Data):
            run = run or self._begun(y)
            signals = np.vstack(run.source.signals(y))
        else:
            outputs, inputs = self._as_blocks(y, u)
            labels = [_labels(y, len(outputs)), _labels(u, len(inputs))]
            names = [own or x for own, x in zip(self._names, labels, strict=True)]
            run = run or self._begun(self._example(outputs, inputs, names))
            known = run.source.output_names, run.source.input_names
            for kind, own, given in zip(("outputs", "inputs"), known, labels, strict=True):
                check_channels(kind, own, given or own)
            signals = np.vstack([outputs, inputs])
        self._run = run
        return run.take(np.where(np.abs(signals) > _LARGEST, np.nan, signals).T)

    @property
    def model(self) -> Model:
        """The present estimate, with a covariance that allows for the forgetting."""
        if not self._run:
            raise DataError("Too few samples: the tracker has had none yet.")
        return cast(Model, Outcome(*self._run.model()).handed_over())

    def history(self) -> pd.DataFrame:
        """The parameters so far, and then the static gains and time constants with their errors.

        The rows are by time, and are spread further as the stream grows.
        """
        import pandas as pd

        names = figure_names(self._run.specification.layout) if self._run else []
        nothing = np.empty(0), np.empty((0, 0))
        samples, values = self._run.history_so_far() if self._run else nothing
        values = values * [self._dt if x.startswith("time_constant") else 1 for x in names]
        return pd.DataFrame(values, pd.Index((samples - 1) * self._dt, name="time"), names)

    def __repr__(self) -> str:
        return f"<Tracker of {self._structure!r} after {self.samples} samples>"

    def _as_blocks(self, y: ArrayLike, u: ArrayLike | None) -> tuple[Array, Array]:
        counts = list(self._run.shape) if self._run else [x and len(x) for x in self._names]
        try:
            np.shape(y), np.shape(0 if u is None else u)
        except ValueError:
            raise DataError(
                "The channels of an update differ in length; they must be equal."
            ) from None
        if (
            not self._run
            and u is not None
            and np.ndim(y) < 2
            and np.ndim(u) < 2
            and np.size(y) != np.size(u)
        ):
            is_sample = max(np.size(y), np.size(u)) < (
                _FEW_CHANNELS if np.ndim(y) else _MOST_CHANNELS
            )
            counts = [np.size(y), np.size(u)] if is_sample and not any(counts) else counts
        outputs = _as_block(y, "y", counts[0] or None)
        none = np.empty((0, outputs.shape[1]))
        inputs = none if u is None else _as_block(u, "u", counts[1] or None)
        shape = len(outputs), len(inputs)
        if outputs.shape[1] != inputs.shape[1] or (self._run and shape != self._run.shape):
            expected = (
                "{} output(s) and {} input(s), ".format(*self._run.shape) if self._run else ""
            )
            raise DataError(
                f"y has {outputs.shape[1]} sample(s) of {shape[0]} channel(s), and u has "
                f"{inputs.shape[1]} of {shape[1]}. The tracker needs {expected}equally many "
                "samples of each."
            )
        return outputs, inputs

    def _example(self, y: Array, u: Array, names: list[list[str] | None]) -> Data:
        """A record with these channels."""
        length = len(y) + len(u)
        return Data(
            y=np.zeros((len(y), length)),
            u=np.zeros((len(u), length)) if len(u) else None,
            dt=self._dt,
            output_names=names[0],
            input_names=names[1],
        )

    def _begun(self, example: Data) -> Run:
        layout, constraints = constrained_layout(self._structure, example)
        specification = Specification(self._structure, layout, constraints)
        layout, memory = specification.layout, 1 / (1 - self._forgetting or 1 / _LARGEST)
        channels = layout.outputs + layout.inputs
        least = max(least_order(layout), 2)
        supported = int(memory / _MEMORY_PER_REGRESSOR / channels)
        order = self._arx_order or max(min(supported, _USUAL_ORDER), least)
        if order < least or order * channels > _MOST_REGRESSORS:
            most = _MOST_REGRESSORS // channels
            raise StructureError(f"arx_order must be from {least} to {most} here; got {order}.")
        if memory < (needed := _MEMORY_PER_REGRESSOR * channels * (least + 1)):
            raise StructureError(
                f"forgetting={self._forgetting:g} leaves a memory of {memory:.0f} samples, and "
                f"{self._structure!r} needs {needed}."
            )
        source = Source(self._dt, example.output_names, example.input_names, 0, ())
        source.signals(example)
        self._check_loop(example, layout)
        stream = Stream(layout.outputs, layout.input_delays, order, self._forgetting)
        return Run(specification, source, stream, least, memory)

    def _check_loop(self, example: Data, layout: Layout) -> None:
        """Warn of a structure that a declared controller would bias."""
        declared = declared_loops([example])
        for warning in algebraic_loops(example.input_names, declared, layout.input_delays):
            warn(warning)
        if "closed" in declared and not (layout.free_noise or layout.terms_of("ACD")):
            message = (
                f"The loop is closed and {self._structure!r} has no noise model, so coloured noise "
                "will bias it. Use BJ or SemiParametric. The tracker does not use references."
            )
            warn(DataWarning(message))


def _as_names(given: Any) -> list[str] | None:
    if given is None:
        return None
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(x, str) for x in names):
        raise DataError(f"The names of channels must be text; got {given!r}.")
    return names


def _labels(values: Any, channels: int) -> list[str] | None:
    """The names of a frame's columns, or of the entries in one of its rows."""
    own = getattr(values, "columns", values.index if hasattr(values, "iloc") else [])
    is_named = len(own) == channels and all(isinstance(x, str) and x for x in own)
    return list(own) if is_named and channels else None


def _is_empty(values: object) -> bool:
    return getattr(values, "size", None) == 0 or (isinstance(values, list | tuple) and not values)


def _as_block(values: ArrayLike, label: str, channels: int | None) -> Array:
    given: Any = values
    if np.ndim(given) == 0:
        return as_signals([given], label)
    if channels and np.shape(given) == (channels,):
        return as_signals(given, label).T
    is_one_column = np.ndim(given) == 2 and np.shape(given)[1] == 1
    is_column = not channels and is_one_column and len(given) < _FEW_CHANNELS
    return as_signals(given, label, len(given) if is_column else channels)
