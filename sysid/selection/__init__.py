"""Choose delays, orders and structures."""

from sysid.selection.delay import estimate_delay
from sysid.selection.identification import identify
from sysid.selection.ranking import Candidate, Ranking, select

__all__ = ["Candidate", "Ranking", "estimate_delay", "identify", "select"]
