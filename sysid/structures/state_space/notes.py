"""What the summary of a state-space model says of its order and its slow modes."""

from collections.abc import Iterator

import numpy as np

from sysid.estimation import thresholds
from sysid.structures.state_space.search import best_order, lasting_poles
from sysid.structures.state_space.solution import StateAttempt


def notes_on(attempt: StateAttempt, drifting: int) -> tuple[str, ...]:
    """`drifting` is the number of states that were left to the noise."""
    return (*_on_order(attempt.scores), *_on_drift(drifting), *_on_predictor(attempt))


def _on_drift(states: int) -> Iterator[str]:
    if states:
        yield (
            f"The last {states} state(s) show no response to the inputs. They model a drifting "
            "disturbance, and are not among the plant's modes. With nx given, the inputs may move "
            "every state."
        )


def _on_predictor(attempt: StateAttempt) -> Iterator[str]:
    if lasting_poles(attempt.chart.form, attempt.problem.samples):
        yield (
            "A - K C has a pole next to the unit circle, so an observer with this kalman_gain "
            "hardly forgets its initial error. For a design, add some noise on the states."
        )


def _on_order(scores: dict[int, float]) -> Iterator[str]:
    if not scores:
        return
    best = best_order(scores)
    near = [n for n in sorted(scores) if 0 < abs(n - best) <= thresholds.ORDER_REACH]
    near = [n for n in near if np.isfinite(scores[n])]
    behind = {n: scores[n] - scores[best] for n in near}
    text = f"The order nx={best} was chosen from the data"
    if behind:
        verdict = (
            "a close call" if min(behind.values()) < thresholds.CLOSE_CALL else "a clear choice"
        )
        listed = ", ".join(f"nx={n} by {margin:.1f}" for n, margin in behind.items())
        text += f", and it is {verdict}. "
        text += f"In -2 log L plus the charge for parameters, it beats {listed}"
    yield text + ("." if best + 1 in near else ". It is the highest order that was tried.")
