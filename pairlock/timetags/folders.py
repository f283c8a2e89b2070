"""Moved to `sources/folders.py`."""

from pairlock.timetags.sources.folders import epochs_between, list_epochs

__all__ = ["epochs_between", "list_epochs"]
