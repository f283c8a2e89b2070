"""`pairlock find`: acquire on two recordings."""

import json
from collections.abc import Sequence
from pathlib import Path

import attrs
import click

from pairlock.cli.progress import Progress
from pairlock.cli.search_options import search_options
from pairlock.cli.source_options import RECORDING, print_warnings, two_sources
from pairlock.common.errors import NoLockError
from pairlock.common.units import format_duration, format_rate
from pairlock.offline.find import find_lock
from pairlock.offline.recordings import RecordingPair
from pairlock.report import SinglesHistory, check_plot_path, plot_search
from pairlock.report.wording import format_frequency, format_offset
from pairlock.sync.results import Result, Searched
from pairlock.sync.search.outcome import LinkPeak, Lock, Refusal, SearchPass, TwoWay
from pairlock.sync.settings import Settings
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import open_recording

_MAX_PASSES_PLOTTED = 1000


@click.command("find")
@click.argument("a", type=RECORDING)
@click.argument("b", type=RECORDING)
@click.option("--json", "as_json", is_flag=True, help="Print the answer as one JSON object.")
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Draw the peaks, or why there are none, into this .png, .svg or .pdf.",
)
@search_options
@two_sources
def command(
    a: Path,
    b: Path,
    as_json: bool,
    plot: Path | None,
    settings: Settings,
    timeout_s: float,
    options_a: ReadOptions,
    options_b: ReadOptions,
) -> None:
    """Find how the clocks of recordings A and B relate.

    A and B are the two sites' time-tagger files or folders; - is standard input. A pair that A saw at t_a
    was seen by B at t_b = t_a + offset + frequency * (t_a - t_ref). Exits with status 3 without a lock.

    """
    if plot:
        check_plot_path(plot)
    recordings = open_recording(a, options_a), open_recording(b, options_b)
    pair = RecordingPair(*recordings, settings)
    if pair.note:
        click.echo(f"note: {pair.note}", err=True)
    passes: list[SearchPass] = []
    singles = SinglesHistory()
    with Progress("Searching") as progress:

        def observe(result: Result) -> None:
            if isinstance(result, Searched):
                passes.append(latest := result.rung)
                del passes[:-_MAX_PASSES_PLOTTED]
                progress.update(
                    f"{latest.description}, for {format_rate(latest.weakest_pairs_per_s)}", latest.share_done
                )

        outcome = find_lock(pair, timeout_s, observe, singles.watch if plot else lambda _, blocks: blocks)
    print_warnings(*recordings)
    for warning in outcome.warnings if outcome.locked else ():
        click.echo(f"warning: {warning}", err=True)
    click.echo(_as_json(outcome, pair.note, settings.two_way) if as_json else _as_text(outcome))
    if plot:
        plot_search(outcome, passes, plot, singles=singles)
    if not outcome.locked:
        raise click.exceptions.Exit(NoLockError.exit_status)


def _as_json(outcome: Lock | Refusal, note: str | None, two_way: bool) -> str:
    fields = attrs.asdict(outcome, filter=lambda field, _: field.name not in ("peak", "histogram"))
    unknown = dict.fromkeys(attrs.fields_dict(TwoWay)) if two_way and outcome.locked else {}
    fields |= fields.pop("two_way", None) or unknown
    return json.dumps({"locked": outcome.locked} | fields | {"starts_aligned": note is not None})


def _as_text(outcome: Lock | Refusal) -> str:
    if not outcome.locked:
        return f"No lock. {outcome.reason}"
    width = format_duration(outcome.peak_sigma_ps, 2)
    where = f"{len(outcome.peaks)} peaks" if len(outcome.peaks) > 1 else f"a peak of {width} RMS"
    rows = {
        "offset": format_offset(outcome.offset_ps, outcome.sigma_offset_ps),
        "frequency": format_frequency(outcome.frequency, outcome.sigma_frequency),
        "t_ref": f"{outcome.t_ref_ps} ps on A's clock",
        "pairs": f"{format_rate(outcome.pairs_per_s)}, in {where}",
        "false alarm": f"probability at most {outcome.false_alarm_probability:.0e}",
    }
    if outcome.period_ps:
        rows["comb"] = f"the highest of teeth {format_duration(outcome.period_ps, 4)} apart"
    lines = [f"  {name:<12}{value}" for name, value in rows.items()]
    lines += describe_two_way(outcome.two_way) + describe_peaks(outcome.peaks)
    return "\n".join([f"Locked on {format_duration(outcome.data_ps, 2)} of data.", *lines])


def describe_two_way(two_way: TwoWay | None) -> list[str]:
    if two_way is None:
        return []
    clocks = format_offset(round(two_way.clock_offset_ps), two_way.sigma_clock_offset_ps)
    path = format_offset(round(two_way.path_delay_ps), two_way.sigma_path_delay_ps)
    return [f"  clocks      {clocks} apart, free of the path", f"  path        {path} one way"]


def describe_peaks(peaks: Sequence[LinkPeak]) -> list[str]:
    if len(peaks) < 2:
        return []
    lines = [f"  peaks       {'from the offset':>18}{'pairs':>12}{'FWHM':>10}"]
    for peak in peaks:
        delay, rate = format_offset(peak.delay_ps, None), format_rate(peak.pairs_per_s)
        lines.append(f"{delay:>32}{rate:>12}{format_duration(peak.fwhm_ps, 2):>10}")
    return lines
