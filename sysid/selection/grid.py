"""The grid of candidates that `select` ranks."""

import inspect
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from sysid.errors import StructureError
from sysid.maps import Polynomial, Saturation
from sysid.preprocess.faults.screen import Screened
from sysid.selection.identification import delays_in
from sysid.structures.base import ModelStructure
from sysid.structures.bounds import refuse_bounds
from sysid.structures.constraints import Constraint
from sysid.structures.hammerstein.structure import HammersteinWiener
from sysid.structures.orders import NAMES, checked
from sysid.structures.polynomial.structures import BJ, OE

MAX_CANDIDATES = 20_000  # about a minute's work; more is surely a mistyped range
_DEFAULT_RANGES = {
    "nx": range(1, 11),
    "na": range(1, 5),
    "nb": range(1, 5),
    "nc": range(3),
    "nd": range(3),
    "nf": range(1, 5),
    "poles": range(1, 4),
    "zeros": 0,
    "dead_time": (False, True),
    "integrators": 0,
}
RESPONSE_RANGES = {"poles": range(1, 5), "zeros": range(3), "integrators": (0, 1)}
"""The wider defaults of `Continuous` on a frequency response, where a fit is quick."""

# Each of these takes a whole nonlinear fit, so the ranges are short.
_USUAL_MAPS = (None, Saturation(), Polynomial(3))
_BLOCK_RANGES = {"nb": (1, 2), "nc": 0, "nd": 0, "nf": (1, 2), "nk": 1}


def grid_of(
    structure: type, ranges: dict[str, Any], screened: Screened | None
) -> list[dict[str, Any]]:
    """Every combination of the ranges. Those that are not given have their defaults."""
    defaults = _defaults(structure, ranges)
    if unknown := sorted(set(ranges) - set(defaults)):
        raise StructureError(
            f"{structure.__name__} has no order {unknown[0]} here; give {', '.join(defaults)}."
        )
    values = {name: _values(name, given) for name, given in (defaults | ranges).items()}
    if (count := math.prod(map(len, values.values()))) > MAX_CANDIDATES:
        raise StructureError(
            f"These ranges give {count} candidates; the limit is {MAX_CANDIDATES}."
        )
    if "nk" in defaults and "nk" not in ranges and screened and screened.records[0].input_names:
        delays = delays_in(screened)
        values["nk"] = [checked("nk", delays[0] if len(delays) == 1 else delays)]
    grid = [dict(zip(values, x, strict=True)) for x in itertools.product(*values.values())]
    # A Hammerstein-Wiener model needs some map.
    return [x for x in grid if x.get("input", True) or x["output"]] or grid


def structure_with(
    structure: Any, orders: dict[str, Any], offset: bool, constraints: Sequence[Constraint]
) -> Any:
    """The structure at one point of the grid."""
    if not issubclass(structure, HammersteinWiener):
        return structure(**orders, offset=offset, constraints=constraints)
    own = dict(orders)
    maps = {side: own.pop(side) for side in ("input", "output")}
    if "linear" not in own:
        has_noise_model = np.any(own["nc"]) or np.any(own["nd"])
        own["linear"] = BJ(**own) if has_noise_model else OE(own["nb"], own["nf"], own["nk"])
    whole = structure(own["linear"], **maps)
    offset = offset and whole.linear.offset
    constraints = (*whole.linear.constraints, *constraints)
    refuse_bounds(constraints, "select")
    return replace(whole, linear=replace(whole.linear, offset=offset, constraints=constraints))


def _defaults(structure: type, ranges: dict[str, Any]) -> dict[str, Any]:
    """What may be varied, with the values that are tried by default."""
    kinds = ModelStructure | HammersteinWiener
    if not (inspect.isclass(structure) and issubclass(structure, kinds)):
        raise TypeError(f"Give the class of a structure, such as sysid.BJ; got {structure!r}.")
    if issubclass(structure, HammersteinWiener):
        maps = None if "input" in ranges or "output" in ranges else _USUAL_MAPS
        linear = {"linear": None} if "linear" in ranges else _BLOCK_RANGES
        return {**linear, "input": maps, "output": maps}
    names = [x.name for x in fields(structure) if x.name in (*NAMES, *_DEFAULT_RANGES)]
    return {name: _DEFAULT_RANGES.get(name, 1) for name in names}


def _values(name: str, given: Any) -> list[Any]:
    is_range = isinstance(given, Iterable) and not isinstance(given, str)
    values = list(itertools.islice(given, MAX_CANDIDATES + 1)) if is_range else [given]
    if not 0 < len(values) <= MAX_CANDIDATES:
        raise StructureError(
            f"{name} needs from 1 to {MAX_CANDIDATES} values to try, which is the limit."
        )
    if name in ("dead_time", "linear", "input", "output"):  # the structure checks these
        return values
    return list(dict.fromkeys(checked(name, value) for value in values))
