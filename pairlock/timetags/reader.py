"""Moved to `sources/reader.py`."""

from pairlock.timetags.sources.reader import naming

__all__ = ["naming"]
