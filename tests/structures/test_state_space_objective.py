import numpy as np
import pytest

from plants.state_systems import with_poles
from sysid.data.experiments import Experiment
from sysid.structures.state_space import jacobian as curvature
from sysid.structures.state_space.objective import StateSpaceObjective
from sysid.structures.state_space.predictor_form import PredictorForm
from tests.cases import rng


@pytest.fixture(params=["estimate", "zero"])
def point(request):
    plant = with_poles(rng(), np.array([0.8 * np.exp(0.5j), 0.6]), 2, 2)
    experiments = [Experiment(x.y, x.u) for x in (plant.record(rng(k), 900) for k in range(2))]
    objective = StateSpaceObjective(3, experiments, [0, 2], request.param, offset=True)
    form = PredictorForm.of_innovation_form(*plant[:5])
    return objective, objective.errors(form, np.array([[2.0, 0], [0.3, 0.5]]))


def test_the_gradient_is_that_of_the_errors(point):
    objective, errors = point

    def squares(step):
        moved = objective.errors(errors.coordinates.moved(step), errors.coordinates.whitener)
        return sum(np.sum(x.errors**2) for x in moved.trajectories)

    R = objective.linearise(errors)
    differences = [(squares(-x) - squares(x)) / 4e-6 for x in 1e-6 * objective.basis]
    np.testing.assert_allclose(R[:, -1] @ R[:, :-1], differences, rtol=1e-4, atol=1e-2)


def test_correlations_give_the_curvature_that_written_derivatives_do(point, monkeypatch):
    objective, errors = point
    monkeypatch.setattr(curvature, "_QUICKER", np.inf)
    written = objective.linearise(errors)
    monkeypatch.setattr(curvature, "_QUICKER", 0)
    monkeypatch.delattr(curvature, "_written_out")
    correlated = objective.linearise(errors)
    np.testing.assert_allclose(np.abs(correlated), np.abs(written), atol=1e-6)
