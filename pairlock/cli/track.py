"""`pairlock track`: follow two recordings and write their pairs."""

import re
from pathlib import Path

import attrs
import click

from pairlock.cli.find import describe_peaks, describe_two_way
from pairlock.cli.progress import Progress
from pairlock.cli.search_options import DURATION, search_options, usage_error
from pairlock.cli.source_options import RECORDING, print_warnings, two_sources
from pairlock.common.errors import InputError, NoLockError
from pairlock.common.schema import FieldError
from pairlock.common.units import format_duration, format_rate, parse_duration_ps
from pairlock.offline.recordings import RecordingPair
from pairlock.offline.track import DEFAULT_LAG_PS, MAX_DELAY_PS, Report, TrackRun, for_recordings, track_into
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.results import ClockRow, Searched, StateChanged
from pairlock.sync.search.outcome import TwoWay
from pairlock.sync.settings import SIDES, Settings
from pairlock.sync.states import State
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import Recording, open_recording

_DELAY = re.compile(r"""\s*["']?([0-9]{1,3})["']?\s*=\s*["']?([^"']*)["']?\s*""")


def _delays(_: click.Context, __: click.Parameter, text: str | None) -> dict[int, int]:
    """Read 1=0ps,2=1.8ns, or a config's `delays` line."""
    entries = re.sub(r"^\s*delays\s*=", "", text or "").strip().strip("{}")
    delays_ps = {}
    for entry in filter(str.strip, entries.split(",")):
        if not (match := _DELAY.fullmatch(entry)) or int(match[1]) > 255 or int(match[1]) in delays_ps:
            raise click.BadParameter(f"{entry[:40]!r} should name a new detector and its delay, like 2=1.8ns")
        try:
            delays_ps[int(match[1])] = delay_ps = parse_duration_ps(match[2])
        except InputError as error:
            raise click.BadParameter(str(error)) from None
        if abs(delay_ps) > MAX_DELAY_PS:
            raise click.BadParameter(f"a delay must be within {format_duration(MAX_DELAY_PS)}")
    return delays_ps


@click.command("track")
@click.argument("a", type=RECORDING)
@click.argument("b", type=RECORDING)
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="A new folder for the pairs and the clocks' offset over time.",
)
@click.option(
    "--window",
    type=DURATION,
    metavar="TIME",
    help="Full width of the coincidence window, such as 2ns. By default it follows the measured peak.",
)
@click.option(
    "--lag",
    type=DURATION,
    metavar="TIME",
    help=f"How much later data may be used to estimate the offset at each moment. By default "
    f"{format_duration(DEFAULT_LAG_PS)}.",
)
@click.option(
    "--delays-a",
    callback=_delays,
    metavar="1=0ps,2=1.8ns",
    help="Known delays of A's inputs, to subtract from their times. What remains is learned from the pairs.",
)
@click.option("--delays-b", callback=_delays, metavar="1=0ps,2=1.8ns", help="The same for B.")
@search_options
@two_sources
def command(
    a: Path,
    b: Path,
    out: Path,
    window: int | None,
    lag: int | None,
    delays_a: dict[int, int],
    delays_b: dict[int, int],
    settings: Settings,
    timeout_s: float,
    options_a: ReadOptions,
    options_b: ReadOptions,
) -> None:
    """Lock on recordings A and B, follow their clocks, and write the pairs into a folder.

    A and B are the two sites' time-tagger files or folders; - is standard input. Exits with status 3
    without a lock. `pairlock report FOLDER` draws the result.
    """
    try:
        settings = for_recordings(settings, window, lag)
    except FieldError as error:
        raise usage_error(error) from None
    recordings = open_recording(a, options_a), open_recording(b, options_b)
    pair = RecordingPair(*recordings, settings)
    if pair.note:
        click.echo(f"note: {pair.note}", err=True)

    with (
        RunWriter.create(out, inputs=[a, b], two_way=settings.two_way) as writer,
        Progress("Tracking") as progress,
    ):
        narrator = _Narrator(progress, recordings[0], recordings[0].first_ps + pair.shift_ps["a"])
        run = track_into(
            writer, pair, delays_ps={"a": delays_a, "b": delays_b}, timeout_s=timeout_s, observe=narrator
        )
        writer.note(
            sources={
                side: {"name": each.name, "format": each.format}
                for side, each in zip(SIDES, recordings, strict=True)
            }
        )
        for side, recording in zip(SIDES, recordings, strict=True):
            for reason, count in recording.counts.dropped().items():
                writer.count_dropped(f"events_{side}_{reason}", count)
        writer.close("no lock" if run.refusal else "finished")
    print_warnings(*recordings)
    if run.refusal:
        click.echo(f"No lock. {run.refusal.reason}")
        raise click.exceptions.Exit(NoLockError.exit_status)
    for warning in run.warnings:
        click.echo(f"warning: {warning}", err=True)
    click.echo(_summary(run, narrator.two_way, out))


@attrs.define
class _Narrator:
    _progress: Progress
    _recording: Recording
    _first_ps: int
    _told: State | None = None
    two_way: TwoWay | None = None
    """The latest."""

    def __call__(self, result: Report) -> None:
        match result:
            case StateChanged(state=State.TRACK | State.HOLDOVER, t_a_ps=int(t_a_ps)) if (
                result.state != self._told
            ):
                self._told = result.state
                self._progress.line(
                    f"{(t_a_ps - self._first_ps) / 1e12:9.3f} s  {result.state}: {result.reason}"
                )
            case Searched(rung=latest):
                self._progress.update(f"searching {latest.description}", self._recording.share_read)
            case ClockRow(state=State.TRACK):
                self.two_way = result.two_way or self.two_way
                rate, sigma = format_rate(result.pairs_per_s), format_duration(result.sigma_ps, 2)
                self._progress.update(f"pairs {rate}, clock known to {sigma}", self._recording.share_read)


def _summary(run: TrackRun, two_way: TwoWay | None, out: Path) -> str:
    totals = run.delays.synchronizer.statistics()
    lines = [
        f"Wrote {totals.pairs} pairs to {out}",
        f"  events      {totals.events_a} of A, {totals.events_b} of B",
    ]
    if totals.peak_fwhm_ps and totals.window_ps:
        lines.append(f"  peak        {format_duration(totals.peak_fwhm_ps)} wide at half height")
        lines.append(f"  window      {format_duration(totals.window_ps)}")
    if totals.state is State.TRACK:
        lines.append(
            f"  at the end  pairs {format_rate(totals.pairs_per_s)},"
            f" accidentals {format_rate(totals.accidentals_per_s)}"
        )
    else:
        lines.append("  at the end  no lock: the last of the data is unpaired")
    lines += describe_two_way(two_way) + describe_peaks(run.peaks)
    if totals.locks > 1:
        lines.append(f"  locks       {totals.locks}; events.jsonl says when the pairs were lost")
    if dropped := totals.dropped_a + totals.dropped_b:
        lines.append(f"  dropped     {dropped} events, which left the buffer before a lock")
    return "\n".join([*lines, *run.delays.summary_lines()])
