"""Record the installed release: its interface, its pickles, its model files and their contents.

Run it once, on the released commit: ``PYTHONPATH=examples python -m tests.released.record``.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import sysid
from plants import plant_tests
from sysid import maps
from tests.released.behaviour import contents
from tests.released.interface import describe, public_names
from tests.released.own_structure import Labelled


def records():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-2, 2, 80), 5)
    noise = lfilter([0.05], [1, -0.8], rng.standard_normal(400))
    linear, limited = (
        sysid.Data(y=lfilter([0, 0.3, 0.1], [1, -0.8], x) + noise, u=u, dt=0.5)
        for x in (u, u.clip(-1, 1.2))
    )
    return linear, limited, plant_tests.shared_drift(rng, 600)[0]


def models(data, limited, drifting):
    spiked = sysid.Data(y=data.y + 30 * (np.arange(400) == 200), u=data.u, dt=0.5)
    series = sysid.Data(y=data.y)
    noisy = sysid.BJ(2, 0, 1, 1)
    valve = sysid.HammersteinWiener(noisy, input=maps.Saturation(), output=maps.Polynomial(2))
    pieces = sysid.HammersteinWiener(sysid.OE(2, 1), input=[maps.PiecewiseLinear(4)])
    return {
        "set_aside": (noisy.fit(spiked), spiked),
        "constrained": (sysid.ARMAX(1, 2, 1, constraints=[sysid.StaticGain(2)]).fit(data), data),
        "semiparametric": (sysid.SemiParametric(2, 1).fit(data), data),
        "identified": (sysid.identify(data), data),
        "ss": (sysid.SS(2).fit(data), data),
        "ss_drift": (sysid.SS().fit(drifting), drifting),
        "ss_time_series": (sysid.SS(1).fit(series), series),
        "continuous": (sysid.Continuous(1, dead_time=True).fit(data), data),
        "response_fit": (sysid.OE(2, 1).fit(sysid.estimate_frf(data)), data),
        "valve": (valve.fit(limited), limited),
        "pieces": (pieces.fit(limited), limited),
    }


def other_objects(data, fitted):
    model, valve = fitted["set_aside"][0], fitted["valve"][0]
    response = sysid.estimate_frf(data)
    fixed = [sysid.Fixed(b1=0.3), sysid.Linear({"b1": 1, "b2": -3}), sysid.Integrator()]
    trackers = [
        sysid.Tracker(x, dt=0.5, forgetting=0.998, arx_order=12)
        for x in (sysid.BJ(2, 0, 1, 1, constraints=fixed[:1]), sysid.ARX(1, 2), Labelled(3, 1))
    ]
    for tracker in trackers:
        tracker.update(data)
    return {
        "structures": [
            *(sysid.OE(2, 2), sysid.BJ(2, 1, 1, 2, constraints=fixed), sysid.SemiParametric(1, 1)),
            *(sysid.ARX(1, 1), sysid.ARMAX(1, 1, 1, offset=False), sysid.ARMA(2, 1)),
            *(sysid.SS(), sysid.SS(3, [1, 0]), sysid.Continuous(2, 1, dead_time=True)),
            sysid.HammersteinWiener(sysid.OE(1, 1), output=maps.DeadZone()),
            *(valve.structure, fitted["pieces"][0].structure),
        ],
        "solvers": [sysid.WNSF(arx_order=[20, 40]), sysid.PEM(start=model, max_iter=7)],
        "data": [data, response],
        "own_structure": Labelled(3, 1, label="rig B").fit(data),
        "trackers": [*trackers, sysid.Tracker(sysid.OE(2, 1), dt=0.5)],
        "maps": [valve.input_map, valve.output_map, fitted["pieces"][0].input_map],
        "results": [
            sysid.select(data, sysid.OE, nb=[1, 2], nf=1, nk=1),
            *(sysid.compare(data, model), sysid.compare(response, model)),
            *(sysid.check_residuals(model, data), model.forecast(data, 3, [1, 1, 1])),
            *(model.frequency_band([0.1, 1]), model.static_gain, model.report),
            sysid.Block(("A", 0, 0), ("D", 0, 0), np.ones(1)),
            sysid.PoorFitWarning("a warning"),
        ],
    }


def write(path, entries):
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sysid.SysidWarning)
    folder = Path(__file__).parent / sysid.__version__
    for name in ("objects", "files"):
        (folder / name).mkdir(parents=True)
    data, *others = records()
    fitted = models(data, *others)
    pairs = fitted | {name: (x, data) for name, x in other_objects(data, fitted).items()}
    for name, pair in pairs.items():
        (folder / "objects" / f"{name}.pickle").write_bytes(pickle.dumps(pair))
    for name, (model, _) in fitted.items():
        sysid.save(model, folder / "files" / f"{name}.json")
    write(folder / "contents.json", {name: contents(*pair) for name, pair in pairs.items()})
    write(folder / "interface.json", {x: describe(x) for x in public_names() if x != "maps"})
