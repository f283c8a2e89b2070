"""Says what is wrong with a link now, and at which site."""

from collections.abc import Iterator, Mapping

import attrs

from pairlock.actors.reports import SiteCondition
from pairlock.common.units import format_rate
from pairlock.node.monitoring.wording import elapsed, site_name
from pairlock.node.status import Status, Trouble
from pairlock.sync.settings import SIDES, Side
from pairlock.sync.states import State

DARK_PER_S = 1000.0
"""A site's detectors can click this often with no light at all."""
DARKENED_SHARE = 0.5
"""Singles that have fallen to this share of what they were with pairs explain the loss of the pairs."""


@attrs.frozen(kw_only=True)
class Symptoms:
    """What the diagnosis needs beyond the status."""

    sites: Mapping[Side, SiteCondition | None]
    """None where nothing is known."""
    lit_singles_per_s: Mapping[Side, float]
    """Each site's rate when there last were pairs."""
    has_searched: bool
    host_is_behind: bool


def diagnose(status: Status, symptoms: Symptoms) -> tuple[Trouble, ...]:
    """A consequence is left out: with no tagger, nobody needs to hear that there are no pairs."""
    supply, storage = list(_supply(status, symptoms)), list(_storage(status, symptoms))
    if status.locked or (status.state is State.TRACK and (supply or storage)):
        return (*supply, *storage)
    if status.state is State.TRACK:
        return (_behind(status),)
    light = list(_darkness(status, symptoms))
    return (*supply, *storage, *(light or ([] if supply else [_no_pairs(status)])))


def headline(status: Status, troubles: tuple[Trouble, ...]) -> str:
    if troubles:
        return "; ".join(trouble.text for trouble in troubles)
    peaks = f" in {len(status.peaks)} peaks" if len(status.peaks) > 1 else ""
    return f"locked, with pairs at {format_rate(status.pairs_per_s or 0)}{peaks}"


def _supply(status: Status, symptoms: Symptoms) -> Iterator[Trouble]:
    peer: Side = "b" if status.side == "a" else "a"
    for side in (status.side, peer):
        if side == peer and not status.link.connected:
            yield Trouble(
                "no-peer", side, f"no peer: {site_name(side)} is not connected ({status.link.reason})"
            )
        elif (site := symptoms.sites[side]) and (cause := _tagger_cause(site, status.locked)):
            yield Trouble("no-tagger", side, f"no tagger at {site_name(side)}: {cause}")


def _tagger_cause(site: SiteCondition, is_locked: bool) -> str | None:
    match site.tagger:
        case "starting":
            return "it has not begun to send"
        case "absent":
            return site.cause or "it is absent"
        case "stalled":
            return "it has stopped sending, or no detector clicks at all"
        case "ended" if not is_locked:
            return "its data has ended"
        case _:
            return None


def _storage(status: Status, symptoms: Symptoms) -> Iterator[Trouble]:
    here = site_name(status.side)
    if status.disk_fault:
        yield Trouble("disk", status.side, f"no disk at {here}: {status.disk_fault}")
    if symptoms.host_is_behind:
        yield Trouble(
            "consumer", status.side, f"held up at {here}: the host program is not reading its pairs"
        )


def _darkness(status: Status, symptoms: Symptoms) -> Iterator[Trouble]:
    for side in SIDES:
        now, lit = status.singles_per_s(side), symptoms.lit_singles_per_s.get(side)
        if now is None:
            continue
        text = f"no light at {site_name(side)}"
        if lit and now < DARKENED_SHARE * lit:
            text += f": the singles have fallen from {format_rate(lit)} to {format_rate(now)}"
        elif now == 0:
            text += ": no detector clicks"
        elif not lit and now < DARK_PER_S and symptoms.has_searched:
            text += f", or very little: singles of {format_rate(now)} may be dark counts alone"
        else:
            continue
        yield Trouble("no-light", side, text)


def _no_pairs(status: Status) -> Trouble:
    if status.state not in (State.COARSE_OFFSET, State.HOLDOVER):
        progress = "a possible peak is being checked"
    elif deepest := status.deepest_search:
        progress = f"pairs at {format_rate(deepest.weakest_pairs_per_s)} would have been found by now"
    else:
        progress = "searching"
    return Trouble("no-pairs", None, f"light without pairs: {progress}")


def _behind(status: Status) -> Trouble:
    age = elapsed(status.estimate_age_s or status.state_age_s)
    return Trouble(
        "behind", None, f"no new results for {age}: the link, or a node's computer or disk, is not keeping up"
    )
