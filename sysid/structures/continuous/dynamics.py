"""Prediction by a continuous plant, without the sampled polynomials that would lose its poles."""

from collections.abc import Sequence

from sysid.algebra.parametrisation import System
from sysid.algebra.states import shortest_record
from sysid.algebra.system import PolynomialSystem
from sysid.arrays import Array
from sysid.data.experiments import Experiment
from sysid.model.dynamics import Dynamics
from sysid.model.forecast import with_gap_after
from sysid.pem.predictor import Predictor
from sysid.structures.continuous.plant import ContinuousPlant
from sysid.structures.continuous.system import ContinuousSystem


class ContinuousDynamics(Dynamics):
    """Simulates the plant in state space, and predicts the noise by its polynomials."""

    system: ContinuousSystem

    @property
    def unpredictable(self) -> int:
        """A dead time between two samples reaches back one sample further."""
        return super().unpredictable + int(self.system.delays.max() > 1)

    @property
    def predicting(self) -> System:
        return self.system

    @property
    def noise(self) -> PolynomialSystem:
        return self.system.noise

    def predictor(self, experiments: Sequence[Experiment], offset: bool) -> Predictor:
        layout = self.system.layout
        plant = ContinuousPlant(layout.orders, layout.dt)
        start = self.unpredictable
        return Predictor(layout.noise, experiments, "estimate", offset, start, plant=plant)

    @property
    def _shortest(self) -> int:
        layout = self.system.layout
        states = (layout.orders.poles + layout.orders.integrators).sum(axis=1).max()
        return shortest_record(layout.noise) + self.unpredictable + int(states)

    def _continued(self, experiment: Experiment, inputs: Array, steps: int) -> Array:
        (run,) = self.errors(with_gap_after(experiment, inputs, steps)).runs
        return run.y[:, -steps:]
