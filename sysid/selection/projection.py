"""Records whose inputs hold only what the references explain of them."""

import numpy as np
from scipy.signal import lfilter

from sysid.algebra.filters import divide
from sysid.arrays import Array
from sysid.data import Data
from sysid.data.experiments import Experiment, interpolated
from sysid.data.record import signals_of
from sysid.data.references import instruments_of
from sysid.wnsf.arx import ArxStage, affordable_order, usual_order
from sysid.wnsf.moments import moments_of


def projected(records: list[Data]) -> list[Data]:
    """The records with each input replaced by its response to the references, in open loop."""
    pairs = zip(records, instruments_of(records).signals, strict=True)
    signals = [np.array([*map(interpolated, [*signals_of(x)[1], *r])]) for x, r in pairs]
    joined, inputs = np.hstack(signals), len(records[0].input_names)
    scaled = [((x.T - joined.mean(axis=1)) / joined.std(axis=1)).T for x in signals]
    parts = [Experiment(x[:inputs], x[inputs:]) for x in scaled]
    samples = joined.shape[1]
    order = affordable_order(lambda _: samples, len(joined), usual_order(samples, 1), 1)
    drivers = len(joined) - inputs
    stage = ArxStage(moments_of(parts, [0] * drivers, order, "steady", offset=True))
    A, B, *_ = stage.model(max(stage.best_order(), 1))
    return [
        Data(
            y=signals_of(x)[0].T,
            u=_response(A, B[..., 1:], part.u).T,
            dt=x.dt,
            output_names=x.output_names,
            input_names=x.input_names,
            loop="open",
        )
        for x, part in zip(records, parts, strict=True)
    ]


def _response(A: Array, B: Array, r: Array) -> Array:
    """The signals ``A⁻¹ B r``, from rest at the first r."""
    r = r - r[:, :1]
    return divide(A, np.array([sum(map(lfilter, row, [1] * len(r), r)) for row in B]))
