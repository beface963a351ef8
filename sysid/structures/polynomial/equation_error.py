"""Structures whose plant and noise share the poles of A."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sysid.algebra.filters import ONE
from sysid.algebra.polynomials import Polynomials
from sysid.structures.base import ModelStructure
from sysid.structures.orders import Order
from sysid.wnsf.arx import HighOrderModel
from sysid.wnsf.blocks import Block


class EquationErrorStructure(ModelStructure):
    """A structure ``A y = B u + C e``, with full matrix polynomials for several outputs.

    The high-order model is ``Â = C⁻¹ A`` and ``B̂ = C⁻¹ B``, so::

        C Â - A = 0
        C B̂ - B = 0
    """

    couples_outputs = True

    def q_blocks(self, arx: HighOrderModel) -> Iterator[Block]:
        for letter, high_order in (("A", arx.A), ("B", arx.B)):
            for i, j in np.ndindex(high_order.shape[:2]):
                yield Block((letter, i, j), (letter, i, j), ONE)
                for k in range(len(high_order)):
                    yield Block((letter, i, j), ("C", i, k), -high_order[k, j])

    def t_blocks(self, polynomials: Polynomials) -> Iterator[Block]:
        C = polynomials.C
        for letter in "AB":
            for i, j in np.ndindex(polynomials.of(letter).shape[:2]):
                for k in range(len(C)):
                    yield Block((letter, i, j), (letter, k, j), C[i, k])


@dataclass(frozen=True, repr=False)
class ARMAX(EquationErrorStructure):
    """The structure ``A y = B u + C e``. The plant may be unstable, if feedback held it.

    Parameters
    ----------
    na, nc : int, list by output, or nested list [output][output]
        The degrees of A and C.
    nb, nk : int, list by input, or nested list [output][input]
        The coefficients of B, and the delay in samples: the leading zeros of B, so that 0 is
        direct feedthrough.
    offset, constraints
        See `ModelStructure`.
    """

    na: Order
    nb: Order
    nc: Order
    nk: Order = 1


@dataclass(frozen=True, repr=False)
class ARX(EquationErrorStructure):
    """The structure ``A y = B u + e``. The orders are as for `ARMAX`."""

    na: Order
    nb: Order
    nk: Order = 1


@dataclass(frozen=True, repr=False)
class ARMA(EquationErrorStructure):
    """The structure ``A y = C e``, for a time series. The orders are as for `ARMAX`."""

    na: Order
    nc: Order
