"""What the summary of a state-space model says of its order and its slow modes."""

from collections.abc import Iterator

import numpy as np

from sysid.algebra.recursion import spectral_radius
from sysid.estimation import thresholds
from sysid.structures.state_space.predictor_form import PredictorForm
from sysid.structures.state_space.search import best_order

ORDER_NOTE = "The order nx="
"""How the note on a chosen order begins."""


def on_drift(states: int) -> Iterator[str]:
    """A note that so many states were left to the noise, if any were."""
    if states:
        yield (
            f"The last {states} state(s) show no response to the inputs. They model a drifting "
            "disturbance, and are not among the plant's modes."
        )


def on_predictor(form: PredictorForm, samples: int) -> Iterator[str]:
    """A note if a pole of the predictor hardly decays within the record."""
    if (1 - spectral_radius(form.A)) * samples < thresholds.HELD:
        yield (
            "A - K C has a pole next to the unit circle, so an observer with this kalman_gain "
            "hardly forgets its initial error. For a design, add some noise on the states."
        )


def on_order(scores: dict[int, float]) -> Iterator[str]:
    """A note on how clearly the best of these orders won."""
    if not scores:
        return
    best = best_order(scores)
    near = [n for n in sorted(scores) if 0 < abs(n - best) <= thresholds.ORDER_REACH]
    near = [n for n in near if np.isfinite(scores[n])]
    behind = {n: scores[n] - scores[best] for n in near}
    text = f"{ORDER_NOTE}{best} was chosen from the data"
    if behind:
        verdict = (
            "a close call" if min(behind.values()) < thresholds.CLOSE_CALL else "a clear choice"
        )
        listed = ", ".join(f"nx={n} by {margin:.1f}" for n, margin in behind.items())
        text += f", and it is {verdict}. "
        text += f"In -2 log L plus the penalty for parameters, it beats {listed}"
    yield text + ("." if best + 1 in near else ". It is the highest order that was tried.")
