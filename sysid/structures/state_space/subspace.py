"""State-space models of every order from one singular value decomposition.

The states are the directions in the past that say most about the future. The high-order model
supplies what they say, so feedback does not bias them.
"""

import numpy as np

from sysid.algebra.least_squares import RANK_TOLERANCE
from sysid.structures.state_space.predictor_form import PredictorForm
from sysid.structures.state_space.predictor_pulses import PredictorPulses, state_map


class SubspaceStart:
    """Models whose states predict so many `steps` into the future."""

    def __init__(self, pulses: PredictorPulses, steps: int) -> None:
        future = pulses.future(steps)
        directions = np.linalg.svd(future.reshape(-1, future.shape[-1]), full_matrices=False)[2]
        self.highest, self._D = len(directions), pulses.D
        self._C = np.linalg.solve(pulses.whitener, future[0] @ directions.T)
        rows = state_map(pulses, directions)
        channels = pulses.g.shape[1]
        # Each of these is a combination of z(t), z(t-1), ...
        now = np.vstack(
            [np.eye(channels, len(pulses.moments)), np.pad(rows, [(0, 0), (channels, 0)])]
        )
        following = np.pad(rows, [(0, 0), (0, channels)])
        self._gram, self._products = (x @ pulses.moments @ now.T for x in (now, following))

    def of_order(self, states: int) -> PredictorForm:
        """Regress the next state on the state and on z."""
        size = sum(self._D.shape) + states
        gram, products = self._gram[:size, :size], self._products[:states, :size]
        B, A = np.split(
            np.linalg.lstsq(gram, products.T, rcond=RANK_TOLERANCE)[0].T, [-states], axis=1
        )
        return PredictorForm(A, B, self._C[:, :states], self._D)
