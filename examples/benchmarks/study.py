"""What the studies and benchmarks share: their command line, seeded runs, tables and figures."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import sysid


def command_line(description: str | None, runs: int) -> argparse.ArgumentParser:
    # A study counts its failures itself, and a warning for each would bury the results.
    warnings.simplefilter("ignore", sysid.SysidWarning)
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=runs, help=f"repetitions (default {runs})")
    parser.add_argument("--seed", type=int, default=0, help="of the first run (default 0)")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for figures")
    return parser


def run_studies(
    parser: argparse.ArgumentParser, *studies: Callable[[argparse.Namespace], None]
) -> None:
    """Those that `--only` names, on one BLAS thread."""
    from threadpoolctl import threadpool_limits  # only the benchmarks need it

    by_name = {study.__name__: study for study in studies}
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    args = parser.parse_args()
    with threadpool_limits(1):
        for name in args.only:
            by_name[name](args)


def seeded_runs(args: argparse.Namespace, label: str) -> Iterator[np.random.Generator]:
    seeds = range(args.seed, args.seed + args.runs)
    return map(np.random.default_rng, tqdm(seeds, desc=label, leave=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, ready for the manual."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in [cells[0], ["-" * width for width in widths], *cells[1:]]:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(flush=True)


def save(figure: Figure, args: argparse.Namespace, name: str) -> None:
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / name, dpi=90)
    print("Saved", args.out / name)
