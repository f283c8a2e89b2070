"""Which pairs of each session a folder holds, and how many of those the peer's folder holds too.

Both nodes are given the same list of pairs, by rising index_a. A kill, a full disk or a deleted file leaves
each folder with only parts of it, so a part is named by a span of index_a.
"""

import json
from bisect import bisect_left
from collections.abc import Iterable
from pathlib import Path

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.runfolder import layout
from pairlock.runfolder.disk import Disk
from pairlock.runfolder.records import PairRecords, load_pair_file

MAX_HOLDINGS = 16
MAX_SPANS = 64
"""Past this many gaps in one session, the shortest span is forgotten, and so never counts as agreed."""

_MAX_FILE_BYTES = 1 << 16
_END = 2**63 - 1

Spans = tuple[tuple[int, int], ...]
"""Rising ranges of index_a, each from its first value up to but without its second."""


@attrs.frozen
class Holding:
    """What one folder holds of one session: every pair whose index_a is in a span."""

    session: int
    first_pair: tuple[int, int] | None = None
    """Its two indices, if known. It tells apart sessions of one number that belong to different links."""
    spans: Spans = ()


def common_spans(own: Spans, other: Spans) -> Spans:
    overlaps = ((max(start, begin), min(stop, end)) for start, stop in own for begin, end in other)
    return tuple((start, stop) for start, stop in overlaps if start < stop)


def is_within(spans: Spans, index_a: Ints) -> NDArray[np.bool_]:
    inside: NDArray[np.bool_] = np.searchsorted(np.array(spans, np.int64).ravel(), index_a, "right") % 2 == 1
    return inside


def read_session_file(folder: Path, session: int) -> tuple[Holding, Spans | None] | None:
    """What is held and what is agreed."""
    path = layout.session_file(folder, session)
    try:
        with path.open("rb") as file:
            data = json.loads(file.read(_MAX_FILE_BYTES))
        first_pair = data["first_pair"] and (int(data["first_pair"][0]), int(data["first_pair"][1]))
        agreed = None if data["agreed"] is None else _checked(data["agreed"])
        return Holding(session, first_pair, _checked(data["held"])), agreed
    except FileNotFoundError:
        return None
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        raise InputError(
            f"{path}: is damaged; without it, no pair of that session counts as agreed"
        ) from None


def _checked(spans: Iterable[Iterable[int]]) -> Spans:
    checked = tuple((int(start), int(stop)) for start, stop in spans)
    edges = [0, *(edge for span in checked for edge in span), _END]
    if edges != sorted(edges):
        raise ValueError("the spans are out of order")
    return checked


class Ledger:
    """Keeps a node's file of each recent session up to date."""

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._held: dict[int, Holding] = {}
        self._agreed: dict[int, Spans | None] = {}
        self._unsaved: set[int] = set()
        self._completed: set[int] = set()
        for path in layout.session_files(disk.folder)[-MAX_HOLDINGS:]:
            if stored := read_session_file(disk.folder, int(path.stem)):
                self._held[stored[0].session], self._agreed[stored[0].session] = stored

    def adopt_latest_session(self) -> None:
        """For a folder of version 1, which kept no such account, and is known to have lost nothing."""
        paths = layout.pair_files(self._disk.folder)
        if paths and not self._held:
            last = load_pair_file(paths[-1], "r")[-1]
            session = int(last["session"])
            place = bisect_left(paths, session, key=lambda path: load_pair_file(path, "r")[-1]["session"])
            records = load_pair_file(paths[place], "r")
            start = int(records["index_a"][records["session"] == session][0])
            self._set(Holding(session, None, ((start, int(last["index_a"]) + 1),)))

    def begin(self, session: int) -> tuple[Holding, ...]:
        """Returns what to tell the peer of the sessions before."""
        for old in sorted(self._held)[:-MAX_HOLDINGS]:
            if old not in self._unsaved:
                del self._held[old], self._agreed[old]
                self._completed.discard(old)
        earlier = [self._held[number] for number in sorted(self._held) if number < session]
        self._set(self._held.get(session, Holding(session)))
        return tuple(earlier[-MAX_HOLDINGS:])

    def given(self, records: PairRecords) -> None:
        """The session's next pairs, whether or not they will reach the disk."""
        session = int(records["session"][0])
        if session not in self._held or self._held[session] == Holding(session):
            self._set(Holding(session, (int(records["index_a"][0]), int(records["index_b"][0]))))

    def written(self, session: int, start: int, stop: int, *, follows_on: bool) -> None:
        holding = self._held.get(session, Holding(session))
        spans = list(holding.spans)
        if spans and start < spans[-1][1]:
            return  # Out of order, so no span can vouch for these.
        spans.append((spans.pop()[0] if follows_on and spans else start, stop))
        if len(spans) > MAX_SPANS:
            spans.remove(min(spans[:-1], key=lambda span: span[1] - span[0]))
        self._set(attrs.evolve(holding, spans=tuple(spans)))

    def deleted_before(self, session: int, index_a: int) -> None:
        if session in self._held:
            self._keep(session, ((index_a, _END),))

    def deleted_from(self, session: int, index_a: int) -> None:
        for number in self._held:
            if number >= session:
                self._keep(number, ((0, index_a),) if number == session else ())

    def complete(self, session: int) -> None:
        """Both nodes were given the whole list. That stands for an agreement until they next meet."""
        if session in self._held:
            self._completed.add(session)
            self._set(self._held[session])

    def agree(self, told: Iterable[Holding], peers: Iterable[Holding]) -> dict[int, Spans]:
        """From what each told the other, so that both get the same. Returns the agreements that changed."""
        by_session, changed = {holding.session: holding for holding in peers}, {}
        for own in told:
            if (other := by_session.get(own.session)) is None:
                continue
            is_same_list = len({own.first_pair, other.first_pair} - {None}) <= 1
            try:
                agreed = common_spans(own.spans, _checked(other.spans[:MAX_SPANS])) if is_same_list else ()
            except ValueError:
                agreed = ()
            self._completed.discard(own.session)
            if agreed != self._agreed[own.session]:
                self._agreed[own.session] = changed[own.session] = agreed
                self._unsaved.add(own.session)
        return changed

    def save_all_again(self) -> None:
        self._unsaved.update(self._held)

    def flush(self) -> None:
        for session in sorted(self._unsaved):
            holding, path = self._held[session], layout.session_file(self._disk.folder, session)
            data = {"first_pair": holding.first_pair, "held": holding.spans, "agreed": self._agreed[session]}
            path.parent.mkdir(exist_ok=True)
            self._disk.write_whole(path, [f"{json.dumps(data)}\n".encode()])
            self._unsaved.remove(session)

    def _keep(self, session: int, spans: Spans) -> None:
        holding = self._held[session]
        self._set(attrs.evolve(holding, spans=common_spans(holding.spans, spans)))

    def _set(self, holding: Holding) -> None:
        session = holding.session
        self._held[session] = holding
        self._agreed[session] = holding.spans if session in self._completed else self._agreed.get(session)
        self._unsaved.add(session)
