"""Time and accuracy of the default fit beside pysib, SIPPY and statsmodels, and on long records.

Install the peers with `pip install ".[benchmark]"`; those that are missing are left out.
Everything runs on one BLAS thread, except in the comparison of thread counts.
"""

import argparse
import contextlib
import importlib.util
import os
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import sysid
from benchmarks.study import command_line, print_table, seeded_runs
from plants import systems
from plants.systems import PAPER, Array, System

SYSTEMS = {
    "BJ": PAPER,
    "OE": System(PAPER.B, PAPER.F),
    "ARMAX": System(PAPER.B, PAPER.F, PAPER.C, shared_poles=True),
    "ARMA": System([0], [1], PAPER.C, PAPER.D),
}
Fitter = Callable[..., System]
ORDERS = 2, 1  # of the plant and of the noise, in the paper's system


def arguments_of(kind: str, plant: int, noise: int) -> list[int]:
    """The orders in the sequence in which all the tools take them."""
    by_kind = {
        "BJ": [plant, noise, noise, plant],
        "OE": [plant] * 2,
        "ARMAX": [plant, plant, noise],
    }
    return by_kind[kind]


def with_sysid(kind: str, y: Array, u: Array, orders: tuple[int, int] = ORDERS) -> System:
    if kind == "ARMA":
        model = sysid.ARMA(1, 1).fit(sysid.Data(y=y))
        return System([0], [1], model.C, model.A)
    model = getattr(sysid, kind)(*arguments_of(kind, *orders)).fit(sysid.Data(y=y, u=u))
    return System(model.B, np.convolve(model.A, model.F), model.C, model.D, kind == "ARMAX")


def with_pysib(kind: str, y: Array, u: Array, orders: tuple[int, int] = ORDERS) -> System:
    import pysib

    found = getattr(pysib, kind.lower())(u, y, *arguments_of(kind, *orders), 1)[1]
    return System(
        found["B"], np.convolve(found["A"], found["F"]), found["C"], found["D"], kind == "ARMAX"
    )


def with_sippy(kind: str, y: Array, u: Array, orders: tuple[int, int] = ORDERS) -> System:
    """Its delay is nk - 1, and "OPT" is its prediction-error method."""
    from sippy_unipi import system_identification

    settings = {f"{kind}_orders": [*arguments_of(kind, *orders), 0]}
    found = system_identification(y, u, kind, ARMAX_mod="OPT", **settings)
    (B, F), (C, D) = ((x.num[0][0], x.den[0][0]) for x in (found.G, found.H))
    B, F, C, D = (np.trim_zeros(P, "b") for P in (np.pad(B, (len(F) - len(B), 0)), F, C, D))
    return System(B, F, C, [1] if kind == "ARMAX" else D, kind == "ARMAX")


def with_statsmodels(kind: str, y: Array, u: Array) -> System:
    from statsmodels.tsa.arima.model import ARIMA

    found = ARIMA(y, order=(1, 0, 1)).fit()
    return System([0], [1], found.polynomial_ma, found.polynomial_ar)


PEERS: dict[str, tuple[Fitter, tuple[str, ...]]] = {
    "pysib": (with_pysib, ("BJ", "OE", "ARMAX")),
    "sippy_unipi": (with_sippy, ("BJ", "OE", "ARMAX")),
    "statsmodels": (with_statsmodels, ("ARMA",)),
}


def loss(found: System, y: Array, u: Array) -> float:
    """One yardstick for all: the mean squared error at the best initial state and offset."""
    B, F, C, D = found.B, found.F, found.C, found.D
    if found.shared_poles:
        e = lfilter(F, C, y) - lfilter(B, C, u)
        den = C
        states = len(F) - 1
    else:
        e = lfilter(D, C, y - lfilter(B, F, u))
        den = np.convolve(C, F)
        states = len(den) - 1
    free = lfilter([1], den, np.arange(len(y)) == 0)
    if not np.isfinite(e @ e + free @ free):  # an unstable predictor
        return np.inf
    basis = np.c_[toeplitz(free, np.zeros(states)), np.ones(len(y))]
    return float(np.mean((e - basis @ np.linalg.lstsq(basis, e, rcond=None)[0]) ** 2))


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """The peers print every iteration from compiled code, past `sys.stdout`."""
    with (
        open(os.devnull, "w") as sink,
        contextlib.redirect_stdout(sink),
        warnings.catch_warnings(action="ignore"),
    ):
        console = os.dup(1)
        os.dup2(sink.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(console, 1)
            os.close(console)


def timed(work: Callable[..., Any], *args: Any, budget: float = 1.0) -> tuple[float, Any]:
    """The least time of as many as five calls that fit in `budget` seconds, and the result."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < budget:
        with silenced():
            start = time.perf_counter()
            result = work(*args)
            times.append(time.perf_counter() - start)
    return min(times), result


def record(kind: str, rng: np.random.Generator, samples: int) -> tuple[Array, Array]:
    data = systems.open_loop(rng, samples, SYSTEMS[kind]).data
    return data.y, data.u


def peers(args: argparse.Namespace) -> None:
    rows = []
    for samples in (1000,) if args.quick else (1000, 10_000):
        for kind in SYSTEMS:
            fitters = {"sysid": with_sysid} | {
                name: fit
                for name, (fit, kinds) in PEERS.items()
                if kind in kinds and importlib.util.find_spec(name)
            }
            results = []
            for rng in seeded_runs(args, f"{kind}, N = {samples}"):
                y, u = record(kind, rng, samples)
                runs = [timed(fit, kind, y, u) for fit in fitters.values()]
                results.append([(seconds, loss(found, y, u)) for seconds, found in runs])
            seconds, losses = np.transpose(results, (2, 1, 0))
            for name, own, excess in zip(
                fitters,
                np.median(seconds, axis=1),
                samples * np.log(losses / losses[0]),
                strict=True,
            ):
                above = f"{excess.min():.3f} to {excess.max():.3f}" * (name != "sysid")
                rows.append(
                    (
                        kind,
                        samples,
                        name,
                        f"{1e3 * own:.1f}",
                        f"{own / np.median(seconds[0]):.0f}",
                        above,
                    )
                )
    print_table(["", "N", "tool", "median ms", "times sysid's", "N log(loss / sysid's)"], rows)


def long_records(args: argparse.Namespace) -> None:
    rows = []
    for samples in (10**4,) if args.quick else (10**5, 10**6, 10**7):
        data = systems.open_loop(np.random.default_rng(args.seed), samples).data
        seconds = timed(PAPER.structure.fit, data, budget=20)[0]
        one_pass = timed(lfilter, PAPER.B, PAPER.F, data.u)[0]
        tracemalloc.start()
        PAPER.structure.fit(data)
        memory = tracemalloc.get_traced_memory()[1] / (data.y.nbytes + data.u.nbytes)
        tracemalloc.stop()
        rows.append(
            (f"{samples:,}", f"{seconds:.3f}", f"{seconds / one_pass:.0f}", f"{memory:.1f}")
        )
    print_table(["BJ, N", "seconds", "lfilter passes", "extra memory / data"], rows)


def large_problems(args: argparse.Namespace) -> None:
    rng = np.random.default_rng(args.seed)
    shrink = 10 if args.quick else 1
    A, B, C = rng.normal(0, [[[[0.06]]], [[[0.5]]], [[[0.1]]]], (3, 4, 4, 2))
    A += np.eye(4)[..., None] * [-1.0, 0.45]
    four = systems.matrix_armax(A, B, C, *rng.standard_normal((2, 4, 10_000 // shrink)))
    loop = systems.closed_loop(rng, 5000 // shrink).data
    grid = {"nb": range(1, 6), "nc": [0, 1], "nd": [1, 2], "nf": range(1, 6), "nk": range(1, 6)}
    sizes = (1000,) if args.quick else (1000, 10_000, 1_000_000)
    work = {f"BJ, N = {n:,}": (PAPER.structure.fit, systems.open_loop(rng, n).data) for n in sizes}
    work[f"4 × 4 ARMAX(2, 2, 2), N = {len(four):,}"] = sysid.ARMAX(2, 2, 2).fit, four
    work[f"select, 500 BJ candidates, N = {len(loop):,}"] = (
        lambda x: sysid.select(x, sysid.BJ, **grid),
        loop,
    )
    work["a resonant system, searched in full"] = sysid.OE(5, 6).fit, systems.resonant(rng).data
    rows = []
    for name, job in work.items():
        with threadpool_limits(1):
            one = timed(*job)[0]
        rows.append((name, f"{1e3 * one:.1f}", f"{1e3 * timed(*job)[0]:.1f}"))
    print_table(["ms", "one thread", "default threads"], rows)


if __name__ == "__main__":
    parser = command_line(__doc__, runs=5)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument(
        "--only", choices=["peers", "long", "large"], nargs="+", default=["peers", "long", "large"]
    )
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if "peers" in arguments.only:
            peers(arguments)
        if "long" in arguments.only:
            long_records(arguments)
    if "large" in arguments.only:
        large_problems(arguments)
