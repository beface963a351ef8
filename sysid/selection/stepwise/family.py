"""The structures that a search may choose among, and the constraints that all must hold."""

import inspect
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from sysid.algebra.layout import LETTERS, Entry
from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.selection.stepwise import thresholds
from sysid.selection.stepwise.polynomial_model import PolynomialModel
from sysid.structures.base import ModelStructure
from sysid.structures.constraints import Constraint, Fixed, Integrator, Linear
from sysid.structures.continuous.structure import Continuous
from sysid.structures.polynomial.structures import ARMA, ARMAX, ARX, BJ, OE, SemiParametric
from sysid.structures.state_space.structure import SS

Class = type[ModelStructure]

_USUAL = (OE, BJ, ARX, ARMAX, ARMA, SS)
_PARAMETER = re.compile(r"([abcdf])(\d+)(?:_y(?P<row>\d+))?(?:_[uy](?P<column>\d+))?")


@cache
def letters_of(structure: Class) -> frozenset[str]:
    """The polynomials that it has."""
    own = {x.name[1].upper() for x in fields(structure) if x.name.upper()[1:] in LETTERS}
    return frozenset(own | ({"D"} if issubclass(structure, SemiParametric) else set()))


@dataclass(frozen=True)
class Family:
    classes: tuple[Class, ...]  # of polynomial structures, the simplest first
    has_state_space: bool
    constraints: tuple[Constraint, ...]
    alike: float = thresholds.ALIKE  # responses that differ by less are not worth a higher order
    noise_letters: str = "ACD"  # without them, the plant is fitted to its simulation errors
    has_continuous: bool = False

    @staticmethod
    def of(
        given: Class | Iterable[Class] | None, constraints: tuple[Constraint, ...], inputs: int
    ) -> "Family":
        """The family of those `given` classes that suit a record with so many inputs."""
        classes = _USUAL if given is None else given if isinstance(given, Iterable) else [given]
        classes = list(classes)
        is_class = (inspect.isclass(x) and issubclass(x, ModelStructure) for x in classes)
        if not (classes and all(is_class)):
            raise TypeError(
                f"structures must be a list of classes, such as [sysid.BJ]; got {given!r}. To fit "
                "orders that you know, call the structure's own fit."
            )
        has_continuous = any(issubclass(x, Continuous) for x in classes)
        classes = [x for x in classes if not issubclass(x, Continuous)]
        if has_continuous and not classes:
            return Family((), False, constraints, has_continuous=True)
        suited = [x for x in classes if issubclass(x, SS) or ("B" in letters_of(x)) == bool(inputs)]
        if not suited:
            need = "a structure with inputs, such as ARMAX" if inputs else "ARMA or SS"
            raise StructureError(f"These data have {inputs} input(s), so they need {need}.")
        polynomial = sorted((x for x in suited if not issubclass(x, SS)), key=_size)
        if not polynomial:
            SS(constraints=constraints)  # which says why it refuses them
        has_state_space = len(polynomial) < len(suited) and not constraints
        return Family(
            tuple(polynomial), has_state_space, constraints, has_continuous=has_continuous
        )

    def letters(self, shared_poles: bool) -> frozenset[str]:
        """The polynomials of the classes whose plant and noise share poles, or of the others."""
        own = (letters_of(x) for x in self.classes if x.couples_outputs == shared_poles)
        return frozenset().union(*own) & set("BF" + self.noise_letters)

    @cached_property
    def has_noise(self) -> bool:
        return bool((self.letters(True) | self.letters(False)) - set("BF"))

    def separate(self) -> "Family":
        """The family without the structures that share poles."""
        classes = tuple(x for x in self.classes if not x.couples_outputs)
        return replace(self, classes=classes, has_state_space=False)

    def without_noise(self) -> "Family":
        return replace(self.separate(), noise_letters="")

    def shared(self) -> "Family":
        """The family of only those structures that share poles."""
        classes = tuple(x for x in self.classes if x.couples_outputs)
        return replace(self, classes=classes, has_state_space=False)

    def structure(self, model: PolynomialModel) -> ModelStructure:
        """The simplest class that has the model's polynomials. Raises `StructureError`."""
        layout, letters = model.layout, model.letters
        for structure in self.classes if letters <= set("BF" + self.noise_letters) else ():
            is_diagonal = layout.outputs == 1 or not letters & set("AC")
            couples_alike = structure.couples_outputs == layout.couples_outputs
            if letters <= letters_of(structure) and (is_diagonal or couples_alike):
                constraints = (*self.constraints, *_integrators(model))
                return structure(**_orders(model, structure), constraints=constraints)
        raise StructureError("None of the structures has these polynomials.")

    def widened(self, model: PolynomialModel) -> PolynomialModel:
        """The model with every coefficient that a constraint names or needs."""
        for (letter, i, j), lag in self._needed(model):
            if i >= len(model.delays) or j >= model.layout.orders[letter].shape[1]:
                continue  # the constraint itself will say so
            P, first = model.polynomial((letter, i, j)), 0
            if letter == "B":
                first = min(model.delays[i, j], lag) if len(P) else lag
                P = np.pad(P, (model.delays[i, j] - first if len(P) else 0, 0))
                model = model.with_delay((i, j), first)
            longer = np.pad(P, (0, max(lag + 1 - first - len(P), 0)))
            model = model.with_polynomials({(letter, i, j): longer})
        return model

    def _needed(self, model: PolynomialModel) -> Iterator[tuple[Entry, int]]:
        for constraint in self.constraints:
            if isinstance(constraint, Integrator):
                poles = (x for x in model.coefficients if x[0] == "F" or x[:2] == ("A", x[2]))
                yield from ((entry, constraint.order) for entry in poles)
            elif isinstance(constraint, Fixed | Linear):
                named = (
                    constraint.values if isinstance(constraint, Fixed) else constraint.coefficients
                )
                for match in filter(None, (_PARAMETER.fullmatch(name) for name, _ in named)):
                    letter = match[1].upper()
                    row = int(match["row"] or 1) - 1
                    column = (
                        int(match["column"]) - 1 if match["column"] else row * (letter not in "BF")
                    )
                    yield (letter, row, column), int(match[2])


def _size(structure: Class) -> tuple[int, bool]:
    """A key that sorts the plainer of two classes first."""
    return len(letters_of(structure)), structure.couples_outputs


def _integrators(model: PolynomialModel) -> list[Integrator]:
    poles = {x for x in model.coefficients if x[0] in "AF"}
    if model.integrators == poles:
        return [Integrator()] * bool(poles)
    several = len(model.delays) > 1
    held = sorted(model.integrators)
    return [Integrator(output=i if several else None, input=j) for _, i, j in held]


def _orders(model: PolynomialModel, structure: Class) -> dict[str, Any]:
    orders, acts = model.layout.orders, model.layout.orders["B"] > 0
    values = {f"n{x.lower()}": _plain(orders[x].max(axis=1)) for x in "ACD"}
    values |= {"nb": _plain(orders["B"]), "nf": _plain(orders["F"])}
    if acts.any():
        alike = len(set(model.delays[acts].tolist())) == 1
        values["nk"] = _plain(model.delays[acts] if alike else model.delays * acts)
    return {x.name: values[x.name] for x in fields(structure) if x.name in values}


def _plain(orders: Array) -> Any:
    """The orders as one number where all agree, and as one list where all the rows do."""
    if len(set(orders.ravel().tolist())) <= 1:
        return int(orders.max(initial=0))
    return (orders[0] if orders.ndim > 1 and (orders == orders[0]).all() else orders).tolist()
