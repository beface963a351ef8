"""The summary of a state-space model, with its notes on the order and the slow modes."""

import textwrap
from collections.abc import Iterator

import numpy as np

from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.algebra.recursion import spectral_radius
from sysid.display import Section, Table
from sysid.estimation import thresholds
from sysid.model.estimate import Estimate
from sysid.model.modes import modes
from sysid.model.source import Source
from sysid.model.summary import WIDTH, Body, with_error, with_limits
from sysid.structures.state_space.predictor_form import PredictorForm
from sysid.structures.state_space.search import best_order

ORDER_NOTE = "The order nx="
"""How the note on a chosen order begins."""


def state_space_summary(estimate: Estimate, source: Source) -> Body:
    """The gains and the modes, which stand in for matrices that depend on the state's basis."""
    driven = " + B u" * bool(source.input_names)
    direct = " + D u" * (0 in estimate.system.delays)
    left = "y - offset" if estimate.offset.any() else "y"
    state = "x⁺" if source.dt else "dx/dt"
    noise = ("", "") if source.band else (" + K e", " + e")
    equations = f"{state} = A x{driven}{noise[0]}\n{left} = C x{direct}{noise[1]}"
    return Body([*gains_and_modes(estimate, source), *_dead_times(estimate, source)], [equations])


def gains_and_modes(estimate: Estimate, source: Source) -> Iterator[Section]:
    """A table of the static gains of a stable plant, and one of the modes."""
    system, root = estimate.system, estimate.system_root
    if system.radius() > 1 + ROOT_ROUNDING:
        yield "The plant is unstable."
    elif source.input_names:
        by_output = zip(source.output_names, *system.static_gain(root), strict=True)
        gains = [(name, *map(with_error, values, errors)) for name, values, errors in by_output]
        yield Table(("static gain", *source.input_names), gains, "<" * len(gains[0]))
    table = modes(system, root, source.dt)
    names = ("time_constant", "frequency", "damping")
    lags, *others = ([*map(with_error, table[x], table[f"{x}_std_err"])] for x in names)
    lags = ["unstable" if x < 0 else text for x, text in zip(table[names[0]], lags, strict=True)]
    rows = [(str(k), *row) for k, row in enumerate(zip(lags, *others, strict=True), 1)]
    header = "mode", "time constant", "frequency, rad per unit of time", "damping"
    yield Table(header, rows, "<<<<")


def _dead_times(estimate: Estimate, source: Source) -> Iterator[Section]:
    system = estimate.system
    if source.input_names and source.dt:
        dead_times = np.maximum(system.delays.max(axis=0) - 1, 0) * source.dt
        longest = np.min(estimate.report.longest_dead_times or 0 * system.delays, axis=0)
        inputs = zip(dead_times, longest, source.input_names, strict=True)
        texts = (f"{with_limits(x, most, source.dt)} from {name}" for x, most, name in inputs)
        yield textwrap.fill(f"Dead time: {', '.join(texts)}", WIDTH)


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
