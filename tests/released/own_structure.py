"""A user's structure as 0.1.0's manual teaches it, with a field that only a pickle can hold."""

from dataclasses import dataclass

import numpy as np

import sysid
from sysid import Block


@dataclass(frozen=True, repr=False)
class Labelled(sysid.ModelStructure):
    nb: int
    nd: int
    nk: int = 1
    label: str = ""

    def q_blocks(self, arx):
        yield Block(("A", 0, 0), ("D", 0, 0), np.ones(1))
        yield Block(("B", 0, 0), ("B", 0, 0), arx.A[0, 0])

    def t_blocks(self, polynomials):
        yield Block(("B", 0, 0), ("A", 0, 0), -polynomials.B[0, 0])
