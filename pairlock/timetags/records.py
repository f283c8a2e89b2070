"""Moved to `model/records.py`."""

from pairlock.timetags.model.records import NO_RECORDS, Records, join

__all__ = ["NO_RECORDS", "Records", "join"]
