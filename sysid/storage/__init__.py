"""Models in files and in pickles. Every later release must open what any release has stored."""

from sysid.storage import pickles
from sysid.storage.files import load, save

__all__ = ["load", "save"]

pickles.register()
