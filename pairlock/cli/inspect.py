"""`pairlock inspect`: what a recording holds."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from pairlock.cli.progress import Progress
from pairlock.cli.source_options import RECORDING, one_source
from pairlock.common.units import format_duration
from pairlock.timetags.model.tally import MAX_GAPS
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import open_recording
from pairlock.timetags.survey import survey

_GAPS_SHOWN = 5


@click.command()
@click.argument("path", metavar="FILE", type=RECORDING)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@one_source
def command(path: Path, as_json: bool, options: ReadOptions) -> None:
    """Say what a recording holds: its format, duration and rates, and any gaps or faults.

    FILE is a file, a folder of qcrypto epochs or of one file for each channel, or - for standard input.
    """
    recording = open_recording(path, options)
    with Progress("Reading") as progress:
        facts = survey(
            recording, lambda: progress.update(f"{recording.counts.events:,} events", recording.share_read)
        )
    for warning in facts["warnings"]:
        click.echo(f"warning: {warning}", err=True)
    if as_json:
        click.echo(json.dumps(facts))
    else:
        click.echo("\n".join(f"{label:<13} {value}" for label, value in _rows(facts)))


def _rows(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "format", facts["format"] + (f" ({facts['compression']})" if facts["compression"] else "")
    yield "events", f"{facts['events']:,}"
    yield "duration", format_duration(facts["duration_ps"], 6)
    yield "first, last", f"{facts['first_ps']} ps, {facts['last_ps']} ps"
    for number, channel in facts["channels"].items():
        rate = channel["per_s"]
        per_s = "" if rate is None else f", {rate:,.0f}/s" if rate >= 100 else f", {rate:.3g}/s"
        name = facts["channel_names"].get(number)
        yield f"channel {number}", f"{channel['events']:,} events{per_s}" + f", called {name!r}" * bool(name)
    gaps = sorted(facts["gaps"], key=lambda gap: gap["start_ps"] - gap["stop_ps"])
    yield "gaps", f"{len(gaps) or 'none'}{' or more' * (len(gaps) >= MAX_GAPS)}"
    for gap in gaps[:_GAPS_SHOWN]:
        length, start = gap["stop_ps"] - gap["start_ps"], gap["start_ps"] - facts["first_ps"]
        yield "", f"{format_duration(length)} from {format_duration(start, 6)} on: {gap['cause']}"
    steps = facts["backward_steps"]
    yield "disorder", f"{steps:,} backward steps, put in order" if steps else "none"
    yield "dummies", f"{facts['dummies']:,}" if facts["dummies"] else "none"
    for key in ("pps_pulses", "unselected", "wraps", "clock_resets"):
        if facts[key]:
            yield key.replace("_", " "), f"{facts[key]:,}"
    dropped = [f"{count:,} {cause.replace('_', ' ')}" for cause, count in facts["dropped"].items() if count]
    yield "dropped", ", ".join(dropped) or "none"
