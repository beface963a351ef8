"""The summary of a model with static maps."""

from collections.abc import Iterator

from sysid.display import Section
from sysid.model.estimate import Estimate
from sysid.model.source import Source
from sysid.model.summary import parameter_table
from sysid.structures.hammerstein.layout import MapLayout
from sysid.structures.polynomial.summary import channel_lines, polynomial_lines


def map_summary(estimate: Estimate, source: Source, closing: str) -> Iterator[Section]:
    """The equation, the knots of each map, all parameters, and the linear block's channels."""
    layout = estimate.parametrisation
    assert isinstance(layout, MapLayout)
    noise = "C/D e" if layout.linear.has_noise_model else "e"
    lines = list(polynomial_lines(estimate, estimate.system.in_polynomials()))
    for name, curve in zip(source.input_names + source.output_names, layout.curves, strict=True):
        if curve.is_flexible:
            knots = ", ".join(f"{x:.4g}" for x in curve.knots)
            lines.append(f"The values of the map of {name} are at {knots}")
    yield "\n  ".join([f"y = output_map(B/F input_map(u) + offset) + {noise}", *lines])
    yield parameter_table(estimate)
    yield "\n".join(["The linear block:", *channel_lines(estimate, source)])
    yield closing
