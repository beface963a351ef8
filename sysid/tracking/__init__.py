"""The method on a stream."""

from sysid.tracking.tracker import Tracker

__all__ = ["Tracker"]
