"""`identify` on measured records, beside ARX and SIPPY's subspace methods.

Each method is fitted to the first part of a record and simulates the rest. A time series is
predicted one step ahead. The other methods get their order from a split of the first part, and
signals without that part's means. Install SIPPY with `pip install ".[benchmark]"`; without it,
its columns are left out. The records are public, but may not be redistributed. `--help` lists
where each comes from, and any that the folder lacks is skipped.
"""

import argparse
import contextlib
import importlib.util
import io
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import control
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import sysid
from benchmarks.study import print_table

ARX_ORDERS = [(n, nk) for n in (1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 30) for nk in (0, 1)]
STATES = [(n, nk) for n in (1, 2, 3, 4, 6, 8, 10, 12) for nk in (0, 1)]
Parts = tuple[sysid.Data, sysid.Data]
Fitter = Callable[[sysid.Data, int, int], Any]


class Record(NamedTuple):
    name: str
    file: str
    source: str
    read: Callable[[Path], Parts]


def cut(path: Path, first: int, **columns: Any) -> Parts:
    data = sysid.read_data(path, **columns)
    return data[:first], data[first:]


def two_tests(path: Path) -> Parts:
    first, second = (
        sysid.read_data(path, outputs=f"y{x}", inputs=f"u{x}", dt=4) for x in ("Est", "Val")
    )
    return first, second


def multisine(path: Path) -> Parts:
    data = sysid.read_data(path, outputs="V2", inputs="V1")
    return data[40_650:105_712], data[105_712:127_400]


DAISY = "in DaISy, De Moor's database at KU Leuven"
RECORDS = [
    Record(
        "hair dryer",
        "dryer.dat",
        f"Ljung, {DAISY}",
        partial(cut, first=500, outputs=1, inputs=0),
    ),
    Record(
        "gas furnace",
        "gas_furnace.csv",
        "Box and Jenkins, Series J",
        partial(cut, first=200, outputs=1, inputs=0),
    ),
    Record(
        "heat exchanger",
        "exchanger.csv",
        f"Bittanti and Piroddi, {DAISY}",
        partial(cut, first=3000, outputs="th", inputs="q"),
    ),
    Record("cascaded tanks", "cascaded_tanks.csv", "nonlinearbenchmark.org", two_tests),
    Record("Silverbox", "silverbox.csv", "Wigren and Schoukens, nonlinearbenchmark.org", multisine),
    Record(
        "two heaters",
        "tclab_mimo_3s.txt",
        "APMonitor, the Temperature Control Lab at BYU",
        partial(cut, first=140, outputs=[3, 4], inputs=[1, 2], time=0),
    ),
    Record(
        "CD player arm",
        "cd_arm.dat",
        f"de Callafon, {DAISY}",
        partial(cut, first=1365, outputs=[2, 3], inputs=[0, 1]),
    ),
    Record(
        "winding process",
        "winding.dat",
        f"Bastogne, {DAISY}",
        partial(cut, first=1666, outputs=[5, 6], inputs=[0, 1, 2, 3, 4]),
    ),
    Record(
        "evaporator",
        "evaporator.dat",
        f"Zhu and others, {DAISY}",
        partial(cut, first=3300, outputs=[3, 4, 5], inputs=[0, 1, 2]),
    ),
    Record(
        "wall",
        "thermic_res_wall.dat",
        DAISY.removeprefix("in "),
        partial(cut, first=1120, outputs=2, inputs=[0, 1]),
    ),
    Record(
        "air passengers",
        "air_passengers.csv",
        "Box and Jenkins, Series G",
        partial(cut, first=120, outputs="y"),
    ),
]

UNSEEN = [
    Record(
        "heating system",
        "heating_system.dat",
        f"Smith, {DAISY}",
        partial(cut, first=534, outputs=2, inputs=1),
    ),
    Record(
        "robot arm",
        "robot_arm.dat",
        f"KU Leuven, {DAISY}",
        partial(cut, first=683, outputs=1, inputs=0),
    ),
    Record(
        "glass furnace",
        "glassfurnace.dat",
        f"Philips, {DAISY}",
        partial(cut, first=831, outputs=[4, 5, 6, 7, 8, 9], inputs=[1, 2, 3]),
    ),
    Record(
        "wing flutter",
        "flutter.dat",
        f"Feron and others, {DAISY}",
        partial(cut, first=683, outputs=1, inputs=0),
    ),
]
"""Records that did not serve in development, each cut at two thirds."""


def arx(data: sysid.Data, order: int, delay: int) -> sysid.Model:
    """Plain least squares."""
    structure = sysid.ARX(order, order, delay) if data.input_names else sysid.ARMA(order, 0)
    return structure.fit(data, sysid.WNSF(arx_order=order, refine=False))


def subspace(method: str, data: sysid.Data, order: int, delay: int) -> control.StateSpace:
    from sippy_unipi import system_identification

    with contextlib.redirect_stdout(io.StringIO()):
        found = system_identification(
            np.array(data.y, ndmin=2),
            np.array(data.u, ndmin=2),
            method,
            SS_fixed_order=order,
            SS_D_required=not delay,
        )
    return control.ss(found.A, found.B, found.C, found.D, data.dt)


def score(model: Any, fitted: sysid.Data, fresh: sysid.Data) -> float:
    """`compare`'s fit, averaged over the outputs. A time series runs on from the fitted part."""
    if fresh.input_names:
        fit = np.mean(sysid.compare(fresh, model, outliers="keep").fit)
    else:
        errors = model.residuals(sysid.Data(y=np.r_[fitted.y, fresh.y]))[len(fitted) :]
        fit = 100 * (1 - np.sqrt(np.mean(errors**2)) / fresh.y.std())
    return float(fit) if np.isfinite(fit) else -np.inf


def centred(parts: Parts) -> Parts:
    def shifted(name: str, part: sysid.Data) -> Any:
        own = getattr(part, name)
        first = getattr(parts[0], name)
        return None if own is None else own - first.mean(axis=-1, keepdims=True)

    first, second = (sysid.Data(y=shifted("y", x), u=shifted("u", x), dt=x.dt) for x in parts)
    return first, second


def best_of(fitter: Fitter, choices: Iterable[tuple[int, int]], data: sysid.Data) -> Any:
    """The choice that is fitted to two thirds and does best on the last, then fitted to all."""
    early, late = data.split(2 / 3)
    scores = {}
    for choice in choices:
        with contextlib.suppress(ValueError):  # too high an order for the record
            scores[choice] = score(fitter(early, *choice), early, late)
    return fitter(data, *max(scores, key=scores.__getitem__)) if scores else None


def methods() -> dict[str, Callable[[sysid.Data], Any]]:
    peers = ("N4SID", "CVA", "PARSIM-K") if importlib.util.find_spec("sippy_unipi") else ()
    return {"identify": sysid.identify, "ARX": partial(best_of, arx, ARX_ORDERS)} | {
        name: partial(best_of, partial(subspace, name), STATES) for name in peers
    }


def row_of(parts: Parts) -> list[str]:
    fits, cells, warned = [], [], 0
    for name, method in methods().items():
        train, test = parts if name == "identify" else centred(parts)
        start = time.process_time()
        model = method(train) if train.input_names or name in ("identify", "ARX") else None
        seconds = time.process_time() - start
        warned = len(model.report.warnings) if name == "identify" else warned
        fits.append(-np.inf if model is None else score(model, train, test))
        shown = f"{fits[-1]:.1f}" if fits[-1] > -100 else "below -100"
        cells.append("none" if model is None else f"{shown} in {seconds:.1f} s")
    return [*cells, f"{fits[0] - max(fits[1:]):+.1f}", "yes" if warned else "no"]


def folder_parser(description: str | None, records: list[Record]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description,
        epilog="\n".join(f"{x.file}: {x.source}" for x in records),
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("folder", type=Path, help="where the records are")
    return parser


def present_in(folder: Path, records: list[Record]) -> Iterator[tuple[str, Parts]]:
    present = [x for x in records if (folder / x.file).is_file()]
    if not present:
        raise SystemExit(f"{folder} holds none of the records; --help lists them.")
    return ((x.name, x.read(folder / x.file)) for x in tqdm(present, leave=False))


def main() -> None:
    records = UNSEEN + RECORDS
    folder = folder_parser(__doc__, records).parse_args().folder
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        rows = [[name, *row_of(parts)] for name, parts in present_in(folder, records)]
    print_table(["fit, %, and time", *methods(), "against the best", "warned"], rows)


if __name__ == "__main__":
    main()
