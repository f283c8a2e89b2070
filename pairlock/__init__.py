"""Synchronize two time taggers from correlated photon pairs alone.

The names here are imported on first use, so that a command pays only for what it needs.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pairlock.common.errors import InputError, LinkError, NoLockError, PairlockError
    from pairlock.offline.calls import Tracking, find, track
    from pairlock.offline.range_file import read_range
    from pairlock.sync.delays import DelayLearner
    from pairlock.sync.model import ClockModel
    from pairlock.sync.range_table import RangeTable
    from pairlock.sync.results import ClockRow, Dropped, Locked, Pairs, Searched, StateChanged, Statistics
    from pairlock.sync.search.outcome import LinkPeak, Lock, Refusal, TwoWay
    from pairlock.sync.settings import Settings, Side
    from pairlock.sync.states import State
    from pairlock.sync.synchronizer import Synchronizer
    from pairlock.sync.work import Work
    from pairlock.timetags.options import ReadOptions

__version__ = "0.2.0"

__all__ = [
    "ClockModel",
    "ClockRow",
    "DelayLearner",
    "Dropped",
    "InputError",
    "LinkError",
    "LinkPeak",
    "Lock",
    "Locked",
    "NoLockError",
    "PairlockError",
    "Pairs",
    "RangeTable",
    "ReadOptions",
    "Refusal",
    "Searched",
    "Settings",
    "Side",
    "State",
    "StateChanged",
    "Statistics",
    "Synchronizer",
    "Tracking",
    "TwoWay",
    "Work",
    "find",
    "read_range",
    "track",
]

_HOMES = {
    "common.errors": ("InputError", "LinkError", "NoLockError", "PairlockError"),
    "offline.calls": ("Tracking", "find", "track"),
    "offline.range_file": ("read_range",),
    "sync.delays": ("DelayLearner",),
    "sync.model": ("ClockModel",),
    "sync.range_table": ("RangeTable",),
    "sync.results": ("ClockRow", "Dropped", "Locked", "Pairs", "Searched", "StateChanged", "Statistics"),
    "sync.search.outcome": ("LinkPeak", "Lock", "Refusal", "TwoWay"),
    "sync.settings": ("Settings", "Side"),
    "sync.states": ("State",),
    "sync.synchronizer": ("Synchronizer",),
    "sync.work": ("Work",),
    "timetags.options": ("ReadOptions",),
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"pairlock.{home}"), name)
        raise AttributeError(f"module 'pairlock' has no attribute {name!r}")
