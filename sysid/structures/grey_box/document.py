"""A grey box as numbers and text. Its equations are never among them."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from sysid.arrays import Array, numbers
from sysid.errors import StructureError
from sysid.model.base import kind_of
from sysid.model.estimate import Estimate
from sysid.model.source import Source
from sysid.structures.grey_box.kind import Absent, GreyKind, name_of
from sysid.structures.grey_box.noise import Disturbances, Noise
from sysid.structures.grey_box.structure import GreyBox
from sysid.structures.grey_box.system import GreyLayout, Tangent, Trajectories

_MOST_SUBSTEPS = 1000  # more than any fit takes


def described(structure: GreyBox, estimate: Estimate) -> dict[str, Any]:
    """What a grey box adds to a model's document."""
    layout = cast(GreyLayout, estimate.parametrisation)
    tangent, seen = layout.matrix_of, layout.trajectories
    if not isinstance(tangent, Tangent):
        tangent = Tangent.of(tangent, layout.parameters, estimate.theta[layout.reported])
    return {
        "equations": name_of(structure.system),
        "guesses": [*map(list, structure.params.items())],
        "x0": structure.x0,
        "given_hold": structure.hold,
        "hold": layout.hold,
        "disturbances": layout.noise.disturbances.name,
        "matrix": tangent.matrix.tolist(),
        "slopes": tangent.slopes.tolist(),
        "trajectories": seen and {x: np.asarray(y).tolist() for x, y in seen._asdict().items()},
    }


def restored(
    saved: dict[str, Any], values: Array, source: Source, system: Any, **options: Any
) -> tuple[GreyBox, GreyLayout]:
    """The structure and the layout, with the equations `system` if they are given."""
    is_linear = saved["trajectories"] is None
    system = Absent(str(saved["equations"]), is_linear) if system is None else system
    structure = GreyBox(
        system, dict(saved["guesses"]), x0=saved["x0"], hold=saved["given_hold"], **options
    )
    kind = cast(GreyKind, kind_of(structure, source))
    outputs, count = len(source.output_names), len(kind.parameters)
    n = len(saved["matrix"]) - outputs
    matrix = numbers(saved, "matrix", n + outputs, n + len(source.input_names))
    tangent = Tangent(values[:count], matrix, numbers(saved, "slopes", count, *matrix.shape))
    if saved["hold"] not in ("zero", "linear") or n < 1:
        raise KeyError("hold")
    noise = Noise(Disturbances[saved["disturbances"]], n, outputs)
    seen = None if is_linear else _trajectories(saved["trajectories"], n, source)
    layout = GreyLayout(kind.parameters, tangent, noise, source.dt, saved["hold"], seen)
    if not (
        isinstance(system, Absent)
        or (kind.is_linear == is_linear and kind.agrees_with(layout, values[:count]))
    ):
        raise StructureError(
            f"the system is not the one that it was fitted with, {saved['equations']!r}."
        )
    return structure, layout


def _trajectories(saved: dict[str, Any], states: int, source: Source) -> Trajectories:
    if not 0 < int(saved["substeps"]) <= _MOST_SUBSTEPS:
        raise KeyError("substeps")
    return Trajectories(
        numbers(saved, "initial_states", None, states),
        numbers(saved, "centre", states),
        numbers(saved, "x_sizes", states),
        numbers(saved, "u_sizes", len(source.input_names)),
        numbers(saved, "y_sizes", len(source.output_names)),
        int(saved["substeps"]),
        bool(saved["is_simulator"]),
        numbers(saved, "probe", len(source.input_names) + states + len(source.output_names)),
    )
