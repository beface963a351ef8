"""Time and loss of fits with given orders on measured records, beside pysib and SIPPY.

Each tool fits BJ and ARMAX, with all orders equal, to the first part of each record with one input
and one output. All get the signals without their means. Install the peers with
`pip install ".[benchmark]"`; those that are missing are left out. `--help` lists the records.
"""

import importlib.util
import warnings
from itertools import product

import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

from benchmarks.records import RECORDS, folder_parser, present_in
from benchmarks.speed import PEERS, Fitter, loss, timed, with_sysid
from benchmarks.study import print_table
from plants.systems import Array

SINGLE = "hair dryer", "gas furnace", "heat exchanger", "cascaded tanks", "Silverbox"
LONGEST = {"sippy_unipi": 1500}  # samples; on more, its fits take minutes in all
AS_LOW = 1.01  # times the lowest loss that any tool found


def fits(fitter: Fitter, y: Array, u: Array, orders: list[int]) -> Array:
    """The seconds and the losses, for each structure and order."""
    runs = [timed(fitter, kind, y, u, (n, n)) for kind, n in product(("BJ", "ARMAX"), orders)]
    with np.errstate(all="ignore"):
        return np.transpose([(seconds, loss(found, y, u)) for seconds, found in runs])


def main() -> None:
    records = [x for x in RECORDS if x.name in SINGLE]
    parser = folder_parser(__doc__, records)
    parser.add_argument("--orders", type=int, nargs="+", default=[2, 3, 4])
    args = parser.parse_args()
    peers = {x: PEERS[x][0] for x in ("pysib", "sippy_unipi") if importlib.util.find_spec(x)}
    rows = []
    for name, (data, _) in present_in(args.folder, records):
        y, u = (x - x.mean() for x in (data.y, data.u))
        results = {
            tool: fits(fitter, y, u, args.orders)
            for tool, fitter in ({"sysid": with_sysid} | peers).items()
            if len(y) <= LONGEST.get(tool, len(y))
        }
        lowest = np.min([losses for _, losses in results.values()], axis=0)
        for tool, (seconds, losses) in results.items():
            ratios = losses / lowest
            as_low = f"{np.sum(ratios < AS_LOW)} of {len(ratios)}"
            rows.append(
                (name, len(y), tool, f"{gmean(seconds):.2f}", as_low, f"{ratios.max():.3g}")
            )
    print_table(["", "N", "tool", "seconds", "loss within 1 % of the lowest", "worst ratio"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
