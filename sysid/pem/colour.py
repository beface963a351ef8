"""How far residuals are from white, by autoregressive models of them."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.pem.objective import EXACT
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import moments_of

_ENOUGH_SAMPLES = 250_000  # these fix a spectrum to a fraction of a percent
_LAGS_PER_DECADE, _MOST_LAGS = 8, 32  # residuals have a shorter memory than the signals had
_SAMPLES_PER_REGRESSOR = 6  # with fewer, the criteria mistake chance for colour
_MARKED = 0.9  # the share of the loss left by whitening; a missed weak mode leaves more


class Colour:
    """The autocorrelation of each experiment's residuals, whose variance is `loss`."""

    def __init__(self, residuals: Sequence[Array], loss: float, has_noise_model: bool) -> None:
        self._residuals, self._loss, self._has_noise_model = residuals, loss, has_noise_model

    @cached_property
    def models(self) -> ArxStage:
        """Autoregressive models of every order, of the residuals scaled to unit variance."""
        scaled = [e[:, :_ENOUGH_SAMPLES] / math.sqrt(self._loss) for e in self._residuals]
        samples = sum(e.shape[1] for e in scaled)
        outputs = len(scaled[0])
        wanted = min(round(_LAGS_PER_DECADE * math.log10(samples)), _MOST_LAGS)
        order = max(min(wanted, samples // (_SAMPLES_PER_REGRESSOR * outputs)), 1)
        experiments = [Experiment(e, e[:0]) for e in scaled]
        return ArxStage(moments_of(experiments, [], order, "zero", offset=False))

    @cached_property
    def order(self) -> int:
        """The autoregressive order that whitens the residuals; 0 if they are white."""
        if self._loss < EXACT:
            return 0
        return self.whitening_order if self._has_noise_model else self.models.best_order()

    @property
    def whitening_order(self) -> int:
        """The order that whitens the residuals; 0 unless the evidence of colour is clear."""
        return self.models.whitening_order()

    @property
    def whitening(self) -> float:
        """The share of the loss that is left when the residuals are whitened."""
        return float(self.models.losses[self.order] / self.models.losses[0]) if self.order else 1

    @property
    def is_marked(self) -> bool:
        """Whether there is more colour than chance or a weak mode gives."""
        return self.whitening < _MARKED

    @property
    def is_strong(self) -> bool:
        """Whether the colour is marked, with no noise model that could take it up."""
        return not self._has_noise_model and self.is_marked

    def power(self, angle: float) -> float:
        """The residuals' spectrum at a frequency in rad/sample, relative to its mean."""
        A = self.models.model(self.order).A
        response = A @ np.exp(-1j * angle * np.arange(A.shape[-1]))
        return float(self.whitening / np.linalg.svd(response, compute_uv=False)[-1] ** 2)
