"""What can be done with records while their orders and delays are still unknown."""

from sysid.data import Data
from sysid.data.experiments import observed_samples
from sysid.data.record import signals_of
from sysid.errors import DataError
from sysid.estimation.kind import Kind, pose
from sysid.estimation.scaling import Scaling
from sysid.estimation.screening import screened_without_delays
from sysid.model.base import kind_of
from sysid.pem.problem import Problem
from sysid.preprocess.faults.screen import Outliers, Screened
from sysid.preprocess.feedback import Loop, loops
from sysid.structures.polynomial.equation_error import ARMA, ARX

_FEWEST_SAMPLES = 20  # fewer cannot tell a first-order model from any other


def problem_of(records: list[Data]) -> Problem:
    """The problem of the least structure, which gives the experiments for all the others."""
    if (samples := sum(observed_samples(signals_of(x)[0]) for x in records)) < _FEWEST_SAMPLES:
        raise DataError(
            f"Too few samples to choose a structure: {samples}, of at least {_FEWEST_SAMPLES}."
        )
    return pose(_least(records[0]), records)[0]


def loops_in(problem: Problem) -> list[Loop]:
    return loops(Scaling(problem, "estimate").apply(problem))


def screened_blind(records: list[Data], outliers: Outliers) -> Screened:
    return screened_without_delays(_least(records[0]), records, outliers)


def _least(record: Data) -> Kind:
    return kind_of(ARX(1, 1) if record.input_names else ARMA(1, 0), record)
