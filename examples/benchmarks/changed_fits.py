"""Record a broad set of fits, to see what a change to the code does to them.

Run it with a new file name before the change. Run it again with that name afterwards, and it
lists every fit whose structure, estimates, standard errors, initial state or warnings differ.
"""

import argparse
import json
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import sysid
from benchmarks.study import print_table
from plants import curved, damage, plant_tests, processes, state_systems, systems

Fits = Iterator[tuple[str, Callable[[], Any]]]

ROUNDING = 1e-6  # standard errors


def rng(seed: int = 0) -> np.random.Generator:
    return np.random.default_rng(50_000 + seed)


def with_gaps(data: sysid.Data) -> sysid.Data:
    return sysid.Data(y=np.where(rng(1).random(data.y.shape) < 0.1, np.nan, data.y), u=data.u)


def polynomial() -> Fits:
    for make in (
        *(systems.closed_loop, systems.non_convex, systems.resonant, systems.random_system),
        *(systems.fast_log, systems.dead_time, systems.short_record, systems.step_test),
        systems.unstable_plant,
    ):
        for seed in range(3):
            system, data = make(rng(seed))
            yield f"{make.__name__} {seed}", partial(system.structure.fit, data)
    for make in (systems.three_inputs, systems.coupled_loop):
        structure, _, data = make(rng())
        yield make.__name__, partial(structure.fit, data)
    yield "ARMA", partial(sysid.ARMA(2, 1).fit, sysid.Data(y=data.y[0]))


def every_kind() -> Fits:
    process = processes.first_order(rng())
    plain = processes.open_loop(rng(), process, 1000)
    records = {
        "open loop": plain,
        "closed loop": processes.pi_loop(rng(), process, 1000),
        "gaps": with_gaps(plain),
        "experiments": [plain[k : k + 250] for k in range(0, 1000, 250)],
        "step": plant_tests.step(rng()).data,
    }
    nk = int(process.dead_time) + 1
    for structure in (
        *(sysid.OE(2, 1, nk), sysid.BJ(2, 1, 1, 1, nk), sysid.ARMAX(2, 2, 2, nk)),
        *(sysid.SemiParametric(2, 1, nk), sysid.SS(2, nk), sysid.SS(nk=nk), process.structure),
    ):
        for name, data in records.items():
            yield f"{structure} {name}", partial(structure.fit, data)
        yield f"{structure} unrefined", partial(structure.fit, plain, sysid.WNSF(refine=False))
        yield f"{structure} again", partial(refitted, structure, plain)


def refitted(structure: sysid.ModelStructure, data: sysid.Data) -> sysid.Model:
    return structure.fit(data, sysid.PEM(start=structure.fit(data[:600])))


def state_space() -> Fits:
    for make in (state_systems.three_by_three, state_systems.structure_on_shakers):
        plant = make(rng())
        for feedback in (False, True):
            data = plant.record(rng(), 1500, feedback)
            yield f"{make.__name__} {feedback}", partial(sysid.SS().fit, data)
        yield f"{make.__name__} given", partial(sysid.SS(len(plant.A)).fit, data)
    drifting, _ = plant_tests.shared_drift(rng(), 3000)
    yield "shared drift", partial(sysid.SS().fit, drifting)
    yield "shared drift, given", partial(sysid.SS(3).fit, drifting)


def continuous() -> Fits:
    omega = np.geomspace(0.005, 2, 150)
    for name, process in processes.SHAPES.items():
        yield name, partial(process.structure.fit, processes.open_loop(rng(), process))
        s = 1j * omega
        ratio = np.polyval(process.B[::-1], s) / np.polyval(process.F[::-1], s)
        G = process.gain * ratio * np.exp(-s * (process.dead_time or 0)) / s**process.integrators
        response = processes.measured(rng(), G, omega, 0.02)
        yield f"{name}, response", partial(process.structure.fit, response)
    channels = plant_tests.channels(rng(), [[1, 1], [1, 1]]).data
    yield "continuous 2 × 2", partial(sysid.Continuous(1, dead_time=True).fit, channels)
    measured = sysid.estimate_frf(systems.open_loop(rng()).data)
    yield "OE on a response", partial(sysid.OE(2, 2).fit, measured)


def static_maps() -> Fits:
    for name, plant in curved.PLANTS.items():
        yield name, partial(plant.structure().fit, plant.record(rng(), 1500))
    coloured = plant.structure(sysid.BJ(2, 1, 1, 2, 2))
    yield "maps, gaps", partial(coloured.fit, with_gaps(plant.record(rng(), 1500, 0.9)))


def chosen() -> Fits:
    for name, make in (plant_tests.KINDS | plant_tests.PLANTS).items():
        yield f"identify {name}", partial(sysid.identify, make(rng()).data)
    for name in ("spikes", "missing_rows"):
        data = damage.logged(rng()).data
        y, u = data.y.copy(), data.u.copy()
        getattr(damage, name)(rng(), y, u)
        yield f"identify {name}", partial(sysid.identify, sysid.Data(y=y, u=u))
    data = systems.closed_loop(rng()).data
    for structure in (sysid.BJ, sysid.ARMAX, sysid.SS, sysid.Continuous):
        yield f"select {structure.__name__}", lambda x=structure: sysid.select(data, x).best


def described(model: Any) -> dict[str, Any]:
    """The static gains stand in for the matrices of `SS`, which depend on their basis."""
    has_basis = isinstance(model.structure, sysid.SS)
    values, errors = model.static_gain if has_basis else (model.params, model.std_err)
    return {
        "structure": repr(model.structure),
        "initial": model.report.initial,
        "warnings": [x[:50] for x in model.report.warnings],
        "values": np.ravel(values).tolist(),
        "errors": np.ravel(errors).tolist(),
    }


def differences(before: dict[str, Any], after: dict[str, Any]) -> Iterator[str]:
    for key in ("structure", "initial", "warnings"):
        if before[key] != after[key]:
            yield f"{before[key]} became {after[key]}"
    if before["structure"] == after["structure"]:
        errors = np.array(before["errors"]) + 1e-12
        for key in ("values", "errors"):
            change = np.max(np.abs(np.subtract(after[key], before[key])) / errors)
            if change > ROUNDING:
                yield f"{key} moved by {change:.2g} standard errors"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    file = parser.parse_args().file
    warnings.simplefilter("ignore", sysid.SysidWarning)
    groups = polynomial, every_kind, state_space, continuous, static_maps, chosen
    with threadpool_limits(1):
        results = {name: described(fit()) for group in groups for name, fit in group()}
    if file.exists():
        recorded = json.loads(file.read_text())
        rows = [(name, x) for name in results for x in differences(recorded[name], results[name])]
        print_table(["fit", "change"], rows)
        print(f"{len(dict(rows))} of {len(results)} fits changed.")
    else:
        file.write_text(json.dumps(results))
        print(f"Recorded {len(results)} fits in {file}.")
