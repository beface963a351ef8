"""Identify a model, print it, and save its Bode and step plots.

Without a file, the record is simulated in closed loop. If you give any orders, the model is
Box-Jenkins, and only the other orders are chosen from the data:

    python examples/quickstart.py
    python examples/quickstart.py log.csv --output T1 --input Q1 --time Time
    python examples/quickstart.py log.csv --dt 9 --nb 3 --nc 0 --nd 2 --nf 1 --nk 3
"""

import argparse
from pathlib import Path

import control
import numpy as np

import sysid

ORDERS = ("nb", "nc", "nd", "nf", "nk")


def closed_loop_record() -> tuple[sysid.Data, control.TransferFunction]:
    """A resonant plant under unit feedback, with coloured noise on its output."""
    plant = control.tf([1, 0.1], [1, -0.5, 0.75], 1, name="true plant")
    noise = control.tf([1, 0.7], [1, -0.9], 1)
    r, e = np.random.default_rng(0).standard_normal((2, 2000))
    v = control.forced_response(noise, inputs=e).outputs
    u = control.forced_response(control.feedback(1, plant), inputs=r - v).outputs
    return sysid.Data(y=r - u, u=u), plant


def column(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path, help="a CSV, text, .mat or .xlsx log")
    parser.add_argument("--output", type=column, default=1, help="name or position (default 1)")
    parser.add_argument("--input", type=column, default=0, help="name or position (default 0)")
    parser.add_argument("--time", type=column, help="the time column, if there is one")
    parser.add_argument("--dt", type=float, help="the sample time, if there is not")
    for name in ORDERS:
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the plots")
    args = parser.parse_args()
    orders = {name: getattr(args, name) for name in ORDERS if getattr(args, name) is not None}

    try:
        if args.file is None:
            data, plant = closed_loop_record()
            others = [plant]
        else:
            data = sysid.read_data(
                args.file, outputs=args.output, inputs=args.input, time=args.time, dt=args.dt
            )
            others = []
        model = sysid.select(data, sysid.BJ, **orders).best if orders else sysid.identify(data)
    except (sysid.DataError, sysid.StructureError, OSError) as error:
        raise SystemExit(error) from None

    print(model, end="\n\n")
    args.out.mkdir(parents=True, exist_ok=True)
    for name, draw in (("bode.png", sysid.bode_plot), ("step.png", sysid.step_plot)):
        draw(model, *others).figure.savefig(args.out / name, dpi=100)
        print("Saved", args.out / name)


if __name__ == "__main__":
    main()
