"""A continuous plant that is unstable, and was kept steady by a controller.

Its simulation diverges, so the search on output errors cannot find it. It is fitted to the response
of a high-order model instead. Disturbances pass through its unstable poles, which therefore belong
to the noise model too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.signal import lfilter

from sysid.algebra.layout import Layout
from sysid.data import Data
from sysid.data.experiments import Experiment
from sysid.data.frequency import FrequencyData
from sysid.errors import DataError
from sysid.estimation.kind import Kind, pose
from sysid.estimation.pipeline import fit_records
from sysid.estimation.reduction import reduced
from sysid.estimation.response import fit_response
from sysid.estimation.scaling import Scaling
from sysid.estimation.solvers import WNSF
from sysid.model.base import estimate_of, kind_of
from sysid.model.estimate import Estimate
from sysid.structures.continuous.system import ContinuousSystem, growing_part
from sysid.structures.polynomial.structures import ARMA
from sysid.wnsf.record_arx import RecordArx
from sysid.wnsf.relation import Misfit, Relation

_SHOWN = 0.25  # the relative error up to which a point of the high-order response starts the fit
_NOISE_ORDERS = range(3), range(3)  # of D and of C, beyond those that the unstable poles bring
_TRANSIENT = 50  # samples of each experiment, in which the plant's stable poles forget its start
_NOTE = "The plant is unstable, so it was fitted to a high-order model's response."


def unstable_estimate(kind: Kind, records: list[Data], stable: Estimate) -> Estimate | None:
    """The fit of one channel with unstable poles, if the records show that it has some."""
    problem, _ = pose(kind, records, from_zero=stable.report.initial == "zero")
    poles = Scaling(problem, "estimate").apply(problem).excerpt().arx().unstable_poles
    if not (len(poles) and stable.system.shape == (1, 1)):
        return None
    try:
        arx = RecordArx(problem.experiments, np.ones((1, 1), int), [False], at_rest=False)
        misfit = Misfit(arx, partial(Relation.direct, arx))
        start = estimate_of(fit_response(kind, _response(arx, records[0]), WNSF()).model)
        found = reduced(start, misfit).estimate
        own, other = (
            misfit.chi_squared(x.system.frequency_response(misfit.angles)) for x in (found, stable)
        )
        if found.system.radius() <= 1 or own > other:
            return None
        return _with_noise(found, problem.experiments, stable, kind.structure.offset)
    except DataError:  # the record is too short or too poor for one of these steps
        return None


def _response(arx: RecordArx, record: Data) -> FrequencyData:
    region = arx.region(arx.angles, 1).scaled(arx.output_sizes, 1 / arx.input_sizes)
    centre, error = region.centre[:, 0, 0], region.radii[:, 0, 0]
    kept = error < _SHOWN * np.abs(centre)
    omega = arx.angles[kept] / record.dt
    return FrequencyData(response=centre[kept], omega=omega, std_err=error[kept], dt=record.dt)


def _with_noise(
    plant: Estimate, experiments: Sequence[Experiment], stable: Estimate, has_offset: bool
) -> Estimate:
    """The estimate with a noise model that shares the growing poles, and with an offset."""
    system = plant.system
    assert isinstance(system, ContinuousSystem)
    y, u = (
        np.hstack(x).mean() * has_offset
        for x in zip(*((x.y, x.u) for x in experiments), strict=True)
    )
    (((num, den),),), A = system.ratios(), growing_part(system)
    series = []
    for x in (x for x in experiments if x.y.shape[1] > 2 * _TRANSIENT):
        driven = lfilter(num, np.polydiv(den, A)[0], x.u[0] - u)
        rest = lfilter(A, 1, np.where(x.mask, x.y, np.nan)[0] - y) - driven
        series.append(Data(y=rest[_TRANSIENT:]))
    noise = _best_noise(series, len(A) - 1)
    own = noise.system.in_polynomials().polynomials
    C, D = own.C[0, 0], np.convolve(own.A[0, 0], A)
    layout = replace(system.layout, noise=Layout.of_noise(1, 1, len(C) - 1, len(D) - 1))
    trend = -system.resting(np.array([u]))
    return replace(
        stable.with_report(
            method="WNSF", notes=(_NOTE,), converged=True, stop_reason="converged", sandwich=False
        ),
        parametrisation=layout,
        theta=np.concatenate([C[1:], D[1:], plant.theta]),
        root=np.pad(plant.root, [(layout.noise.size, 0), (0, 0)]),
        free=plant.free + noise.free,
        offset=y + trend[:, 0],
        drift=trend[:, 1:],
        noise_covariance=noise.noise_covariance,
        loss=noise.loss,
    )


def _best_noise(series: list[Data], zeros: int) -> Estimate:
    """BIC's model of these series, with at least so many zeros."""
    if not series:
        raise DataError("Too few samples for a noise model.")
    structures = (ARMA(nd, nc + zeros) for nd, nc in product(*_NOISE_ORDERS))
    solver = WNSF(outliers="keep")
    models = (fit_records(kind_of(x, series[0]), series, solver).model for x in structures)
    return estimate_of(min(models, key=lambda x: x.bic))
