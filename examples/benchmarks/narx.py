"""`NARX` on measured open-loop records, beside the linear `identify` and sysidentpy.

Each method is fitted to the first part of a record and simulates the rest. sysidentpy gets centred
and scaled signals with the present input sample, one output at a time. Its lags and its degree come
from a split of the first part, and its number of terms from its own information criterion.
Install it with `pip install ".[benchmark]"`; without it, its column is left out.
"""

import importlib.util
import time
import warnings
from collections.abc import Callable
from functools import partial
from math import comb

import numpy as np
from threadpoolctl import threadpool_limits

import sysid
from benchmarks.records import RECORDS, Parts, folder_parser, present_in
from benchmarks.study import print_table

OPEN_LOOP = [x for x in RECORDS if x.name not in ("CD player arm", "air passengers")]
ORDERS = [(2, 1), (5, 1), (10, 1), (2, 2), (3, 2), (5, 2), (10, 2), (2, 3), (3, 3), (5, 3)]
MOST_TERMS, MOST_SAMPLES = 400, 10_000  # for sysidentpy, which takes minutes with more
SKIPPED = 30  # samples of the test part, which any model may use as its initial state


def by_sysid(fit: Callable[[sysid.Data], sysid.Model], parts: Parts) -> tuple[np.ndarray, float]:
    start = time.process_time()
    model = fit(parts[0])
    seconds = time.process_time() - start
    return np.atleast_2d(model.simulate(parts[1])), seconds


def free_run(orders: tuple[int, int], train: tuple, test: tuple) -> np.ndarray:
    """sysidentpy's simulation of the test part. Both are an output and its inputs, in columns."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS

    lags, degree = orders
    inputs = train[1].shape[1]
    own = [*range(1, lags + 2)]  # the inputs are a sample early, so lag 1 is the present
    model = FROLS(
        ylag=lags,
        xlag=own if inputs == 1 else [own] * inputs,
        n_info_values=min(32, comb(lags + inputs * len(own) + degree, degree)),
        basis_function=Polynomial(degree),
    )
    model.fit(X=train[1][:MOST_SAMPLES], y=train[0][:MOST_SAMPLES])
    return model.predict(X=test[1], y=test[0][: model.max_lag])


def by_sysidentpy(parts: Parts) -> tuple[np.ndarray, float]:
    start, outputs = time.process_time(), []
    ys, us = ([np.atleast_2d(getattr(x, name)).T for x in parts] for name in "yu")
    u, later_u = (
        np.vstack([x[1:], x[-1:]]) for x in (((x - us[0].mean(0)) / us[0].std(0)) for x in us)
    )
    choices = [(n, d) for n, d in ORDERS if comb(n + u.shape[1] * (n + 1) + d, d) <= MOST_TERMS]
    cut = 2 * min(len(u), MOST_SAMPLES) // 3
    for own, later in zip(ys[0].T, ys[1].T, strict=True):
        y, later_y = ((x[:, None] - own.mean()) / own.std() for x in (own, later))
        early, late = (y[:cut], u[:cut]), (y[cut:MOST_SAMPLES], u[cut:MOST_SAMPLES])
        errors = [np.mean((free_run(x, early, late) - late[0]) ** 2) for x in choices]
        simulated = free_run(choices[np.nanargmin(errors)], (y, u), (later_y, later_u))
        outputs.append(own.mean() + own.std() * simulated[:, 0])
    return np.array(outputs), time.process_time() - start


def main() -> None:
    folder = folder_parser(__doc__, OPEN_LOOP).parse_args().folder
    warnings.simplefilter("ignore")
    methods = {
        "NARX": partial(by_sysid, sysid.NARX().fit),
        "identify": partial(by_sysid, sysid.identify),
    }
    methods |= {"sysidentpy": by_sysidentpy} if importlib.util.find_spec("sysidentpy") else {}
    rows, fits = [], []
    for name, parts in present_in(folder, OPEN_LOOP):
        with threadpool_limits(1):
            simulated, seconds = zip(*(method(parts) for method in methods.values()), strict=True)
        y = np.atleast_2d(parts[1].y)[:, SKIPPED:]
        errors = np.sqrt(np.mean((np.array(simulated)[..., SKIPPED:] - y) ** 2, axis=2))
        fits.append(np.nan_to_num(100 * (1 - errors / y.std(axis=1))).mean(axis=1).clip(0))
        cells = (f"{fit:.1f} in {s:.1f} s" for fit, s in zip(fits[-1], seconds, strict=True))
        rows.append([name, *cells, f"{errors[0, 0]:.3g}" * (len(y) == 1)])
    rows.append(["mean", *(f"{x:.1f}" for x in np.mean(fits, axis=0)), ""])
    print_table(["fit, %, and time", *methods, "RMS error of NARX"], rows)


if __name__ == "__main__":
    main()
