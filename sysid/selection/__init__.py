"""Choose delays, orders and structures."""

from sysid.selection.identification import estimate_delay, identify
from sysid.selection.ranking import Candidate, Ranking, select

__all__ = ["Candidate", "Ranking", "estimate_delay", "identify", "select"]
