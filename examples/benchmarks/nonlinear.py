"""Hammerstein and Wiener fits, and the test that asks for them."""

import argparse
import time

import numpy as np

import sysid
from benchmarks.study import command_line, print_table, run_studies, seeded_runs
from plants import curved, systems


def fits(args: argparse.Namespace) -> None:
    rows = []
    for name, plant in curved.PLANTS.items():
        results, covered = [], []
        for rng in seeded_runs(args, name):
            data = plant.record(rng)
            fresh = plant.record(rng)
            start = time.process_time()
            model = plant.structure().fit(data)
            seconds = time.process_time() - start
            errors = (fresh.y - x for x in (model.simulate(fresh), plant.outputs(fresh.u)))
            own, true = (100 * (1 - x[100:].std() / fresh.y.std()) for x in errors)
            results.append((true - own, bool(model.report.warnings), seconds))
            local = model.linearize(plant.point)
            (lower, upper) = local.conf_int()[2:].T
            (gain, error) = local.static_gain
            covered.append(
                [
                    *((lower < curved.F[1:]) & (curved.F[1:] < upper)),
                    abs(gain - plant.gain) < 1.96 * error,
                ]
            )
        behind, warned, seconds = np.transpose(results)
        cover = ", ".join(f"{100 * x:.0f}" for x in np.mean(covered, axis=0))
        rows.append(
            (name, f"{behind.max():.2f}", cover, int(warned.sum()), f"{np.median(seconds):.2f}")
        )
    header = ["3,000 samples", "most FIT behind the truth", "f1, f2 and local gain covered, %"]
    print_table([*header, "warned", "seconds"], rows)


def test(args: argparse.Namespace) -> None:
    def linear(family: str, rng: systems.Rng) -> tuple[sysid.ModelStructure, sysid.Data]:
        system, data = getattr(systems, family)(rng)
        return system.structure, data

    def curve(name: str, rng: systems.Rng) -> tuple[sysid.ModelStructure, sysid.Data]:
        return sysid.OE(2, 2, nk=2), curved.PLANTS[name].record(rng)

    rows = []
    cases = [(x, linear) for x in ("open_loop", "closed_loop", "dead_time")]
    for name, make in cases + [(x, curve) for x in curved.PLANTS]:
        problems = (make(name, rng) for rng in seeded_runs(args, name))
        rejected = [not sysid.check_residuals(x.fit(data), data).linear for x, data in problems]
        rows.append((name, f"{100 * np.mean(rejected):.1f}"))
    print_table(["a linear model of", "is rejected as linear, %"], rows)


if __name__ == "__main__":
    run_studies(command_line(__doc__, runs=200), fits, test)
