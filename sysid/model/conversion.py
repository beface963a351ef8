"""All conversion to and from python-control."""

import re
from collections.abc import Sequence

import control
import numpy as np
from numpy.polynomial.polynomial import polytrim
from scipy.linalg import block_diag

from sysid.algebra.polynomials import Polynomials
from sysid.algebra.rational import Ratio, noise_ratios, plant_ratios
from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.model.continuous import from_zero_order_hold
from sysid.model.source import Source

Matrices = tuple[Array, Array, Array, Array]


def plant(polynomials: Polynomials, source: Source) -> control.TransferFunction:
    outputs, inputs, _ = _labels(source)
    return _discrete(plant_ratios(polynomials), source.dt, outputs, inputs)


def noise(polynomials: Polynomials, source: Source) -> control.TransferFunction:
    outputs, _, noises = _labels(source)
    return _discrete(noise_ratios(polynomials), source.dt, outputs, noises)


def _discrete(
    ratios: list[list[Ratio]], dt: float, outputs: list[str], inputs: list[str]
) -> control.TransferFunction:
    # python-control reads descending powers of z, which ours are at equal lengths.
    pairs = [[_padded(ratio, max(map(len, ratio))) for ratio in row] for row in ratios]
    return _transfer_function(pairs, dt, outputs, inputs)


def _transfer_function(
    pairs: Sequence[Sequence[Sequence[Array]]], dt: float, outputs: list[str], inputs: list[str]
) -> control.TransferFunction:
    num, den = ([[pair[k] for pair in row] for row in pairs] for k in range(2))
    return control.tf(num, den, dt, outputs=outputs, inputs=inputs)


def _padded(polynomials: Sequence[Array], length: int) -> list[Array]:
    return [np.pad(P, [(0, 0)] * (P.ndim - 1) + [(0, length - P.shape[-1])]) for P in polynomials]


def continuous(polynomials: Polynomials, source: Source) -> tuple[control.TransferFunction, Array]:
    """The continuous-time plant, and each channel's dead time."""
    outputs, inputs, _ = _labels(source)
    channels = [
        [from_zero_order_hold(r, source.dt) for r in row] for row in plant_ratios(polynomials)
    ]
    dead_times = np.array([[channel.dead_time for channel in row] for row in channels])
    pairs = [[(channel.num, channel.den) for channel in row] for row in channels]
    return _transfer_function(pairs, 0, outputs, inputs), dead_times


def state_space(polynomials: Polynomials, source: Source, with_noise: bool) -> control.StateSpace:
    """``y = A⁻¹ ([B/F] u + D⁻¹ C e)`` in observer forms, with no copies of A's poles."""
    A, B, C, D, F = polynomials
    outputs, inputs, noises = _labels(source)
    identity, units = np.eye(len(A))[..., None], np.eye(len(inputs) + with_noise * len(A))
    if not F[..., 1:].any() and not (with_noise and D[..., 1:].any()):
        numerators = _padded([B, C], max(B.shape[-1], C.shape[-1]))[: 1 + with_noise]
        system = _observer_form(A, np.concatenate(numerators, axis=1))
    else:
        parts = [
            (
                identity[:, [i], 0],
                _observer_form(F[i, j][None, None], B[i, j][None, None]),
                units[[j]],
            )
            for i, j in np.ndindex(B.shape[:2])
        ]
        parts += [(identity[..., 0], _observer_form(D, C), units[len(inputs) :])] * with_noise
        system = _series(_parallel(parts), _observer_form(A, identity))
    labels = inputs + noises * with_noise
    return control.ss(
        *system, source.dt, outputs=outputs, inputs=labels, remove_useless_states=False
    )


def _observer_form(den: Array, num: Array) -> Matrices:
    """``den y = num u``, with as many states for each output as its row has lags."""
    rows = np.concatenate(_padded([den, num], max(den.shape[-1], num.shape[-1])), axis=1)
    degrees = [len(polytrim(np.abs(row).sum(axis=0))) - 1 for row in rows]
    lagged = np.concatenate([row.T[1 : n + 1] for row, n in zip(rows, degrees, strict=True)])
    on_y, on_u = np.split(lagged, [len(den)], axis=1)
    shift = block_diag(*(np.eye(n, k=1) for n in degrees))
    first = block_diag(*(np.eye(1, n) for n in degrees))
    return shift - on_y @ first, on_u - on_y @ num[..., 0], first, num[..., 0]


def _parallel(parts: list[tuple[Array, Matrices, Array]]) -> Matrices:
    """The sum of ``left @ system @ right`` over the parts."""
    return (
        block_diag(*(system[0] for _, system, _ in parts)),
        np.vstack([system[1] @ right for _, system, right in parts]),
        np.hstack([left @ system[2] for left, system, _ in parts]),
        np.sum([left @ D @ right for left, (*_, D), right in parts], axis=0),
    )


def _series(first: Matrices, second: Matrices) -> Matrices:
    (a, b, c, d), (A, B, C, D) = first, second
    transition = np.block([[a, np.zeros((len(a), len(A)))], [B @ c, A]])
    return transition, np.vstack([b, B @ d]), np.hstack([D @ c, C]), D @ d


def ratios_of(system: control.LTI, dt: float) -> list[list[Ratio]]:
    """A python-control system in q⁻¹; a continuous one is sampled through a zero-order hold."""

    def ratio(i: int, j: int) -> Ratio:
        channel = system[i, j].sample(dt) if system.isctime(strict=True) else system[i, j]
        num, den = (np.asarray(P[0][0], float) for P in control.tfdata(channel))
        if len(num) > len(den):
            raise StructureError(f"The system {system.name!r} is not causal.")
        return Ratio(
            polytrim(np.pad(num, (len(den) - len(num), 0)) / den[0]), polytrim(den / den[0])
        )

    return [[ratio(i, j) for j in range(system.ninputs)] for i in range(system.noutputs)]


def _labels(source: Source) -> tuple[list[str], list[str], list[str]]:
    """Names for outputs, inputs and noises that python-control accepts, all different.

    It refuses a dot, reads a leading minus as a sign, and draws dollar signs as mathtext.
    """
    outputs, inputs = len(source.output_names), len(source.input_names)
    noises = ["e"] if outputs == 1 else [f"e_{name}" for name in source.output_names]
    labels: list[str] = []
    for name in (*source.output_names, *source.input_names, *noises):
        label = re.sub(r"[.$]|^-", "_", name)
        while label in labels:
            label += "_"
        labels.append(label)
    return labels[:outputs], labels[outputs : outputs + inputs], labels[outputs + inputs :]
