"""Find the modules of a network node by node, join them, and say whether to believe the links.

Four temperatures heat each other around a ring, and each has a heater of its own. The network is
logged cleanly, then with noisy sensors, and last with those and no record of the heaters.
"""

import control
import numpy as np
from scipy.signal import lfilter

import sysid
from benchmarks.study import command_line
from plants.systems import Array, Rng

NODES = ["T1", "T2", "T3", "T4"]
MODULES = {(1, 0): (0.5, 0.6), (2, 1): (0.4, 0.7), (3, 2): (0.6, 0.4), (0, 3): (-0.3, 0.5)}
"""For each node and its source, b and f of the module ``b q⁻¹ / (1 - f q⁻¹)``."""


def joined(modules: dict[tuple[int, int], control.LTI]) -> control.StateSpace:
    """The network from its heaters to its nodes. Signals of the same name are connected."""
    parts = []
    for i, node in enumerate(NODES):
        paths = {f"{NODES[j]}_to_{node}": j for to, j in modules if to == i}
        parts += [control.ss(modules[i, j], inputs=NODES[j], outputs=x) for x, j in paths.items()]
        parts.append(control.summing_junction([*paths, f"heat{i + 1}"], node, dt=1))
    heaters = [f"heat{i + 1}" for i in range(len(NODES))]
    return control.interconnect(parts, inputs=heaters, outputs=NODES)


TRUE = joined({link: control.tf([b], [1, -f], 1) for link, (b, f) in MODULES.items()})


def logged(rng: Rng, sensor_noise: float, samples: int = 3000) -> tuple[Array, Array]:
    """The measured nodes, and the heaters."""
    heat, e, sensors = rng.standard_normal((3, len(NODES), samples))
    nodes = control.forced_response(TRUE, inputs=heat + lfilter([0.6], [1, -0.8], e)).outputs
    return np.asarray(nodes) + sensor_noise * sensors, heat


def node_record(i: int, nodes: Array, heat: Array | None) -> sysid.Data:
    """One node as the output and all others as inputs. Its own heater adds to it directly."""
    others = [j for j in range(len(NODES)) if j != i]
    return sysid.Data(
        y=nodes[i] if heat is None else nodes[i] - heat[i],
        u=nodes[others],
        output_names=NODES[i],
        input_names=[NODES[j] for j in others],
        reference=heat,
        loop="closed",
    )


def modules_of(models: list[sysid.Model]) -> dict[tuple[int, int], control.LTI]:
    """The channels that `identify` kept."""
    channels = (
        (i, k, x) for i, model in enumerate(models) for k, x in enumerate(model.input_names)
    )
    found = {(i, NODES.index(name)): models[i].G[0, k] for i, k, name in channels}
    return {link: G for link, G in found.items() if G.num[0][0].any()}


def report(title: str, nodes: Array, heat: Array | None) -> None:
    models = [sysid.identify(node_record(i, nodes, heat)) for i in range(len(NODES))]
    modules = modules_of(models)
    z = np.exp(1j * np.geomspace(0.01, 3, 50))
    error = np.linalg.norm(joined(modules)(z) - TRUE(z)) / np.linalg.norm(TRUE(z))
    print(f"\n{title}")
    print("  links:", ", ".join(f"{NODES[j]} → {NODES[i]}" for i, j in modules))
    print(f"  the joined network is {100 * error:.1f} % from the true one")
    if heat is None:
        print("  do not believe these links: without references, noisy sensors pass for links")
    elif corrected := [x.output_names[0] for x in models if x.report.method == "Two-stage"]:
        print(f"  the references corrected a bias at {', '.join(corrected)}, so doubt weak links")
    else:
        print("  the references confirm these links")


def main() -> None:
    args = command_line(__doc__, runs=1).parse_args()
    rng = np.random.default_rng(args.seed)
    report("Clean sensors", *logged(rng, 0))
    nodes, heat = logged(rng, 0.8)
    report("Noisy sensors", nodes, heat)
    report("Noisy sensors, and no record of the heaters", nodes, None)


if __name__ == "__main__":
    main()
