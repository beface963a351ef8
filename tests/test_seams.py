"""Each seam carries something that the package knows nothing of."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import sysid
from plants.systems import PAPER, System
from sysid.algebra.feasible import Constraints, FeasibleSet
from sysid.model.base import estimate_of, source_of
from sysid.model.estimate import Estimate
from sysid.pem.descent import descend
from sysid.pem.objective import Objective
from sysid.structures.base import layout_of
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import Moments
from sysid.wnsf.nullspace import NullSpaceFit
from tests.cases import rng


class FirstOrder:
    """A parametrisation by gain and time constant."""

    names, reported = ("gain", "lag"), np.arange(2)

    def system(self, theta):
        gain, pole = theta[0], np.exp(-1 / theta[1])
        return layout_of(sysid.OE(1, 1), 1, 1).system(np.array([gain * (1 - pole), -pole]))

    def jacobian(self, theta):
        gain, lag = theta
        pole = np.exp(-1 / lag)
        return np.array([[1 - pole, -gain * pole / lag**2], [0, -pole / lag**2]])


class Misfit(NamedTuple):
    theta: np.ndarray
    loss: float
    rows: np.ndarray


class ResponseObjective(Objective):
    """The distance to a measured frequency response."""

    values, basis = 100, np.eye(2)
    angles = np.geomspace(0.01, 1, 50)

    def __init__(self, measured):
        self.measured = measured

    def evaluate(self, theta, previous):
        G, derivative = FirstOrder().system(theta).plant_response(self.angles)
        psi = derivative[..., 0, 0].T @ FirstOrder().jacobian(theta)
        rows = np.c_[psi, self.measured - G[:, 0, 0]]
        rows = np.r_[rows.real, rows.imag]
        return Misfit(theta, np.mean(rows[:, -1] ** 2), rows)

    def linearise(self, errors):
        return np.linalg.qr(errors.rows, mode="r")


def test_another_objective_gets_the_descent_and_the_covariance():
    def response(angles, gain, lag):
        G = gain * (1 - np.exp(-1 / lag)) / (np.exp(1j * angles) - np.exp(-1 / lag))
        return np.r_[G.real, G.imag]

    measured = response(ResponseObjective.angles, 2, 15) + rng().normal(0, 0.05, 100)
    objective = ResponseObjective(measured[:50] + 1j * measured[50:])
    fit = descend(objective, objective.evaluate(np.array([1.0, 5.0]), None))
    theta, covariance = curve_fit(response, objective.angles, measured, [2, 15])
    np.testing.assert_allclose(fit.theta, theta, rtol=1e-4)
    np.testing.assert_allclose(fit.root @ fit.root.T, covariance, rtol=1e-2)


def test_another_parametrisation_gets_the_model_and_its_bands():
    data = System([0, 0.2], [1, -0.9]).record(*rng().normal(0, [[1], [0.1]], (2, 500)))
    plain = sysid.OE(1, 1).fit(data)
    theta = np.array([plain.G.dcgain(), -1 / np.log(-plain.F[1])])
    own = estimate_of(plain)
    root = np.linalg.solve(FirstOrder().jacobian(theta), own.root)
    rest = own.free, own.offset, own.drift, own.noise_covariance, own.loss, own.report
    model = sysid.Model(
        plain.structure, Estimate(FirstOrder(), theta, root, *rest), source_of(plain)
    )

    assert model.param_names == ["gain", "lag"]
    assert f"± {model.std_err[0]:.2g}" in plain.summary()  # as its static gain
    for read in (
        lambda m: m.B,
        lambda m: m.frequency_band([0.1, 1]),
        lambda m: m.step_band([3, 30]),
        lambda m: m.predict(data),
        lambda m: sysid.check_residuals(m, data).white_pvalue,
    ):
        np.testing.assert_allclose(read(model), read(plain), rtol=1e-8)


def test_moments_from_theory_give_the_true_parameters():
    """No record at all: y and u are written as sums of white noises."""
    order, pulse = 60, np.arange(600) == 0
    of_y = [lfilter(PAPER.B, PAPER.F, pulse), lfilter(PAPER.C, PAPER.D, pulse)]
    signals = np.array([of_y, [pulse, 0 * pulse]])
    shifts = [[toeplitz(x, np.zeros(order + 1)) for x in signal] for signal in signals]
    rows = np.transpose(shifts, (3, 0, 1, 2)).reshape(2 * (order + 1), -1)
    arx = ArxStage(Moments(rows @ rows.T, outputs=1, inputs=1, windows=[10**9]))

    feasible = FeasibleSet(layout_of(PAPER.structure, 1, 1), Constraints.none(6), radius=1)
    equations = NullSpaceFit(PAPER.structure, feasible, arx.model(order), delays=[1])
    assert equations.iterates(1, 0)[-1] == pytest.approx(PAPER.params, abs=1e-6)
