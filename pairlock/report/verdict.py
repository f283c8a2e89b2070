"""What the report says at its top: did it lock, did the lock hold, and was anything lost."""

from typing import Literal

import attrs
import numpy as np

from pairlock.common.units import format_duration, format_rate
from pairlock.report.session import SessionData
from pairlock.report.wording import as_sentence, format_frequency, format_offset, two_way_figures
from pairlock.runfolder.summary import RUNNING
from pairlock.sync.search.outcome import TwoWay
from pairlock.sync.states import State


@attrs.frozen
class Verdict:
    tone: Literal["good", "mixed", "bad"]
    headline: str
    remarks: list[str]
    figures: list[tuple[str, str]]


def judge(session: SessionData) -> Verdict:
    remarks = _remarks(session)
    if not session.tracked.size:
        headline = "Locked, but nothing was tracked" if session.lock else "No lock"
        return Verdict("bad", headline, [_why_not(session), *remarks], [])
    losses = sum(change.state is State.HOLDOVER for change in session.changes)
    if not losses:
        tone: Literal["good", "mixed"] = (
            "mixed" if any(session.summary.dropped.values()) or session.warnings else "good"
        )
        return Verdict(tone, "Locked, and held the lock throughout", remarks, _figures(session))
    last = [change.state for change in session.changes if change.state in (State.TRACK, State.HOLDOVER)][-1]
    ending = "tracking again at the end" if last is State.TRACK else "not locked at the end"
    headline = f"Locked, lost the pairs {'once' if losses == 1 else f'{losses} times'}, {ending}"
    return Verdict("mixed", headline, remarks, _figures(session))


def _remarks(session: SessionData) -> list[str]:
    summary, remarks = session.summary, list(map(as_sentence, session.warnings))
    if session.ending:
        remarks.append(f"The session ended because {session.ending}.")
    if summary.outcome == RUNNING:
        remarks.append("The run is still going, or was killed.")
    elif session.refusal and summary.outcome.startswith("failed: no lock"):
        pass  # The verdict gives that reason.
    elif summary.outcome.startswith(("failed", "interrupted")):
        remarks.append(f"The run ended early ({summary.outcome}).")
    if any(summary.dropped.values()):
        remarks.append("Some data was dropped; the totals below say what and why.")
    if session.others:
        others = ", ".join(map(str, session.others[-20:]))
        remarks.append(f"This is session {session.number}. For another ({others}), use --session.")
    return remarks


def _figures(session: SessionData) -> list[tuple[str, str]]:
    clock, rates, last = session.clock, session.rates, session.tracked[-1]
    is_tracked = clock["state"] == State.TRACK
    steps_ps = np.diff(clock["t_a_ps"])
    tracked_ps = float(steps_ps[is_tracked[1:] & is_tracked[:-1]].sum())
    start_ps, stop_ps = session.extent_ps
    earlier = rates[rates["t_a_ps"] <= last["t_a_ps"]]
    sigma_frequency = float(earlier["sigma_frequency"][-1]) if earlier.size else None
    figures = [
        ("Offset, when last tracked", format_offset(int(last["offset_ps"]), float(last["sigma_ps"]))),
        ("Frequency, when last tracked", format_frequency(float(last["frequency"]), sigma_frequency)),
        ("Tracked", f"{format_duration(tracked_ps)} of {format_duration(stop_ps - start_ps)}"),
        ("Pairs", f"{session.pairs:,}"),
    ]
    if (rows := session.two_way[session.two_way["state"] == State.TRACK]).size:
        figures += two_way_figures(
            TwoWay(**{name: rows[-1][name].item() for name in attrs.fields_dict(TwoWay)})
        )
    lit = rates[is_tracked[np.searchsorted(clock["t_a_ps"], rates["t_a_ps"]).clip(max=clock.size - 1)]]
    if lit.size:
        pairs, accidentals, fwhm_ps, window_ps = (
            float(np.median(lit[column]))
            for column in ("pairs_per_s", "accidentals_per_s", "peak_fwhm_ps", "window_ps")
        )
        figures += [
            ("Median rates", f"{format_rate(pairs)}, accidentals {format_rate(accidentals)}"),
            ("Peak", f"{format_duration(fwhm_ps)} FWHM, window {format_duration(window_ps)}"),
        ]
    return figures


def _why_not(session: SessionData) -> str:
    if session.refusal:
        text = session.refusal.reason
    elif session.passes:
        weakest = format_rate(min(each.weakest_pairs_per_s for each in session.passes))
        text = f"the search was still going, and so far would have seen pairs at {weakest} or more"
    else:
        text = session.changes[-1].reason if session.changes else "no search had been finished"
    return as_sentence(text)
