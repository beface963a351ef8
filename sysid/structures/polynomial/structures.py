"""The polynomial structures, whose plant has its own poles or shares them with the noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sysid.algebra.filters import ONE
from sysid.algebra.polynomials import Polynomials
from sysid.estimation.kind import Kind
from sysid.model.source import Channels
from sysid.structures.base import ModelStructure, constrained_layout
from sysid.structures.orders import Order
from sysid.structures.polynomial.kind import OutputErrorKind
from sysid.wnsf.arx import HighOrderModel
from sysid.wnsf.blocks import Block


class OutputErrorStructure(ModelStructure):
    """A structure ``y = B/F u + C/D e``, with a transfer function for each channel.

    The high-order model is ``Â = D/C`` and ``B̂ = Â B/F``, so for each output::

        C Â - D = 0
        F B̂ - B Â = 0    for each input
    """

    def q_blocks(self, arx: HighOrderModel) -> Iterator[Block]:
        for i, A in enumerate(arx.A.diagonal().T):
            yield Block(("A", i, i), ("C", i, i), -A)
            yield Block(("A", i, i), ("D", i, i), ONE)
            for j, B in enumerate(arx.B[i]):
                yield Block(("B", i, j), ("F", i, j), -B)
                yield Block(("B", i, j), ("B", i, j), A)

    def t_blocks(self, polynomials: Polynomials) -> Iterator[Block]:
        _, B, C, _, F = polynomials
        for i in range(len(C)):
            yield Block(("A", i, i), ("A", i, i), C[i, i])
        for i, j in np.ndindex(B.shape[:2]):
            yield Block(("B", i, j), ("A", i, i), -B[i, j])
            yield Block(("B", i, j), ("B", i, j), F[i, j])


@dataclass(frozen=True, repr=False)
class BJ(OutputErrorStructure):
    """Box-Jenkins: ``y = B/F u + C/D e``. For a stable plant, in open or closed loop.

    Parameters
    ----------
    nb, nf, nk : int, list by input, or nested list [output][input]
        The coefficients of B, the degree of F, and the delay in samples: the leading zeros of
        B, so that 0 is direct feedthrough.
    nc, nd : int or list by output
        The degrees of the noise model.
    offset, constraints
        See `ModelStructure`.
    """

    nb: Order
    nc: Order
    nd: Order
    nf: Order
    nk: Order = 1


@dataclass(frozen=True, repr=False)
class OE(OutputErrorStructure):
    """Output error: ``y = B/F u + e``. The orders are as for `BJ`.

    In open loop the noise may be coloured. In closed loop coloured noise biases the plant:
    use `BJ` or `SemiParametric`.
    """

    nb: Order
    nf: Order
    nk: Order = 1

    def _kind(self, channels: Channels) -> Kind:
        return OutputErrorKind(self, *constrained_layout(self, channels))


@dataclass(frozen=True, repr=False)
class SemiParametric(OutputErrorStructure):
    """The structure ``y = B/F u + v``, with no orders for the noise. The others are as for `BJ`.

    Consistent in closed loop. The model's `params` are those of B and F, and its `H` is a
    high-order autoregressive model ``1/D`` of v.
    """

    nb: Order
    nf: Order
    nk: Order = 1

    _free_noise = True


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
