"""A fitted parameter vector, with its covariance and what its residuals say of it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import gram, loss_of
from sysid.arrays import Array
from sysid.diagnostics.cancellation import Overlap, overlaps
from sysid.pem import covariance
from sysid.pem.descent import EXACT, Descent
from sysid.pem.sensitivity import Regression
from sysid.problem import Problem
from sysid.wnsf.arx import ArxStage, noise_stage


class Excess(NamedTuple):
    """How far a loss lies above that of high-order ARX models."""

    deviations: float  # in standard deviations of the difference, if the model were right
    ratio: float


class Fit:
    """The end of a descent. Each property is computed when it is first asked for."""

    def __init__(self, problem: Problem, descent: Descent) -> None:
        self.problem, self.descent, self.errors = problem, descent, descent.errors
        self.theta, self.loss = self.errors.theta, self.errors.loss
        self.exact = self.loss < EXACT

    @cached_property
    def inflation(self) -> float:
        """What makes a mean square of the residuals an unbiased variance."""
        return self.problem.predictor.inflation(self.problem.feasible.basis.shape[1])

    @cached_property
    def noise(self) -> ArxStage:
        """Autoregressive models of the residuals."""
        return noise_stage([run.whitened[0] for run in self.errors.runs], self.loss)

    @cached_property
    def has_noise_model(self) -> bool:
        return bool(self.problem.layout.terms_of("ACD"))

    @cached_property
    def colour(self) -> int:
        """The autoregressive order that whitens the residuals; 0 if they are white."""
        if self.exact:
            return 0
        return self.noise.whitening_order() if self.has_noise_model else self.noise.best_order()

    @property
    def whitening(self) -> float:
        """The share of the loss that is left when the residuals are whitened."""
        return float(self.noise.losses[self.colour] / self.noise.losses[0]) if self.colour else 1

    @property
    def is_coloured(self) -> bool:
        """There is no noise model, and more colour in the residuals than a weak mode gives."""
        return not self.has_noise_model and self.whitening < 0.9

    def noise_power(self, angle: float) -> float:
        """The residuals' spectrum at a frequency in rad/sample, relative to its mean."""
        A = self.noise.model(self.colour).A
        response = A @ np.exp(-1j * angle * np.arange(A.shape[-1]))
        return float(self.whitening / np.linalg.svd(response, compute_uv=False)[-1] ** 2)

    def excess(self, arx: ArxStage, whitened: bool) -> Excess:
        """Compare the residuals, as they are or whitened, with each order of `arx`."""
        tails = [
            e[:, max(e.shape[1] - rows, 0) :]
            for e, rows in zip(self.errors.residuals(), arx.windows, strict=True)
        ]
        on_window = np.asarray(sum(map(gram, tails))) / sum(e.shape[1] for e in tails)
        # The states took their share from the first samples, which are not in the window.
        loss = loss_of(on_window) * self.inflation / self.problem.predictor.inflation()
        if whitened:
            loss *= self.whitening
        regressors = arx.channels * np.arange(1, arx.order + 1)
        freedom = np.maximum(arx.rows - regressors, 1e-9)
        spread = np.sqrt(2 * (regressors + 8) / (arx.outputs * arx.rows * freedom))
        ratios = loss / arx.losses[1:]
        deviations = np.log(ratios) / spread
        worst = np.argmax(deviations)
        return Excess(float(deviations[worst]), float(ratios[worst]))

    @cached_property
    def overlaps(self) -> list[Overlap]:
        """The poles that zeros come close to cancelling."""
        return overlaps(self.problem.layout, self.errors.polynomials, self.root)

    @cached_property
    def root(self) -> Array:
        """A square root of the covariance of θ: ``σ² (ψᵀψ)⁻¹``, or its sandwich form."""
        predictor, basis = self.problem.predictor, self.problem.feasible.basis
        if not basis.size:
            return basis
        if self.descent.factor is not None and not self.colour:
            root, unknown = covariance.inverse_root(self.descent.factor, basis)
        else:
            regression = Regression(predictor, self.errors)
            root, unknown = covariance.inverse_root(regression.factor(), basis)
            if self.colour and root.size:
                score = covariance.coloured_score(regression, root, self.noise, self.colour)
                if self.is_coloured:
                    root = covariance.with_true_curvature(
                        predictor, self.errors, regression.factor(), root
                    )
                root = root @ score
        return covariance.with_undetermined(root * math.sqrt(self.loss * self.inflation), unknown)
