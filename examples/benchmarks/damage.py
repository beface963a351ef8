"""The default fit on logs with gaps and bad samples, with the true orders given."""

import argparse
import time
import tracemalloc

import numpy as np

import sysid
from benchmarks.accuracy import FAMILIES
from benchmarks.speed import timed
from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants import systems
from plants.damage import DAMAGE, HARMLESS, logged
from plants.systems import PAPER, Rng


def lose(rng: Rng, data: sysid.Data, share: float) -> sysid.Data:
    return sysid.Data(y=np.where(rng.random(len(data)) < share, np.nan, data.y), u=data.u)


def gaps(args: argparse.Namespace) -> None:
    rows = []
    for family in (systems.open_loop, systems.closed_loop, systems.dead_time):
        fits, covered, seconds = [], [], []
        for rng in seeded_runs(args, family.__name__):
            system, data = family(rng)
            start = time.perf_counter()
            model = system.structure.fit(lose(rng, data, 0.3))
            seconds.append(time.perf_counter() - start)
            fits.append([system.fit(system.structure.fit(data)), system.fit(model)])
            covered.append(100 * (np.abs(model.params - system.params) < 1.96 * model.std_err))
        each = np.mean(covered, axis=0)
        figures = (f"{x:.1f}" for x in (*np.median(fits, axis=0), each.mean()))
        span = f"{each.min():.1f} to {each.max():.1f}"
        ms = f"{1e3 * np.median(seconds):.0f}"
        rows.append((family.__name__, *figures, span, ms))
    header = ["30 % missing", "FIT, complete", "FIT", "cover, %", "by parameter", "ms"]
    print_table(header, rows)


def damage(args: argparse.Namespace) -> None:
    rows = []
    for name, spoil in (DAMAGE | HARMLESS).items():
        fits, flagged = [], 0
        for rng in seeded_runs(args, name):
            system, clean = logged(rng)
            y, u = clean.y.copy(), clean.u.copy()
            spoil(rng, y, u)
            data = sysid.Data(y=y, u=u)
            models = [
                system.structure.fit(data, sysid.WNSF(outliers=x)) for x in ("keep", "set_aside")
            ]
            fits.append([system.step_fit(model) for model in models])
            flagged += bool(models[1].report.set_aside)
        kept, own = np.transpose(fits)
        rows.append(
            (name, flagged, (own > 95).sum(), f"{np.median(own):.1f}", f"{np.median(kept):.1f}")
        )
    print_table(["", "runs with samples set aside", "FIT above 95", "median FIT", "if kept"], rows)


def clean(args: argparse.Namespace) -> None:
    rows = []
    for family in FAMILIES:
        flagged, seconds = 0, np.zeros(2)
        for system, data in map(family, seeded_runs(args, family.__name__)):
            for k, outliers in enumerate(("keep", "set_aside")):
                spent, model = timed(
                    system.structure.fit, data, sysid.WNSF(outliers=outliers), budget=0.03
                )
                seconds[k] += spent
            flagged += bool(model.report.set_aside)
        rows.append((family.__name__, flagged, f"{100 * (seconds[1] / seconds[0] - 1):.0f}"))
    print_table(["clean records", "runs with samples set aside", "more time for looking, %"], rows)


def long_records(args: argparse.Namespace) -> None:
    rows, rng = [], np.random.default_rng(args.seed)
    for samples in (10**4,) if args.quick else (10**5, 10**6):
        data = systems.open_loop(rng, samples).data
        gappy = lose(rng, data, 0.1)
        jobs = (data, sysid.WNSF(outliers="keep")), (data,), (gappy,)
        seconds = [timed(PAPER.structure.fit, *job, budget=8)[0] for job in jobs]
        tracemalloc.start()
        PAPER.structure.fit(gappy)
        memory = tracemalloc.get_traced_memory()[1] / samples
        tracemalloc.stop()
        rows.append((f"{samples:,}", *(f"{x:.3f}" for x in seconds), f"{memory:.0f}"))
    header = ["BJ, N", "s, without looking", "s, complete", "s, 10 % missing", "bytes a sample"]
    print_table(header, rows)


if __name__ == "__main__":
    parser = command_line(__doc__, runs=20)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    run_studies(parser, gaps, damage, clean, long_records)
