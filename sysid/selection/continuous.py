"""Choose the orders of a continuous model, by one pole, zero, integrator or dead time at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sysid.diagnostics.residuals import curvature
from sysid.errors import DataError, StructureError
from sysid.estimation.pipeline import Outcome, fit_screened
from sysid.estimation.solvers import WNSF
from sysid.model.base import kind_of
from sysid.preprocess.faults.screen import Screened
from sysid.progress import is_overdue
from sysid.selection.final_checks import of_curvature
from sysid.selection.records import loops_in, problem_of
from sysid.structures.constraints import Constraint
from sysid.structures.continuous.structure import Continuous

_MOST_POLES = 8  # beyond these, a fit takes many seconds


class ChannelOrders(NamedTuple):
    """The orders of one channel of a continuous model."""

    poles: int
    zeros: int
    dead_time: bool
    integrators: int

    def plus(self, poles: int = 0, zeros: int = 0, integrators: int = 0) -> "ChannelOrders":
        return ChannelOrders(
            self.poles + poles, self.zeros + zeros, self.dead_time, self.integrators + integrators
        )


def _neighbours(orders: ChannelOrders) -> Iterator[ChannelOrders]:
    """The orders that are one step away. A further resonance brings two poles and zeros."""
    yield orders._replace(dead_time=not orders.dead_time)
    yield orders.plus(1, integrators=-1) if orders.integrators else orders.plus(-1, integrators=1)
    for poles, zeros in (1, 0), (0, 1), (1, 1), (2, 2), (-1, 0), (0, -1):
        yield orders.plus(poles, zeros)


def _is_plant(orders: ChannelOrders, is_closed: bool) -> bool:
    """Whether these orders make a plant. In a loop, feedthrough would fit the controller."""
    order = orders.poles + orders.integrators
    return orders.poles >= 0 and 0 <= orders.zeros <= order - is_closed and 0 < order <= _MOST_POLES


def best_continuous(screened: Screened, constraints: Sequence[Constraint]) -> Outcome:
    """The fit whose orders no single change improves by BIC. All channels have the same orders."""
    first = screened.records[0]
    is_closed = any(x.is_closed for x in loops_in(problem_of(screened.records)))
    fits: dict[ChannelOrders, Outcome] = {}
    refusals: dict[ChannelOrders, ValueError] = {}
    options, best = [ChannelOrders(1, 0, True, 0)], None
    options += _neighbours(options[0])
    while True:
        for orders in options:
            is_new = orders not in (*fits, *refusals)
            if not (is_new and _is_plant(orders, is_closed)) or (fits and is_overdue()):
                continue
            try:
                structure = Continuous(**orders._asdict(), constraints=constraints)
                fits[orders] = fit_screened(kind_of(structure, first), screened, WNSF())
            except (DataError, StructureError) as error:
                refusals[orders] = error
        if not fits:
            raise next(iter(refusals.values()))
        last, best = best, min(fits, key=lambda x: fits[x].model.bic)
        if best == last:
            break
        options = [*_neighbours(best)]
    outcome = fits[best].with_notes(f"Chosen among {len(fits)} fitted candidates by BIC.")
    curved = curvature(outcome.model, screened.records)
    return outcome.with_warnings([*outcome.warnings, of_curvature(curved)]) if curved else outcome
