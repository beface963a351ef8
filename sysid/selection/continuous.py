"""Choose the orders of a continuous model, by one pole, zero, integrator or dead time at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sysid.errors import DataError, StructureError
from sysid.estimation.pipeline import Outcome, fit_screened
from sysid.estimation.solvers import WNSF
from sysid.model.base import kind_of
from sysid.preprocess.faults.screen import Screened
from sysid.progress import is_overdue
from sysid.selection.records import loops_in, problem_of
from sysid.structures.constraints import Constraint
from sysid.structures.continuous.structure import Continuous

_MOST_POLES = 8  # beyond these, a fit takes many seconds


class _Orders(NamedTuple):
    poles: int
    zeros: int
    dead_time: bool
    integrators: int

    def neighbours(self) -> Iterator["_Orders"]:
        """The orders that are one step away. A further resonance brings two poles and zeros."""
        poles, zeros, dead_time, integrators = self
        yield self._replace(dead_time=not dead_time)
        yield self._replace(poles=poles + 2 * integrators - 1, integrators=1 - integrators)
        for more_poles, more_zeros in (1, 0), (0, 1), (1, 1), (2, 2), (-1, 0), (0, -1):
            yield self._replace(poles=poles + more_poles, zeros=zeros + more_zeros)

    def is_allowed(self, is_closed: bool) -> bool:
        """Whether these orders make a plant. In a loop, feedthrough would fit the controller."""
        order = self.poles + self.integrators
        return self.poles >= 0 and 0 <= self.zeros <= order - is_closed and 0 < order <= _MOST_POLES


def best_continuous(screened: Screened, constraints: Sequence[Constraint]) -> Outcome:
    """The fit whose orders no single change improves by BIC. All channels have the same orders."""
    first = screened.records[0]
    is_closed = any(x.is_closed for x in loops_in(problem_of(screened.records)))
    fits: dict[_Orders, Outcome] = {}
    refusals: dict[_Orders, ValueError] = {}
    options, best = [_Orders(1, 0, True, 0)], None
    options += options[0].neighbours()
    while True:
        for orders in options:
            is_new = orders not in (*fits, *refusals)
            if not (is_new and orders.is_allowed(is_closed)) or (fits and is_overdue()):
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
            return fits[best].with_notes(f"Chosen among {len(fits)} fitted candidates by BIC.")
        options = [*best.neighbours()]
